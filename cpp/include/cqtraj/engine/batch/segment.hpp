// One step of every lane, as polynomials that can be read at any time within it.
#pragma once

#include <cstdint>
#include <numeric>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

/// Reads each lane as it stands.
struct InPlace {
  template <class T>
  CQTRAJ_INLINE const T& operator()(const T& lanes) const {
    return lanes;  // NOLINT(bugprone-return-const-ref-from-parameter): it is only given stored lanes
  }
};

/// Reads chosen lanes, so that one trajectory with many outputs in a step can fill many lanes.
/// The lanes of one pack all come from one pack, which makes a read a single permutation.
template <Packs P>
class Picks {
 public:
  /// Pack i reads the given lanes, which all lie in the pack `source`.
  CQTRAJ_INLINE void set(int i, int source, const std::uint32_t* lanes) {
    source_[i] = source;

    order_[i] = pack::permutation(lanes);
  }

  [[nodiscard]] CQTRAJ_INLINE Pack read(int i, const Lanes<P>& lanes) const {
    return pack::permute(lanes.packs[P == 1 ? 0 : source_[i]], order_[i]);
  }

  CQTRAJ_INLINE Lanes<P> operator()(const Lanes<P>& lanes) const {
    Lanes<P> out;
    CQTRAJ_EACH_PACK(i) out.packs[i] = read(i, lanes);
    return out;
  }

  CQTRAJ_INLINE ComplexLanes<P> operator()(const ComplexLanes<P>& lanes) const {
    return {(*this)(lanes.re), (*this)(lanes.im)};
  }

 private:
  Bits order_[P];
  int source_[P];
};

/// Component j, a time s into the step, is start[j] + a polynomial in x, with x = s * scale.
template <Packs P>
class Segment {
 public:
  using Real = Lanes<P>;

  /// `degrees` has one entry for each component.
  Segment(const Real* start, const std::vector<int>& degrees) : start_(start), first_(degrees.size() + 1) {
    std::partial_sum(degrees.begin(), degrees.end(), first_.begin() + 1);
    terms_.resize(first_.back(), Real(0));
  }

  void start_from(const Real* start) { start_ = start; }

  /// All the terms, by component and then by power.
  Real* terms() { return terms_.data(); }

  Real* terms_of(int component) { return terms_.data() + first_[component]; }
  [[nodiscard]] const Real* terms_of(int component) const { return terms_.data() + first_[component]; }

  template <class Read = InPlace>
  [[nodiscard]] CQTRAJ_INLINE Real value(int component, const Real& x, const Read& read = {}) const {
    const Real* const first = terms_.data() + first_[component];
    const Real* term = terms_.data() + first_[component + 1];
    if (term == first) return read(start_[component]);
    Real out = read(*--term);
    while (term != first) out = fma(out, x, read(*--term));
    return fma(out, x, read(start_[component]));
  }

  /// The value, and its derivative in x.
  CQTRAJ_INLINE void evaluate(int component, const Real& x, Real& value, Real& derivative) const {
    const Real* const first = terms_of(component);
    const Real point = x;
    Real out = 0;
    Real change = 0;
    for (const Real* term = first + degree(component); term != first;) {
      change = fma(change, point, out);
      out = fma(out, point, *--term);
    }
    derivative = fma(change, point, out);
    value = fma(out, point, start_[component]);
  }

  /// The derivative in s.
  [[nodiscard]] CQTRAJ_INLINE Real slope(int component, const Real& x) const {
    const Real* const terms = terms_.data() + first_[component];
    Real out = 0;
    for (int m = first_[component + 1] - first_[component]; m > 0; --m) {
      out = fma(out, x, static_cast<double>(m) * terms[m - 1]);
    }
    return out * scale;
  }

  [[nodiscard]] int degree(int component) const { return first_[component + 1] - first_[component]; }

  Real scale = 1;

 private:
  const Real* start_;
  std::vector<int> first_;  ///< where each component's terms begin
  std::vector<Real> terms_;
};

}  // namespace cqtraj::detail
