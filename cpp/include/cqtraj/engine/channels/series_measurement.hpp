// The step of a monitor whose operator c has no cheap eigenbasis. It is of weak order two, and a product of
// exponentials, so that no level can grow at any step length:
//   ψ → exp(-c†c h/4) exp(c y - c² h/2) exp(-c†c h/4) ψ.
#pragma once

#include <utility>

#include "cqtraj/engine/channels/measurement.hpp"
#include "cqtraj/engine/propagators/exponential.hpp"

namespace cqtraj::detail {

template <Packs P>
class SeriesMeasurement final : public Measurement<P> {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  SeriesMeasurement(Batch<P>& batch, const NoisePlan& noise, const Evaluator<Real>& tape)
      : batch_(batch),
        noise_(noise),
        bound_(tape[noise.bound()]),
        coefficients_(tape.from(noise.first_coefficient())),
        levels_(batch.plan.layout.slots),
        loss_(batch, noise.loss),
        series_(batch, noise.op) {}

  Real take(const Real& h, const Real& w, const Real& /*uniform*/) override {
    const Real y = record(h, w);
    if (differs(h, length_)) loss_.set_length(0.5 * (length_ = h));
    loss_.load();
    loss_.apply();
    multiply(h, y);
    loss_.apply();
    normalise(batch_.ket(), levels_);
    return y;
  }

 private:
  CQTRAJ_INLINE Real real_mean(const RowOperator& op, const Real* coefficients) {
    const Amplitude* const ket = batch_.ket();
    Real total = 0;
    for_each_row(op, coefficients, ket, [&](int row, const Amplitude& value) { total += dot(ket[row], value); });
    return total;
  }

  /// Samples y from a Gaussian with the mean and the variance of the exact distribution, to order h².
  CQTRAJ_KERNEL Real record(const Real& h, const Real& w) {
    const Amplitude* const ket = batch_.ket();
    Amplitude mean{0, 0};
    for_each_row(noise_.op, coefficients_, ket,
                 [&](int row, const Amplitude& value) { mean = mean + (conj(ket[row]) * value); });
    mean_ = mean;
    const Real* const of_square = coefficients_ + noise_.op.coefficients;
    const Real excess = 2 * h * fnma(2 * mean.re, mean.re, real_mean(noise_.square, of_square));
    const Real drift = real_mean(noise_.commutator_term, of_square + noise_.square.coefficients);
    variance_ = max(1 + excess, 0.1);
    return fma(sqrt(variance_), w, h * fma(0.5 * h, drift, 2 * mean.re));
  }

  /// Up to a factor, the middle exponential is that of δ (y - μh) - δ² h/2, with μ = <c> and δ = c - μ. Its terms are
  /// Hermite polynomials times δ^k ψ, which is small for a narrow ket.
  [[gnu::noinline]] void multiply(const Real& h, const Real& y) {
    const Amplitude argument{fnma(h, mean_.re, y), -h * mean_.im};
    // The typical size of |argument|². Where the series ends must not depend on y, or its remainder would have a mean.
    const Real size = h * fma(h, norm(mean_), 2 * max(variance_, 1));
    // The terms that make up for the loss of norm at μ have to be summed for the empty levels too.
    const Real fewest = fma(2 * h, sqrt(norm(mean_) * bound_) + norm(mean_), 1);
    // The terms that are left out have the mean zero, so only their squares add to the bias.
    const double tolerance = 100 * batch_.plan.accuracy.rtol;
    Amplitude before{0, 0};
    Amplitude factor{1, 0};
    Real largest = 1;
    MaskOf<P> open = batch_.active;
    const auto power_of = [mean = mean_](const Amplitude& product, const Amplitude& last) {
      return product - (mean * last);
    };
    const auto take_order = [&](const Counter<P>& order, auto add) {
      before = std::exchange(factor, select(open, 1.0 / order, Real(0)) * fma(-h, before, argument * factor));
      factor.set(~open, {0, 0});
      largest *= size * (1.0 / order);
      const Real square = largest * add(power_of, [factor](const Amplitude& power) { return factor * power; });
      open &= (square > tolerance) | ((fewest >= order) & (square > 0));
    };
    series_.sum(coefficients_, open, take_order, before, factor, largest);
  }

  Batch<P>& batch_;
  const NoisePlan& noise_;
  const Real& bound_;  ///< a bound on |c|²
  const Real* coefficients_;
  int levels_;
  Exponential<P> loss_;
  Real length_ = 0;
  Amplitude mean_{0, 0};
  Real variance_ = 1;  ///< the variance of y, divided by h
  PowerSeries<P> series_;
};

}  // namespace cqtraj::detail
