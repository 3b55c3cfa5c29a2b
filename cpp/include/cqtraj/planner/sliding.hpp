// Lets a motion slide along a switch that attracts it from both sides, as dry friction does at rest.
//
// On such a surface g = 0, every equation takes the mixture of its two sides that keeps g constant (Filippov, 1960):
//
//     f = (a⁻ f⁺ - a⁺ f⁻) / (a⁻ - a⁺),   where a± is dg/dt on either side, and a⁺ < 0 < a⁻.
//
// That is the limit of ever faster switching. Each surface has a flag, an extra input of the expressions, which says
// whether the trajectory is sliding on it.
#pragma once

#include <algorithm>
#include <map>
#include <set>
#include <vector>

#include "cqtraj/plan/field_plan.hpp"
#include "cqtraj/structure/closed_form.hpp"
#include "cqtraj/structure/rewritings.hpp"

namespace cqtraj::detail {

/// The surface of a switch, in a normal form that is the same for g, -g and 2g.
struct SwitchSurface {
  Expr g;
  double orientation;  ///< the sign of the switch's own argument where g is positive

  static SwitchSurface of(const Expr& e) {
    const auto [factor, g] = split_factor(switch_of(e));
    const Expr reversed = g.op() == Op::kSub ? g[1] - g[0] : g.op() == Op::kAdd ? -g[0] - g[1] : g;
    const bool turns = reversed.fingerprint() < g.fingerprint();
    return {turns ? reversed : g, (factor > 0) != turns ? 1.0 : -1.0};
  }
};

class SlidingPlanner {
 public:
  /// The first `variables` expressions are velocities. The flags are the extra inputs from the index `extras` on.
  SlidingPlanner(const std::vector<Expr>& expressions, int variables, int extras, double time_rate)
      : expressions_(with_signs(expressions)), extras_(extras), time_rate_(time_rate), splits_(expressions.size()) {
    std::vector<SwitchSurface> candidates;
    for (std::size_t k = 0; k < expressions_.size(); ++k) {
      for (const SwitchSurface& surface : note_surfaces(k)) {
        if (std::cmp_less(k, variables) && containing_[surface.g.fingerprint()].size() == 1)
          candidates.push_back(surface);
      }
    }
    for (const SwitchSurface& surface : candidates) add(surface.g);
    if (tests_.empty()) expressions_ = expressions;
  }

  [[nodiscard]] const std::vector<Expr>& expressions() const { return expressions_; }

  /// For each surface: the time in which g would reach zero, or infinity if it does not attract.
  [[nodiscard]] const std::vector<Expr>& tests() const { return tests_; }

 private:
  /// Each surface doubles the size of an expression that contains it, so an expression is split at most this often.
  static constexpr int kMostSplits = 5;

  static bool is_switch(const Expr& e) { return sides_of(e.op()) != nullptr && e.uses(kUsesVariable); }

  /// Returns the surfaces in expression k that `containing_` did not yet list for that expression.
  std::vector<SwitchSurface> note_surfaces(std::size_t k) {
    std::vector<SwitchSurface> found;
    for (const Expr& e : subexpressions({expressions_[k]})) {
      if (!is_switch(e)) continue;
      const SwitchSurface surface = SwitchSurface::of(e);
      if (containing_[surface.g.fingerprint()].insert(k).second) found.push_back(surface);
    }
    return found;
  }

  static Expr on_side(const Expr& root, const Expr& g, double side) {
    return rewritten({root}, [&](const Expr& e, const std::vector<Expr>& arguments) {
      if (is_switch(e)) {
        const SwitchSurface surface = SwitchSurface::of(e);
        if (surface.g.same_as(g)) return Expr(sides_of(e.op())->at(side * surface.orientation > 0 ? 2 : 0));
      }
      return e.op() == Op::kWhere ? where(arguments[0], arguments[1], arguments[2]) : with_arguments(e, arguments);
    })[0];
  }

  [[nodiscard]] Expr rate_on_side(const Expr& g, double side) const {
    SparseVector velocity;
    for (const int i : variables_in({g})) add_to(velocity, i, on_side(expressions_[i], g, side));
    return derivatives_along({g}, velocity, time_rate_)[0];
  }

  void add(const Expr& g) {
    const std::set<std::size_t> containing = containing_.at(g.fingerprint());
    const Expr above = rate_on_side(g, 1);
    const Expr below = rate_on_side(g, -1);
    const Expr attracts = (above < 0) * (below > 0);
    if (above.same_as(below) || attracts.is(0) ||
        std::any_of(containing.begin(), containing.end(), [&](std::size_t k) { return splits_[k] == kMostSplits; })) {
      return;
    }
    const Expr flag = extra_input(extras_ + static_cast<int>(tests_.size()));
    tests_.push_back(where(attracts, -g / where(g > 0, above, below), kInfinity));
    for (const std::size_t k : containing) {
      const Expr plus = on_side(expressions_[k], g, 1);
      const Expr minus = on_side(expressions_[k], g, -1);
      // In this form, a velocity that is dg/dt itself comes out as exactly zero.
      const Expr mixed = ((below * plus) - (above * minus)) / (below - above);
      expressions_[k] = where(flag, where(above >= 0, plus, where(below <= 0, minus, mixed)), expressions_[k]);
      ++splits_[k];
      note_surfaces(k);
    }
  }

  std::vector<Expr> expressions_;
  int extras_;
  double time_rate_;
  std::vector<int> splits_;
  ByFingerprint<std::set<std::size_t>> containing_;  ///< for each surface, the expressions that contain it
  std::vector<Expr> tests_;
};

}  // namespace cqtraj::detail
