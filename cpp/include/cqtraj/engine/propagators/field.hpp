// The right-hand side of the equations between jumps.
#pragma once

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/propagators/frame.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

template <Packs P>
class Field {
 public:
  using Real = Lanes<P>;

  explicit Field(const FieldPlan& plan) : plan_(plan), tape_(plan.tape) {}

  /// Writes dy/dt.
  CQTRAJ_KERNEL void evaluate(const Real& time, const Real* y, Real* rate) {
    tape_.run(time, y);
    const int from_tape = plan_.layout.variables + plan_.integrands;
    for (int i = 0; i < from_tape; ++i) rate[i] = tape_[i];
    if (plan_.layout.slots == 0) return;
    const auto* ket = reinterpret_cast<const ComplexLanes<P>*>(y + plan_.layout.ket());
    auto* const change = reinterpret_cast<ComplexLanes<P>*>(rate + plan_.layout.ket());
    const Real* coefficients = tape_.from(from_tape);
    if (plan_.integrands != 0) {
      for_each_row(plan_.generator, coefficients, ket,
                   [&](int row, const ComplexLanes<P>& value) { change[row] = value; });
    } else {
      const Real overlap = apply(plan_.generator, coefficients, ket, change);
      // The hazard has an equation of its own. Read off the norm, it would count the steps' errors as jumps.
      rate[from_tape] = -2 * overlap * reciprocal(squared_norm(ket, plan_.layout.slots));
    }
    if (!plan_.expectations.empty()) move_expectations(ket, change, rate);
  }

  /// The same at one stage of a step, with the ket in the interaction picture.
  void evaluate(const Real& time, const Real* y, Real* rate, Frame<P>& frame, int stage) {
    tape_.run(time, y);
    const int from_tape = plan_.layout.variables + plan_.integrands;
    std::copy_n(tape_.from(0), from_tape, rate);
    const Real hazard = frame.evaluate(stage, plan_.generator, tape_.from(from_tape),
                                       reinterpret_cast<const ComplexLanes<P>*>(y + plan_.layout.ket()),
                                       reinterpret_cast<ComplexLanes<P>*>(rate + plan_.layout.ket()));
    if (plan_.integrands == 0) rate[from_tape] = hazard;
  }

  /// These two are of the last point evaluated.
  [[nodiscard]] const Real& validity() const { return tape_[plan_.validity]; }

  [[nodiscard]] const Real& coefficient(int index) const {
    return tape_[plan_.layout.variables + plan_.integrands + index];
  }

  Real& extra(int index) { return tape_.extra(index); }

 private:
  /// As variables with rates, expectations have bounds along each step, as z has.
  [[gnu::noinline]] void move_expectations(const ComplexLanes<P>* ket, const ComplexLanes<P>* change,
                                           Real* rate) const {
    const Real inverse = reciprocal(squared_norm(ket, plan_.layout.slots));
    Real growth = 0;
    for (int level = 0; level < plan_.layout.slots; ++level) growth += dot(ket[level], change[level]);
    for (const auto& [variable, op] : plan_.expectations) {
      Real value = 0;
      Real slope = 0;
      for_each_row<P>(op, nullptr, ket, [&](int row, const ComplexLanes<P>& image) {
        value += dot(ket[row], image);
        slope += dot(change[row], image);
      });
      rate[variable] = 2 * inverse * fnma(value * inverse, growth, slope);
    }
  }

  const FieldPlan& plan_;
  Evaluator<Real> tape_;
};

}  // namespace cqtraj::detail
