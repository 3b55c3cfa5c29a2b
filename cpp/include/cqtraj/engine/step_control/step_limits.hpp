// Ends a planned step early, before its noise is used: at a cut (a known time at which a function switches or a trigger
// fires), beside a narrow feature, on a path that is unusually fast, or at a jump.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/engine/noise/brownian_path.hpp"
#include "cqtraj/engine/step_control/fast_paths.hpp"
#include "cqtraj/engine/step_control/narrow_features.hpp"
#include "cqtraj/expr/edge_search.hpp"

namespace cqtraj::detail {

template <Packs P>
class StepLimits {
 public:
  using Real = Lanes<P>;

  StepLimits(Batch<P>& batch, BrownianPath<P>& path) : batch_(batch), path_(path), cuts_(batch.plan.splitting.cuts) {
    if (!batch.plan.splitting.features.terms.empty()) features_.emplace(batch);
    if (batch.plan.splitting.squared_rate.outputs() > 0) fast_paths_.emplace(batch);
  }

  /// Whether anything limits the steps, apart from jumps, edges and fast paths.
  [[nodiscard]] bool exist() const { return features_ || !cuts_.empty() || batch_.plan.step_parts > 1; }

  /// The lanes whose step is to end in a jump.
  [[nodiscard]] Mask aimed() const { return aimed_; }

  void forget_aim(Mask lanes) { aimed_ &= ~lanes; }

  void restart(Mask lanes) {
    in_second_part_ &= ~lanes;
    if (features_) features_->restart(lanes);
    if (fast_paths_) fast_paths_->disturb(lanes);
    await_cut(lanes, std::ranges::upper_bound(cuts_, batch_.plan.times.front()) - cuts_.begin());
  }

  /// After anything but a step has changed the state.
  void disturb(Mask lanes) {
    if (features_) features_->disturb(lanes);
    if (fast_paths_) fast_paths_->disturb(lanes);
  }

  /// Returns the lanes that have reached their next cut, and makes them wait for the cut after it.
  Mask pass_cuts(Mask lanes) {
    if (cuts_.empty()) return 0;
    const Mask passed = lanes &= batch_.time >= next_cut_;
    for (; lanes != 0; lanes &= batch_.time >= next_cut_) {
      const double place = cut_[first_lane(lanes)];
      await_cut(lanes & (cut_ == place), static_cast<std::ptrdiff_t>(place) + 1);
    }
    return passed;
  }

  /// Finds the lanes whose next jump is expected within the step. To be called before `apply`.
  void aim_at_jumps(Mask lanes, const Real& hazard_left, const Real& rate) {
    const Mask near = lanes & (hazard_left < rate * path_.length());
    aimed_ = (aimed_ & ~lanes) | near;
    until_jump_ = select(near, max(hazard_left / rate, kFinestTime), kInfinity);
    if (batch_.plan.splitting.has_steady_rate) return;
    // The rate changes on the way, so a first step goes only 80% towards a distant jump. That leaves 1/16 of the
    // error.
    const Mask distant = near & (until_jump_ > 0.25 * path_.planned_length());
    until_jump_.set(distant, 0.8 * until_jump_);
    aimed_ &= ~distant;
  }

  /// In place of `apply`, where nothing else can end a step early.
  CQTRAJ_INLINE void slow_fast_paths(Mask lanes) {
    Real longest;
    if (const Mask fast = fast_paths_ ? fast_paths_->limit(lanes, path_, longest) : 0) {
      Real wanted = path_.length();
      divide(fast, wanted, longest);
      if (const Mask shortened = fast & (wanted < path_.length())) path_.shorten(shortened, wanted);
    }
  }

  /// Shortens the path's step to the least of all limits, among them `other`.
  void apply(Mask lanes, const Real& other, const Real& next_tick) {
    const Real& length = path_.length();
    Real wanted = min(min(other, until_jump_), length);
    Mask at_cut = 0;
    if (!cuts_.empty()) {
      at_cut = lanes & (next_cut_ < path_.end());
      wanted.set(at_cut, min(next_cut_ - batch_.time, wanted));
      divide(lanes, wanted, between_cuts_ / path_.refinement());
    }
    Real longest = kInfinity;
    if (const Mask limited = features_ ? features_->limit(lanes, path_, longest) : 0) divide(limited, wanted, longest);
    if (const Mask fast = fast_paths_ ? fast_paths_->limit(lanes, path_, longest) : 0) divide(fast, wanted, longest);
    if (batch_.plan.step_parts > 1) cut_in_two(lanes, wanted, next_tick);
    aimed_ &= ~lanes | (wanted == until_jump_);
    if (at_cut != 0) at_cut &= wanted >= min(next_cut_ - batch_.time, length);
    if (const Mask shortened = lanes & (wanted < length)) path_.shorten(shortened, wanted);
    if (at_cut != 0) path_.end_at(at_cut, next_cut_);
  }

 private:
  void await_cut(Mask lanes, std::ptrdiff_t place) {
    const double next = place < std::ssize(cuts_) ? cuts_[place] : kInfinity;
    cut_.set(lanes, static_cast<double>(place));
    next_cut_.set(lanes, next);
    between_cuts_.set(lanes, place > 0 ? next - cuts_[place - 1] : kInfinity);
  }

  /// Divides `wanted` into the fewest equal parts that are at most about 1% longer than `longest`.
  CQTRAJ_INLINE static void divide(Mask lanes, Real& wanted, const Real& longest) {
    lanes &= wanted > 1.01 * longest;
    if (lanes != 0) wanted.set(lanes, wanted / -floor(0.01 - (wanted / longest)));
  }

  /// A finer run takes two steps for each step of the ordinary run, whatever limited that step. Its steps also end at
  /// ticks that lie within the planned steps.
  void cut_in_two(Mask lanes, Real& wanted, const Real& next_tick) {
    const Real rounding = batch_.time_rounding();
    // A part of a few roundings would not move the time.
    const Mask first = lanes & ~in_second_part_ & (wanted > 8 * rounding);
    second_part_.set(first, (1 - kFirstPart) * wanted);
    wanted.set(lanes & in_second_part_ & (wanted > 1.25 * second_part_), second_part_);
    wanted.set(first, kFirstPart * wanted);
    in_second_part_ = (in_second_part_ & ~lanes) | first;
    const Real until_tick = next_tick - batch_.time;
    wanted.set(lanes & (until_tick > 0) & (until_tick < wanted - rounding), until_tick);
  }

  Batch<P>& batch_;
  BrownianPath<P>& path_;
  const std::vector<double>& cuts_;
  std::optional<NarrowFeatures<P>> features_;
  std::optional<FastPaths<P>> fast_paths_;
  Real cut_ = 0;  ///< the index of the next cut
  Real next_cut_ = kInfinity;
  Real between_cuts_ = kInfinity;
  Mask aimed_ = 0;
  Real until_jump_ = kInfinity;
  Mask in_second_part_ = 0;
  Real second_part_ = 0;
};

}  // namespace cqtraj::detail
