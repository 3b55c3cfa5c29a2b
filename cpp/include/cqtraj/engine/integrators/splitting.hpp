// Runs trajectories under noise. The lanes take the planned steps together. A jump, an edge or a narrow feature ends a
// step early for its own lane alone.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <vector>

#include "cqtraj/engine/channels/jumper.hpp"
#include "cqtraj/engine/channels/trigger_watch.hpp"
#include "cqtraj/engine/integrators/outputs.hpp"
#include "cqtraj/engine/integrators/split_step.hpp"
#include "cqtraj/engine/integrators/start.hpp"
#include "cqtraj/engine/integrators/stepper.hpp"
#include "cqtraj/engine/step_control/progress.hpp"
#include "cqtraj/engine/step_control/step_limits.hpp"
#include "cqtraj/program/runner.hpp"

namespace cqtraj::detail {

template <Packs P>
class SplittingStepper final : public Stepper<P> {
 public:
  using Real = Lanes<P>;

  SplittingStepper(Batch<P>& batch, Listener<P>& listener)
      : batch_(batch),
        plan_(batch.plan),
        listener_(listener),
        path_(batch),
        solver_(plan_.path == Path::kSplitting ? nullptr : make_propagator(batch)),
        edges_(plan_.triggers.edges.empty() ? nullptr : std::make_unique<EdgeWatch<P>>(batch, path_)),
        step_(batch, path_, edges_.get(), solver_.get()),
        routine_(
            plan_.compiled.split_step, [this] { return write_split_step(plan_, plan_.compiled.is_single); }, step_,
            plan_.compiled.is_single),
        limits_(batch, path_),
        continuity_(plan_.splitting.continuity, batch.z()),
        still_(batch),
        outputs_(batch, listener),
        progress_(batch),
        triggers_(plan_.triggers.triggers.empty() ? nullptr : make_trigger_watch(batch, listener)) {
    if (!plan_.jumps.channels.empty()) jumper_.emplace(batch, listener, plan_.jumps);
    is_eventful_ = jumper_ || triggers_ || edges_ || limits_.exist();
  }

  void run(std::uint64_t first, std::uint64_t count) override {
    const std::uint64_t end = first + (count * plan_.groups());
    batch_.active = 0;
    while (first != end || batch_.active != 0) {
      if (first != end && has_room()) {
        restart(start_trajectories(batch_, first, end));
        continue;
      }
      batch_.poll();
      if (is_eventful_) {
        take_eventful_step();
      } else {
        path_.advance(batch_.active);
        limits_.slow_fast_paths(batch_.active);
        take_step();
        finish(report(batch_.active));
      }
    }
  }

 private:
  [[nodiscard]] bool has_room() const {
    if (2 * std::popcount(batch_.active) > Real::kCount) return false;
    return batch_.active == 0 || batch_.any_early(batch_.active);
  }

  void restart(Mask lanes) {
    path_.restart(lanes);
    if (solver_) solver_->restart(lanes);
    limits_.restart(lanes);
    outputs_.restart(lanes);
    progress_.restart(lanes);
    again_ &= ~lanes;
    if (edges_) edges_->restart(lanes);
    if (triggers_) triggers_->restart(lanes);
    const Mask finished = report(lanes);
    settle(lanes, lanes, lanes);
    finish(finished & batch_.active);
  }

  CQTRAJ_INLINE void take_step() {
    const Mask exact = (edges_ ? edges_->landing() : 0) | (plan_.compiled.is_single ? at_edge_ : 0);
    const Mask left = routine_.run(batch_.active, exact, [this] { step_.take(); });
    batch_.time = path_.end();
    if (batch_.survey != nullptr) batch_.survey->uncompiled_steps += std::popcount(left);
  }

  void take_eventful_step() {
    const Mask fresh = batch_.active & ~again_;
    path_.advance(fresh);
    if (jumper_) limits_.aim_at_jumps(fresh, hazard_left_, jumper_->total_rate(batch_.time + batch_.time_rounding()));
    const bool aims_at_edges = edges_ && edges_->limits_steps();
    if (jumper_ || aims_at_edges || limits_.exist()) {
      const Real to_edge = aims_at_edges ? edges_->longest_step() : Real(kInfinity);
      at_edge_ |= fresh & (to_edge < path_.length());
      limits_.apply(fresh, to_edge, outputs_.next_tick());
    } else {
      limits_.slow_fast_paths(fresh);
    }
    const Real start = batch_.time;
    if (edges_ && edges_->repeats_steps()) saved_.assign(batch_.y.begin(), batch_.y.begin() + plan_.layout.moving());
    take_step();
    typename EdgeWatch<P>::Outcome outcome;
    if (edges_) outcome = edges_->judge(start);
    again_ = outcome.again;
    at_edge_ = (at_edge_ & again_) | outcome.shortened;
    if (again_ != 0) {
      for (std::size_t i = 0; i < saved_.size(); ++i) batch_.y[i].set(again_, saved_[i]);
      batch_.time.set(again_, start);
      limits_.forget_aim(outcome.shortened | outcome.turned);
      if (outcome.turned != 0) {
        edges_->turn();
        settle(outcome.turned, outcome.turned, 0);
      }
    }
    if (outcome.located != 0 && plan_.splitting.continuity.outputs() > 0) check_continuity(outcome.located);
    const Mask lanes = batch_.active & ~again_;
    if (batch_.survey != nullptr) survey(lanes);
    const Mask fired = outcome.overshot != 0 && triggers_ ? fire_overdue(outcome.overshot) : 0;
    const Mask finished = report(lanes);
    const Mask jumped = fired | (jumper_ ? jump(lanes & ~fired) : 0);
    const Mask disturbed = jumped | outcome.crossed | limits_.pass_cuts(lanes);
    if (disturbed != 0 || !plan_.triggers.is_plain)
      settle(plan_.triggers.is_plain ? disturbed : lanes, disturbed, jumped);
    finish(finished & batch_.active);
    outputs_.report_progress(lanes & batch_.active, progress_.steps());
    if (jumper_ || limits_.exist() || !saved_.empty()) progress_.count(batch_.active, path_.length());
  }

