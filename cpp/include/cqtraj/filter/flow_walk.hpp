// A record without noise, in which z follows its flow from one event to the next.
#pragma once

#include <algorithm>
#include <iomanip>
#include <vector>

#include "cqtraj/filter/walk.hpp"

namespace cqtraj::detail {

class FlowWalk : public Walk {
 public:
  FlowWalk(FilterTools& tools, const Record& record, std::size_t most_layers)
      : Walk(tools, record, most_layers),
        span_(record.times.back() - record.times.front()),
        next_length_(span_),
        lowest_(z_),
        highest_(z_) {
    for (const std::span<const double> values : {record_.z, record_.before}) {
      for (std::size_t k = 0; k < values.size(); k += model_.named()) cover(values.subspan(k, model_.named()));
    }
    step_.scales.resize(size_);
  }

  Filtered walk() {
    // A likelihood needs the samples only to keep a chaotic path on course, and reads so many between two events.
    constexpr std::size_t kMostSamples = 64;
    const std::span<const double> times = record_.times;
    std::size_t stride = 0;
    while (!is_stopped_ && (reported_ < times.size() || next_event_time() < kInfinity)) {
      const auto due = static_cast<std::size_t>(std::ranges::upper_bound(times, next_event_time()) - times.begin());
      if (due <= reported_) {
        if (reach(next_event_time())) take_event();
        stride = 0;
        continue;
      }
      if (stride == 0) stride = tools_.is_reporting() ? 1 : 1 + ((due - reported_) / kMostSamples);
      const std::size_t sample = std::min(reported_ + stride, due) - 1;
      // A firing that was found late has passed it.
      const bool is_passed = time_ > times[sample];
      if (!reach(times[sample])) continue;
      if (!is_passed) keep_to(row(record_.z, sample));
      report(times[sample]);
    }
    return finish();
  }

 private:
  /// Widens the range of each variable to hold a point.
  void cover(std::span<const double> z) {
    for (std::size_t i = 0; i < z.size(); ++i) {
      lowest_[i] = std::min(lowest_[i], z[i]);
      highest_[i] = std::max(highest_[i], z[i]);
    }
  }

  /// Returns false if triggers have fired on the way, or at the end.
  bool reach(double end) {
    while (tools_.triggers.due(time_, z_, armed_).empty()) {
      if (!(time_ < end)) return true;
      try_step(end);
    }
    // An output at the very time of a firing comes first, on whichever side rounding has put it.
    report(time_ + (1e-12 * std::abs(time_)));
    tools_.triggers.fire(time_, z_, armed_, true, [this](int trigger) {
      const Instant firing = read_firing(trigger, time_, z_, std::abs(next_event_time() - time_) <= slack_);
      report(firing.time);
      act(firing);
      return is_stopped_ |= model_.triggers[trigger].stop;
    });
    return false;
  }

  /// Takes one step towards `end`, unless that turns out too long. It stops where a trigger turns true.
  void try_step(double end) {
    // Each round places a switch in z more closely, since less of the step lies beyond it.
    constexpr int kMostRounds = 6;
    const double finest = (64 * kEpsilon * std::abs(time_)) + (1e-13 * span_);
    count_step();
    step_.from = z_;
    for (int i = 0; i < size_; ++i)
      step_.scales[i] = (i < model_.named() ? 0.1 * (highest_[i] - lowest_[i]) : 1) + (1e-6 * std::abs(z_[i])) + 1e-300;
    solve_until(end = std::min(end, time_ + std::max(next_length_, finest)));
    adapt_length();
    for (int round = 0; round < kMostRounds && step_.excess < kInfinity; ++round) {
      const double resolved = std::max(tools_.pieces.resolved_length(step_), finest);
      if (resolved >= step_.piece.length) break;
      solve_until(end = time_ + resolved);
    }
    if (step_.excess > 1 && step_.piece.length > 2 * finest) return adapt_length();
    if (step_.excess == kInfinity) refuse_gap(time_, record_.times.back());
    Point z = step_.to;
    if (!armed_.empty()) {
      const PolynomialPath path(step_);
      if (const std::optional<double> offset = tools_.triggers.first_turn(path, armed_)) {
        z = path.at(*offset);
        solve_until(end = std::clamp(time_ + *offset, std::nextafter(time_, end), end));
      }
    }
    for (Component& layer : mixture_) tools_.flow->propagate(layer.state);
    const double start = std::exchange(time_, end);
    z_ = z;
    if (!settle()) refuse_gap(start, end);
    // `settle` has set the estimates from the state. They keep the values with which a trigger has been found.
    z_ = z;
    cover(z_);
  }

