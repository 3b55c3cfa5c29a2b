// The step of a monitor or a noise that changes its own operator or gains, by Platen's explicit scheme of weak order
// two (Kloeden and Platen, 1992, section 15.1). With ξ = y / √h it gives constant + ξ linear + (ξ² - 1) quadratic, from
// the equations at the start and at a support point on either side.
//
// It takes μ = <c> out of the operator and 2 Re μ dt out of the record, which leaves the same law:
//     dψ = (-c†c / 2 + μ* c - |μ|² / 2) ψ dt + (c - μ) ψ dy.
// The error then depends on the variance of c, and not on the size of c.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class PlatenStep {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  PlatenStep(Batch<P>& batch, const NoisePlan& noise, Evaluator<Real>& tape)
      : batch_(batch),
        noise_(noise),
        tape_(tape),
        levels_(noise.is_quantum ? batch.plan.layout.slots : 0),
        constant_{std::vector<Real>(noise.driven.size(), Real(0)), std::vector<Amplitude>(levels_, {0, 0})} {}

  /// The caller must have run the tape at the batch's state.
  [[gnu::noinline]] void take(const Real& h, const Real& w) {
    const Real root = sqrt(h);
    Real* const z = batch_.z();
    if (noise_.is_quantum) begin_ket(h, root);
    const Real drift = 2 * h * mean_.re;
    const auto driven = static_cast<int>(noise_.driven.size());
    for (int k = 0; k < driven; ++k) {
      spread_.z[k] = root * tape_[k];
      linear_.z[k] = 0.5 * spread_.z[k];
      quadratic_.z[k] = 0;
      centre_.z[k] = fma(drift, tape_[k], z[noise_.driven[k]]);
      constant_.z[k] = fma(0.5 * drift, tape_[k], z[noise_.driven[k]]);
    }
    for (const double side : {1.0, -1.0}) {
      go_to_support(side);
      for (int k = 0; k < driven; ++k) {
        constant_.z[k] = fma(0.25 * drift, tape_[k], constant_.z[k]);
        linear_.z[k] = fma(fma(0.25 * side, drift, 0.25 * root), tape_[k], linear_.z[k]);
        quadratic_.z[k] = fma(0.25 * side * root, tape_[k], quadratic_.z[k]);
      }
      if (noise_.is_quantum) add_support_ket(side, h, root);
    }
    const Real xi = noise_.is_quantum ? weighted(w / root) : w / root;
    const Real square = fma(xi, xi, -1);
    for (int k = 0; k < driven; ++k)
      z[noise_.driven[k]] = fma(xi, linear_.z[k], fma(square, quadratic_.z[k], constant_.z[k]));
    for (int level = 0; level < levels_; ++level)
      batch_.ket()[level] = fma(xi, linear_.ket[level], fma(square, quadratic_.ket[level], constant_.ket[level]));
    if (noise_.is_quantum) normalise(batch_.ket(), levels_);
  }

 private:
  struct Point {
    std::vector<Real> z;  ///< only the variables that the monitor drives
    std::vector<Amplitude> ket;
  };

  /// Moves the batch itself to a support point. A copy of z would cost a whole lattice for each of its sites.
  void go_to_support(double side) {
    for (std::size_t k = 0; k < noise_.driven.size(); ++k)
      batch_.z()[noise_.driven[k]] = fma(side, spread_.z[k], centre_.z[k]);
    for (int level = 0; level < levels_; ++level)
      batch_.ket()[level] = fma(Real(side), spread_.ket[level], centre_.ket[level]);
    if (noise_.is_quantum) batch_.update_expectations();
    tape_.run(batch_.time);
    require_finite(batch_, tape_.from(0), noise_.tape.outputs(), &noise_.written);
  }

  /// Calls `take(row, noise, drift)` with the terms in dy and dt for the batch's ket. The drift is multiplied by -2.
  template <class Take>
  CQTRAJ_INLINE void for_each_term(Take take) {
    const Amplitude* const ket = batch_.ket();
    const Amplitude pull = Real(-2) * conj(mean_);
    const Real offset = -norm(mean_);
    const Real* const coefficients = tape_.from(noise_.first_coefficient() + noise_.op.coefficients);
    for_each_row(noise_.square, coefficients, ket, [&](int row, const Amplitude& square) {
      const Amplitude centred = product_[row] - (mean_ * ket[row]);
      take(row, centred, fma(offset, ket[row], square + (pull * centred)));
    });
  }

  void multiply() { apply(noise_.op, tape_.from(noise_.first_coefficient()), batch_.ket(), product_.data()); }

  [[gnu::noinline]] void begin_ket(const Real& h, const Real& root) {
    const Amplitude* const ket = batch_.ket();
    multiply();
    mean_ = {0, 0};
    for (int level = 0; level < levels_; ++level) mean_ = mean_ + (conj(ket[level]) * product_[level]);
    for_each_term([&](int row, const Amplitude& spread, const Amplitude& drift) {
      spread_.ket[row] = root * spread;
      linear_.ket[row] = Real(0.5) * spread_.ket[row];
      quadratic_.ket[row] = {0, 0};
      centre_.ket[row] = fma(-0.5 * h, drift, ket[row]);
      constant_.ket[row] = fma(-0.25 * h, drift, ket[row]);
    });
  }

  [[gnu::noinline]] void add_support_ket(double side, const Real& h, const Real& root) {
    multiply();
    const Real of_spread = 0.25 * root;
    const Real of_drift = -0.125 * h;
    for_each_term([&](int row, const Amplitude& spread, const Amplitude& drift) {
      const Amplitude random = of_spread * spread;
      const Amplitude steady = of_drift * drift;
      constant_.ket[row] = constant_.ket[row] + steady;
      linear_.ket[row] = fma(Real(side), steady, linear_.ket[row] + random);
      quadratic_.ket[row] = fma(Real(side), random, quadratic_.ket[row]);
    });
  }

  /// Turns a normal number into a sample of ξ, whose density is the normal one times the new ket's squared norm. The
  /// Cornish-Fisher expansion matches three cumulants. The fourth differs only beyond the order of the scheme.
  [[gnu::noinline]] Real weighted(const Real& normal) {
    // The overlaps of the new ket's terms that make up E[|ψ|² He_n(ξ)], for the Hermite polynomials He_0 to He_3.
    std::array<Real, 4> hermite = {0, 0, 0, 0};
    for (int level = 0; level < levels_; ++level) {
      const Amplitude& a = constant_.ket[level];
      const Amplitude& b = linear_.ket[level];
      const Amplitude& c = quadratic_.ket[level];
      const Real even = fma(2, norm(c), norm(b));
      hermite[0] += norm(a) + even;
      hermite[1] += dot(a, b);
      hermite[2] += fma(2, dot(a + c, c), even);
      hermite[3] += dot(b, c);
    }
    const Real twice = 2 * reciprocal(hermite[0]);
    const Real mean = twice * fma(2, hermite[3], hermite[1]);
    const Real excess = twice * hermite[2];
    const Real variance = fma(-mean, mean, 1 + excess);
    const Real skew = fma(6 * twice, hermite[3], mean * fma(2 * mean, mean, -3 * excess)) / (6 * variance);
    return fma(skew, fma(normal, normal, -1), fma(sqrt(max(0.1, fma(-2 * skew, skew, variance))), normal, mean));
  }

  Batch<P>& batch_;
  const NoisePlan& noise_;
  Evaluator<Real>& tape_;
  int levels_;
  Amplitude mean_{0, 0};  ///< μ
  Point constant_;
  Point linear_ = constant_;
  Point quadratic_ = constant_;
  Point centre_ = constant_;  ///< the support points are centre ± spread
  Point spread_ = constant_;
  std::vector<Amplitude> product_ = constant_.ket;  ///< c times a ket
};

}  // namespace cqtraj::detail
