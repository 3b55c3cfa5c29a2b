// Runs trajectories with continuous jump times. Each lane goes at its own pace, and is refilled when it ends.
#pragma once

#include <algorithm>
#include <bit>
#include <memory>

#include "cqtraj/act/jumper.hpp"
#include "cqtraj/drive/outputs.hpp"
#include "cqtraj/drive/splitter.hpp"
#include "cqtraj/drive/start.hpp"
#include "cqtraj/drive/stepper.hpp"
#include "cqtraj/move/stored_step.hpp"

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
        outputs_(batch, *propagator_, listener),
        jumper_(batch, listener),
        splitter_(plan_.monitors.turns.empty() ? nullptr : make_splitter(batch, budget_)),
        stored_step_(batch),
        patience_(std::min(kPatience, plan_.accuracy.max_steps)) {}

  void run(std::uint64_t first, std::uint64_t count) override {
    const std::uint64_t end = first + (count * plan_.groups());
    batch_.active = 0;
    while (first != end || batch_.active != 0) {
      // Starting costs as much for one lane as for all, so wait for a few.
      if (first != end && Real::kCount - std::popcount(batch_.active) >= (P == kNarrow ? 1 : Real::kCount / 8)) {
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
    const Step<P> step = propagator_->attempt(window, outputs_.next_time() - batch_.time, budget_);
    if (step.stalled != 0) {
      const int lane = first_lane(step.stalled);
      batch_.fail(lane, explain_stall(plan_.model, batch_.time[lane], batch_.point(lane), step.length[lane]));
    }
    const Mask arrived = step.accepted & (step.length >= until_stop);
    const Real end = select(arrived, stop_, min(batch_.time + step.length, stop_));
    outputs_.emit(step.accepted, end);
    propagator_->commit(step);
    batch_.time.set(step.accepted, end);
    if (step.jumps != 0) {
      batch_.note_top_population();
      jumper_.jump(step.jumps);
      budget_.set(step.jumps, -log(batch_.threshold));
      propagator_->disturb(step.jumps);
      if (splitter_) splitter_->after_jump(step.jumps & ~arrived, stop_);
    }
    if (arrived != 0) pass_stops(arrived);
    steps_.set(lanes & ~step.waiting, steps_ + 1);
    if (const Mask slow = batch_.active & (steps_ >= patience_)) judge_pace(slow, step);
  }

  void pass_stops(Mask lanes) {
    const Mask finished = splitter_ ? splitter_->act(lanes, stop_) : lanes;
    propagator_->disturb(lanes);
    if (finished == 0) return;
    batch_.note_top_population();
    listener_.on_finish(batch_, finished);
    batch_.active &= ~finished;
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
  Outputs<P> outputs_;
  Jumper<P> jumper_;
  std::unique_ptr<Splitter<P>> splitter_;
  StoredStep<P> stored_step_;
  double patience_;
  Real budget_ = 1;  ///< the hazard that is left before the next jump
  Real stop_ = 0;    ///< where the monitors act next, or the end of the run
  Real steps_ = 0;   ///< since the marks
  Real marked_time_ = 0;
  Real marked_events_ = 0;
};

}  // namespace cqtraj::detail