  void solve_until(double end) {
    // Within a step, no level may fall so far that it underflows before `sort_into_layers` sees it.
    constexpr double kMostDecay = 200;
    step_.piece = {time_, end - time_};
    tools_.flow->solve(step_);
    // The second bound limits the work, and gives up levels that are less likely than exp(-2 · 10⁶).
    if (most_layers_ > 1)
      step_.excess = std::max(step_.excess, std::min(step_.decay / kMostDecay, (end - time_) / (1e-4 * span_)));
  }

  void adapt_length() {
    const double factor = std::clamp(0.85 / step_.excess, 0.1, 10.0);
    // A step that an event has cut short says little about longer ones.
    next_length_ = std::max(factor * step_.piece.length, factor > 1 ? next_length_ : 0);
  }

  /// Refuses a record that would take about half an hour at the present pace.
  void count_step() {
    constexpr std::uint64_t kStepsBetweenChecks = 100'000;
    if (++steps_ % 64 == 0 || equation_.size > 1000) tools_.poll();
    if (steps_ % kStepsBetweenChecks != 0) return;
    const bool has_events = next_event_ != std::exchange(events_at_check_, next_event_);
    if (time_ - std::exchange(time_at_check_, time_) < 1e-3 * span_ && !has_events)
      refuse_gap(time_, record_.times.back());
  }

  void take_event() {
    keep_to(point_before_event());
    if (!reach(time_)) return;
    const Instant event = read_event(model_.jumps, z_);
    if (moves(event) && awaits_trigger() && !reach(event.time + slack_)) return;
    if (moves(event)) act(event);
    ++next_event_;
  }

  /// Whether a trigger that could make the next event is about to fire.
  bool awaits_trigger() {
    if (model_.triggers.empty() || time_ >= next_event_time() + slack_) return false;
    const Point velocity = evaluate(model_.velocity, time_, z_);
    const auto holds = [&](std::size_t trigger, double delay) {
      Point z = z_;
      for (int i = 0; i < size_; ++i) z[i] += delay * velocity[i];
      return tools_.triggers.holds(trigger, time_ + delay, z);
    };
    for (std::size_t k = 0; k < model_.triggers.size(); ++k) {
      if (holds(k, slack_) && !holds(k, -slack_) && !read_event(model_.triggers[k].jumps, z_).causes.empty())
        return true;
    }
    return false;
  }

  /// Errors grow along a chaotic path, so the walk goes on from each recorded point.
  void keep_to(const Point& recorded) {
    require_steady_chances(time_, z_);
    cover(z_);
    for (int i = 0; i < model_.named(); ++i) {
      const double miss = std::abs(z_[i] - recorded[i]) - tools_.request.atol[i];
      if (miss > (kPathSlack * tools_.request.rtol * (highest_[i] - lowest_[i])) + (1e-13 * std::abs(z_[i]))) {
        const std::string place = next_event_time() < kInfinity ? text("up to event ", next_event_)
                                  : next_event_ > 0             ? text("after event ", next_event_ - 1)
                                                                : "with no events";
        throw ImpossibleRecord(text("the model cannot have produced this record: ", place, ", at t = ", time_,
                                    ", it has ", model_.variables[i], " = ", std::setprecision(9), recorded[i],
                                    ", but the flow gives ", z_[i],
                                    ". Is an event missing? For noisy data, raise rtol or atol"));
      }
      if (miss > 0) z_[i] = recorded[i];
    }
  }

  double span_;
  double next_length_;  ///< of a step
  Point lowest_;        ///< of each variable so far, and in the record
  Point highest_;
  FlowStep step_;
  std::uint64_t steps_ = 0;
  double time_at_check_ = time_;
  std::size_t events_at_check_ = 0;
};

}  // namespace cqtraj::detail
