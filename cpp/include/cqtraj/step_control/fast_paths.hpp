// Shortens the steps of a trajectory that changes much faster than those from which the pilot measured the steps.
// A pilot of a few hundred trajectories cannot see one path in thousands, such as that of a rare, stiffer species.
#pragma once

#include "cqtraj/noise/brownian_path.hpp"
#include "cqtraj/program/runner.hpp"

namespace cqtraj::detail {

/// The fastest rate of change at the batch's state.
template <Packs P>
class LocalRate {
 public:
  explicit LocalRate(Batch<P>& batch) : batch_(batch), tape_(batch.plan.splitting.squared_rate, batch.z()) {}

  void evaluate() { tape_.run(batch_.time); }
  [[nodiscard]] const Lanes<P>& square() const { return tape_[0]; }

  template <class Visit>
  void for_each_slot(Visit visit) {
    for (int i = 0; i < batch_.plan.layout.variables; ++i) visit(batch_.z()[i], Slot::kExact);
    visit(batch_.time, Slot::kExact);
    visit(tape_.outputs()[0], Slot::kExact);
  }

 private:
  Batch<P>& batch_;
  Evaluator<Lanes<P>> tape_;
};

template <Packs P>
class FastPaths {
 public:
  using Real = Lanes<P>;

  explicit FastPaths(Batch<P>& batch)
      : batch_(batch), rate_(batch), routine_(batch.plan.compiled.local_rate.get(), rate_) {}

  /// After anything but a step has changed the state.
  void disturb(Mask lanes) { unseen_steps_.set(lanes, kStepsBetweenLooks); }

  /// Returns the lanes whose step has a limit, and sets that.
  CQTRAJ_INLINE Mask limit(Mask lanes, const BrownianPath<P>& path, Real& longest) {
    unseen_steps_ += select(lanes, Real(1), 0);
    lanes &= unseen_steps_ >= kStepsBetweenLooks;
    return lanes == 0 ? 0 : look(lanes, path, longest);
  }

 private:
  /// A step is a small part of the time in which the flow or the noise changes a rate.
  static constexpr double kStepsBetweenLooks = 4;
  /// The tails of the common paths stay below this multiple of the usual rate, so that their lanes keep together.
  static constexpr double kMargin = 3;
  /// A trajectory that rests on a singularity must still come to an end.
  static constexpr double kMostParts = 1 << 14;

  [[gnu::noinline]] Mask look(Mask lanes, const BrownianPath<P>& path, Real& longest) {
    routine_.run(lanes, 0, [this] { rate_.evaluate(); });
    const Real allowed = kMargin * path.usual_rate();
    const Mask fast = lanes & (rate_.square() > allowed * allowed);
    unseen_steps_.set(lanes & ~fast, 0);
    if (fast == 0) return 0;
    // At the rate r, a scheme of order two errs by r³h² in unit time.
    const Real ratio = sqrt(rate_.square()) / path.usual_rate();
    longest = path.planned_length() / min(ratio * sqrt(ratio), kMostParts);
    return fast;
  }

  Batch<P>& batch_;
  LocalRate<P> rate_;
  RoutineRunner<P> routine_;
  Real unseen_steps_ = 0;
};

}  // namespace cqtraj::detail
