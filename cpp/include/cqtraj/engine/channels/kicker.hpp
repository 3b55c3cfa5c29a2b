// The kick of one jump channel: the change of z at a jump, by a shift or along a flow.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <optional>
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
      : plan_(plan),
        cancelled_(cancelled),
        tape_(plan.tape),
        lattices_(plan.shifted.size()),
        point_(plan.flow ? plan.shifted.size() : 0, Real(0)) {
    if (!plan.flow) return;
    // A kick is part of the model and not a step of the method, so its tolerance is far tighter than the method's.
    const Adaptive accuracy{.rtol = std::clamp(rtol * 1e-3, 1e-13, 1e-9), .atol = std::vector<double>(point_.size())};
    if constexpr (P != kSymbolic) flow_ = make_runge_kutta<P>(*plan.flow, point_.data(), accuracy, Extent{1, 1, 0});
  }

  /// Keeps rounding errors from adding up over the shifts of the marked variables. See `round_to_lattice`.
  void keep_on_lattice(const std::vector<bool>& is_member) {
    for (int k = 0; k < std::ssize(plan_.shifted) && !plan_.flow && plan_.draws.empty(); ++k) {
      if (std::cmp_less(plan_.shifted[k], is_member.size()) && is_member[plan_.shifted[k]]) lattices_[k].emplace();
    }
  }

  /// The kick's random numbers, which the caller sets before `kick`.
  Real& draw(int index) { return tape_.extra(index); }

  /// Sets the given lanes of z, which hold the same as those of `before`. Returns the lanes that failed, whose z is
  /// unchanged. As it reads `before`, one channel's kick need not wait for that of another.
  Mask kick(const MaskOf<P>& lanes, const Real& time, const Real* before, Real* z) {
    if (plan_.tape.outputs() == 0) return 0;
    tape_.run(time, before);
    if constexpr (P != kSymbolic) {
      if (flow_) return follow_flow(lanes, time, z);
    }
    MaskOf<P> sound = lanes;
    for (int k = 0; k < std::ssize(plan_.shifted); ++k)
      sound &= abs(before[plan_.shifted[k]] + tape_[k]) < kLargestValue;
    // A branch, so that the stores need not wait for the comparisons.
    if (const Mask failed = lanes & ~sound) [[unlikely]] {
      shift(sound, before, z);
      return failed;
    }
    shift(lanes, before, z);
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

  /// Of a variable that only jumps move.
  struct Lattice {
    Real shift = kNaN;  ///< the last one
    Real per_unit = 0;  ///< the lattice points per unit length, for that shift
  };

  CQTRAJ_INLINE void shift(const MaskOf<P>& lanes, const Real* before, Real* z) {
    for (int k = 0; k < std::ssize(plan_.shifted); ++k) {
      Real value = before[plan_.shifted[k]] + tape_[k];
      if (std::optional<Lattice>& lattice = lattices_[k]) round_to_lattice(lanes, tape_[k], *lattice, value);
      z[plan_.shifted[k]].set(lanes, value);
    }
  }

  /// Rounds the variable to a multiple of a small fraction of its shift, if it is within rounding error of one. So ten
  /// shifts of 0.1 make exactly 1, and ten shifts back make exactly 0.
  CQTRAJ_INLINE static void round_to_lattice(MaskOf<P> lanes, const Real& shift, Lattice& lattice, Real& value) {
    // With 2⁴·3²·5³·7 points per shift, the start and the shifts of other channels usually lie on the lattice too.
    constexpr double kPoints = 126'000;
    const auto whole = [](const Real& x) { return (x + pack::kRounder) - pack::kRounder; };
    lanes &= ~(whole(value) == value);
    const auto round = [&] {
      if (differs(shift, lattice.shift)) {
        const Real points = kPoints / abs(shift);
        // Dividing two whole numbers gives exactly the same double as the decimal that the user wrote.
        lattice = {shift, select(abs(whole(points) - points) <= (4 * kEpsilon) * points, whole(points), points)};
      }
      const Real nearest = whole(value * lattice.per_unit) / lattice.per_unit;
      value.set(lanes & (abs(nearest - value) <= (4 * kEpsilon) * (abs(value) + abs(shift))), nearest);
    };
    if_any(lanes, round, value);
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
  std::vector<std::optional<Lattice>> lattices_;  ///< for each shift
  std::vector<Real> point_;
  std::unique_ptr<Flow<P>> flow_;
};

}  // namespace cqtraj::detail
