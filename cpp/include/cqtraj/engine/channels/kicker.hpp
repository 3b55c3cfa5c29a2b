// The kick of one jump channel: the change of z at a jump, by a shift or along a flow.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/engine/propagators/flow.hpp"
#include "cqtraj/plan/jump_plan.hpp"

namespace cqtraj::detail {

template <Packs P>
class Kicker {
 public:
  using Real = Lanes<P>;

  Kicker(const KickPlan& plan, double rtol, const std::atomic<bool>& cancelled)
      : plan_(plan), cancelled_(cancelled), tape_(plan.tape), point_(plan.flow ? plan.shifted.size() : 0, Real(0)) {
    if (!plan.flow) return;
    // A kick is part of the model and not a step of the method, so its tolerance is far tighter than the method's.
    const Adaptive accuracy{.rtol = std::clamp(rtol * 1e-3, 1e-13, 1e-9), .atol = std::vector<double>(point_.size())};
    flow_ = make_runge_kutta<P>(*plan.flow, point_.data(), accuracy, Extent{1, 1, 0});
  }

  /// Keeps rounding errors from adding up over the shifts of the marked variables. See `round_to_lattice`.
  void keep_on_lattice(const std::vector<bool>& is_member) {
    for (int k = 0; k < std::ssize(plan_.shifted) && !flow_ && plan_.draws.empty(); ++k) {
      if (std::cmp_less(plan_.shifted[k], is_member.size()) && is_member[plan_.shifted[k]])
        lattice_shifts_.push_back({k});
    }
  }

  /// The kick's random numbers, which the caller sets before `kick`.
  Real& draw(int index) { return tape_.extra(index); }

  /// Moves z in the given lanes. Returns the lanes that failed, whose z is unchanged.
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

  /// The shift of a variable that only jumps move.
  struct LatticeShift {
    int place;          ///< the index of the shift among the tape's outputs
    Real step = 0;      ///< the last value of the shift
    Real per_unit = 0;  ///< the lattice points per unit length, for that shift
  };

  CQTRAJ_INLINE void shift(Mask lanes, Real* z) {
    for (int k = 0; k < std::ssize(plan_.shifted); ++k) z[plan_.shifted[k]].set(lanes, z[plan_.shifted[k]] + tape_[k]);
    for (LatticeShift& sum : lattice_shifts_) round_to_lattice(lanes, sum, z[plan_.shifted[sum.place]]);
  }

  /// Rounds the variable to a multiple of a small fraction of its shift, if it is within rounding error of one. So ten
  /// shifts of 0.1 make exactly 1, and ten shifts back make exactly 0.
  CQTRAJ_INLINE void round_to_lattice(Mask lanes, LatticeShift& sum, Real& value) {
    // With 2⁴·3²·5³·7 points per shift, the start and the shifts of other channels usually lie on the lattice too.
    constexpr double kPoints = 126'000;
    const auto whole = [](const Real& x) { return (x + pack::kRounder) - pack::kRounder; };
    lanes &= ~(whole(value) == value);
    if (lanes == 0) return;
    if ((lanes & ~(tape_[sum.place] == sum.step)) != 0) {
      sum.step = tape_[sum.place];
      const Real points = kPoints / abs(sum.step);
      // Dividing two whole numbers gives exactly the same double as the decimal that the user wrote.
      sum.per_unit = select(abs(whole(points) - points) <= (4 * kEpsilon) * points, whole(points), points);
    }
    const Real nearest = whole(value * sum.per_unit) / sum.per_unit;
    value.set(lanes & (abs(nearest - value) <= (4 * kEpsilon) * (abs(value) + abs(sum.step))), nearest);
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
  std::vector<LatticeShift> lattice_shifts_;
  std::vector<Real> point_;
  std::unique_ptr<Flow<P>> flow_;
};

}  // namespace cqtraj::detail
