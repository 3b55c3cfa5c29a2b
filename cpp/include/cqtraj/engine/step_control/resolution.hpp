// Bounds what a step may have missed between its samples.
//
// Error control sees a function only at its samples. But along a step z is a polynomial, so every operation's argument
// can be bounded. An operation's window is the range of arguments over which it is smooth. If the argument leaves that
// window, the operation may hide anything within its own bounds, and that much, times the step, counts as error. So a
// step may pass over the far tail of a Gaussian but not over its peak, and only a very short step may cross an edge.
#pragma once

#include <vector>

#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

template <Packs P>
class Resolution {
 public:
  using Real = Lanes<P>;
  using Bounds = Enclosure<Real>;

  explicit Resolution(const ResolutionPlan& plan)
      : plan_(plan), arguments_(plan.arguments), whole_(plan.whole), z_(plan.span_of_variables(), Bounds(0.0)) {}

  void set_extra(int index, const Real& value) {
    arguments_.extra(index) = whole_.extra(index) = Bounds::along(value, 0.0);
  }

  /// The factors that turn an error in the integral of each kind of term into units of the tolerance.
  struct Weights {
    const Real* of_variables;
    const Real* of_integrals;  ///< times rtol
    double rtol;

    [[nodiscard]] Real of(const ResolutionPlan::Term& term) const {
      if (term.kind == ResolutionPlan::kVelocity) return of_variables[term.index];
      return (term.kind == ResolutionPlan::kIntegrand ? of_integrals[term.index] : Real(term.norm)) * (1 / rtol);
    }
  };

  /// The error that the step may have missed, in units of the tolerance. `along(i)` bounds variable i along the step.
  template <class Along>
  Unresolved<Real> judge(Mask lanes, const Real& time, const Real& duration, const Real& h, Along along,
                         const Weights& weights) {
    if (plan_.terms.empty()) return {};
    for (const int i : plan_.variables) z_[i] = along(i);
    const Bounds clock = Bounds::along(time, {duration, duration});
    if (!plan_.outermost.empty() && (lanes & leaves_windows(clock)) == 0) return {};
    whole_.run(clock, z_.data());
    Unresolved<Real> total;
    for (int k = 0; k < std::ssize(plan_.terms); ++k) {
      const Bounds& term = whole_[k];
      if ((lanes & (term.unresolved.size > 0)) == 0) continue;
      // A requirement that may fail unseen is never negligible.
      const bool is_margin = plan_.terms[k].kind == ResolutionPlan::kMargin;
      total = total +
              term.unresolved.times(is_margin ? select(term.range.low < 0, kHuge, 0) : h * weights.of(plan_.terms[k]));
    }
    return total;
  }

  /// The lanes in which a term was unbounded, as at a pole, in the last call of `judge`.
  [[nodiscard]] Mask unbounded() const {
    Mask found = 0;
    for (int k = 0; k < std::ssize(plan_.terms); ++k) {
      if (plan_.terms[k].kind != ResolutionPlan::kMargin) found |= whole_[k].unresolved.size > kLargestValue;
    }
    return found;
  }

 private:
  /// A quick test that bounds only the arguments of the outermost functions. Most steps stay within every window.
  Mask leaves_windows(const Bounds& clock) {
    arguments_.run(clock, z_.data());
    Mask found = 0;
    for (int k = 0; k < std::ssize(plan_.outermost); ++k) {
      const Bounds& argument = arguments_[k];
      found |= argument.unresolved.size > 0;
      visit(plan_.outermost[k], [&]<class Entry>(Entry) {
        if constexpr (HasWindow<Entry>) found |= argument.range.leaves(Entry::window(argument.start));
      });
    }
    return found;
  }

  const ResolutionPlan& plan_;
  Evaluator<Bounds> arguments_;
  Evaluator<Bounds> whole_;
  std::vector<Bounds> z_;
};

}  // namespace cqtraj::detail
