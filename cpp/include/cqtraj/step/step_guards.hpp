// Cuts the steps that pass over a guard. Error control cannot do that: it misses a feature that lies between
// its stages, and underrates a discontinuity a hundredfold.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/step/field.hpp"

namespace cqtraj::detail {

template <int P>
class StepGuards {
 public:
  using Real = Lanes<P>;

  /// `shortest` is the shortest step that time resolves.
  StepGuards(const std::vector<Guard>& guards, double span, double shortest)
      : guards_(guards),
        at_start_(guards.size(), Real(0)),
        near_enough_(std::max(1e-11 * span, 4 * shortest)),
        finest_(8 * shortest) {}

  void restart(Mask lanes) {
    limit_.set(lanes, kInfinity);
    hop_.set(lanes, finest_);
  }

  /// Bounds the next attempt alone.
  [[nodiscard]] const Real& limit() const { return limit_; }

  void note_start(const Field<P>& field) {
    for (int i = 0; i < std::ssize(guards_); ++i) at_start_[i] = field.guard(i);
  }

  /// The lanes whose step, which the field has just evaluated at its end, has to be taken again.
  Mask cut(const Field<P>& field, Mask lanes, const Real& h) {
    if (guards_.empty()) return 0;
    const Mask was_cut = limit_ < kInfinity;
    const Mask is_hop = h <= 1.5 * hop_;
    Real limit = kInfinity;
    Mask hopped = 0;
    for (int i = 0; i < std::ssize(guards_); ++i) {
      const Real& before = at_start_[i];
      const Real& after = field.guard(i);
      if (guards_[i].kind == Guard::kTravel) {
        const Real share = guards_[i].reach / abs(after - before);
        limit.set((share < 1) & (h > near_enough_), min(limit, h * max(0.1, 0.8 * share)));
        continue;
      }
      const Mask crossed =
          lanes & is_finite(after - before) & (((before < 0) ^ (after < 0)) | ((before > 0) ^ (after > 0)));
      if (crossed == 0) continue;
      const Real crossing = h * before / (before - after);
      if (guards_[i].kind == Guard::kCentre) {
        limit.set(crossed & (min(crossing, h - crossing) > near_enough_), min(limit, crossing));
        continue;
      }
      // Aim short of an edge, and shorter after overshooting it once.
      const Real margin = min(0.5 * crossing, max(0.5 * hop_, select(was_cut, h - crossing, 1e-6 * crossing)));
      limit.set(crossed & ~is_hop, min(limit, select(crossing < hop_, hop_, crossing - margin)));
      hopped |= crossed & is_hop;
    }
    // A hop that is too short to change z has to grow.
    hop_.set(lanes & was_cut & is_hop, select(hopped, finest_, 2 * hop_));
    limit_.set(lanes, limit);
    return limit < kInfinity;
  }

 private:
  const std::vector<Guard>& guards_;
  std::vector<Real> at_start_;
  double near_enough_;
  double finest_;
  Real limit_ = kInfinity;
  Real hop_ = 0;  ///< the length of a step that may cross an edge
};

}  // namespace cqtraj::detail
