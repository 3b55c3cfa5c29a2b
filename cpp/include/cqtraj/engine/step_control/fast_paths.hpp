// Shortens the steps of a trajectory that changes much faster than those from which the pilot measured the steps.
// A pilot of a few hundred trajectories cannot see one path in thousands, such as that of a rare, stiffer species.
#pragma once

#include "cqtraj/engine/noise/brownian_path.hpp"

namespace cqtraj::detail {

template <Packs P>
class FastPaths {
 public:
  using Real = Lanes<P>;

  explicit FastPaths(Batch<P>& batch) : batch_(batch), squared_rate_(batch.plan.splitting.squared_rate, batch.z()) {}

  /// After anything but a step has changed the state.
  void disturb(Mask lanes) { set_due(lanes); }

  /// Returns the lanes whose step has a limit, and writes that limit to `longest`.
  CQTRAJ_INLINE Mask limit(Mask lanes, const BrownianPath<P>& path, Real& longest) {
    const Mask due = lanes & odd_ & late_;
    late_ ^= lanes & odd_;
    odd_ ^= lanes;
    return due == 0 ? 0 : look(due, path, longest);
  }

 private:
  /// The tails of the common paths stay below this multiple of the usual rate, so that their lanes keep together.
  static constexpr double kMargin = 3;
  /// A trajectory that rests on a singularity must still come to an end.
  static constexpr double kMostParts = 1 << 14;

  /// Makes the lanes due at their next step.
  void set_due(Mask lanes) {
    odd_ |= lanes;
    late_ |= lanes;
  }

  [[gnu::noinline]] Mask look(Mask lanes, const BrownianPath<P>& path, Real& longest) {
    squared_rate_.run(batch_.time);
    const Real allowed = kMargin * path.usual_rate();
    const Mask fast = lanes & (squared_rate_[0] > allowed * allowed);
    if (fast == 0) return 0;
    set_due(fast);
    // At the rate r, a scheme of order two errs by r³h² in unit time.
    const Real ratio = sqrt(squared_rate_[0]) / path.usual_rate();
    longest = path.planned_length() / min(ratio * sqrt(ratio), kMostParts);
    return fast;
  }

  Batch<P>& batch_;
  Evaluator<Real> squared_rate_;
  // A rate changes little in one step, so each lane looks at it in every fourth. These are the two bits of its count.
  Mask odd_ = 0;
  Mask late_ = 0;
};

}  // namespace cqtraj::detail
