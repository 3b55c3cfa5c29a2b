// Piecewise-constant functions of one argument, which may be the time or any expression in z.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/edge_search.hpp"
#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

/// With more switches than this, as before an end that stands for "never", each trajectory finds them for itself.
inline constexpr std::size_t kMostSwitches = 1 << 20;

/// The relative width within which rounding can make a function switch back and forth.
inline constexpr double kFlicker = 8 * kEpsilon;

/// A function that is constant between its edges.
struct StepFunction {
  std::vector<double> edges;   ///< the first argument of each piece but the first
  std::vector<double> values;  ///< of each piece

  void extend(double edge, double value) {
    if (value == values.back()) return;
    edges.push_back(edge);
    values.push_back(value);
  }
};

/// Of a function of t between two times. Nothing, if it has more edges than `most` or is not finite.
inline std::optional<StepFunction> step_function_of(const Expr& e, double start, double end, std::size_t most) {
  const Tape tape({e}, 0);
  Evaluator<Enclosure<double>> bounds(tape);
  Evaluator<double> value(tape);
  const auto at = [&](double time) {
    value.run(time, nullptr);
    return value[0];
  };
  const auto over = [&](double from, double to) -> const Enclosure<double>& {
    bounds.run(Enclosure<double>(from, to - from, {from, to}, {}), nullptr);
    return bounds[0];
  };
  StepFunction out{{}, {at(start)}};
  bool has_failed = false;
  const auto pass = [&](Mask /*lanes*/, Mask is_even, double from, double to) {
    const double edge = is_even != 0 ? from : to;
    const double next = is_even != 0 ? bounds[0].range.low : at(to);
    if (next != out.values.back() && !out.edges.empty() && edge - out.edges.back() <= kFlicker * std::abs(edge)) {
      out.edges.pop_back();
      out.values.pop_back();
    }
    out.extend(edge, next);
    const auto count = static_cast<double>(out.edges.size());
    const double expected = count > 4096 ? count * (end - start) / (to - start) : count;
    has_failed = expected > static_cast<double>(most) || !std::isfinite(next + at(to));
    return static_cast<Mask>(has_failed);
  };
  // An edge takes about ten rounds, and one that is only grazed some hundreds. So does each factor of 10¹⁰⁰ in t.
  const auto rounds = static_cast<int>(std::min<std::size_t>(2000 + (200 * most), 1 << 25));
  const Mask stuck = end > start ? walk_edges<double>(1, 0, start, end, rounds, over, pass) : 0;
  return stuck != 0 || has_failed || !std::isfinite(out.values.front()) ? std::nullopt : std::optional(std::move(out));
}

/// The same over all real arguments, for which t stands in e. Each edge is the least double of its piece.
inline std::optional<StepFunction> step_function_everywhere(const Expr& e, std::size_t most) {
  // Beyond any quantity in any units, and yet its cube is finite.
  constexpr double kFarthest = 1e100;
  // Both searches lead away from zero, because the resolution of a search is relative to where it stands.
  const auto left = step_function_of(with_replaced(e, Expr::time(), -Expr::time()), 0, kFarthest, most);
  const auto right = left ? step_function_of(e, 0, kFarthest, most - left->edges.size()) : std::nullopt;
  if (!left || !right) return std::nullopt;
  const Tape tape({e}, 0);
  Evaluator<double> value(tape);
  StepFunction out{{}, {left->values.back()}};
  const auto add = [&](double near, double next) {
    const double doubt = (kFlicker * std::abs(near)) + (4 * kFinestTime);
    double low = near - doubt;
    double high = near + doubt;
    double middle = near;
    while (middle != low && middle != high) {
      value.run(middle, nullptr);
      (value[0] == out.values.back() ? low : high) = middle;
      middle = 0.5 * (low + high);
    }
    out.extend(high, next);
  };
  for (auto k = std::ssize(left->edges) - 1; k >= 0; --k) add(-left->edges[k], left->values[k]);
  for (std::size_t k = 0; k < right->edges.size(); ++k) add(right->edges[k], right->values[k + 1]);
  return out;
}

}  // namespace cqtraj::detail
