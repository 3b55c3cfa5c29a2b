// The step of any monitor or noise, by Platen's explicit scheme of weak order two (Kloeden and Platen, 1992,
// section 15.1). With ξ = y / √h it gives constant + ξ linear + (ξ² - 1) quadratic, from the equations at the start and
// at a support point on either side.
//
// A centred step takes μ = <c> out of the operator and 2 Re μ dt out of the record, which leaves the same law:
//     dψ = (-c†c / 2 + μ* c - |μ|² / 2) ψ dt + (c - μ) ψ dy.
// Its error then follows the variance of c, and not its size.
#pragma once

#include <array>
#include <vector>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/batch/kets.hpp"
#include "cqtraj/channels/outcome.hpp"

namespace cqtraj::detail {

template <int P>
class PlatenStep {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  PlatenStep(Batch<P>& batch, std::size_t driven, std::size_t levels)
      : batch_(batch),
        levels_(static_cast<int>(levels)),
        linear_(driven, levels),
        quadratic_(linear_),
        centre_(linear_),
        spread_(linear_),
        support_(linear_) {}

  /// The tape has run at the batch's state.
  template <bool IsCentred>
  void take(const NoisePlan& noise, Evaluator<Real>& tape, const Real& h, const Real& normal, Outcome<P>& out) {
    const Real root = h * inverse_sqrt(h);
    mean_ = {0, 0};
    if (noise.is_quantum) begin_ket<IsCentred>(noise, tape, h, root, out);
    const Real drift = 2 * h * mean_.re;
    for (int k = 0; k < std::ssize(noise.driven); ++k) {
      const Real& z = batch_.z()[noise.driven[k]];
      spread_.z[k] = root * tape[k];
      linear_.z[k] = noise.is_steady ? spread_.z[k] : 0.5 * spread_.z[k];
      quadratic_.z[k] = 0;
      centre_.z[k] = fma(drift, tape[k], z);
      out.z[k] = noise.is_steady ? centre_.z[k] : fma(0.5 * drift, tape[k], z);
    }
    for (const double side : {1.0, -1.0}) {
      if (!noise.is_steady) add_support_point(noise, tape, side, drift, root, out);
      if (noise.is_quantum) add_support_ket<IsCentred>(noise, tape, side, h, root, out);
    }
    const Real xi = noise.is_quantum ? weighted(normal, out) : normal;
    const Real square = fma(xi, xi, -1);
    for (std::size_t k = 0; k < noise.driven.size(); ++k) {
      out.z[k] = fma(xi, linear_.z[k], fma(square, quadratic_.z[k], out.z[k]));
    }
    for (int level = 0; level < (noise.is_quantum ? levels_ : 0); ++level) {
      out.ket[level] = fma(xi, linear_.ket[level], fma(square, quadratic_.ket[level], out.ket[level]));
    }
  }

 private:
  static const Real* coefficients_of(const NoisePlan& noise, const Evaluator<Real>& tape) {
    return tape.from(static_cast<int>(noise.driven.size()));
  }

  /// Calls `take(row, noise, drift)` with both terms of the equation on a ket. The drift is times -2.
  template <bool IsCentred, class Take>
  CQTRAJ_INLINE void for_each_term(const NoisePlan& noise, const Real* coefficients, const Amplitude* ket, Take take) {
    const Amplitude pull = Real(-2) * conj(mean_);
    const Real offset = -norm(mean_);
    for_each_row(noise.square, coefficients + noise.op.coefficients, ket, [&](int row, const Amplitude& square) {
      if constexpr (IsCentred) {
        const Amplitude centred = product_[row] - (mean_ * ket[row]);
        take(row, centred, fma(offset, ket[row], square + (pull * centred)));
      } else {
        take(row, product_[row], square);
      }
    });
  }

