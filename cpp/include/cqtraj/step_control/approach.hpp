// Leads steps up to a feature that a longer one did not resolve, and across it.
//
// The bounds of the rejected step bracket the feature, as in the interval Newton method. Where the bracket is narrow,
// as at an edge, the next step ends just before it and the one after spans it, which narrows it quadratically.
// Elsewhere steps are halved or quartered. An edge is at last crossed in a step that is negligible, or as short as time
// resolves.
#pragma once

#include "cqtraj/expr/edge_search.hpp"

namespace cqtraj::detail {

template <Packs P>
class Approach {
 public:
  using Real = Lanes<P>;

  /// The owner keeps the horizon up to date.
  explicit Approach(const Real& horizon) : horizon_(horizon) {}

  /// `resolution` is the shortest step that is worth taking at first.
  void restart(Mask lanes, double resolution) {
    resolution_ = resolution;
    limit_.set(lanes, kInfinity);
    following_.set(lanes, 0);
    crossing_.set(lanes, resolution_);
    travelled_.set(lanes, 0);
    last_gap_.set(lanes, 0);
    least_.set(lanes, 0);
    is_idle_ |= lanes;
    was_rejected_ &= ~lanes;
  }

  /// Bounds the next attempt.
  [[nodiscard]] const Real& limit() const { return limit_; }

  /// The lanes whose step is so short that it has to cross whatever lies in it.
  [[nodiscard]] Mask must_cross(const Real& h) const { return h <= 2 * crossing_; }

  /// After a step that missed too much. Returns the lanes in which the bounds say where to end the next attempt, which
  /// error control then need not guess.
  Mask cut(Mask lanes, const Real& h, const Unresolved<Real>& missed) {
    const Bracket<Real> bracket(missed, h, crossing_);
    // What is missed shrinks at least as fast as the step, so this one would be negligible.
    const Real next = max(bracket.before, 0.5 * h / missed.size);
    limit_.set(lanes, next);
    following_.set(
        lanes, select(bracket.is_aimed, max(fma(1.01, bracket.before - next, bracket.across), crossing_), 2 * next));
    is_idle_ &= ~lanes;
    return lanes & bracket.is_aimed;
  }

  /// After a step that was accepted, and that in the lanes of `crossed` held a feature.
  void advance(Mask lanes, const Real& h, Mask crossed, Mask forced, const Real& finest) {
    is_idle_ &= ~crossed;
    lanes &= ~is_idle_;
    if (lanes == 0) return;
    travelled_.set(lanes, travelled_ + h);
    // Growing by degrees spares a long attempt, and its rejection, at every other step.
    Real next = select(following_ > 0, following_, 4 * limit_);
    // Beyond an edge, expect the next at about the distance of the last two.
    next.set(crossed, max(next, 2 * max(travelled_, last_gap_)));
    last_gap_.set(crossed & (travelled_ > longest_crossing()), travelled_);
    travelled_.set(crossed, 0);
    limit_.set(lanes, next);
    following_.set(lanes, 0);
    // Rounding may swallow the move of z in so short a step, and the edge then stays where it is.
    crossing_.set(lanes, select(forced, min(2 * crossing_, max(longest_crossing(), resolution_)), finest));
  }

  /// Right beside an edge, every step that moves z at all may be rejected, and every other rounded away. While that
  /// goes on, steps of at least this length have to pass, and it doubles.
  [[nodiscard]] const Real& least() const { return least_; }

  /// After every attempt. `is_swallowed()` gives the lanes in which rounding has undone the move of a variable.
  template <class Test>
  CQTRAJ_INLINE void watch_rounding(Mask lanes, Mask accepted, const Real& h, Test is_swallowed) {
    if (const Mask suspect = accepted & (was_rejected_ | (least_ > 0))) {
      const Mask stuck = suspect & is_swallowed();
      least_.set(suspect & ~stuck, 0);
      least_.set(stuck & was_rejected_, min(2 * max(least_, h), longest_crossing()));
    }
    was_rejected_ = (was_rejected_ | lanes) & ~accepted;
  }

  /// At a pole, a step that has to cross is only as short as can be.
  void refuse(Mask lanes, const Real& h) {
    crossing_.set(lanes, 0.125 * h);
    limit_.set(lanes, 0.2 * h);
    least_.set(lanes, 0);
    is_idle_ &= ~lanes;
  }

 private:
  [[nodiscard]] Real longest_crossing() const { return 1e-8 * horizon_; }

  const Real& horizon_;
  double resolution_ = 0;
  Mask is_idle_ = 0;  ///< lanes that have met no feature yet
  Mask was_rejected_ = 0;
  Real limit_ = kInfinity;
  Real least_ = 0;
  Real following_ = 0;  ///< the limit once the next attempt is accepted, or 0
  Real crossing_ = 0;   ///< the length of a step that has to cross
  Real travelled_ = 0;  ///< since the last edge
  Real last_gap_ = 0;   ///< between the two edges before that
};

}  // namespace cqtraj::detail
