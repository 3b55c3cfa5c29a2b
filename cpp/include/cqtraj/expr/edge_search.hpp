// Brackets the edges of a function from its bounds: a bisection, sped up by the interval Newton method.
#pragma once

#include "cqtraj/expr/enclosure.hpp"

namespace cqtraj::detail {

/// No search looks closer than this, which matters only next to t = 0.
inline constexpr double kFinestTime = 1e-100;

/// The two lengths to try after a length h held something.
template <class T>
struct Bracket {
  /// Whether the bounds place it well enough to aim at, as they do an edge. Each try then narrows it quadratically.
  decltype(T() < T()) is_aimed;
  T before;  ///< ends just short of it
  T across;  ///< follows that, and spans it

  /// `finest` is the shortest length worth trying.
  Bracket(const Unresolved<T>& found, const T& h, const T& finest)
      : is_aimed((found.to <= 1.0) & (found.from >= 0.25 * found.to)) {
    const T safe = (h * found.from) - (0.5 * finest);
    before =
        max(select(is_aimed, min(safe, 0.999 * h), min(max(0.9 * safe, 0.25 * h * min(found.to, T(1.0))), 0.9 * h)),
            finest);
    across = select(is_aimed, max((1.01 * ((h * found.to) - before)) + (0.5 * finest), finest), 2.0 * before);
  }
};

/// Walks along a function that is constant between its edges, from the time `origin` + `from` to `origin` + `end`.
/// `over(from, to)` gives its Enclosure. `pass(lanes, is_even, from, to)` is told of each stretch that is even, or too
/// short to divide, and returns the lanes that need go no further. Returns the lanes in which it never ends.
template <class T, class Over, class Pass>
Mask walk_edges(Mask lanes, const T& origin, T from, const T& end, int most_rounds, Over over, Pass pass) {
  T width = end - from;
  T following = 0.0;  // the width to try once this one has passed
  T since = from;     // the last edge
  for (int round = 0; lanes != 0 && round < most_rounds; ++round) {
    const T to = min(from + width, end);
    const T finest = ((2 * kEpsilon) * (abs(origin) + abs(from))) + kFinestTime;
    const Enclosure<T>& bounds = over(from, to);
    const Mask is_even = bounds.range.width() == 0.0;
    const Mask passed = lanes & (is_even | static_cast<Mask>(width <= finest));
    const Bracket<T> bracket(bounds.unresolved, to - from, finest);
    if (passed != 0) lanes &= ~(pass(passed, is_even, from, to) | (passed & static_cast<Mask>(to >= end)));
    // Beyond an edge, expect the next at about the distance of the last.
    const T onward = select(following > 0.0, following, select(is_even, 4.0 * width, max(4.0 * width, to - since)));
    since = select(passed & ~is_even, to, since);
    width = select(passed, onward, bracket.before);
    following = select(passed, T(0.0), select(bracket.is_aimed, bracket.across, T(0.0)));
    from = select(passed, to, from);
  }
  return lanes;
}

}  // namespace cqtraj::detail
