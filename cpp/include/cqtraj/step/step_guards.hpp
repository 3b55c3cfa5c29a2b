// Cuts the steps that pass over a guard. Error control cannot do that: it misses a feature that lies between
// its stages, and underrates a discontinuity a hundredfold.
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
    hop_.set(lanes, finest_);
    margin_.set(lanes, 0);
    landed_.set(lanes, 0);
  }

  /// Bounds the next attempt alone.
  [[nodiscard]] const Real& limit() const { return limit_; }

  void set_extra(int index, const Real& value) { at_start_.extra(index) = at_end_.extra(index) = value; }

  /// The lanes whose step of length h, from one point to another, has to be taken again.
  Mask cut(Mask lanes, const Real& h, const Real& start_time, const Real* start, const Real& end_time,
           const Real* end) {
    if (guards_.empty()) return 0;
    at_start_.run(start_time, start);
    at_end_.run(end_time, end);
    const Mask was_cut = limit_ < kInfinity;
    const Mask is_hop = h <= 1.5 * hop_;
    Real limit = kInfinity;
    Mask hopped = 0;
    Real widest_margin = 0;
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
      if (crossed == 0) continue;
      const Real crossing = h * (before / (before - after));
      // Interpolation crawls where the value is far from linear. So aim further after landing well short,
      // and ever shorter while overshooting.
      const Real aim = select(crossing > 0.5 * landed_, max(crossing, min(0.5 * h, 8 * landed_)), crossing);
      const Real margin = select(was_cut, max(h - aim, 30 * margin_), 1e-6 * aim);
      widest_margin.set(crossed, max(widest_margin, margin));
      if (guards_[i].kind == Guard::kCentre) {
        limit.set(crossed & (min(crossing, h - crossing) > near_enough_),
                  min(limit, aim - min(0.5 * aim, select(was_cut, margin, 0))));
      } else {
        limit.set(crossed & ~is_hop,
                  min(limit, select(aim < hop_, hop_, aim - min(0.5 * aim, max(0.5 * hop_, margin)))));
        hopped |= crossed & is_hop;
      }
    }
    // A hop that is too short to change z has to grow.
    hop_.set(lanes & was_cut & is_hop, select(hopped, finest_, 2 * hop_));
    margin_.set(lanes, widest_margin);
    landed_.set(lanes, select(was_cut & ~(limit < kInfinity) & ~hopped, h, 0));
    limit_.set(lanes, limit);
    return limit < kInfinity;
  }

 private:
  const std::vector<Guard>& guards_;
  Evaluator<Real> at_start_;
  Evaluator<Real> at_end_;
  double near_enough_;
  double finest_;
  Real limit_ = kInfinity;
  Real margin_ = 0;  ///< by which the last attempt aimed short
  Real landed_ = 0;  ///< the length of the last attempt, if that was cut and got through
  Real hop_ = 0;     ///< the length of a step that may cross an edge
};

}  // namespace cqtraj::detail
