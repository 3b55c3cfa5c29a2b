// One trigger: whether it may fire in each lane, and its firing.
#pragma once

#include <vector>

#include "cqtraj/channels/brownian_path.hpp"
#include "cqtraj/channels/jumper.hpp"
#include "cqtraj/plan/trigger_plan.hpp"

namespace cqtraj::detail {

template <int P>
class LaneTrigger {
 public:
  using Real = Lanes<P>;
  using Edge = TriggerPlan::Edge;

  Mask is_clear = 0;  ///< the lanes in which the condition was false when it was last seen

  LaneTrigger(Batch<P>& batch, Listener<P>& listener, const TriggerPlan& plan)
      : batch_(batch),
        plan_(plan),
        condition_(plan.condition),
        velocities_(plan.velocities),
        jumper_(batch, listener, plan.jumps),
        point_(batch.plan.model.size(), Real(0)),
        rest_(point_),
        incoming_(plan.variables.size(), Real(0)),
        distances_(plan.edges.size(), Real(0)),
        // Short beside the run, and yet long enough to move z by more than its rounding.
        moment_(1e-7 * batch.plan.span()) {
    for (const TriggerPlan::Edge& edge : plan.edges) edges_.emplace_back(edge.tape);
  }

  void restart(Mask lanes) {
    last_time_.set(lanes, -kInfinity);
    is_clear |= lanes;
    is_excused_ &= ~lanes;
    if (!batch_.continuations.empty() && batch_.continuations.front().has_begun) {
      is_clear &= ~(lanes & holds(batch_.time - ((8 * kEpsilon) * batch_.plan.latest_time()), batch_.z()));
    }
  }

  Mask due(Mask lanes) {
    const Mask is_true = holds(batch_.time, batch_.z());
    if (const Mask broken = lanes & ~is_finite(condition_[0])) {
      const int lane = first_lane(broken);
      batch_.fail(
          lane,
          find_undefined(plan_.written, batch_.time[lane], batch_.point(lane)).value_or("a condition is not finite"));
    }
    is_clear |= lanes & ~is_true;
    return lanes & is_clear & is_true;
  }

  void fire(Mask lanes) {
    count_firing(lanes);
    is_excused_ &= ~lanes;
    const Mask was_entering = plan_.stop ? 0 : lanes & holds_soon(batch_.z());
    for (int k = 0; was_entering != 0 && k < std::ssize(plan_.variables); ++k) incoming_[k] = velocities_[k];
    jumper_.jump(lanes);
    if (plan_.stop) batch_[Scalar::kStopped].set(lanes, 1);
    const Mask is_inside = lanes & holds(batch_.time, batch_.z());
    is_clear &= ~is_inside;
    if ((is_inside & was_entering) != 0) step_back(is_inside & was_entering);
  }

  void note_distances() {
    for (std::size_t k = 0; k < edges_.size(); ++k) {
      edges_[k].run(batch_.time, batch_.z());
      distances_[k] = edges_[k][Edge::kDistance];
    }
  }

  /// A Brownian path between the distances a and b from an edge has touched it with the chance exp(-2ab / σ²h).
  /// It then fires on the edge, and the noise that is left carries on from there.
  Mask fire_on_touch(Mask lanes, const SplittingStep<P>& step) {
    is_clear |= lanes & is_excused_;
    is_excused_ &= ~lanes;
    Mask fired = 0;
    Mask excused = 0;
    for (std::size_t k = 0; k < edges_.size(); ++k) {
      Evaluator<Real>& edge = edges_[k];
      edge.run(batch_.time, batch_.z());
      const Real& before = distances_[k];
      const Real& after = edge[Edge::kDistance];
      // The noise acts in the middle of the step, and a and b are at its ends. That is exact for a constant drift.
      Real half = 0.5 * step.duration * edge[Edge::kDrift];
      half.set(~((before - half) * before > 0), 0);
      const Real variance = edge[Edge::kVariance] * step.duration;
      const Real exponent = 2 * (before - half) * (after + half) / variance;
      const Mask has_crossed = ~(before * after > 0);
      // No uniform number is as small as exp(-23). An edge that the flow is about to cross is left to that.
      const Mask near = lanes & is_clear & ~fired & (exponent < 23) & (has_crossed | (exponent > 0));
      if (near == 0) continue;
      const std::uint64_t purpose = (std::uint64_t{1} << 63) | (static_cast<std::uint64_t>(plan_.source) << 32) | k;
      const Mask touched =
          near & (log(batch_.random.at_moment(step.interval, step.position, purpose)[0].first) < -exponent);
      excused |= near & has_crossed & ~touched;
      if (touched != 0) fired |= fire_on_edge(touched, k, 1e-9 * sqrt(variance));
    }
    is_excused_ |= excused & ~fired;
    is_clear &= ~(excused & ~fired);
    return fired;
  }

