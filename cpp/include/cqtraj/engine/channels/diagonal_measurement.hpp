// The exact step of a monitor whose operator c is diagonal, in some constant basis.
// The record y is drawn for one level, picked by its population, and ψ_n is multiplied by exp(c_n (y - h Re c_n)).
#pragma once

#include <vector>

#include "cqtraj/engine/channels/measurement.hpp"

namespace cqtraj::detail {

template <Packs P>
class DiagonalMeasurement final : public Measurement<P> {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  DiagonalMeasurement(Batch<P>& batch, const NoisePlan& noise, const Evaluator<Real>& tape)
      : batch_(batch),
        noise_(noise),
        coefficients_(tape.from(noise.first_coefficient())),
        levels_(batch.plan.layout.slots),
        ones_(levels_, {1, 0}),
        diagonal_(ones_),
        in_eigenbasis_(noise.into_basis.rows.size(), {0, 0}) {
    load();
  }

  Real take(const Real& h, const Real& w, const Real& uniform) override {
    if (noise_.op.coefficients != 0) load();
    Amplitude* const ket = in_eigenbasis_.empty() ? batch_.ket() : in_eigenbasis_.data();
    if (!in_eigenbasis_.empty()) apply<P>(noise_.into_basis, nullptr, batch_.ket(), ket);
    const Real y = levels_ == 2 ? measure_qubit(ket, h, w, uniform) : measure(ket, h, w, uniform);
    for (int level = 0; level < (noise_.is_complex ? levels_ : 0); ++level) {
      ket[level] = cis(diagonal_[level].im * fnma(h, diagonal_[level].re, y)) * ket[level];
    }
    if (!in_eigenbasis_.empty()) apply<P>(noise_.out_of_basis, nullptr, ket, batch_.ket());
    return y;
  }

 private:
  void load() { apply(noise_.op, coefficients_, ones_.data(), diagonal_.data()); }

  /// The record of a weak step, which picks no level. The Cornish-Fisher expansion gives it the right first four
  /// cumulants from the increment w alone, so it varies smoothly with h. The other arguments are cumulants of Re c.
  CQTRAJ_INLINE static Real cornish_fisher(const Real& h, const Real& w, const Real& second, const Real& third,
                                           const Real& fourth) {
    const Real variance = fma(4 * h, second, 1);
    // It is written as a polynomial in this, whose coefficients the processor works out while it divides.
    const Real inverse = reciprocal(variance);
    const Real skew = ((4.0 / 3) * h) * third;
    const Real excess = fma(w, w, -h);
    const Real hermite = fnma(2, h, excess);  // w times this is the third Hermite polynomial
    const Real tail = fnma(inverse, (skew * skew) * fma(2, hermite, h), (((2.0 / 3) * h) * fourth) * hermite);
    return fma(w * sqrt(variance), fma(inverse * inverse, tail, 1), (skew * excess) * inverse);
  }

  /// The same as `measure`, for two levels, where only the ratio of their two factors matters.
  CQTRAJ_KERNEL Real measure_qubit(Amplitude* ket, const Real& h, const Real& w, const Real& uniform) {
    const Real first = norm(ket[0]);
    const Real second = norm(ket[1]);
    const Real gap = diagonal_[0].re - diagonal_[1].re;
    const Real pull = h * gap;
    const auto strong = batch_.active & (pull * gap >= noise_.weak_threshold);
    Real offset = 0;  // of the record, from that of the mean of the two levels
    if (may_have_any(batch_.active & ~strong)) {
      const Real mixed = first * second;
      const Real variance = mixed * gap * gap;
      offset = fma(
          pull, first - second,
          cornish_fisher(h, w, variance, variance * gap * (second - first), variance * gap * gap * fnma(6, mixed, 1)));
    }
    if (may_have_any(strong)) offset.set(strong, w + select(uniform < first, pull, -pull));
    // Only the level that the record makes less likely is scaled, downwards, so nothing overflows.
    const Real exponent = gap * offset;
    const Real loss = exp(-abs(exponent));
    const Real of_first = select(exponent > 0, 1, loss);
    const Real of_second = select(exponent < 0, 1, loss);
    const Real scale = inverse_sqrt(fma(first * of_first, of_first, second * of_second * of_second));
    ket[0] = (scale * of_first) * ket[0];
    ket[1] = (scale * of_second) * ket[1];
    return fma(h, diagonal_[0].re + diagonal_[1].re, offset);
  }

  CQTRAJ_KERNEL Real measure(Amplitude* ket, const Real& h, const Real& w, const Real& uniform) {
    Real centre = 0;
    for (int level = 0; level < levels_; ++level) centre = fma(norm(ket[level]), diagonal_[level].re, centre);
    std::array<Real, 3> moments = {0, 0, 0};  // from the second on
    for (int level = 0; level < levels_; ++level) {
      const Real gap = diagonal_[level].re - centre;
      const Real square = norm(ket[level]) * gap * gap;
      moments = {moments[0] + square, fma(square, gap, moments[1]), fma(square * gap, gap, moments[2])};
    }
    Real dw = cornish_fisher(h, w, moments[0], moments[1], fnma(3 * moments[0], moments[0], moments[2]));
    // For two levels, this is the test on their gap.
    const Real strength = h * fma(3 * moments[0], moments[0], moments[2]);
    if (const auto strong = batch_.active & (strength >= noise_.weak_threshold * moments[0]); may_have_any(strong)) {
      Real unpicked = uniform;
      for (int level = 0; level < levels_; ++level) {
        centre.set(strong & (unpicked > 0) & (norm(ket[level]) > 0), diagonal_[level].re);
        unpicked -= norm(ket[level]);
      }
      dw.set(strong, w);
    }
    // Factors are relative to the centre, so that none overflows.
    for (int level = 0; level < levels_; ++level) {
      const Real gap = diagonal_[level].re - centre;
      ket[level] = exp(gap * fnma(h, gap, dw)) * ket[level];
    }
    normalise(ket, levels_);
    return fma(2 * h, centre, dw);
  }

  Batch<P>& batch_;
  const NoisePlan& noise_;
  const Real* coefficients_;
  int levels_;
  std::vector<Amplitude> ones_;  ///< the operator is applied to these to read its diagonal
  std::vector<Amplitude> diagonal_;
  std::vector<Amplitude> in_eigenbasis_;  ///< the ket in the operator's own basis
};

}  // namespace cqtraj::detail
