// Multiplies the ket by e^{Ah}, for an A that holds still over h.
#pragma once

#include <algorithm>
#include <span>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/engine/batch/power_series.hpp"

namespace cqtraj::detail {

template <Packs P>
class Exponential {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  Exponential(Batch<P>& batch, const ExponentialPlan& plan)
      : batch_(batch),
        plan_(plan),
        tape_(plan.tape, batch.z()),
        slots_(batch.plan.layout.slots),
        blended_(plan.tape.outputs(), Real(0)),
        coefficients_(tape_.from(0)),
        factors_(slots_, {0, 0}),
        series_(batch, plan.generator) {}

  /// Reads A at the batch's state.
  void load() {
    if (plan_.is_constant) return;
    tape_.run(batch_.time);
    require_finite(batch_, tape_.from(0), plan_.tape.outputs());
    coefficients_ = tape_.from(0);
    is_ready_ = false;
  }

  /// Takes the mean of that and the A that was read last, which has the given weight.
  void blend(const Real& weight) {
    std::copy_n(coefficients_, blended_.size(), blended_.begin());
    load();
    for (std::size_t k = 0; k < blended_.size(); ++k)
      blended_[k] = fma(weight, blended_[k] - coefficients_[k], coefficients_[k]);
    coefficients_ = blended_.data();
  }

  /// Of the step that it is a part of.
  void set_step(const Real& h) {
    if (plan_.rounds_switch) tape_.extra(0) = inverse_sqrt(h);
  }

  void set_length(const Real& h) {
    length_ = h;
    is_ready_ = false;
  }

  void apply() {
    if (plan_.kind == ExponentialPlan::kRotation) {
      rotate();
    } else if (plan_.kind == ExponentialPlan::kDiagonal) {
      multiply_levels();
    } else {
      sum_series();
    }
  }

 private:
  /// The most |A| h in one series. Longer ones lose digits, and let the empty levels grow between the terms' checks.
  static constexpr double kReach = 4;

  /// cos θ and sin θ / θ, from θ². Below π/4 they need no root.
  CQTRAJ_INLINE Amplitude cosine_and_sinc(const Real& square) {
    static constexpr auto kCosine = pack::inverse_factorials<9>(0, 2, -1);
    static constexpr auto kSinc = pack::inverse_factorials<8>(1, 2, -1);
    Amplitude out{polynomial(kCosine, 5, square), polynomial(kSinc, 5, square)};
    const auto large = batch_.active & (square > 0.6);
    const auto take_root = [&] {
      const Real inverse = inverse_sqrt(max(square, 0.6));
      const Amplitude point = cis(select(large, square * inverse, 0));
      out.set(large, {point.re, point.im * inverse});
    };
    if_any(large, take_root, out);
    return out;
  }

  CQTRAJ_KERNEL void rotate() {
    if (!std::exchange(is_ready_, true)) {
      const Real* const h = coefficients_;
      const Amplitude angle = cosine_and_sinc(length_ * length_ * fma(h[0], h[0], fma(h[1], h[1], h[2] * h[2])));
      const Real scale = -length_ * angle.im;
      factors_[0] = {angle.re, scale * h[2]};
      factors_[1] = {scale * h[1], scale * h[0]};
    }
    // The matrix is [[s, m], [-m*, s*]].
    Amplitude* const ket = batch_.ket();
    const auto& [sr, si] = factors_[0];
    const auto& [mr, mi] = factors_[1];
    const auto [ar, ai] = ket[0];
    const auto [br, bi] = ket[1];
    ket[0] = {fnma(mi, bi, fma(mr, br, fnma(si, ai, sr * ar))), fma(mi, br, fma(mr, bi, fma(si, ar, sr * ai)))};
    ket[1] = {fnma(mi, ai, fnma(mr, ar, fma(si, bi, sr * br))), fma(mi, ar, fnma(mr, ai, fnma(si, br, sr * bi)))};
  }

  [[gnu::noinline]] void multiply_levels() {
    const auto has = [&](bool is_imaginary) {
      return std::ranges::any_of(plan_.diagonals, [&](const auto& one) { return one.is_imaginary == is_imaginary; });
    };
    const bool turns = has(true);
    const bool decays = has(false);
    const bool is_ready = std::exchange(is_ready_, true) && batch_.level.empty();
    Amplitude* const ket = batch_.ket();
    for (int slot = 0; slot < slots_; ++slot) {
      Amplitude& factor = factors_[slot];
      if (!is_ready) {
        Amplitude exponent{0, 0};
        for (const auto& [coefficient, is_imaginary, entries] : plan_.diagonals) {
          const Real entry = batch_.level.empty() ? Real(entries[slot]) : gather(entries, batch_.level[slot]);
          (is_imaginary ? exponent.im : exponent.re) += coefficient < 0 ? entry : entry * coefficients_[coefficient];
        }
        factor = turns ? cis(length_ * exponent.im) : Amplitude{1, 0};
        // A ket that lies wholly in a fast level still has to have a norm.
        if (decays) factor = exp(max(length_ * exponent.re, -150)) * factor;
      }
      ket[slot] = turns ? factor * ket[slot] : factor.re * ket[slot];
    }
  }

  [[gnu::noinline]] void sum_series() {
    Real left = length_;
    const std::span ket(batch_.ket(), slots_);
    for (const SeriesPlan::Stored& stored : plan_.stored) {
      auto lanes = batch_.active & (left >= stored.length);
      const auto take_stored = [&] {
        detail::apply<P>(stored.change, nullptr, ket.data(), factors_.data());
        for (int slot = 0; slot < slots_; ++slot) ket[slot].set(lanes, ket[slot] + factors_[slot]);
        left.set(lanes, left - stored.length);
        lanes &= left >= stored.length;
      };
      while_any(lanes, take_stored, ket, left);
    }
    Real parts = max(-floor((-1 / kReach) * left * coefficients_[plan_.generator.coefficients]), 1);
    // A step that is too long can blow z up, and the generator with it. The series would then never end.
    if (batch_.survey != nullptr && (batch_.active & (parts > 1e4)) != 0) throw FarTooLong();
    if (const Mask hopeless = batch_.active & (parts > 1e6))
      batch_.fail(first_lane(hopeless), "the hamiltonian or a rate is far too large for the step");
    const Real length = left / parts;
    MaskOf<P> lanes = batch_.active;
    const auto take_part = [&] {
      batch_.poll();
      sum_terms(lanes, length);
      lanes &= (parts -= 1) > 0;
    };
    while_any(lanes, take_part, ket, parts);
  }

  void sum_terms(MaskOf<P> open, const Real& length) {
    const double tolerance = batch_.plan.accuracy.rtol;
    series_.sum(coefficients_, open, [&](const Counter<P>& order, auto add) {
      const Real factor = select(open, length * (1.0 / order), 0);
      const auto power_of = [factor](const Amplitude& product, const Amplitude& /*last*/) { return factor * product; };
      open &= add(power_of, [](const Amplitude& power) { return power; }) > tolerance * tolerance;
    });
  }

  Batch<P>& batch_;
  const ExponentialPlan& plan_;
  Evaluator<Real> tape_;
  int slots_;
  std::vector<Real> blended_;
  const Real* coefficients_;
  Real length_ = 0;
  bool is_ready_ = false;
  std::vector<Amplitude> factors_;  ///< of each level, or a rotation's two entries, or a stored propagator's change
  PowerSeries<P> series_;
};

}  // namespace cqtraj::detail
