// The ticks: the times at which a run samples the outputs that integrate over time, such as spectra.
//
// Ticks do not depend on how far apart the output times are. Under noise they are the ends of the planned steps, so
// they change no trajectory. Otherwise they are evenly spaced between the outputs, and are read off the steps in the
// same way as outputs.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// The same limit as for output times. Each thread holds a few numbers for each tick.
inline constexpr double kMaxTicks = 1e8;

inline void check_tick_count(double count) {
  if (count > kMaxTicks) {
    throw InputError(text("spectra and stationary averages sample every step, and here that makes ", count,
                          " samples; the limit is ", kMaxTicks));
  }
}

inline std::vector<double> ends_of_steps(const Timeline& timeline, double from) {
  double total = 0;
  for (const Timeline::Piece& piece : timeline.pieces) total += piece.end > from ? piece.count : 0;
  check_tick_count(total);
  std::vector<double> ends = {from};
  double unmerged = 0;  // the planned steps that remain of the current longer step
  for (const Timeline::Piece& piece : timeline.pieces) {
    for (double taken = 0; piece.end > from && taken < piece.count;) {
      const double left = piece.count - taken + piece.beyond;
      if (unmerged <= 0) unmerged = timeline.is_merged ? left / merged_count(left) : 1;
      ++taken;
      if (--unmerged <= 0) ends.push_back(taken == piece.count ? piece.end : piece.start + (taken * piece.step));
    }
  }
  return ends;
}

inline std::vector<double> even_ticks(const std::vector<double>& times, std::size_t first, double spacing,
                                      int halvings) {
  std::vector<double> ticks = {times[first]};
  for (std::size_t i = first + 1; i < times.size(); ++i) {
    const double parts = steps_in(times[i - 1], times[i], spacing) * std::exp2(halvings);
    check_tick_count(static_cast<double>(ticks.size()) + parts);
    for (int k = 1; k <= parts; ++k) ticks.push_back(std::lerp(times[i - 1], times[i], k / parts));
  }
  return ticks;
}

inline std::vector<double> plan_ticks(const Plan& plan) {
  const TickRequest& request = plan.tick_request;
  if (!request.first) return {};
  if (request.are_outputs) return {plan.times.begin() + static_cast<std::ptrdiff_t>(*request.first), plan.times.end()};
  if (plan.has_noise()) return ends_of_steps(plan.timeline, plan.times[*request.first]);
  const double spacing = plan.path == Path::kEuler ? std::min(plan.dt, request.spacing) : request.spacing;
  return even_ticks(plan.times, *request.first, spacing, request.halvings);
}

/// The ticks with one more in each gap, at the point where a finer run cuts its step.
inline std::vector<double> finer_ticks(const std::vector<double>& ticks) {
  std::vector<double> finer;
  finer.reserve(2 * ticks.size());
  for (std::size_t k = 0; k < ticks.size(); ++k) {
    if (k > 0) finer.push_back(std::lerp(ticks[k - 1], ticks[k], kFirstPart));
    finer.push_back(ticks[k]);
  }
  return finer;
}

}  // namespace cqtraj::detail
