// The times at which every trajectory gives output, ends a step, or meets its monitors.
#pragma once

#include <algorithm>
#include <cmath>
#include <tuple>
#include <vector>

#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/planner/landmarks.hpp"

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

/// In order, and ending with the end of the run. dt is the step of the monitors, or 0 if there are none.
inline std::vector<Stop> make_stops(const std::vector<double>& times, const Landmarks& landmarks, double dt) {
  std::vector<Stop> stops;
  stops.reserve(landmarks.turns.size() + landmarks.edges.size());
  for (const double turn : landmarks.turns) stops.push_back({turn, turn, 0});
  for (const double edge : landmarks.edges) {
    // The doubles next to zero are subnormal, and lanes take those for zero.
    constexpr double kPastSubnormal = 1e-290;
    stops.push_back({std::max(edge - kPastSubnormal, times.front()),
                     std::min(std::nextafter(edge, kInfinity) + kPastSubnormal, times.back()), 0});
  }
  if (dt > 0) {
    check_step_count(times, dt, kMaxSplittingSteps);
    std::vector<double> bounds(times.size() + landmarks.edges.size());
    std::merge(times.begin(), times.end(), landmarks.edges.begin(), landmarks.edges.end(), bounds.begin());
    for (std::size_t i = 1; i < bounds.size(); ++i) {
      const auto count = static_cast<int>(steps_in(bounds[i - 1], bounds[i], dt));
      const double step = (bounds[i] - bounds[i - 1]) / count;
      for (int k = 0; k < count; ++k) {
        const double middle = bounds[i - 1] + ((k + 0.5) * step);
        stops.push_back({middle, middle, step});
      }
    }
  }
  std::sort(stops.begin(), stops.end(), [](const Stop& a, const Stop& b) {
    return std::tie(a.time, a.resume, a.monitored) < std::tie(b.time, b.resume, b.monitored);
  });
  stops.push_back({times.back(), times.back(), 0});
  for (std::size_t i = 1; i < stops.size(); ++i) {
    stops[i].time = std::max(stops[i].time, stops[i - 1].resume);
    stops[i].resume = std::max(stops[i].resume, stops[i].time);
  }
  return stops;
}

}  // namespace cqtraj::detail
