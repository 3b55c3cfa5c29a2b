// Reported values that are polynomials in time between jumps, and so need no samples of the state.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/batch/listener.hpp"
#include "cqtraj/observe/forms.hpp"

namespace cqtraj::detail {

/// The tape gives each column's coefficients, from the constant on.
struct PiecewisePlan {
  Tape tape;
  std::vector<int> degrees;
  std::vector<int> forms;  ///< those that it reads
};

template <int P>
class Polynomials {
 public:
  Polynomials(const Plan& plan, const std::vector<Form>& forms, const PiecewisePlan& shape)
      : forms_(forms), shape_(shape), tape_(shape.tape), start_(plan, Detail::kPopulations), times_(plan.times) {
    times_.resize(times_.size() + kWidth, times_.back());
  }

  /// In powers of the time since the batch's.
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

  /// Calls `take(first, valid, next)` for each pack of consecutive output times that a lane passes. An aligned pack
  /// starts at a multiple of kWidth.
  /// Each call of `next()` gives one more of the values at those times.
  template <bool IsAligned, class Take>
  CQTRAJ_INLINE void for_each_pack(const Batch<P>& batch, Mask lanes, const Passed<P>& passed, Take take) const {
    for (const int lane : LanesOf(lanes)) {
      const std::uint32_t stop = passed.stop[lane];
      std::uint32_t first = IsAligned ? passed.first[lane] & ~(kWidth - 1) : passed.first[lane];
      for (Mask valid = kWholePack << (passed.first[lane] - first); first < stop; first += kWidth, valid = kWholePack) {
        const Pack s = pack::load(&times_[first]) - batch.time[lane];
        const Lanes<P>* coefficients = tape_.from(0);
        const int* degree = shape_.degrees.data();
        take(first, valid & (kWholePack >> (std::max(first + kWidth, stop) - stop)), [&] {
          Lanes<kNarrow> value = coefficients[*degree][lane];
          for (int m = *degree; m > 0; --m)
            value.packs[0] = pack::fma(value.packs[0], s, pack::broadcast(coefficients[m - 1][lane]));
          coefficients += *degree++ + 1;
          return value;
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
