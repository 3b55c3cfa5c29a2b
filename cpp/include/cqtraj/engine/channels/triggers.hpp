// All the triggers of a batch. The triggers that are due at one instant are found first, and then fire in the model's
// order. Any triggers that those firings set off follow in the same way.
#pragma once

#include <algorithm>
#include <deque>
#include <memory>
#include <utility>
#include <vector>

#include "cqtraj/engine/channels/trigger.hpp"
#include "cqtraj/engine/channels/trigger_watch.hpp"
#include "cqtraj/engine/step_control/first_turn.hpp"

namespace cqtraj::detail {

template <Packs P>
class Triggers final : public TriggerWatch<P> {
 public:
  using Real = Lanes<P>;

  Triggers(Batch<P>& batch, Listener<P>& listener) : batch_(batch), plan_(batch.plan.triggers) {
    for (const TriggerPlan& plan : plan_.triggers) triggers_.emplace_back(batch, listener, plan);
    for (const int index : plan_.watched) searches_.emplace_back(batch, plan_.triggers[index]);
    found_.resize(searches_.size());
  }

  void restart(Mask lanes) override {
    for (const int index : plan_.watched) triggers_[index].restart(lanes);
    const auto first = std::ranges::lower_bound(plan_.firings, TriggersPlan::Firing{batch_.plan.times.front(), 0});
    await(lanes, first - plan_.firings.begin());
  }

  [[nodiscard]] const Real& next_time() const override { return next_time_; }

  void shorten(Step<P>& step, const Segment<P>& segment) override {
    const auto instant_after = [&](const Real& offset) { return fma(kInstant, abs(batch_.time) + offset, offset); };
    Real first = kInfinity;
    for (std::size_t k = 0; k < searches_.size(); ++k) {
      const Real length = min(instant_after(first), step.length);
      found_[k] = searches_[k].along(step.accepted, triggers_[plan_.watched[k]].is_clear, length, segment);
      first = min(found_[k].turned, first);
    }
    step.shortened = step.accepted & (first <= step.length);
    // Two triggers may write one threshold in ways that round differently, so the step goes on until both hold.
    Real last = first;
    for (const auto& found : found_) last.set(found.turned <= instant_after(first), max(found.turned, last));
    step.length.set(step.shortened, last);
    for (std::size_t k = 0; k < found_.size(); ++k)
      triggers_[plan_.watched[k]].is_clear |= step.accepted & (found_[k].cleared <= step.length);
    step.jumps &= ~step.shortened;
  }

  Mask due(Mask lanes) override {
    lanes &= batch_[Scalar::kStopped] == 0;
    due_.clear();
    Mask found = lanes & (batch_.time >= next_time_);
    for (const int index : plan_.watched) {
      const Mask own = triggers_[index].due(lanes);
      if (own != 0) due_.emplace_back(index, own);
      found |= own;
    }
    return found;
  }

  void fire(Mask lanes, const Real& slack) override {
    for (; lanes != 0; lanes = due(lanes)) {
      firing_ = due_;
      for (const auto& [index, own] : due_) triggers_[index].arrive(own, slack);
      gather_timed(lanes);
      std::ranges::sort(firing_);
      for (const auto& [index, own] : firing_) triggers_[index].fire(own);
      for (const auto& [index, own] : due_) triggers_[index].leave(own);
    }
  }

 private:
  void await(Mask lanes, std::ptrdiff_t place) {
    next_.set(lanes, static_cast<double>(place));
    next_time_.set(lanes, place < std::ssize(plan_.firings) ? plan_.firings[place].time : kInfinity);
  }

  /// Adds to `firing_` the timed triggers of each lane's next firing time, if the lane has reached that time.
  void gather_timed(Mask lanes) {
    const Real instant = next_time_;
    for (lanes &= batch_.time >= instant; lanes != 0; lanes &= next_time_ == instant) {
      const double place = next_[first_lane(lanes)];
      const Mask alike = lanes & (next_ == place);
      firing_.emplace_back(plan_.firings[static_cast<std::size_t>(place)].trigger, alike);
      await(alike, static_cast<std::ptrdiff_t>(place) + 1);
    }
  }

  Batch<P>& batch_;
  const TriggersPlan& plan_;
  std::deque<LaneTrigger<P>> triggers_;
  std::deque<FirstTurn<P>> searches_;  ///< one for each watched trigger
  std::vector<typename FirstTurn<P>::Found> found_;
  std::vector<std::pair<int, Mask>> due_;     ///< the watched triggers that are due, with their lanes
  std::vector<std::pair<int, Mask>> firing_;  ///< the same, and the timed triggers that are due
  Real next_ = 0;                             ///< each lane's next index in the plan's `firings`
  Real next_time_ = kInfinity;
};

template <Packs P>
std::unique_ptr<TriggerWatch<P>> make_trigger_watch(Batch<P>& batch, Listener<P>& listener) {
  return std::make_unique<Triggers<P>>(batch, listener);
}

}  // namespace cqtraj::detail
