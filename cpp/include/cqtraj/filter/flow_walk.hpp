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
        step_(span_),
        lowest_(z_),
        highest_(z_),
        scales_(size_) {
    for (const std::span<const double> values : {record_.z, record_.before}) {
      for (std::size_t k = 0; k < values.size(); k += model_.named()) cover(values.subspan(k, model_.named()));
    }
    bridge_.to.assign(size_, kNaN);
  }

  void walk() {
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
      if (stride == 0) stride = is_reporting() ? 1 : 1 + ((due - reported_) / kMostSamples);
      const std::size_t sample = std::min(reported_ + stride, due) - 1;
      // A firing that was found late has passed it.
      const bool is_passed = time_ > times[sample];
      if (!reach(times[sample])) continue;
      if (!is_passed) keep_to(row(record_.z, sample));
      report(times[sample]);
    }
    finish();
  }

 private:
  /// Of one leg, in the entries of the state and relative to the range of each variable.
  static constexpr double kTolerance = 1e-8;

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
      try_leg(end);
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

  /// Moves on by a few pieces, unless they turn out too long or pass over a trigger.
  void try_leg(double end) {
    constexpr int kPieces = 8;
    std::erase_if(stops_, [&](double stop) { return stop <= time_; });
    const double finest = (64 * kEpsilon * std::abs(time_)) + (1e-13 * span_);
    end = std::min({end, stops_.empty() ? end : stops_.front(), time_ + std::max(kPieces * step_, finest)});
    count_leg(end);
    bridge_.from = z_;
    bridge_.pieces.clear();
    const double count = std::clamp(std::ceil((end - time_) / step_), 1.0, 1.0 * kPieces);
    add_evenly({time_, end - time_}, static_cast<int>(count), bridge_.pieces);
    for (int i = 0; i < size_; ++i)
      scales_[i] = (i < model_.named() ? 0.1 * (highest_[i] - lowest_[i]) : 1) + (1e-6 * std::abs(z_[i])) + 1e-300;
    Bridge* const bridge = &bridge_;
    if (!tools_.pieces.attempt({&bridge, 1}, scales_, kTolerance, 16 * kPieces)) bridge_.step_error = kInfinity;
    const double excess = std::max(std::pow(bridge_.step_error / kTolerance, 0.2), excess_decay(end));
    const double used = (end - time_) / count;
    // A leg that was cut short says little about longer pieces.
    step_ =
        excess < 0.5 ? std::max(step_, used / std::max(2 * excess, 0.1)) : used * (excess < 10 ? 0.8 / excess : 0.08);
    if (!(excess <= 1) && end - time_ > 2 * finest) return;
    if (!pass_triggers(end, finest)) return;
    Errors none;
    for (Component& layer : mixture_) tools_.map.apply(bridge_, {}, {}, layer.state, none);
    time_ = end;
    const Point observed = z_ = bridge_.last_node();
    if (!std::ranges::all_of(z_, [](double x) { return std::isfinite(x); }) || !settle())
      refuse_gap(bridge_.start(), end);
    // The estimates keep the values with which a trigger has been found.
    z_ = observed;
    cover(z_);
  }

  void count_leg(double end) {
    constexpr std::uint64_t kLegsBetweenLooks = 100'000;
    if (++legs_ % 64 == 0) tools_.poll();
    if (legs_ % kLegsBetweenLooks != 0) return;
    // At this pace, the record would take about half an hour.
    const bool has_events = next_event_ != std::exchange(events_at_look_, next_event_);
    if (end - std::exchange(last_look_, end) < 1e-3 * span_ && !has_events) refuse_gap(time_, record_.times.back());
  }

  /// By how much the leg is too long for `sort_into_layers` to catch a level before it underflows.
  [[nodiscard]] double excess_decay(double end) const {
    constexpr double kMostDecay = 200;
    double decay = 0;
    for (std::size_t k = 0; most_layers_ > 1 && k < bridge_.weights.size(); ++k)
      decay += std::abs(bridge_.weights[k]) * equation_.parts[k % equation_.generators].decay;
    // That gives up levels that are less likely than exp(-2 · 10⁶).
    return std::min(decay / kMostDecay, (end - time_) / (1e-4 * span_));
  }

  /// Returns whether the leg is to be taken. A parabola only places a trigger roughly, so the walk first stops just
  /// short of it, and finds it again in a leg that is a thousand times shorter. That leg is cut off at the trigger.
  bool pass_triggers(double& end, double finest) {
    Armed armed = armed_;
    for (std::size_t k = 0; k < bridge_.pieces.size() && !armed.empty(); ++k) {
      const Parabola path(bridge_, k);
      const std::optional<double> offset = tools_.triggers.first_turn(path, armed);
      if (!offset) continue;
      const double found = std::min(path.piece.start + *offset, end);
      const double margin = 1e-3 * path.piece.length;
      if (stops_.size() != 1 && margin > finest) {
        stops_ = {found - margin, found + margin};
        return false;
      }
      const Point z = path.at(*offset);
      end = std::max(found, std::nextafter(time_, end));
      bridge_.pieces = pieces_between(bridge_.pieces, time_, end);
      Bridge* const bridge = &bridge_;
      tools_.solver->solve({&bridge, 1});
      std::ranges::copy(z, bridge_.path.end() - size_);
      stops_.clear();
      break;
    }
    armed_ = armed;
    return true;
  }

  void take_event() {
    keep_to(row(record_.before, next_event_));
    if (!reach(time_)) return;
    const Instant event = read_event(tools_.jumps, z_);
    if (moves(event) && awaits_trigger() && !reach(event.time + slack_)) return;
    if (moves(event)) act(event);
    ++next_event_;
  }

  /// Whether one that could make the next event is about to fire.
  bool awaits_trigger() {
    if (model_.triggers.empty() || time_ >= next_event_time() + slack_) return false;
    const Point velocity = evaluate(model_.velocity, time_, z_);
    const auto holds = [&](std::size_t trigger, double delay) {
      Point z = z_;
      for (int i = 0; i < size_; ++i) z[i] += delay * velocity[i];
      return tools_.triggers.holds(trigger, time_ + delay, z);
    };
    for (std::size_t k = 0; k < model_.triggers.size(); ++k) {
      if (holds(k, slack_) && !holds(k, -slack_) && !read_event(tools_.outcomes[k], z_).causes.empty()) return true;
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
  double step_;  ///< the length of the next pieces
  Point stops_;  ///< on either side of a trigger that has been placed roughly
  Point lowest_;
  Point highest_;
  Point scales_;
  Bridge bridge_;
  std::uint64_t legs_ = 0;
  double last_look_ = time_;
  std::size_t events_at_look_ = 0;
};

}  // namespace cqtraj::detail
