// Runs trajectories with continuous jump times. Each lane goes at its own pace, and is refilled when it ends.
#pragma once

#include <algorithm>
#include <bit>
#include <memory>
#include <optional>

#include "cqtraj/channels/jumper.hpp"
#include "cqtraj/integrators/outputs.hpp"
#include "cqtraj/integrators/splitter.hpp"
#include "cqtraj/integrators/start.hpp"
#include "cqtraj/integrators/stepper.hpp"
#include "cqtraj/integrators/trigger_watch.hpp"
#include "cqtraj/propagators/propagator.hpp"
#include "cqtraj/propagators/stored_step.hpp"

namespace cqtraj::detail {

template <int P>
class AdaptiveStepper final : public Stepper<P> {
 public:
  using Real = Lanes<P>;

  AdaptiveStepper(Batch<P>& batch, Listener<P>& listener)
      : batch_(batch),
        plan_(batch.plan),
        listener_(listener),
        propagator_(make_propagator(batch)),
        still_(batch),
        outputs_(batch, listener),
        jumper_(batch, listener, plan_.jumps),
        triggers_(plan_.triggers.empty() ? nullptr : make_trigger_watch(batch, listener)),
        splitter_(plan_.monitors.turns.empty() ? nullptr : make_splitter(batch, budget_)),
        stored_step_(batch),
        patience_(std::min(kPatience, plan_.accuracy.max_steps)) {}

  void run(std::uint64_t first, std::uint64_t count) override {
    const std::uint64_t end = first + (count * plan_.groups());
    batch_.active = 0;
    while (first != end || batch_.active != 0) {
      // Starting costs as much for one lane as for all, so wait for a few.
      const bool has_room = Real::kCount - std::popcount(batch_.active) >= (P == kNarrow ? 1 : Real::kCount / 8);
      // And so does measuring their pace, which the new ones should therefore do when the others do.
      if (first != end && (batch_.active == 0 || (has_room && turns_ % plan_.splitting.steps_per_measurement == 0))) {
        turns_ = 0;
        restart(start_trajectories(batch_, first, end));
      }
      batch_.poll();
      const Mask waiting = stored_step_.exists() ? take_stored_steps() : batch_.active;
      if (waiting != 0) advance(waiting);
    }
  }

 private:
  /// The steps over which a trajectory's pace is judged.
  static constexpr double kPatience = 1 << 18;

  void restart(Mask lanes) {
    propagator_->restart(lanes);
    outputs_.restart(lanes);
    budget_.set(lanes, -log(batch_.threshold));
    stop_.set(lanes, plan_.times.back());
    if (splitter_) splitter_->restart(lanes, stop_);
    steps_.set(lanes, 0);
    marked_time_.set(lanes, batch_.time);
    marked_events_.set(lanes, 0);
    if (!triggers_) return;
    triggers_->restart(lanes);
    fire_triggers(lanes);
  }

  /// A lane takes every stored step that it can. Returns the lanes that need a full step, once there are enough of
  /// them.
  Mask take_stored_steps() {
    Mask waiting = 0;
    while (2 * std::popcount(waiting) < std::popcount(batch_.active)) {
      batch_.poll();
      const Mask able = batch_.active & ~waiting & (outputs_.next_time() > stop_);
      const Mask moved = stored_step_.take(able, stop_ - batch_.time, budget_);
      waiting = batch_.active & ~moved;
      if (moved == 0) break;
      batch_.time.set(moved, stop_);
      batch_.note_top_population();
      pass_stops(moved);
    }
    return waiting;
  }

  void advance(Mask lanes) {
    batch_.note_top_population();
    const Real until_stop = select(lanes, stop_ - batch_.time, 0);
    const Window<P> window{lanes, batch_.time, stop_, min(until_stop, plan_.accuracy.max_step)};
    Step<P> step = propagator_->attempt(window, outputs_.next_time() - batch_.time, budget_);
    if (step.stalled != 0) {
      const int lane = first_lane(step.stalled);
      batch_.fail(lane, explain_stall(plan_.model, batch_.time[lane], batch_.point(lane), step.length[lane]));
    }
    if (triggers_) {
      triggers_->shorten(step, propagator_->segment());
      if (step.shortened != 0) propagator_->shorten(step);
    }
    const Mask arrived = step.accepted & (step.length >= until_stop);
    const Real end = select(arrived, stop_, min(batch_.time + step.length, stop_));
    outputs_.emit(step.accepted, end, *propagator_);
    propagator_->commit(step);
    batch_.time.set(step.accepted, end);
    if (step.jumps != 0) {
      batch_.note_top_population();
      jumper_.jump(step.jumps);
      after_event(step.jumps, arrived);
    }
    if (triggers_ && (step.jumps | step.shortened) != 0) {
      // The propagator has spent the budget of the whole step, so a shortened one needs a new threshold.
      const Mask missed = step.shortened & ~fire_triggers(step.jumps | step.shortened, arrived);
      if (missed != 0) jumper_.redraw(missed);
      if (missed != 0) after_event(missed, arrived);
    }
    if (const Mask stops = arrived & batch_.active) pass_stops(stops);
    if (plan_.is_refined) report_progress(lanes & batch_.active);
    steps_.set(lanes & ~step.waiting, steps_ + 1);
    if (const Mask slow = batch_.active & (steps_ >= patience_)) judge_pace(slow, step);
  }

