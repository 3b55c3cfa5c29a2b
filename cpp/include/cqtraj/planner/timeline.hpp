// The times at which every trajectory gives output, and the steps between them.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

/// Beyond these limits, a run would exhaust the memory or never end, so the input is most likely a mistake.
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

/// Cuts each gap between the times into the fewest equal intervals no longer than dt, and halves those until the steps
/// are no longer than the schedule's.
class TimelinePlanner {
 public:
  TimelinePlanner(const std::vector<double>& times, double dt, std::vector<StepSchedule::Stretch> stretches)
      : stretches_(std::move(stretches)) {
    // A step that the user fixed is refined to four steps across a pulse.
    if (stretches_.empty()) stretches_.push_back({kInfinity, kInfinity, {.refinement = 4}});
    stretches_.back().end = kInfinity;
    for (std::size_t i = 1; i < times.size(); ++i) {
      const double count = steps_in(times[i - 1], times[i], dt);
      start_ = times[i - 1];
      length_ = (times[i] - start_) / count;
      for (double k = 0; k < count;) {
        const double whole = std::min(std::floor(place_of(stretch_at(k).end) + kSlack), count) - k;
        add(k, 0, std::max(whole, 1.0));
        k += std::max(whole, 1.0);
      }
      pieces_.back().end = times[i];
      first_interval_ += count;
    }
  }

  std::vector<Timeline::Piece> take() { return std::move(pieces_); }

 private:
  /// Positions that differ by this share of an interval count as equal, since the times carry rounding.
  static constexpr double kSlack = 1e-9;
  /// Halving can go on only while the position within an interval stays exact.
  static constexpr double kLeastFraction = 0x1p-50;

  /// The position of a time, in intervals from the start of the gap.
  [[nodiscard]] double place_of(double time) const { return (time - start_) / length_; }

  [[nodiscard]] const StepSchedule::Stretch& stretch_at(double place, double size = 1) const {
    return *std::ranges::partition_point(
        stretches_, [&](const auto& stretch) { return place_of(stretch.end) <= place + (kSlack * size); });
  }

  /// Adds the steps for `size` intervals, from a position within the given interval. A part that spans several
  /// stretches of the schedule is halved until each half has steps that suit it.
  void add(double interval, double position, double size) {
    const double from = interval + position;
    const StepSchedule::Stretch* shortest = &stretch_at(from, std::min(size, 1.0));
    const StepSchedule::Stretch* last = shortest;
    double unwatched_step = last->guards.unwatched_step;
    while (place_of(last->end) < from + size - (kSlack * std::min(size, 1.0))) {
      if ((++last)->step < shortest->step) shortest = last;
      unwatched_step = std::min(unwatched_step, last->guards.unwatched_step);
    }
    double fraction = std::min(size, 1.0);
    const auto is_too_long = [&] {
      return fraction * length_ > (1 + kSlack) * shortest->step && fraction > kLeastFraction;
    };
    if (last != &stretch_at(from, fraction) && is_too_long()) {
      for (const double half : {0.0, size / 2}) add(interval, position + half, size / 2);
      return;
    }
    while (is_too_long()) fraction /= 2;
    StepGuards guards = shortest->guards;
    guards.unwatched_step = unwatched_step;
    pieces_.push_back({start_ + (from * length_), start_ + ((from + size) * length_), fraction * length_,
                       size / fraction, guards, first_interval_ + interval, position, fraction});
  }

  std::vector<StepSchedule::Stretch> stretches_;
  std::vector<Timeline::Piece> pieces_;
  // These describe the gap that is being cut.
  double first_interval_ = 0;
  double start_ = 0;
  double length_ = 0;
};

/// Halves every step so many times. The parts take their noise from a Brownian bridge, so the path stays the same.
inline void halve_steps(Timeline& timeline, int halvings, double least_refinement) {
  if (halvings == 0) return;
  const double parts = std::exp2(halvings);
  for (Timeline::Piece& piece : timeline.pieces) {
    piece.step /= parts;
    piece.fraction /= parts;
    piece.count *= parts;
    piece.guards.refinement = std::max(piece.guards.refinement, least_refinement) * parts;
  }
}

/// Picks the outputs at which a run with longer steps is compared, back from the last, and finds how much longer its
/// steps are in the mean square. The switches in time end the steps of both runs.
inline void plan_comparisons(const std::vector<double>& times, const std::vector<double>& cuts,
                             const std::vector<std::size_t>& anchors, Timeline& timeline) {
  std::vector<std::array<double, 2>> cubes(times.size());  // the sums of h³ in both runs, since the last such output
  auto piece = timeline.pieces.rbegin();
  for (std::size_t output = times.size() - 1, earlier = output; output > 0; output = earlier) {
    double steps = 0;
    const double refinement = piece->guards.refinement;
    while (earlier > 0 && steps < Timeline::kLonger - 1) {
      for (--earlier; piece != timeline.pieces.rend() && piece->end > times[earlier]; steps += piece++->count)
        piece->beyond = steps;
      if (std::ranges::count(anchors, earlier) > 0) break;
    }
    const auto switches = static_cast<double>(std::ranges::lower_bound(cuts, times[output] * (1 - kRoundingOfTimes)) -
                                              std::ranges::upper_bound(cuts, times[earlier] * (1 + kRoundingOfTimes)));
    const auto cube = [&](double planned, double per_switch) {
      const double taken = std::max(planned + std::max(switches, 0.0), (switches - 1) * std::ceil(per_switch));
      return std::pow(times[output] - times[earlier], 3) / (taken * taken);
    };
    cubes[output] = {cube(steps, refinement), cube(merged_count(steps), refinement / Timeline::kLonger)};
  }
  timeline.squared_ratios.assign(times.size(), 0);
  std::array<double, 2> total = {0, 0};
  for (std::size_t output = 1; output < times.size(); ++output) {
    total = {total[0] + cubes[output][0], total[1] + cubes[output][1]};
    // Steps that are less than about twice as long, a squared ratio of 4, show too little.
    if (cubes[output][0] > 0 && total[1] >= 3.9 * total[0]) timeline.squared_ratios[output] = total[1] / total[0];
  }
}

}  // namespace cqtraj::detail
