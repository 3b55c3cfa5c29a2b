// All the triggers of a batch. Of several that are due together, the first in the model fires first.
#pragma once

#include <deque>
#include <vector>

#include "cqtraj/channels/trigger.hpp"
#include "cqtraj/integrators/trigger_watch.hpp"
#include "cqtraj/step_control/first_turn.hpp"

namespace cqtraj::detail {

template <int P>
class Triggers final : public TriggerWatch<P> {
 public:
  using Real = Lanes<P>;

  Triggers(Batch<P>& batch, Listener<P>& listener) : batch_(batch) {
    for (const TriggerPlan& plan : batch.plan.triggers) {
      triggers_.emplace_back(batch, listener, plan);
      searches_.emplace_back(batch, plan);
    }
    cleared_.resize(triggers_.size());
  }

  void restart(Mask lanes) override {
    for (LaneTrigger<P>& trigger : triggers_) trigger.restart(lanes);
  }

  void shorten(Step<P>& step, const Segment<P>& segment) override {
    for (std::size_t k = 0; k < triggers_.size(); ++k) {
      const auto found = searches_[k].along(step.accepted, triggers_[k].is_clear, step.length, segment);
      const Mask earlier = step.accepted & (found.turned <= step.length);
      step.length.set(earlier, found.turned);
      step.shortened |= earlier;
      cleared_[k] = found.cleared;
    }
    for (std::size_t k = 0; k < triggers_.size(); ++k)
      triggers_[k].is_clear |= step.accepted & (cleared_[k] <= step.length);
    step.jumps &= ~step.shortened;
  }

  Mask due(Mask lanes) override {
    Mask found = 0;
    for (LaneTrigger<P>& trigger : triggers_) found |= trigger.due(running(lanes));
    return found;
  }

  void fire(Mask lanes) override {
    while (lanes != 0) {
      Mask fired = 0;
      for (LaneTrigger<P>& trigger : triggers_) {
        const Mask firing = trigger.due(running(lanes));
        if (firing != 0) trigger.fire(firing);
        fired |= firing;
      }
      lanes = fired;
    }
  }

  void note(const SplittingStep<P>& step) override {
    step_ = step;
    for (LaneTrigger<P>& trigger : triggers_) trigger.note_distances();
  }

  Mask fire_on_touch(Mask lanes) override {
    Mask fired = 0;
    for (LaneTrigger<P>& trigger : triggers_) fired |= trigger.fire_on_touch(lanes & ~fired, step_);
    return fired;
  }

 private:
  Mask running(Mask lanes) { return lanes & (batch_[Scalar::kStopped] == 0); }

  Batch<P>& batch_;
  std::deque<LaneTrigger<P>> triggers_;
  std::deque<FirstTurn<P>> searches_;
  std::vector<Real> cleared_;
  SplittingStep<P> step_;
};

template <int P>
std::unique_ptr<TriggerWatch<P>> make_trigger_watch(Batch<P>& batch, Listener<P>& listener) {
  return std::make_unique<Triggers<P>>(batch, listener);
}

}  // namespace cqtraj::detail
