// The classical part of one channel's jumps.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <vector>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/batch/diagnosis.hpp"
#include "cqtraj/plan/jump_plan.hpp"
#include "cqtraj/propagators/flow.hpp"

namespace cqtraj::detail {

template <Packs P>
class Kicker {
 public:
  using Real = Lanes<P>;

  Kicker(const KickPlan& plan, double rtol, const std::atomic<bool>& cancelled)
      : plan_(plan), cancelled_(cancelled), tape_(plan.tape), point_(plan.flow ? plan.shifted.size() : 0, Real(0)) {
    if (!plan.flow) return;
    // A kick is part of the model and not a step of a method, so it is held to far less than the method's error.
    const Adaptive accuracy{.rtol = std::clamp(rtol * 1e-3, 1e-13, 1e-9), .atol = std::vector<double>(point_.size())};
    flow_ = make_runge_kutta<P>(*plan.flow, point_.data(), accuracy, Extent{1, 1, 0});
  }

  /// Set these before `kick`.
  Real& draw(int index) { return tape_.extra(index); }

  /// Moves z in the given lanes. Returns those that it could not move, which keep their z.
  Mask kick(Mask lanes, const Real& time, Real* z) {
    if (plan_.tape.outputs() == 0) return 0;
    tape_.run(time, z);
    if (flow_) return follow_flow(lanes, time, z);
    const int count = static_cast<int>(plan_.shifted.size());
    Mask sound = lanes;
    for (int k = 0; k < count; ++k) sound &= abs(z[plan_.shifted[k]] + tape_[k]) < kLargestValue;
    // A branch, so that the stores need not wait for the comparisons.
    if (sound != lanes) [[unlikely]] {
      shift(sound, z);
      return lanes & ~sound;
    }
    shift(lanes, z);
    return 0;
  }

  [[nodiscard]] Fault explain_failure(int lane, int source, double time, const std::vector<double>& z) {
    std::vector<double> draws(plan_.draws.size());
    for (int i = 0; i < std::ssize(draws); ++i) draws[i] = draw(i)[lane];
    const std::string culprit = plan_.written.empty() ? "" : ", under " + plan_.written.back().label;
    return find_undefined(plan_.written, time, z, draws)
        .value_or(Fault(text("the kick of channels[", source, "] blows up, or cannot be followed to its end", culprit),
                        source));
  }

 private:
  static constexpr int kMostSteps = 1 << 20;

  CQTRAJ_INLINE void shift(Mask lanes, Real* z) const {
    for (int k = 0; k < std::ssize(plan_.shifted); ++k) z[plan_.shifted[k]].set(lanes, z[plan_.shifted[k]] + tape_[k]);
  }

  Mask follow_flow(Mask lanes, const Real& time, Real* z) {
    const int draws = static_cast<int>(plan_.draws.size());
    for (int i = 0; i <= draws; ++i) flow_->set_extra(i, i < draws ? draw(i) : tape_[0]);
    for (std::size_t i = 0; i < point_.size(); ++i) point_[i] = z[plan_.shifted[i]];
    flow_->restart(lanes);
    Real remaining = 1;
    Mask moving = lanes;
    Mask failed = 0;
    for (int round = 0; round < kMostSteps && moving != 0; ++round) {
      if (cancelled_.load(std::memory_order_relaxed)) throw Cancelled();
      const Step<P> step = flow_->attempt({moving, time, time, remaining}, nullptr);
      for (int i = 0; i < std::ssize(point_); ++i) point_[i].set(step.accepted, flow_->segment().value(i, 1));
      remaining.set(step.accepted, remaining - step.length);
      failed |= step.stalled;
      moving &= ~step.stalled & (remaining > 0);
    }
    failed |= moving;
    for (std::size_t i = 0; i < point_.size(); ++i) z[plan_.shifted[i]].set(lanes & ~failed, point_[i]);
    int place = 1;
    for (const int i : plan_.updated) z[i].set(lanes & ~failed, z[i] + tape_[place++]);
    return failed;
  }

  const KickPlan& plan_;
  const std::atomic<bool>& cancelled_;
  Evaluator<Real> tape_;
  std::vector<Real> point_;
  std::unique_ptr<Flow<P>> flow_;
};

}  // namespace cqtraj::detail
