// Chooses the steps that lead up to a feature, and across it, after a longer step failed to resolve it.
//
// The bounds of the rejected step bracket the feature, as in the interval Newton method. If the bracket is narrow, as
// at an edge, the next step ends just before the bracket and the following step spans it, so that it narrows
// quadratically. Otherwise the steps are halved or quartered. An edge is finally crossed by a step that is negligible,
// or as short as the rounding of t allows.
#pragma once

#include "cqtraj/expr/edge_search.hpp"

namespace cqtraj::detail {

template <Packs P>
class Approach {
 public:
  using Real = Lanes<P>;

  /// `horizon` is the time scale beside which a step counts as negligible. The caller keeps it up to date.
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

  /// The longest step that the next attempt may take.
  [[nodiscard]] const Real& limit() const { return limit_; }

  /// The lanes whose step is so short that it has to be accepted, whatever feature lies in it.
  [[nodiscard]] Mask must_cross(const Real& h) const { return h <= 2 * crossing_; }

  /// Called after a step that may have missed too much. Returns the lanes in which the bounds say where to end the next
  /// attempt, so that error control need not guess.
  Mask cut(Mask lanes, const Real& h, const Unresolved<Real>& missed) {
    const Bracket<Real> bracket(missed, h, crossing_);
    // The missed error shrinks at least as fast as the step, so in a step of h / (2 size) it is negligible.
    const Real next = max(bracket.before, 0.5 * h / missed.size);
    limit_.set(lanes, next);
    following_.set(
        lanes, select(bracket.is_aimed, max(fma(1.01, bracket.before - next, bracket.across), crossing_), 2 * next));
    is_idle_ &= ~lanes;
    return lanes & bracket.is_aimed;
  }

  /// Called after an accepted step. `crossed` has the lanes in which that step contained a feature.
  void advance(Mask lanes, const Real& h, Mask crossed, Mask forced, const Real& finest) {
    is_idle_ &= ~crossed;
    lanes &= ~is_idle_;
    if (lanes == 0) return;
    travelled_.set(lanes, travelled_ + h);
    // Letting the limit grow gradually avoids a long attempt, and its rejection, at every other step.
    Real next = select(following_ > 0, following_, 4 * limit_);
    // After an edge, expect the next edge at about the spacing of the last ones.
    next.set(crossed, max(next, 2 * max(travelled_, last_gap_)));
    last_gap_.set(crossed & (travelled_ > longest_crossing()), travelled_);
    travelled_.set(crossed, 0);
    limit_.set(lanes, next);
    following_.set(lanes, 0);
    // In so short a step, rounding may undo the move of z, which then never crosses. So a forced step grows.
    crossing_.set(lanes, select(forced, min(2 * crossing_, max(longest_crossing(), resolution_)), finest));
  }

  /// Right beside an edge, each step that moves z may be rejected, and each shorter step lost to rounding. While that
  /// goes on, steps up to this length have to be accepted, and the length doubles.
  [[nodiscard]] const Real& least() const { return least_; }

  /// Called after every attempt. `is_swallowed()` gives the lanes in which rounding has undone the move of a variable.
  template <class Test>
  CQTRAJ_INLINE void watch_rounding(Mask lanes, Mask accepted, const Real& h, Test is_swallowed) {
    if (const Mask suspect = accepted & (was_rejected_ | (least_ > 0))) {
      const Mask stuck = suspect & is_swallowed();
      least_.set(suspect & ~stuck, 0);
      least_.set(stuck & was_rejected_, min(2 * max(least_, h), longest_crossing()));
    }
    was_rejected_ = (was_rejected_ | lanes) & ~accepted;
  }

  /// Rejects a step that would have had to cross a pole, so that the crossing is made as short as possible.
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
  Real travelled_ = 0;  ///< the time since the last edge
  Real last_gap_ = 0;   ///< the time between the last two edges
};

}  // namespace cqtraj::detail
