// Fails a trajectory that would not finish within max_steps, at the speed of its recent steps.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class Progress {
 public:
  using Real = Lanes<P>;

  explicit Progress(Batch<P>& batch) : batch_(batch), patience_(std::min(kPatience, batch.plan.accuracy.max_steps)) {}

  /// The steps of each lane since its progress was last judged.
  [[nodiscard]] const Real& steps() const { return steps_; }

  void restart(Mask lanes) {
    steps_.set(lanes, 0);
    marked_time_.set(lanes, batch_.time);
    marked_events_.set(lanes, batch_[Scalar::kEvents]);
  }

  void count(Mask lanes, const Real& length) {
    steps_.set(lanes, steps_ + 1);
    if (const Mask slow = batch_.active & (steps_ >= patience_)) judge(slow, length);
  }

 private:
  /// The steps over which a trajectory's speed is judged.
  static constexpr double kPatience = 1 << 18;

  [[gnu::cold]] void judge(Mask lanes, const Real& length) {
    const Plan& plan = batch_.plan;
    for (const int lane : LanesOf(lanes)) {
      const double time = batch_.time[lane];
      const double progress = time - marked_time_[lane];
      // A trigger may stop the trajectory long before the end, so then it only has to manage twice its present age.
      const double remaining =
          std::min(plan.times.back() - time, plan.triggers.can_stop ? time - plan.times.front() : kInfinity);
      if (progress > 0 && patience_ * (progress + remaining) <= plan.accuracy.max_steps * progress) continue;
      const double jumps = batch_[Scalar::kEvents][lane] - marked_events_[lane];
      const std::vector<double> z = batch_.point(lane);
      const std::string cause = jumps > patience_ / 4 ? text("the jumps come without end: ", jumps, " of them")
                                                      : text("the step size shrinks to nothing: ", patience_, " steps");
      batch_.fail(lane,
                  find_fault_ahead(plan.model, time, z, length[lane])
                      .value_or(blame_largest(text(cause, " advanced time by ", progress,
                                                   ", a pace that would exceed max_steps = ", plan.accuracy.max_steps),
                                              plan.model, time, z)));
    }
    restart(lanes);
  }

  Batch<P>& batch_;
  double patience_;
  Real steps_ = 0;
  Real marked_time_ = 0;
  Real marked_events_ = 0;
};

}  // namespace cqtraj::detail
