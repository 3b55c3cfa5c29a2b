// Finds the surfaces on which conditions and functions switch, in a form that does not depend on how they were written.
//
// `abs(x - 1) < 0.1`, `(x - 1)**2 < 0.01`, `floor(5*x + 0.5) == 5` and `0.9 < x < 1.1` all come down to two
// comparisons of x with a number. Their edges are straight, so a step under noise can be long beside the slab.
#pragma once

#include <algorithm>
#include <numbers>
#include <numeric>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/structure/rewritings.hpp"
#include "cqtraj/structure/step_function.hpp"
#include "cqtraj/structure/surface.hpp"

namespace cqtraj::detail {

inline bool is_kink(const Expr& e) { return e.op() == Op::kAbs || e.op() == Op::kMin || e.op() == Op::kMax; }

/// `floor`, or a Table of steps.
inline bool is_staircase(const Expr& e) {
  return e.op() == Op::kFloor || (e.op() == Op::kTable && e.table()->pieces().smoothness() < 0);
}

/// Whether it is constant between the places where it jumps.
inline bool is_switch(const Expr& e) { return is_staircase(e) || sides_of(e.op()) != nullptr; }

/// The most comparisons that stand for one switch. Each is an edge that every step has to test.
inline constexpr int kMostComparisons = 16;

/// The innermost part of e through which alone it reads z and t.
inline Expr sole_argument(const Expr& root) {
  return rewritten({root}, [](const Expr& e, const std::vector<Expr>& of) {
    std::vector<Expr> varying = of;
    std::erase_if(varying, [](const Expr& one) { return one.is_constant(); });
    const auto is_first = [&](const Expr& one) { return one.same_as(varying[0]); };
    return !varying.empty() && std::ranges::all_of(varying, is_first) ? varying[0] : e;
  })[0];
}

/// A comparison as several without abs, min and max, as far as it rises or falls with each of those.
inline Expr without_kinks(const Expr& comparison, int& budget) {
  const std::vector<Expr> parts = subexpressions({comparison});
  const auto kink = std::find_if(parts.rbegin(), parts.rend(), is_kink);
  if (!is_comparison(comparison) || kink == parts.rend() || !kink->uses(kUsesVariable) || budget <= 1)
    return comparison;
  static constexpr int kPlaceholder = -1;
  const Expr g = with_replaced(switch_of(comparison), *kink, Expr::variable(kPlaceholder));
  const Interval<double> slope = global_bounds(derivative(g, kPlaceholder));
  const bool jumps = std::ranges::any_of(subexpressions({g}), [](const Expr& e) {
    return can_jump(e) && std::ranges::count(variables_in({e}), kPlaceholder) > 0;
  });
  if (jumps || !(slope.low >= 0 || slope.high <= 0)) return comparison;
  --budget;
  const Expr first = without_kinks(with_replaced(comparison, *kink, (*kink)[0]), budget);
  const Expr other = kink->op() == Op::kAbs ? -(*kink)[0] : (*kink)[1];
  const Expr second = without_kinks(with_replaced(comparison, *kink, other), budget);
  // The larger of two numbers is below a bound if both are, and the smaller if either is.
  return (kink->op() != Op::kMin) == (slope.low >= 0) ? where(first, second, 0) : where(first, 1, second);
}

/// A switch that reads one argument and changes at few values of it, as comparisons of the argument with those.
inline std::optional<Expr> as_comparisons(const Expr& e, int& budget) {
  const Expr argument = sole_argument(e);
  if (argument.same_as(e)) return std::nullopt;
  const Interval<double> range = global_bounds(argument);
  // Where a function is undefined a run fails anyway, so the search holds it at the end of its domain.
  const Expr function =
      rewritten({with_replaced(e, argument, Expr::time())}, [](const Expr& part, std::vector<Expr> of) {
        if (part.op() == Op::kSqrt || part.op() == Op::kLog) of[0] = max(of[0], 0);
        if (part.op() == Op::kTable && std::isnan(part.table()->pieces().beyond()[0]))
          of[0] = min(max(of[0], part.table()->domain().first), part.table()->domain().second);
        return with_arguments(part, of);
      })[0];
  const auto steps = step_function_everywhere(with_squares_completed({function})[0], kMostComparisons);
  if (!steps) return std::nullopt;
  Expr out = steps->values.back();
  budget -= static_cast<int>(steps->edges.size());
  for (auto k = std::ssize(steps->edges) - 1; k >= 0 && steps->edges[k] > range.low; --k) {
    // The double after 0 is subnormal, and arithmetic with those is slow.
    const double edge = steps->edges[k];
    const Expr is_below = edge > 0 && !std::isnormal(edge) ? argument <= 0 : argument < edge;
    out = where(without_kinks(is_below, budget), steps->values[k], out);
  }
  return out;
}

/// The expressions with each switch that z can move across in terms of the simplest comparisons.
inline std::vector<Expr> normalised(const std::vector<Expr>& expressions, const Dynamics& dynamics) {
  return rewritten(with_signs(expressions), [&](const Expr& written, const std::vector<Expr>& arguments) {
    Expr e = with_arguments(written, arguments);
    // `where` tests a number for zero, which is a switch of its own unless that number is made of switches.
    const bool tests_kink = e.op() == Op::kWhere && e[1].is_constant() && e[2].is_constant() && is_kink(e[0]);
    if (!(is_switch(e) || tests_kink) || !dynamics.changes(e) || e.uses(kUsesExtra)) return e;
    const auto is_branch = [](const Expr& part) { return part.uses(kUsesVariable) && !switch_of(part).is(0); };
    const bool is_straight = std::ranges::count_if(subexpressions({e}), is_branch) == 1 && !is_staircase(e) &&
                             std::ranges::all_of(values_of(gradient(switch_of(e))), &Expr::is_constant);
    if (is_straight) return e;
    int budget = kMostComparisons;
    const std::optional<Expr> few = as_comparisons(e, budget);
    return few ? *few : without_kinks(e, budget);
  });
}

/// A surface on which an expression switches.
struct Switch {
  Expr g;       ///< changes its sign there
  Expr smooth;  ///< does so too, and its bounds keep a step from passing over several sheets of the surface
  std::optional<Expr> comparison = {};  ///< that holds where g is negative, if the switch is one
};

/// All the steps of a staircase, as one surface.
inline Switch steps_of(const Expr& stairs) {
  // A function of the argument that is a whole number at each step, and nowhere else.
  Expr number = stairs[0];
  if (stairs.op() == Op::kTable) {
    std::vector<double> knots = stairs.table()->pieces().knots().points();
    const double span = knots.back() - knots.front();
    knots.insert(knots.begin(), knots.front() - span);
    knots.push_back(knots.back() + span);
    std::vector<double> numbers(knots.size());
    std::iota(numbers.begin(), numbers.end(), 0);
    numbers.front() += 0.5;
    numbers.back() -= 0.5;
    number = interpolate(Table(knots, numbers, Outside::kHold, Interpolation::kLinear), number);
  }
  // A zigzag, because a sine would be flat between two steps and send Newton's method far away.
  const Expr nearest = floor(number + 0.5);
  return {(number - nearest) * (1 - (2 * (nearest - (2 * floor(0.5 * nearest))))), sin(std::numbers::pi * number)};
}

/// It leaves out the switches for which `is_known` holds, with all that they read.
template <class IsKnown>
std::vector<Switch> switches_in(std::vector<Expr> pending, bool with_kinks, IsKnown is_known) {
  std::vector<Switch> found;
  Fingerprints seen;
  while (!pending.empty()) {
    const Expr e = pending.back();
    pending.pop_back();
    if (!seen.insert(e.fingerprint()).second || (is_switch(e) && is_known(e))) continue;
    for (int i = 0; i < e.arity(); ++i) pending.push_back(e[i]);
    if (is_staircase(e)) {
      found.push_back(steps_of(e));
    } else if (e.op() != Op::kEqual && (is_switch(e) || (with_kinks && is_kink(e)))) {
      found.push_back({switch_of(e), switch_of(e), is_comparison(e) ? std::optional(e) : std::nullopt});
    }
    for (const double end : e.op() == Op::kTable ? e.table()->steps() : std::vector<double>())
      pending.push_back(e[0] < end);
  }
  return found;
}

}  // namespace cqtraj::detail
