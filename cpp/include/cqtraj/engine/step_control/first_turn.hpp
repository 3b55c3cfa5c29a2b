// Finds where a condition first turns true along a step.
#pragma once

#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/engine/batch/segment.hpp"
#include "cqtraj/expr/edge_search.hpp"
#include "cqtraj/plan/trigger_plan.hpp"

namespace cqtraj::detail {

template <Packs P>
class FirstTurn {
 public:
  using Real = Lanes<P>;
  using Bounds = Enclosure<Real>;
  using Range = Interval<Real>;

  /// Times from the start of the step, which are infinite for what does not happen.
  struct Found {
    Real cleared = kInfinity;  ///< where the condition was first false
    Real turned = kInfinity;   ///< where it was first true after that
  };

  FirstTurn(Batch<P>& batch, const TriggerPlan& plan)
      : batch_(batch),
        plan_(plan),
        bounds_(plan.condition),
        value_(plan.condition),
        ranges_(batch.plan.model.size(), Bounds(0.0)),
        point_(ranges_.size(), Real(0)) {}

  /// Searches the step. `is_clear` has the lanes in which the condition is known to have been false before it.
  Found along(Mask lanes, Mask is_clear, const Real& length, const Segment<P>& segment) {
    Found found;
    const auto pass = [&](Mask passed, Mask is_even, const Real& from, const Real& to) {
      Real value = bounds_[0].range.low;
      if ((passed & ~is_even) != 0) value.set(~is_even, at(to, segment));
      Mask turned = passed & is_clear & (value > 0);
      Real offset = select(is_even, from, to);
      if ((turned & is_even) != 0) turned &= ~confirm(turned & is_even, offset, to, segment);
      found.turned.set(turned, offset);
      found.cleared.set(passed & ~is_clear & (value == 0), select(is_even, from, to));
      is_clear |= passed & (value == 0);
      return turned;
    };
    const auto bounds = [&](const Real& from, const Real& to) -> const Bounds& { return over(from, to, segment); };
    if (const Mask stuck = walk_edges<Real>(lanes, batch_.time, 0, length, kMostRounds, bounds, pass)) {
      fail(first_lane(stuck));
    }
    return found;
  }

 private:
  /// Finding an edge takes about ten rounds, or some hundreds if the path only grazes it.
  static constexpr int kMostRounds = 100'000;

  [[noreturn, gnu::cold]] void fail(int lane) {
    batch_.fail(
        lane, find_undefined(plan_.written, batch_.time[lane], batch_.point(lane))
                  .value_or(Fault(plan_.written.front().label + " cannot be decided: the trajectory stays on its edge",
                                  plan_.source)));
  }

  /// Bounds and values round differently, so on a grazing path the bounds may show the condition as true too early.
  /// Advances each offset until the condition holds, and returns the lanes in which it still does not hold at `end`.
  Mask confirm(Mask lanes, Real& offset, const Real& end, const Segment<P>& segment) {
    Real stride = fma(kEpsilon, abs(batch_.time) + end, kFinestTime);
    Mask never = 0;
    for (; (lanes &= ~(at(offset, segment) > 0)) != 0; stride *= 2) {
      never |= lanes & (offset >= end);
      lanes &= ~never;
      offset.set(lanes, min(offset + stride, end));
    }
    return never;
  }

  const Bounds& over(const Real& from, const Real& to, const Segment<P>& segment) {
    const Range x(from * segment.scale, to * segment.scale);
    for (const int i : plan_.variables) {
      Range slope = 0.0;
      for (int m = segment.degree(i); m > 0; --m) {
        const Real term = static_cast<double>(m) * segment.terms_of(i)[m - 1];
        slope = (slope * x) + Range(term, term);
      }
      ranges_[i] = Bounds::along(segment.value(i, x.low), Range(slope.low * x.width(), slope.high * x.width()));
    }
    bounds_.run(Bounds::along(batch_.time + from, Range(to - from, to - from)), ranges_.data());
    return bounds_[0];
  }

  const Real& at(const Real& offset, const Segment<P>& segment) {
    for (const int i : plan_.variables) point_[i] = segment.value(i, offset * segment.scale);
    value_.run(batch_.time + offset, point_.data());
    return value_[0];
  }

  Batch<P>& batch_;
  const TriggerPlan& plan_;
  Evaluator<Bounds> bounds_;
  Evaluator<Real> value_;
  std::vector<Bounds> ranges_;
  std::vector<Real> point_;
};

}  // namespace cqtraj::detail
