// Runs trajectories with continuous jump times. Each lane goes at its own speed, and is refilled when it ends.
#pragma once

#include <algorithm>
#include <bit>
#include <memory>
#include <optional>
#include <utility>

#include "cqtraj/engine/channels/jumper.hpp"
#include "cqtraj/engine/channels/trigger_watch.hpp"
#include "cqtraj/engine/integrators/outputs.hpp"
#include "cqtraj/engine/integrators/start.hpp"
#include "cqtraj/engine/integrators/stepper.hpp"
#include "cqtraj/engine/propagators/propagator.hpp"
#include "cqtraj/engine/step_control/progress.hpp"

namespace cqtraj::detail {

template <Packs P>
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
        triggers_(plan_.triggers.triggers.empty() ? nullptr : make_trigger_watch(batch, listener)),
        progress_(batch),
        start_numbers_(batch),
        // Starting costs as much for one lane as for all, so wait for a few idle lanes, or more if steps are cheap.
        least_idle_(P == kNarrow ? 1 : std::max(1, Real::kCount / (plan_.polynomial ? 8 : 16))) {
    if (listener.detail() != Detail::kAmplitudes) propagator_->neglect_phases();
  }

  void run(std::uint64_t first, std::uint64_t count) override {
    const std::uint64_t end = first + (count * plan_.groups());
    batch_.active = 0;
    while (first != end || batch_.active != 0) {
      const bool has_room = Real::kCount - std::popcount(batch_.active) >= least_idle_;
      if (first != end && has_room) restart(start_trajectories(batch_, first, end, &start_numbers_));
      batch_.poll();
      if (batch_.active != 0) advance(batch_.active);
    }
  }

 private:
  void restart(Mask lanes) {
    propagator_->restart(lanes);
    outputs_.restart(lanes);
    progress_.restart(lanes);
    has_new_threshold_ |= lanes;
    if (!triggers_) return;
    triggers_->restart(lanes);
    fire_triggers(lanes);
  }

  void advance(Mask lanes) {
    if (has_new_threshold_ != 0) hazard_left_.set(std::exchange(has_new_threshold_, 0), -log(batch_.threshold));
    batch_.note_top_population();
    const Real stop = triggers_ ? min(triggers_->next_time(), plan_.times.back()) : Real(plan_.times.back());
    const Real until_stop = select(lanes, stop - batch_.time, 0);
    const Window<P> window{lanes, batch_.time, stop, min(until_stop, plan_.accuracy.max_step)};
    Step<P> step = propagator_->attempt(window, outputs_.next_time() - batch_.time, hazard_left_);
    if (step.stalled != 0) {
      const int lane = first_lane(step.stalled);
      batch_.fail(lane, explain_stall(plan_.model, batch_.time[lane], batch_.point(lane), step.length[lane]));
    }
    if (!plan_.triggers.watched.empty()) {
      triggers_->shorten(step, propagator_->segment());
      if (step.shortened != 0) propagator_->shorten(step);
    }
    const Mask arrived = step.accepted & (step.length >= until_stop);
    const Real end = select(arrived, stop, min(batch_.time + step.length, stop));
    // An output at the very time of a firing is reported first, on whichever side of it rounding has put the output.
    outputs_.emit(step.accepted, step.shortened == 0 ? end : select(step.shortened, fma(kInstant, abs(end), end), end),
                  *propagator_);
    propagator_->commit(step);
    batch_.time.set(step.accepted, end);
    if (step.jumps != 0) {
      batch_.note_top_population();
      jumper_.jump(step.jumps);
      after_event(step.jumps);
    }
    if (triggers_ && (step.jumps | step.shortened | arrived) != 0) {
      // The propagator has used up the hazard of the whole step, so a shortened step needs a new threshold.
      const Mask missed = step.shortened & ~fire_triggers(step.jumps | step.shortened | arrived);
      if (missed != 0) jumper_.redraw(missed);
      if (missed != 0) after_event(missed);
    }
    if (arrived != 0) finish(arrived & batch_.active & (stop >= plan_.times.back()));
    outputs_.report_progress(lanes & batch_.active, progress_.steps());
    progress_.count(lanes & ~step.waiting, step.length);
  }

  void after_event(Mask lanes) {
    has_new_threshold_ |= lanes;
    propagator_->disturb(lanes);
  }

  /// Returns the lanes in which any trigger has fired.
  Mask fire_triggers(Mask lanes) {
    const Mask due = triggers_->due(lanes);
    if (due != 0) {
      outputs_.emit(due, batch_.time, still_);
      triggers_->fire(due, 0);
    }
    const Mask stopped = lanes & (batch_[Scalar::kStopped] > 0);
    if ((due & ~stopped) != 0) after_event(due & ~stopped);
    outputs_.emit(stopped, plan_.times.back(), still_);
    finish(stopped);
    return due;
  }

  void finish(Mask lanes) {
    if (lanes == 0) return;
    batch_.note_top_population();
    listener_.on_finish(batch_, lanes);
    batch_.active &= ~lanes;
  }

  Batch<P>& batch_;
  const Plan& plan_;
  Listener<P>& listener_;
  std::unique_ptr<Propagator<P>> propagator_;
  StillSampler<P> still_;
  Outputs<P> outputs_;
  Jumper<P> jumper_;
  std::unique_ptr<TriggerWatch<P>> triggers_;
  Progress<P> progress_;
  StartNumbers<P> start_numbers_;
  int least_idle_;
  Mask has_new_threshold_ = 0;
  Real hazard_left_ = 1;  ///< the hazard that remains until the next jump
};

}  // namespace cqtraj::detail
