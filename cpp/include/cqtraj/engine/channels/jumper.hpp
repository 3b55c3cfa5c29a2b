// Carries out jumps: draws their random numbers, lets them act, and reports them.
// A lane jumps when the probability of no jump since its last event falls to its threshold, a uniform random number.
#pragma once

#include "cqtraj/engine/channels/jump_action.hpp"
#include "cqtraj/program/runner.hpp"

namespace cqtraj::detail {

template <Packs P>
class Jumper {
 public:
  using Real = Lanes<P>;

  Jumper(Batch<P>& batch, Listener<P>& listener, const JumpPlan& plan)
      : batch_(batch),
        events_(batch[Scalar::kEvents]),
        listener_(listener),
        action_(batch, plan),
        routine_(plan.routine, [&batch, &plan] { return write_jump(batch.plan, plan); }, action_) {}

  /// Counts an event, and draws new thresholds. Waiting times are memoryless, so this leaves their distribution alone.
  const RandomPair<P>& redraw(Mask lanes) {
    events_.set(lanes, events_ + 1);
    const RandomPair<P>& unit = choice_for(lanes);
    batch_.threshold.set(lanes, unit.second);
    return unit;
  }

  /// The summed rate of all channels, at the batch's state and the given time.
  Real total_rate(const Real& time) {
    if (!batch_.level.empty()) action_.load_entries();
    return action_.weigh_channels(time);
  }

  /// Jumps in the given lanes, at the batch's time, and draws their next thresholds.
  void jump(Mask lanes) {
    action_.jumps.lanes = lanes;
    action_.choice = select(lanes, redraw(lanes).first, kNaN);
    for (auto& [kind, value] : action_.draws) value = draw(kind.second, kFirstDrawStream + kind.first);
    if (!batch_.level.empty()) action_.load_entries();
    routine_.run(lanes, 0, [this] { action_.act(); });
    if (!batch_.level.empty()) action_.move_levels();
    listener_.on_jumps(batch_, action_.jumps);
  }

 private:
  /// The random numbers of these lanes' jumps. One call of the generator also serves the next jump of every other lane.
  const RandomPair<P>& choice_for(Mask lanes) {
    if ((lanes & ~batch_.has_choice) != 0) {
      batch_.choice = batch_.random.uniform(select(lanes, events_, events_ + 1), kChoiceStream);
      batch_.has_choice = Real::kAll;
    }
    batch_.has_choice &= ~lanes;
    return batch_.choice;
  }

  [[nodiscard]] Real draw(Draw law, int stream) const {
    if (law == Draw::kNormal) return batch_.random.normal(events_, stream);
    const Real unit = batch_.random.uniform(events_, stream).first;
    return law == Draw::kUniform ? unit : -log(unit);
  }

  Batch<P>& batch_;
  Real& events_;
  Listener<P>& listener_;
  JumpAction<P> action_;
  RoutineRunner<P> routine_;
};

}  // namespace cqtraj::detail
