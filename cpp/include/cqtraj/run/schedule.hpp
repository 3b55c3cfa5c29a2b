// Turns what a pilot has measured in each time window into a schedule: one step length, halved where needed.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "cqtraj/plan/method.hpp"
#include "cqtraj/plan/timeline.hpp"

namespace cqtraj::detail {

struct TimeWindow {
  double start;
  double end;
  bool is_first;                     ///< whether it begins at the start or at a switch
  bool is_early;                     ///< whether the spreads still grow as powers of the time since then
  double steps = 1;                  ///< how many the pilot takes
  double refinement = 1;             ///< the run's steps for each step of the pilot
  double least_refinement = 1;       ///< the refinement that this window alone needs
  double least_horizon = kInfinity;  ///< the shortest time in which a trajectory could cross its safe box
  double unwatched_step = 0;         ///< as in StepGuards
  double usual_rate = 0;             ///< the local rate that few of the pilot's trajectories exceed

  [[nodiscard]] double step() const { return (end - start) / steps; }
  [[nodiscard]] double run_step() const { return step() / refinement; }

  /// Whether the watch for narrow features shortened a step. It allows the pilot half of a horizon for each step.
  [[nodiscard]] bool is_limited() const { return least_horizon < 2 * step(); }

  /// The number of steps in the window, if each is `factor` times as long as the run's.
  [[nodiscard]] double steps_at(double factor) const { return std::max(1.0, std::round(steps * refinement / factor)); }
};

/// The factor by which the step has to shrink to bring a bias of order two down to `rtol`.
inline double refinement_for(double bias, double rtol) { return std::max(1.0, std::sqrt(bias / rtol)); }

/// The median of `value` over the windows, each weighted by the number of steps that the run takes in it.
template <class Value>
double weighted_median(const std::vector<TimeWindow>& windows, Value value) {
  std::vector<std::pair<double, double>> weighted;
  double total = 0;
  for (const TimeWindow& window : windows)
    total += weighted.emplace_back(value(window), window.steps * window.refinement).second;
  std::ranges::sort(weighted);
  double below = 0;
  return std::ranges::find_if(weighted, [&](const auto& one) { return (below += one.second) >= 0.5 * total; })->first;
}

/// Rounds each window's step to the median step times a power of two. The measurements are noisy, so most windows get
/// the median. A longer step has to save much: the median step then needs Brownian bridges, which cost more.
inline std::vector<TimeWindow>& smoothed(std::vector<TimeWindow>& windows) {
  const double usual = weighted_median(windows, [](const TimeWindow& window) { return window.run_step(); });
  const auto doublings = [&](const TimeWindow& window) {
    const double exact = std::log2(window.run_step() / usual);
    return std::abs(exact) < 1 ? 0 : std::round(exact);
  };
  double with_longer = 0;
  double without = 0;
  for (const TimeWindow& window : windows) {
    with_longer += (window.end - window.start) / std::exp2(doublings(window));
    without += (window.end - window.start) / std::exp2(std::min(doublings(window), 0.0));
  }
  for (TimeWindow& window : windows) {
    const double own = with_longer < 0.6 * without ? doublings(window) : std::min(doublings(window), 0.0);
    window.refinement = window.step() / (usual * std::exp2(own));
  }
  return windows;
}

/// Completes `schedule`, which already has all that the pilot found but the steps.
inline StepSchedule schedule_of(const std::vector<TimeWindow>& windows, double widest_gap, double rtol,
                                StepSchedule schedule) {
  if (windows.empty()) {
    // There was nothing to measure, or the run is about to fail.
    schedule.dt = widest_gap > 0 ? widest_gap : 1;
    schedule.stretches = {{kInfinity, schedule.measured_until < kInfinity ? schedule.dt / 64 : kInfinity, {}}};
    return schedule;
  }
  // No step is longer than the pilot's, or much longer than its window alone allows. An early window gets no such
  // allowance, because the errors of the early windows add up.
  const auto allowed = [](const TimeWindow& window) {
    return window.step() / std::max(1.0, window.least_refinement * (window.is_early ? 1 : 0.7));
  };
  const double scale =
      std::min(1.0, weighted_median(windows, [&](const TimeWindow& one) { return allowed(one) / one.run_step(); }));
  double longest = 0;
  for (const TimeWindow& window : windows) longest = std::max(longest, scale * window.run_step());
  // Fit a whole number of steps into the widest gap between outputs, and round dt so that it prints cleanly. The
  // measured step is only good to about 10%, so an excess of that size is not worth a further step.
  const double count = std::max(1.0, std::ceil((widest_gap / (1.1 * longest)) - 0.1));
  const double digit = std::pow(10.0, 10 - std::floor(std::log10(widest_gap / count)));
  schedule.dt = std::round(widest_gap / count * digit) / digit;
  for (const TimeWindow& window : windows) {
    // The factor 1.2 below keeps rounding, or a step that was measured a little short, from halving the steps.
    const double step = std::min(scale * window.run_step(), allowed(window));
    // Even where the common paths are slow, a rate is harmless if its error per radian, (rate × step)², is below rtol.
    const double usual_rate = std::max(window.usual_rate, std::sqrt(rtol) / std::min(step, schedule.dt));
    schedule.stretches.push_back({window.end, 1.2 * step, {window.step() / step, window.unwatched_step, usual_rate}});
  }
  return schedule;
}

}  // namespace cqtraj::detail
