// The interaction picture of one step, which makes Runge-Kutta steps an exponential integrator (Lawson, 1967).
//
// With dψ/dt = (D + N) ψ and ψ(s) = exp(Ds) u(s), the steps solve du/ds = exp(-Ds) N exp(Ds) u. D is exact at any step
// length, so levels that turn or decay quickly cost nothing while they are nearly empty.
#pragma once

#include <vector>

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/propagators/dormand_prince.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

template <Packs P>
class Frame {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  Frame(const FramePlan& plan, int levels)
      : plan_(plan),
        tape_(plan.tape),
        levels_(levels),
        ket_(levels, {1, 0}),
        exponents_(ket_),
        factors_(static_cast<std::size_t>(kNodes) * levels, {1, 0}) {
    if (coefficients() == 0) load();
  }

  [[nodiscard]] int coefficients() const { return plan_.diagonal.coefficients; }
  [[nodiscard]] const Real& coefficient(int index) const { return tape_[index]; }
  [[nodiscard]] const Amplitude& exponent(int level) const { return exponents_[level]; }
  /// exp(Dh), for the step that was tried last.
  [[nodiscard]] const Amplitude* over_step() const { return factors_of(dormand_prince::kStages - 1); }

  /// Fixes D. Returns the longest step for which exp(-Dh) stays far within the range of a double.
  Real begin(const Real& time, const Real* z) {
    tape_.run(time, z);
    if (coefficients() != 0) load();
    return 100 / (tape_[coefficients()] + 1e-300);
  }

  /// The nodes are 18, 27, 72, 80 and 90 ninetieths, so one exponential and ten products give all five.
  CQTRAJ_KERNEL void set_step(const Real& h) {
    const Real unit = h * (1.0 / 90);
    for (int level = 0; level < levels_; ++level)
      ket_[level] = exp_of(unit * exponents_[level].re, unit * exponents_[level].im);
    for (int level = 0; level < levels_; ++level) {
      const Amplitude w2 = ket_[level] * ket_[level];
      const Amplitude w4 = w2 * w2;
      const Amplitude w8 = w4 * w4;
      const Amplitude w9 = w8 * ket_[level];
      const Amplitude w18 = w9 * w9;
      const Amplitude w36 = w18 * w18;
      const Amplitude w72 = w36 * w36;
      Amplitude* factor = &factors_[level];
      for (const Amplitude& value : {w18, w18 * w9, w72, w72 * w8, w72 * w18}) {
        *factor = value;
        factor += levels_;
      }
    }
  }

  /// Writes du/ds at a stage, and returns the rate of the hazard.
  CQTRAJ_KERNEL Real evaluate(int stage, const RowOperator& rest, const Real* coefficients, const Amplitude* u,
                              Amplitude* change) {
    const Amplitude* const factor = stage == 0 ? nullptr : factors_of(stage);
    Amplitude* const ket = ket_.data();
    Real square = 0;
    Real growth = 0;
    for (int level = 0; level < levels_; ++level) {
      ket[level] = factor == nullptr ? u[level] : factor[level] * u[level];
      const Real population = norm(ket[level]);
      square += population;
      growth = fma(exponents_[level].re, population, growth);
    }
    for_each_row(rest, coefficients, ket, [&](int row, const Amplitude& value) {
      growth += dot(ket[row], value);
      change[row] = factor == nullptr ? value : reciprocal(norm(factor[row])) * (conj(factor[row]) * value);
    });
    return -2 * growth * reciprocal(square);
  }

 private:
  static constexpr int kNodes = 5;

  /// The last two stages share a node.
  [[nodiscard]] const Amplitude* factors_of(int stage) const {
    return &factors_[static_cast<std::size_t>(std::min(stage, kNodes) - 1) * levels_];
  }

  void load() {
    std::fill(ket_.begin(), ket_.end(), Amplitude{1, 0});
    apply(plan_.diagonal, tape_.from(0), ket_.data(), exponents_.data());
  }

  const FramePlan& plan_;
  Evaluator<Real> tape_;
  int levels_;
  std::vector<Amplitude> ket_;
  std::vector<Amplitude> exponents_;  ///< D
  std::vector<Amplitude> factors_;    ///< exp(Ds) at each node
};

}  // namespace cqtraj::detail
