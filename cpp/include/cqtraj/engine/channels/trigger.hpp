// One trigger, which fires in a lane when its condition turns from false to true.
#pragma once

#include <vector>

#include "cqtraj/engine/channels/edge.hpp"
#include "cqtraj/engine/channels/jumper.hpp"
#include "cqtraj/expr/edge_search.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneTrigger {
 public:
  using Real = Lanes<P>;

  Mask is_clear = 0;  ///< the lanes that may fire: their condition was false when it was last evaluated

  LaneTrigger(Batch<P>& batch, Listener<P>& listener, const TriggerPlan& plan)
      : batch_(batch), plan_(plan), condition_(plan.condition, batch.z()), jumper_(batch, listener, plan.jumps) {
    for (const int index : plan.edges) {
      const EdgePlan& edge = batch.plan.triggers.edges[index];
      if (!edge.is_noise_driven()) arrivals_.push_back({Edge<P>(batch, edge), edge.is_wall()});
    }
  }

  void restart(Mask lanes) {
    last_time_.set(lanes, -kInfinity);
    is_clear |= lanes;
    if (!batch_.continuations.empty() && batch_.continuations.front().has_begun) {
      is_clear &= ~(lanes & holds(batch_.time - batch_.time_rounding()));
    }
  }

  Mask due(Mask lanes) {
    const Mask is_true = holds(batch_.time);
    require_finite(batch_, condition_.from(0), 1, &plan_.written, lanes);
    is_clear |= lanes & ~is_true;
    return lanes & is_clear & is_true;
  }

  /// Notes which edges z is on, before any trigger of this instant fires. The firing may be late by the time `slack`.
  void arrive(Mask lanes, const Real& slack) {
    // Two firings that are at most this many rounding errors apart, in t or in z, are caused by rounding alone.
    constexpr double kRoundings = 1e4;
    const Real interval = batch_.time - last_time_;
    const Real resolution = fma(kEpsilon, abs(batch_.time), kFinestTime);
    Mask is_spurious = interval <= kRoundings * resolution;
    for (Arrival& arrival : arrivals_) {
      Edge<P>& edge = arrival.edge;
      edge.evaluate();
      arrival.slope = edge[EdgePlan::kSlope];
      arrival.width = fma(abs(arrival.slope), fma(64, resolution, slack), 16 * edge[EdgePlan::kRounding]);
      arrival.lanes = lanes & (abs(edge[EdgePlan::kDistance]) <= arrival.width) & (abs(arrival.slope) > 0);
      is_spurious |= arrival.lanes & (abs(arrival.slope) * interval <= kRoundings * edge[EdgePlan::kRounding]);
    }
    count_firing(lanes, is_spurious);
  }

  void fire(Mask lanes) {
    jumper_.jump(lanes);
    if (plan_.stop) batch_[Scalar::kStopped].set(lanes, 1);
  }

  /// Called after all triggers of this instant have fired. A motion that was turned back, as by a wall, is put on the
  /// outer side of the edge. Otherwise a slow motion might never get out.
  void leave(Mask lanes) {
    const Mask inside = lanes & holds(batch_.time) & (batch_[Scalar::kStopped] == 0);
    for (Arrival& arrival : arrivals_) {
      if ((inside & arrival.lanes) == 0) continue;
      Edge<P>& edge = arrival.edge;
      edge.evaluate();
      const Mask is_turned = arrival.is_wall ? inside : edge[EdgePlan::kSlope] * arrival.slope <= 0;
      const Mask outward = inside & arrival.lanes & is_turned & (abs(edge[EdgePlan::kDistance]) <= arrival.width);
      if (outward != 0) edge.place(outward, select(arrival.slope < 0, Real(1), -1), 1e-290);
    }
    is_clear = (is_clear & ~lanes) | (lanes & ~holds(batch_.time));
  }

 private:
  /// The state in which z arrived at one of the trigger's smooth edges.
  struct Arrival {
    Edge<P> edge;
    bool is_wall;
    Mask lanes = 0;
    Real slope = 0;
    Real width = 0;  ///< the largest |g| at which z counts as on the edge
  };

  Mask holds(const Real& time) {
    condition_.run(time);
    return condition_[0] > 0;
  }

  void count_firing(Mask lanes, Mask is_spurious) {
    constexpr double kMostInARow = 1000;
    spurious_firings_.set(lanes, select(is_spurious, spurious_firings_ + 1, 0));
    last_time_.set(lanes, batch_.time);
    if (const Mask endless = lanes & (spurious_firings_ >= kMostInARow)) {
      batch_.fail(first_lane(endless),
                  {text("the trigger channels[", plan_.source, "] fires without end: ", kMostInARow,
                        " times in a row, with nothing but rounding between them. If the motion comes to rest, as a "
                        "bouncing ball does, stop it with a further Trigger"),
                   plan_.source});
    }
  }

  Batch<P>& batch_;
  const TriggerPlan& plan_;
  Evaluator<Real> condition_;
  Jumper<P> jumper_;
  std::vector<Arrival> arrivals_;
  Real last_time_ = 0;         ///< of the last firing
  Real spurious_firings_ = 0;  ///< how many firings in a row were caused by rounding alone
};

}  // namespace cqtraj::detail
