// A record without noise, in which z follows its flow from one event to the next.
#pragma once

#include <algorithm>
#include <iomanip>
#include <vector>

#include "cqtraj/filter/replay.hpp"

namespace cqtraj::detail {

class FlowReplay : private Replay {
 public:
  explicit FlowReplay(const ReplayTask& task) : Replay(task), at_{record_.times.front(), task.z, task.state} {
    const OperatorSum generator = ConditionedEquation(model_, unseen_, is_ket_).generator;
    plan_evolution(model_, generator, generator.dim());
  }

  Replayed walk() {
    std::size_t stride = 0;
    while (!at_.is_stopped && (done_ < record_.times.size() || next_event_time() < kInfinity)) {
      const auto due =
          static_cast<std::size_t>(std::ranges::upper_bound(record_.times, next_event_time()) - record_.times.begin());
      if (due <= done_) {
        if (reach(next_event_time())) take_event();
        stride = 0;
        continue;
      }
      if (stride == 0) stride = keeps_states_ ? 1 : 1 + ((due - done_) / kMostSamples);
      const std::size_t sample = std::min(done_ + stride, due) - 1;
      // A firing that was found late has passed it.
      const bool is_passed = at_.time > record_.times[sample];
      if (!reach(record_.times[sample])) continue;
      if (!is_passed) keep_to(row(record_.z, sample, kNaN));
      report(record_.times[sample], at_.state);
    }
    return finish(at_.time, at_.state);
  }

 private:
  /// The path between jumps is held to this many times the shifts' tolerance, since a run has integrated it.
  static constexpr double kPathSlack = 100;
  /// A likelihood needs the samples only to keep a chaotic path on course, and reads so many between two events.
  static constexpr std::size_t kMostSamples = 64;

  /// Returns false if triggers have fired on the way, or at the end.
  bool reach(double end) {
    const bool is_due = evolution_->advance(at_, end);
    double size = is_ket_ ? at_.state.norm() : 0;
    for (Eigen::Index k = 0; !is_ket_ && k < at_.state.size(); k += model_.dim + 1) size += at_.state[k].real();
    at_.state *= 1 / size;
    out_.log_likelihood += (is_ket_ ? 2 : 1) * (std::log(size) + std::exchange(at_.log_scale, 0));
    if (!is_due) return true;
    // An output at the very time of a firing comes first, on whichever side rounding has put it.
    report(at_.time + (1e-12 * std::abs(at_.time)), at_.state);
    evolution_->fire(at_, [this](int trigger) {
      const Instant firing = read_firing(trigger, at_, std::abs(next_event_time() - at_.time) <= slack_);
      report(firing.time, at_.state);
      act(firing);
    });
    return false;
  }

  void take_event() {
    keep_to(row(record_.before, next_event_, kNaN));
    if (!reach(at_.time)) return;
    const Instant event = read_event(jumps_, at_.z);
    if (moves(event) && awaits_trigger() && !reach(event.time + slack_)) return;
    if (moves(event)) act(event);
    ++next_event_;
  }

  /// Whether one that could make the next event is about to fire.
  bool awaits_trigger() {
    if (model_.triggers.empty() || at_.time >= next_event_time() + slack_) return false;
    const std::vector<double> velocity = evaluate(model_.velocity, at_.time, at_.z);
    const auto holds = [&](const Expr& when, double delay) {
      std::vector<double> z = at_.z;
      for (int i = 0; i < size_; ++i) z[i] += delay * velocity[i];
      return evaluate({when}, at_.time + delay, z)[0] > 0;
    };
    for (std::size_t k = 0; k < outcomes_.size(); ++k) {
      const Expr& when = model_.triggers[k].when;
      if (holds(when, slack_) && !holds(when, -slack_) && !read_event(outcomes_[k], at_.z).causes.empty()) return true;
    }
    return false;
  }

  void act(const Instant& instant) {
    out_.log_likelihood += instant.act_on(at_.state, model_, !keeps_states_);
    for (int i = 0; i < size_; ++i) at_.z[i] += instant.shift[i];
    set_observer(at_.z, at_.state);
  }

  /// Errors grow along a chaotic path, so the walk goes on from each recorded point.
  void keep_to(const std::vector<double>& recorded) {
    require_steady_chances(at_.time, at_.z);
    cover(at_.z);
    for (int i = 0; i < model_.named(); ++i) {
      const double miss = std::abs(at_.z[i] - recorded[i]) - record_.atol[i];
      if (miss > (kPathSlack * record_.rtol * extent(i)) + (1e-13 * std::abs(at_.z[i]))) {
        const std::string place = next_event_time() < kInfinity ? text("up to event ", next_event_)
                                  : next_event_ > 0             ? text("after event ", next_event_ - 1)
                                                                : "with no events";
        throw ImpossibleRecord(text("the model cannot have produced this record: ", place, ", at t = ", at_.time,
                                    ", it has ", model_.variables[i], " = ", std::setprecision(9), recorded[i],
                                    ", but the flow gives ", at_.z[i],
                                    ". Is an event missing? For noisy data, raise rtol or atol"));
      }
      if (miss > 0) at_.z[i] = recorded[i];
    }
  }

  Waypoint at_;
};

}  // namespace cqtraj::detail
