// One step of every lane, as polynomials that can be read at any time within it.
#pragma once

#include <cstdint>
#include <cstring>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

/// Reads each lane as it stands.
struct InPlace {
  template <class T>
  CQTRAJ_INLINE const T& operator()(const T& lanes) const {
    return lanes;
  }
};

/// Reads chosen lanes, so that one trajectory with many outputs in a step can fill many lanes.
/// The lanes of one pack all come from one pack, which makes a read a single permutation.
template <int P>
class Picks {
 public:
  explicit Picks(const std::uint64_t* lanes) {
    CQTRAJ_EACH_PACK(i) {
      Bits chosen;
      std::memcpy(&chosen, lanes + (static_cast<std::ptrdiff_t>(i) * kWidth), sizeof chosen);
      source_[i] = static_cast<int>(chosen[0] / kWidth);
      order_[i] = pack::permutation(chosen & (kWidth - 1));
    }
  }

  CQTRAJ_INLINE Lanes<P> operator()(const Lanes<P>& lanes) const {
    Lanes<P> out;
    CQTRAJ_EACH_PACK(i) out.packs[i] = pack::permute(lanes.packs[P == 1 ? 0 : source_[i]], order_[i]);
    return out;
  }

  CQTRAJ_INLINE ComplexLanes<P> operator()(const ComplexLanes<P>& lanes) const {
    return {(*this)(lanes.re), (*this)(lanes.im)};
  }

 private:
  Bits order_[P];
  int source_[P];
};

/// Component j, a time s into the step, is start[j] + sum of term(m, j) x^m, with x = s * scale.
template <int P>
class Segment {
 public:
  using Real = Lanes<P>;

  Segment(const Real* start, int size, int degree)
      : start_(start), degree_(degree), terms_(static_cast<std::size_t>(size) * degree, Real(0)) {}

  Real& term(int power, int component) { return terms_[(static_cast<std::size_t>(component) * degree_) + power - 1]; }

  template <class Read = InPlace>
  [[nodiscard]] CQTRAJ_INLINE Real value(int component, const Real& x, const Read& read = {}) const {
    if (degree_ == 0) return read(start_[component]);
    const Real* const terms = terms_.data() + (static_cast<std::size_t>(component) * degree_);
    Real out = read(terms[degree_ - 1]);
    for (int m = degree_ - 2; m >= 0; --m) out = fma(out, x, read(terms[m]));
    return fma(out, x, read(start_[component]));
  }

  /// The derivative in s.
  [[nodiscard]] CQTRAJ_INLINE Real slope(int component, const Real& x) const {
    const Real* const terms = terms_.data() + (static_cast<std::size_t>(component) * degree_);
    Real out = 0;
    for (int m = degree_ - 1; m >= 0; --m) out = fma(out, x, (m + 1.0) * terms[m]);
    return out * scale;
  }

  Real scale = 1;

 private:
  const Real* start_;
  int degree_;
  std::vector<Real> terms_;
};

/// A step of every lane that wanted one.
template <int P>
struct Step {
  Lanes<P> length = 0;  ///< as tried, in lanes that were not accepted
  Mask accepted = 0;
  Mask stalled = 0;  ///< cannot go on
  Mask jumps = 0;    ///< the step ends in a jump
};

/// Where the steps start, and how far they may go.
template <int P>
struct Window {
  Mask lanes;
  const Lanes<P>& time;
  const Lanes<P>& stop;  ///< the latest time at which anything is evaluated
  Lanes<P> limit;        ///< the longest step
};

/// Solves the equations of a FieldPlan, one step at a time, from a state that its owner holds and updates.
template <int P>
class Flow {
 public:
  Flow(const Lanes<P>* state, int size, int degree) : segment_(state, size, degree) {}
  Flow(const Flow&) = delete;
  Flow& operator=(const Flow&) = delete;
  virtual ~Flow() = default;

  /// Forgets the past of lanes that have a new state.
  virtual void restart(Mask lanes) = 0;
  /// `weights` says how much an error in each integral matters.
  virtual Step<P> attempt(const Window<P>& window, const Lanes<P>* weights) = 0;
  [[nodiscard]] const Segment<P>& segment() const { return segment_; }

 protected:
  Segment<P>& writable_segment() { return segment_; }

 private:
  Segment<P> segment_;
};

}  // namespace cqtraj::detail
