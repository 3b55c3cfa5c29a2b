// Brackets the edges of a function from its bounds: a bisection, sped up by the interval Newton method.
#pragma once

#include "cqtraj/expr/enclosure.hpp"

namespace cqtraj::detail {

/// The finest resolution of a search. It matters only next to t = 0, where the spacing of doubles sets no limit.
inline constexpr double kFinestTime = 1e-100;

/// The next two lengths to try, once the bounds over a length h have shown an edge or another unresolved feature.
template <class T>
struct Bracket {
  /// Whether the bounds locate the feature well enough to aim at it. Each try then narrows the bracket quadratically.
  decltype(T() < T()) is_aimed;
  T before;  ///< a length that ends just short of the feature
  T across;  ///< the length to take after `before`, which spans the feature

  /// `finest` is the shortest length worth trying.
  Bracket(const Unresolved<T>& found, const T& h, const T& finest)
      : is_aimed((found.to <= 1.0) & (found.from >= 0.25 * found.to)) {
    // An aimed length ends just short of the bracket, and the next overshoots it by 1%. Without an aim, the length
    // shrinks by a factor of up to four, and by at least a tenth so that the search makes progress.
    const T safe = (h * found.from) - (0.5 * finest);
    before =
        max(select(is_aimed, min(safe, 0.999 * h), min(max(0.9 * safe, 0.25 * h * min(found.to, T(1.0))), 0.9 * h)),
            finest);
    across = select(is_aimed, max((1.01 * ((h * found.to) - before)) + (0.5 * finest), finest), 2.0 * before);
  }
};

/// Walks along a piecewise constant function, from the time `origin` + `from` to `origin` + `end`. `over(from, to)`
/// returns the function's Enclosure over a stretch. `pass(lanes, is_constant, from, to)` is called for each stretch
/// that is constant or too short to divide, and returns the lanes that need go no further. The result is the lanes that
/// have not finished after `most_rounds`.
template <class T, class Over, class Pass>
Mask walk_edges(Mask lanes, const T& origin, T from, const T& end, int most_rounds, Over over, Pass pass) {
  T width = end - from;
  T following = 0.0;  // the width to try once this one has passed
  T since = from;     // the time of the last edge
  for (int round = 0; lanes != 0 && round < most_rounds; ++round) {
    const T to = min(from + width, end);
    const T finest = ((2 * kEpsilon) * (abs(origin) + abs(from))) + kFinestTime;
    const Enclosure<T>& bounds = over(from, to);
    const Mask is_constant = bounds.range.width() == 0.0;
    const Mask passed = lanes & (is_constant | static_cast<Mask>(width <= finest));
    const Bracket<T> bracket(bounds.unresolved, to - from, finest);
    if (passed != 0) lanes &= ~(pass(passed, is_constant, from, to) | (passed & static_cast<Mask>(to >= end)));
    // Widths grow fourfold while nothing is found. After an edge, the next is expected at about the same distance.
    const T onward = select(following > 0.0, following, select(is_constant, 4.0 * width, max(4.0 * width, to - since)));
    since = select(passed & ~is_constant, to, since);
    width = select(passed, onward, bracket.before);
    following = select(passed, T(0.0), select(bracket.is_aimed, bracket.across, T(0.0)));
    from = select(passed, to, from);
  }
  return lanes;
}

}  // namespace cqtraj::detail
