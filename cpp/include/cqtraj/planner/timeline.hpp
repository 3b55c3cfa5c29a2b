// The times at which every trajectory gives output, and the longest steps between them.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

inline constexpr std::size_t kMaxTimes = 100'000'000;
inline constexpr double kMaxSplittingSteps = 2e7;
inline constexpr double kMaxEulerSteps = 1e12;

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED void check_times(const std::vector<double>& times) {
  if (times.size() > kMaxTimes) {
    throw InputError(text("times has ", times.size(), " entries; the limit is ", kMaxTimes));
  }
  if (times.empty()) throw InputError("times is empty; give at least the starting time");
  for (std::size_t i = 0; i < times.size(); ++i) {
    if (!std::isfinite(times[i] - times[0])) throw InputError(text("times[", i, "] is not finite (NaN or infinite)"));
    if (i > 0 && times[i] <= times[i - 1]) {
      throw InputError(text("times must be in strictly increasing order, but times[", i, "] = ", times[i], " follows ",
                            times[i - 1]));
    }
  }
}

inline void check_step_count(const std::vector<double>& times, double dt, double limit) {
  const double steps = (times.back() - times.front()) / dt;
  if (steps > limit) throw InputError(text("dt = ", dt, " makes ", steps, " steps; the limit is ", limit));
}

/// Each gap between the times, cut into the fewest equal parts no longer than dt.
inline std::vector<SplittingPlan::Interval> cut_into_intervals(const std::vector<double>& times, double dt) {
  check_step_count(times, dt, kMaxSplittingSteps);
  std::vector<SplittingPlan::Interval> intervals;
  for (std::size_t i = 1; i < times.size(); ++i) {
    const auto count = static_cast<int>(steps_in(times[i - 1], times[i], dt));
    const double length = (times[i] - times[i - 1]) / count;
    for (int k = 0; k < count; ++k) intervals.push_back({times[i - 1] + (k * length), length});
  }
  intervals.push_back({times.back(), 0});
  return intervals;
}

}  // namespace cqtraj::detail