  template <bool IsCentred>
  CQTRAJ_KERNEL void begin_ket(const NoisePlan& noise, const Evaluator<Real>& tape, const Real& h, const Real& root,
                               Outcome<P>& out) {
    const Amplitude* const ket = batch_.ket();
    Amplitude mean{0, 0};
    for_each_row(noise.op, coefficients_of(noise, tape), ket, [&](int row, const Amplitude& value) {
      product_[row] = value;
      if constexpr (IsCentred) mean = mean + (conj(ket[row]) * value);
    });
    mean_ = mean;
    for_each_term<IsCentred>(noise, coefficients_of(noise, tape), ket,
                             [&](int row, const Amplitude& spread, const Amplitude& drift) {
                               spread_.ket[row] = root * spread;
                               linear_.ket[row] = Real(0.5) * spread_.ket[row];
                               quadratic_.ket[row] = {0, 0};
                               centre_.ket[row] = fma(-0.5 * h, drift, ket[row]);
                               out.ket[row] = fma(-0.25 * h, drift, ket[row]);
                             });
  }

  void add_support_point(const NoisePlan& noise, Evaluator<Real>& tape, double side, const Real& drift,
                         const Real& root, Outcome<P>& out) {
    // z itself goes to the support point and back, which spares copying a whole lattice for each of its sites.
    Real* const z = batch_.z();
    for (std::size_t k = 0; k < noise.driven.size(); ++k) {
      support_.z[k] = z[noise.driven[k]];
      z[noise.driven[k]] = fma(side, spread_.z[k], centre_.z[k]);
    }
    tape.run(batch_.time, z);
    for (int k = 0; k < std::ssize(noise.driven); ++k) {
      z[noise.driven[k]] = support_.z[k];
      out.z[k] = fma(0.25 * drift, tape[k], out.z[k]);
      linear_.z[k] = fma(fma(0.25 * side, drift, 0.25 * root), tape[k], linear_.z[k]);
      quadratic_.z[k] = fma(0.25 * side * root, tape[k], quadratic_.z[k]);
    }
  }

  template <bool IsCentred>
  CQTRAJ_KERNEL void add_support_ket(const NoisePlan& noise, const Evaluator<Real>& tape, double side, const Real& h,
                                     const Real& root, Outcome<P>& out) {
    Amplitude* const support = support_.ket.data();
    for (int level = 0; level < levels_; ++level)
      support[level] = fma(Real(side), spread_.ket[level], centre_.ket[level]);
    for_each_row(noise.op, coefficients_of(noise, tape), support,
                 [&](int row, const Amplitude& value) { product_[row] = value; });
    const Real of_spread = 0.25 * root;
    const Real of_drift = -0.125 * h;
    for_each_term<IsCentred>(noise, coefficients_of(noise, tape), support,
                             [&](int row, const Amplitude& spread, const Amplitude& drift) {
                               const Amplitude random = of_spread * spread;
                               const Amplitude steady = of_drift * drift;
                               out.ket[row] = out.ket[row] + steady;
                               linear_.ket[row] = fma(Real(side), steady, linear_.ket[row] + random);
                               quadratic_.ket[row] = fma(Real(side), random, quadratic_.ket[row]);
                             });
  }

  /// Turns a normal number into one with the first three cumulants of ξ, whose density is the normal one times
  /// the squared norm of the outcome. The fourth differs only at an order beyond that of the scheme.
  CQTRAJ_KERNEL Real weighted(const Real& normal, const Outcome<P>& out) {
    // The sums of the outcome's overlaps that make E[|ψ|² He_n(ξ)], for the Hermite polynomials He_0 to He_3.
    std::array<Real, 4> hermite = {0, 0, 0, 0};
    for (int level = 0; level < levels_; ++level) {
      const Amplitude& a = out.ket[level];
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
    const Real third = fma(6 * twice, hermite[3], mean * fma(2 * mean, mean, -3 * excess));
    return with_cumulants(normal, mean, variance, third);
  }

  Batch<P>& batch_;
  int levels_;
  Amplitude mean_{0, 0};  ///< μ, or 0 in a step that is not centred
  Outcome<P> linear_;
  Outcome<P> quadratic_;
  Outcome<P> centre_;  ///< the support points are centre ± spread
  Outcome<P> spread_;
  Outcome<P> support_;
  std::vector<Amplitude> product_ = support_.ket;  ///< c times a ket
};

}  // namespace cqtraj::detail