 private:
  Mask holds(const Real& time, const Real* z) {
    condition_.run(time, z);
    return condition_[0] > 0;
  }

  /// A moment further along the flow.
  Mask holds_soon(const Real* z) {
    velocities_.run(batch_.time, batch_.z());
    for (int k = 0; k < std::ssize(plan_.variables); ++k)
      point_[plan_.variables[k]] = fma(moment_, velocities_[k], z[plan_.variables[k]]);
    return holds(batch_.time + moment_, point_.data());
  }

  /// A motion that was turned back, as by a wall, starts from the outer side. A slow one might else never get out.
  /// So z goes back the way that it came, by as little as takes it there.
  void step_back(Mask lanes) {
    const auto is_outside = [&](const Real& time) {
      for (int k = 0; k < std::ssize(plan_.variables); ++k) {
        rest_[plan_.variables[k]] = fnma(time, incoming_[k], batch_.z()[plan_.variables[k]]);
      }
      return ~holds(batch_.time, rest_.data());
    };
    Real back = 0.25 * moment_;
    lanes &= is_outside(back);
    lanes &= ~holds_soon(rest_.data());
    if (lanes == 0) return;
    // Fifteen quarterings reach the resolution of time.
    for (int round = 0; round < 15; ++round) back.set(is_outside(0.25 * back), 0.25 * back);
    lanes &= is_outside(back);
    for (const int i : plan_.variables) batch_.z()[i].set(lanes, rest_[i]);
    is_clear |= lanes;
  }

  Mask fire_on_edge(Mask lanes, std::size_t k, const Real& margin) {
    const std::vector<int>& moved = plan_.edges[k].moved;
    Evaluator<Real>& edge = edges_[k];
    Real* const z = batch_.z();
    ends_.clear();
    for (const int i : moved) ends_.push_back(z[i]);
    // Newton's method, in the direction of the noise, to just beyond the edge.
    for (int round = 0; round < 5; ++round) {
      if (round > 0) edge.run(batch_.time, z);
      const Real change =
          (select(distances_[k] > 0, -1, Real(1)) * (margin + edge[Edge::kRounding])) - edge[Edge::kDistance];
      for (int j = 0; j < std::ssize(moved); ++j)
        z[moved[j]].set(lanes, fma(change, edge[Edge::kFirstMove + j], z[moved[j]]));
    }
    const Mask firing = lanes & holds(batch_.time, z);
    for (std::size_t j = 0; j < moved.size(); ++j) {
      z[moved[j]].set(lanes & ~firing, ends_[j]);
      ends_[j] -= z[moved[j]];
    }
    if (firing == 0) return 0;
    last_time_.set(firing, -kInfinity);
    fire(firing);
    for (std::size_t j = 0; j < moved.size() && !plan_.stop; ++j) z[moved[j]].set(firing, z[moved[j]] + ends_[j]);
    return firing;
  }

  void count_firing(Mask lanes) {
    constexpr double kMostInARow = 1000;
    hasty_.set(lanes, select(batch_.time - last_time_ <= moment_, hasty_ + 1, 0));
    last_time_.set(lanes, batch_.time);
    if (const Mask endless = lanes & (hasty_ >= kMostInARow)) {
      batch_.fail(
          first_lane(endless),
          {text("the trigger channels[", plan_.source, "] fires without end: ", kMostInARow,
                " times in a row, each within ", moment_,
                " of the last. If the motion comes to rest, as a bouncing ball does, stop it with a further Trigger"),
           plan_.source});
    }
  }

  Batch<P>& batch_;
  const TriggerPlan& plan_;
  Evaluator<Real> condition_;
  Evaluator<Real> velocities_;
  std::vector<Evaluator<Real>> edges_;
  Jumper<P> jumper_;
  std::vector<Real> point_;
  std::vector<Real> rest_;
  std::vector<Real> incoming_;   ///< the velocities before a firing
  std::vector<Real> ends_;       ///< where the noise ended
  std::vector<Real> distances_;  ///< g of each edge, before the noise
  /// Lanes that the noise has left inside without a touch, and that the rest of the step takes out again.
  Mask is_excused_ = 0;
  double moment_;
  Real last_time_ = 0;  ///< of a firing
  Real hasty_ = 0;      ///< firings in a row that came a mere moment apart
};

}  // namespace cqtraj::detail
