// Cuts the steps that pass over a guard. Error control cannot do that: it misses a feature that lies between
// its stages, and underrates a discontinuity a hundredfold.
//
// A step that crosses is aimed again by linear interpolation. If it then lands short, the next one probes just past
// the place, but at most halfway to where the crossing step ended. So the bracket shrinks however curved the value is.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

template <int P>
class StepGuards {
 public:
  using Real = Lanes<P>;

  /// `shortest` is the shortest step that time resolves.
  StepGuards(const FieldPlan& plan, double span, double shortest)
      : guards_(plan.guards),
        at_start_(plan.guard_tape),
        at_end_(plan.guard_tape),
        near_enough_(std::max(1e-11 * span, 4 * shortest)),
        finest_(8 * shortest) {}

  void restart(Mask lanes) {
    limit_.set(lanes, kInfinity);
    was_cut_ &= ~lanes;
    hop_.set(lanes, finest_);
    margin_.set(lanes, 0);
    bracket_.set(lanes, kInfinity);
  }

  /// Bounds the next attempt alone.
  [[nodiscard]] const Real& limit() const { return limit_; }

  /// The lanes whose last attempt crossed an edge in as short a step as time resolves.
  [[nodiscard]] Mask hopped() const { return hopped_; }

  void set_extra(int index, const Real& value) { at_start_.extra(index) = at_end_.extra(index) = value; }

  /// The lanes whose step of length h, from one point to another, has to be taken again.
  Mask cut(Mask lanes, const Real& h, const Real& start_time, const Real* start, const Real& end_time,
           const Real* end) {
    if (guards_.empty()) return 0;
    at_start_.run(start_time, start);
    at_end_.run(end_time, end);
    const Mask is_hop = h <= 1.5 * hop_;
    Real limit = kInfinity;
    Real ahead = kInfinity;
    Real widest_margin = 0;
    Mask any_crossed = 0;
    hopped_ = 0;
    for (int i = 0; i < std::ssize(guards_); ++i) {
      const Real& before = at_start_[i];
      const Real& after = at_end_[i];
      if (guards_[i].kind == Guard::kTravel) {
        const Real share = guards_[i].reach / abs(after - before);
        limit.set((share < 1) & (h > near_enough_), min(limit, h * max(0.1, 0.8 * share)));
        continue;
      }
      const Mask crossed =
          lanes & is_finite(after - before) & (((before < 0) ^ (after < 0)) | ((before > 0) ^ (after > 0)));
      if ((crossed | was_cut_) == 0) continue;
      const Real crossing = h * (before / (before - after));
      ahead.set(crossing > h, min(ahead, crossing - h));
      const Real margin = select(was_cut_, max(h - crossing, 30 * margin_), 1e-6 * crossing);
      widest_margin.set(crossed, max(widest_margin, margin));
      any_crossed |= crossed;
      if (guards_[i].kind == Guard::kCentre) {
        limit.set(crossed & (min(crossing, h - crossing) > near_enough_),
                  min(limit, crossing - min(0.5 * crossing, select(was_cut_, margin, 0))));
      } else {
        hopped_ |= crossed & (h <= 1.5 * finest_);
        const Real aim = crossing - min(0.5 * crossing, max(0.5 * hop_, margin));
        limit.set(crossed & ~is_hop, min(limit, select(crossing < hop_, hop_, aim)));
      }
    }
    const Mask is_cut = lanes & (limit < kInfinity);
    // A hop that is too short to bring the edge any nearer has to grow.
    hop_.set(lanes & was_cut_ & is_hop & ~(ahead < bracket_), 2 * hop_);
    hop_.set(any_crossed & ~is_cut, finest_);
    margin_.set(lanes, widest_margin);
    const Real rest = select(is_cut, bracket_, bracket_ - h);
    const Mask is_open = ~any_crossed & (rest > 4 * hop_);
    bracket_.set(lanes, select(any_crossed & is_cut, h, select(is_open, rest, kInfinity)));
    const Real probe =
        select(was_cut_ & (bracket_ < kInfinity), max(2 * hop_, min(3 * ahead, 0.5 * bracket_)), bracket_);
    limit_.set(lanes, select(is_cut, limit, probe));
    was_cut_ = (was_cut_ & ~lanes) | is_cut;
    return is_cut;
  }

 private:
  const std::vector<Guard>& guards_;
  Evaluator<Real> at_start_;
  Evaluator<Real> at_end_;
  double near_enough_;
  double finest_;
  Mask was_cut_ = 0;
  Mask hopped_ = 0;
  Real limit_ = kInfinity;
  Real margin_ = 0;           ///< by which the last attempt aimed short
  Real bracket_ = kInfinity;  ///< the time from here to the end of the last step that crossed
  Real hop_ = 0;              ///< the length of a step that may cross an edge
};

}  // namespace cqtraj::detail
