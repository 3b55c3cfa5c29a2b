// Turns what a pilot has measured in each window of a run into steps: one length, and its halves where needed.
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
  bool is_first;                     ///< after the start or a switch
  bool is_early;                     ///< so soon after one that the spreads still grow as powers of the time
  double steps = 1;                  ///< of the pilot
  double refinement = 1;             ///< the run's steps for each of those
  double least_refinement = 1;       ///< that the window needs by itself
  double least_horizon = kInfinity;  ///< the shortest time in which a trajectory could cross its safe box
  double unwatched_step = 0;
  double usual_rate = 0;  ///< the local rate that few of the pilot's trajectories exceed

  [[nodiscard]] double step() const { return (end - start) / steps; }
  [[nodiscard]] double run_step() const { return step() / refinement; }

  /// Whether the watch for narrow features, which takes two of the pilot's steps for each box, shortened any.
  [[nodiscard]] bool is_limited() const { return least_horizon < 2 * step(); }

  /// If they are so many times as long as the run's.
  [[nodiscard]] double steps_at(double factor) const { return std::max(1.0, std::round(steps * refinement / factor)); }
};

/// For a bias of order two.
inline double refinement_for(double bias, double rtol) { return std::max(1.0, std::sqrt(bias / rtol)); }

/// Over the run's steps.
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

/// Makes each window's step the usual one times a power of two. Each is measured only roughly, so most become the
/// usual one. Longer ones make that a part of an interval, whose noise costs more, so they have to save much.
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

/// `schedule` has all else that the pilot found.
inline StepSchedule schedule_of(const std::vector<TimeWindow>& windows, double widest_gap, double rtol,
                                StepSchedule schedule) {
  if (windows.empty()) {
    // There was nothing to measure, or the run is about to fail.
    schedule.dt = widest_gap > 0 ? widest_gap : 1;
    schedule.stretches = {{kInfinity, schedule.measured_until < kInfinity ? schedule.dt / 64 : kInfinity, {}}};
    return schedule;
  }
  // No step is longer than the pilot's, nor by much than its window alone allows. The errors of early ones add up.
  const auto allowed = [](const TimeWindow& window) {
    return window.step() / std::max(1.0, window.least_refinement * (window.is_early ? 1 : 0.7));
  };
  const double scale =
      std::min(1.0, weighted_median(windows, [&](const TimeWindow& one) { return allowed(one) / one.run_step(); }));
  double longest = 0;
  for (const TimeWindow& window : windows) longest = std::max(longest, scale * window.run_step());
  // A whole number of steps in the widest gap, and none of the rounding of the times, which would show in print.
  // The measured step is good to about 10%, which is not worth a further step.
  const double count = std::max(1.0, std::ceil((widest_gap / (1.1 * longest)) - 0.1));
  const double digit = std::pow(10.0, 10 - std::floor(std::log10(widest_gap / count)));
  schedule.dt = std::round(widest_gap / count * digit) / digit;
  for (const TimeWindow& window : windows) {
    // The slack keeps rounding, or a window that is measured a little short, from halving the steps.
    const double step = std::min(scale * window.run_step(), allowed(window));
    // Where the common paths are slow or still, any rate is harmless whose error in a radian, (rate × step)², is rtol.
    const double usual_rate = std::max(window.usual_rate, std::sqrt(rtol) / std::min(step, schedule.dt));
    schedule.stretches.push_back({window.end, 1.2 * step, {window.step() / step, window.unwatched_step, usual_rate}});
  }
  return schedule;
}

}  // namespace cqtraj::detail