  /// Gives the outputs that are due, before anything else of this instant. Returns the lanes that are at the end.
  CQTRAJ_INLINE Mask report(Mask lanes) {
    batch_.note_top_population(lanes);
    lanes &= outputs_.due(batch_.time);
    if (lanes == 0) return 0;
    require_finite(batch_, batch_.y.data(), plan_.layout.moving(), nullptr, lanes);
    outputs_.emit(lanes, batch_.time, still_);
    return lanes & (batch_.time >= plan_.times.back());
  }

  /// A step that was aimed at a jump ends in it, unless the rate has fallen by much. Its error is as often early as
  /// late, and so of second order.
  Mask jump(Mask lanes) {
    const Real before = hazard_left_;
    hazard_left_.set(lanes, hazard_left_ - step_.half_steps().hazard());
    const Mask jumps = lanes & ((hazard_left_ <= 0) | (limits_.aimed() & (hazard_left_ < 0.5 * before)));
    if (jumps != 0) jumper_->jump(jumps);
    return jumps;
  }

  /// Their conditions turned true within the step, and so before any output at its end.
  [[gnu::noinline]] Mask fire_overdue(Mask lanes) {
    const Mask due = triggers_->due(lanes & (batch_.time < triggers_->next_time()));
    triggers_->fire(due, EdgeWatch<P>::kTriggerSlack * path_.length());
    return due;
  }

  /// Fires the triggers that are due in `lanes`, and catches up with all that has happened at this instant.
  [[gnu::noinline]] void settle(Mask lanes, Mask disturbed, Mask redrawn) {
    if (const Mask due = triggers_ ? triggers_->due(lanes) : 0) {
      outputs_.emit(due, fma(kInstant, abs(batch_.time), batch_.time), still_);
      triggers_->fire(due, EdgeWatch<P>::kTriggerSlack * path_.length());
      disturbed |= due;
      redrawn |= due;
    }
    if (const Mask stopped = triggers_ ? disturbed & (batch_[Scalar::kStopped] > 0) : 0) {
      outputs_.emit(stopped, plan_.times.back(), still_);
      finish(stopped);
      disturbed &= ~stopped;
    }
    if (jumper_ && redrawn != 0) hazard_left_.set(redrawn, -log(batch_.threshold));
    if (disturbed == 0) return;
    limits_.disturb(disturbed);
    if (edges_) edges_->disturb(disturbed);
    if (edges_ && edges_->repeats_steps()) at_edge_ |= disturbed;
  }

  void finish(Mask lanes) {
    if (lanes == 0) return;
    batch_.note_top_population(lanes);
    listener_.on_finish(batch_, lanes);
    batch_.active &= ~lanes;
  }

  [[gnu::noinline]] void survey(Mask lanes) {
    Survey& sums = *batch_.survey;
    const Real length = select(lanes, path_.length(), 0);
    sums.steps += std::popcount(lanes);
    // The error beside a corner follows the planned step, however many parts that has.
    sums.squares += total(length * select(edges_ ? lanes & edges_->near_corner() : 0, path_.planned_length(), length));
    sums.planned += total(length * select(lanes, path_.planned_length(), 0));
    sums.planned_steps += total(select(lanes, length / path_.planned_length(), 0));
    if (sums.steps > 2e4 + (100 * sums.planned_steps)) throw FarTooLong();
  }

  [[gnu::noinline]] void check_continuity(Mask lanes) {
    continuity_.extra(0) = (10 * EdgeWatch<P>::kSwitchSlack) * path_.length();
    continuity_.run(batch_.time);
    for (int k = 0; k < plan_.splitting.continuity.outputs(); ++k) {
      if (const Mask broken = lanes & (continuity_[k] < 0))
        batch_.fail(first_lane(broken), plan_.model.continuities[k].complaint);
    }
  }

  Batch<P>& batch_;
  const Plan& plan_;
  Listener<P>& listener_;
  BrownianPath<P> path_;
  std::unique_ptr<Propagator<P>> solver_;  ///< between the monitors, if the method asks for error control there
  std::unique_ptr<EdgeWatch<P>> edges_;
  SplitStep<P> step_;
  RoutineRunner<P> routine_;
  StepLimits<P> limits_;
  Evaluator<Real> continuity_;
  StillSampler<P> still_;
  Outputs<P> outputs_;
  Progress<P> progress_;
  std::unique_ptr<TriggerWatch<P>> triggers_;
  std::optional<Jumper<P>> jumper_;
  bool is_eventful_ = false;  ///< whether anything can end a step early
  Mask again_ = 0;            ///< lanes that take their step again, up to an edge
  Mask at_edge_ = 0;          ///< lanes whose step may begin or end closer to an edge than single precision resolves
  std::vector<Real> saved_;   ///< the state at the start of the step
  Real hazard_left_ = 1;      ///< before the next jump
};

template <Packs P>
std::unique_ptr<Stepper<P>> make_splitting_stepper(Batch<P>& batch, Listener<P>& listener) {
  return std::make_unique<SplittingStepper<P>>(batch, listener);
}

}  // namespace cqtraj::detail
