// Cuts the steps that pass over a guard. Error control cannot do that: it misses a feature that lies between
// its stages, and underrates a discontinuity a hundredfold.
//
// A step that crosses is aimed again by linear interpolation. If it then lands short, the next one probes just past
// the place, but at most halfway to where the crossing step ended. So the bracket shrinks however curved the value is.
// An edge is at last crossed in a hop: a step as short as time, or else z, resolves.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

template <int P>
class StepGuards {
 public:
  using Real = Lanes<P>;

  /// One end of a step.
  struct Point {
    const Real& time;
    const Real* z;
  };

  struct Verdict {
    Mask cut = 0;     ///< the step has to be taken again
    Mask hopped = 0;  ///< it is a hop across an edge
  };

  /// `shortest` is the shortest step that time resolves.
  StepGuards(const FieldPlan& plan, double span, double shortest)
      : guards_(plan.guards),
        at_start_(plan.guard_tape),
        at_end_(plan.guard_tape),
        near_enough_(std::max(1e-11 * span, 4 * shortest)),
        finest_(8 * shortest) {}

  void restart(Mask lanes) {
    was_cut_ &= ~lanes;
    limit_.set(lanes, kInfinity);
    hop_.set(lanes, finest_);
    margin_.set(lanes, 0);
    cut_value_.set(lanes, kNaN);
    bracket_.set(lanes, kInfinity);
  }

  /// Bounds the next attempt alone.
  [[nodiscard]] const Real& limit() const { return limit_; }

  void set_extra(int index, const Real& value) { at_start_.extra(index) = at_end_.extra(index) = value; }

  /// Judges steps of length h. `velocity` is that of z at their end.
  Verdict judge(Mask lanes, const Real& h, Point start, Point end, const Real* velocity) {
    if (guards_.empty()) return {};
    at_start_.run(start.time, start.z);
    at_end_.run(end.time, end.z);
    Findings found{.is_hop = h <= 1.5 * hop_};
    for (int i = 0; i < std::ssize(guards_); ++i) {
      const Guard& guard = guards_[i];
      const Real& before = at_start_[i];
      const Real& after = at_end_[i];
      if (guard.kind == Guard::kTravel) {
        const Real share = guard.reach / abs(after - before);
        found.shorten((share < 1) & (h > near_enough_), h * max(0.1, 0.8 * share));
        continue;
      }
      if (const Mask no_nearer = lanes & was_cut_ & (after == cut_value_) & (before == cut_value_)) {
        for (const int k : guard.variables)
          found.stuck |= no_nearer & (end.z[k] == start.z[k]) & (abs(velocity[k]) > 0);
      }
      watch_sign(guard.kind, lanes, h, before, after, found);
    }
    const Mask cut = lanes & (found.limit < kInfinity);
    plan_next(lanes, cut, h, found);
    return {cut, found.hopped};
  }

 private:
  /// What all the guards say of one attempt.
  struct Findings {
    Mask is_hop;
    Mask crossed = 0;
    Mask hopped = 0;
    Mask stuck = 0;          ///< rounding swallowed the move towards the place that the step was aimed at
    Real limit = kInfinity;  ///< for the step that replaces it
    Real ahead = kInfinity;  ///< the time from its end to the next crossing, by extrapolation
    Real margin = 0;
    Real value = 0;  ///< at the start, of a guard that was crossed

    void shorten(Mask lanes, const Real& length) { limit.set(lanes, min(limit, length)); }
  };

  void watch_sign(Guard::Kind kind, Mask lanes, const Real& h, const Real& before, const Real& after,
                  Findings& found) const {
    const Mask crossed =
        lanes & is_finite(after - before) & (((before < 0) ^ (after < 0)) | ((before > 0) ^ (after > 0)));
    if ((crossed | was_cut_) == 0) return;
    const Real crossing = h * (before / (before - after));
    const Real margin = select(was_cut_, max(h - crossing, 30 * margin_), 1e-6 * crossing);
    found.ahead.set(crossing > h, min(found.ahead, crossing - h));
    found.margin.set(crossed, max(found.margin, margin));
    found.value.set(crossed, before);
    found.crossed |= crossed;
    if (kind == Guard::kCentre) {
      found.shorten(crossed & ~found.is_hop & (min(crossing, h - crossing) > near_enough_),
                    crossing - min(0.5 * crossing, select(was_cut_, margin, 0)));
      return;
    }
    found.hopped |= crossed & found.is_hop;
    found.shorten(crossed & ~found.is_hop,
                  select(crossing < hop_, hop_, crossing - min(0.5 * crossing, max(0.5 * hop_, margin))));
  }

  void plan_next(Mask lanes, Mask cut, const Real& h, const Findings& found) {
    hop_.set(found.stuck, 2 * hop_);
    hop_.set(found.crossed & ~cut, finest_);
    margin_.set(lanes, found.margin);
    cut_value_.set(found.crossed, found.value);
    const Real rest = select(cut, bracket_, bracket_ - h);
    bracket_.set(lanes, select(found.crossed & cut, h, select(~found.crossed & (rest > 4 * hop_), rest, kInfinity)));
    const Real probe = max(2 * hop_, min(3 * found.ahead, 0.5 * bracket_));
    limit_.set(lanes, select(cut, found.limit, select(was_cut_ & (bracket_ < kInfinity), probe, bracket_)));
    was_cut_ = (was_cut_ & ~lanes) | cut;
  }

  const std::vector<Guard>& guards_;
  Evaluator<Real> at_start_;
  Evaluator<Real> at_end_;
  double near_enough_;
  double finest_;
  Mask was_cut_ = 0;
  Real limit_ = kInfinity;
  Real margin_ = 0;           ///< by which the last attempt aimed short
  Real cut_value_ = 0;        ///< of the guard that the last attempt crossed, at its start
  Real bracket_ = kInfinity;  ///< the time from here to the end of the last step that crossed
  Real hop_ = 0;              ///< the length of a step that may cross an edge
};

}  // namespace cqtraj::detail
