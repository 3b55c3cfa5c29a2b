// The times at which a function of t alone switches.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/expr/edge_search.hpp"
#include "cqtraj/expr/tape.hpp"
#include "cqtraj/plan/method.hpp"

namespace cqtraj::detail {

/// With more switches than this, as before an end that stands for "never", each trajectory finds them for itself.
inline constexpr std::size_t kMostSwitches = 1 << 20;

/// A function that is constant between its edges, over the time of one run.
struct StepFunction {
  std::vector<double> edges;   ///< the first time of each piece but the first
  std::vector<double> values;  ///< of each piece

  void extend(double edge, double value) {
    if (value == values.back()) return;
    edges.push_back(edge);
    values.push_back(value);
  }
};

/// Nothing, if it has more edges than `most` or is not finite.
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
    // Rounding can make an edge flicker.
    if (next != out.values.back() && !out.edges.empty() &&
        edge - out.edges.back() <= kRoundingOfTimes * std::abs(edge)) {
      out.edges.pop_back();
      out.values.pop_back();
    }
    out.extend(edge, next);
    const auto count = static_cast<double>(out.edges.size());
    const double expected = count > 4096 ? count * (end - start) / (to - start) : count;
    has_failed = expected > static_cast<double>(most) || !std::isfinite(next + at(to));
    return static_cast<Mask>(has_failed);
  };
  // An edge takes about ten rounds, and one that is only grazed some hundreds.
  const auto rounds = static_cast<int>(std::min<std::size_t>(200 * most, 1 << 25));
  const Mask stuck = end > start ? walk_edges<double>(1, 0, start, end, rounds, over, pass) : 0;
  return stuck != 0 || has_failed || !std::isfinite(out.values.front()) ? std::nullopt : std::optional(std::move(out));
}

/// The times in order. One that differs only by rounding from a later one, or from a later output, becomes that.
template <class Item, class Time>
void gather_instants(std::vector<Item>& items, Time time_of, const std::vector<double>& outputs) {
  std::ranges::sort(items);
  const auto is_at = [&](double time, double later) {
    return later - time <= kRoundingOfTimes * std::max(std::abs(time), std::abs(outputs.front()));
  };
  double later = kInfinity;
  for (auto item = items.rbegin(); item != items.rend(); ++item) {
    double& time = std::invoke(time_of, *item);
    const auto output = std::ranges::lower_bound(outputs, time);
    if (output != outputs.end() && is_at(time, *output)) time = *output;
    if (is_at(time, later)) time = later;
    later = time;
  }
  std::ranges::sort(items);
}

}  // namespace cqtraj::detail