  /// In the lanes of `at_stop`, the monitors are about to act, and will choose the next step themselves.
  void after_event(Mask lanes, Mask at_stop) {
    budget_.set(lanes, -log(batch_.threshold));
    propagator_->disturb(lanes);
    if (splitter_) splitter_->after_jump(lanes & ~at_stop, stop_);
  }

  /// Returns the lanes in which any has fired, beginning with those given. An output at this very time comes first.
  Mask fire_triggers(Mask lanes, Mask at_stop = 0, Mask fired = 0) {
    if (const Mask due = triggers_->due(lanes)) {
      outputs_.emit(due, batch_.time, still_);
      triggers_->fire(due);
      fired |= due;
    }
    const Mask stopped = lanes & (batch_[Scalar::kStopped] > 0);
    if (const Mask going_on = fired & ~stopped) after_event(going_on, at_stop);
    outputs_.emit(stopped, plan_.times.back(), still_);
    finish(stopped);
    return fired;
  }

  void pass_stops(Mask lanes) {
    ++turns_;
    if (triggers_ && splitter_) triggers_->note(splitter_->step());
    const Mask finished = splitter_ ? splitter_->act(lanes, stop_) : lanes;
    propagator_->disturb(lanes);
    if (triggers_ && finished != lanes)
      fire_triggers(lanes & ~finished, 0, triggers_->fire_on_touch(lanes & ~finished));
    finish(finished);
  }

  void finish(Mask lanes) {
    if (lanes == 0) return;
    batch_.note_top_population();
    listener_.on_finish(batch_, lanes);
    batch_.active &= ~lanes;
  }

  /// At every fourth of a lane's steps, which is enough to show the sizes that quantities reach.
  void report_progress(Mask lanes) {
    lanes &= floor(0.25 * steps_) == 0.25 * steps_;
    if (lanes == 0) return;
    if (!progress_) progress_.emplace(plan_, listener_.detail());
    still_.sample(lanes, *progress_);
    listener_.on_progress(*progress_);
  }

  /// Fails a trajectory that would not finish within max_steps at the pace of its recent steps.
  [[gnu::cold]] void judge_pace(Mask lanes, const Step<P>& step) {
    for (const int lane : LanesOf(lanes)) {
      const double time = batch_.time[lane];
      const double progress = time - marked_time_[lane];
      const double remaining = plan_.times.back() - time;
      if (patience_ * (progress + remaining) <= plan_.accuracy.max_steps * progress) continue;
      const double jumps = batch_[Scalar::kEvents][lane] - marked_events_[lane];
      const std::vector<double> z = batch_.point(lane);
      const std::string cause = jumps > patience_ / 2 ? text("the jumps come without end: ", jumps, " of them")
                                                      : text("the step size shrinks to nothing: ", patience_, " steps");
      batch_.fail(lane,
                  find_fault_ahead(plan_.model, time, z, step.length[lane])
                      .value_or(blame_largest(text(cause, " advanced time by ", progress,
                                                   ", a pace that would exceed max_steps = ", plan_.accuracy.max_steps),
                                              plan_.model, time, z)));
    }
    steps_.set(lanes, 0);
    marked_time_.set(lanes, batch_.time);
    marked_events_.set(lanes, batch_[Scalar::kEvents]);
  }

  Batch<P>& batch_;
  const Plan& plan_;
  Listener<P>& listener_;
  std::unique_ptr<Propagator<P>> propagator_;
  StillSampler<P> still_;
  Outputs<P> outputs_;
  Jumper<P> jumper_;
  std::unique_ptr<TriggerWatch<P>> triggers_;
  std::unique_ptr<Splitter<P>> splitter_;
  StoredStep<P> stored_step_;
  std::optional<Sample<P>> progress_;
  double patience_;
  std::int64_t turns_ = 0;  ///< of the monitors, since lanes were last filled
  Real budget_ = 1;         ///< the hazard that is left before the next jump
  Real stop_ = 0;           ///< where the monitors act next, or the end of the run
  Real steps_ = 0;          ///< since the marks
  Real marked_time_ = 0;
  Real marked_events_ = 0;
};

}  // namespace cqtraj::detail
