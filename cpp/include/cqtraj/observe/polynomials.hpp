// Reported values that are polynomials in time between jumps, and so need no samples of the state.
#pragma once

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/listener.hpp"
#include "cqtraj/observe/forms.hpp"

namespace cqtraj::detail {

/// The tape gives each column's coefficients, from the constant on.
struct PiecewisePlan {
  Tape tape;
  std::vector<int> degrees;
  std::vector<int> forms;  ///< the forms that the tape reads
};

template <Packs P>
class Polynomials {
 public:
  Polynomials(const Plan& plan, const std::vector<Form>& forms, const PiecewisePlan& shape)
      : forms_(forms), shape_(shape), tape_(shape.tape), start_(plan, Detail::kPopulations), times_(plan.times) {
    times_.resize(times_.size() + kWidth, times_.back());
  }

  /// Computes the coefficients, in powers of the time since the batch's current time.
  CQTRAJ_INLINE void expand(Batch<P>& batch, LaneKet& scratch) {
    for (int slot = 0; slot < std::ssize(start_.population); ++slot) start_.population[slot] = norm(batch.ket()[slot]);
    std::copy(batch.level.begin(), batch.level.end(), start_.level.begin());
    for (const int form : shape_.forms) tape_.extra(form) = expectation(forms_[form], start_, scratch);
    tape_.run(batch.time, batch.z());
  }

  const Lanes<P>& operator[](int coefficient) const { return tape_[coefficient]; }

  /// The lanes in which the first value, a weight, is not zero throughout.
  [[nodiscard]] CQTRAJ_INLINE Mask have_weight() const {
    return shape_.degrees[0] > 0 ? Lanes<P>::kAll : ~(tape_[0] == 0);
  }

  /// The output times from index `first` on, as one pack, minus the lane's current time.
  [[nodiscard]] CQTRAJ_INLINE Pack delays(const Batch<P>& batch, int lane, std::uint32_t first) const {
    return pack::load(&times_[first]) - batch.time[lane];
  }

  /// One lane's polynomial at a pack of delays. `constant` is the index of its constant term on the tape.
  [[nodiscard]] CQTRAJ_INLINE Lanes<kNarrow> value(int constant, int degree, int lane, Pack delay) const {
    const Lanes<P>* const coefficients = tape_.from(constant);
    Lanes<kNarrow> out = coefficients[degree][lane];
    for (int m = degree; m > 0; --m)
      out.packs[0] = pack::fma(out.packs[0], delay, pack::broadcast(coefficients[m - 1][lane]));
    return out;
  }

  /// Calls `take(pack, valid, next)` for each pack of consecutive output times that a lane passes.
  /// Each call of `next()` gives one more of the values at those times.
  template <class Take>
  CQTRAJ_INLINE void for_each_pack(const Batch<P>& batch, Mask lanes, const Passed<P>& passed, Take take) const {
    for (const int lane : LanesOf(lanes)) {
      const std::uint32_t stop = passed.stop[lane];
      std::uint32_t first = passed.first[lane] & ~(kWidth - 1);
      for (Mask valid = kWholePack << (passed.first[lane] - first); first < stop; first += kWidth, valid = kWholePack) {
        const Pack delay = delays(batch, lane, first);
        int constant = 0;
        const int* degree = shape_.degrees.data();
        take(first / kWidth, valid & (kWholePack >> (std::max(first + kWidth, stop) - stop)), [&] {
          const int own = *degree++;
          return value(std::exchange(constant, constant + own + 1), own, lane, delay);
        });
      }
    }
  }

 private:
  const std::vector<Form>& forms_;
  const PiecewisePlan& shape_;
  Evaluator<Lanes<P>> tape_;
  Sample<P> start_;
  std::vector<double> times_;  ///< padded, so that a pack can be read from any index
};

}  // namespace cqtraj::detail
