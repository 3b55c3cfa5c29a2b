// Rigorous bounds on a quantity and on its slope along one step, found without sampling the quantity.
//
// This is interval slope arithmetic (Krawczyk and Neumaier, 1985): at the fraction x of the step, the quantity lies in
// start + slope x. Terms that cancel do so to first order, so it matters little how a function is written.
#pragma once

#include "cqtraj/expr/interval.hpp"

namespace cqtraj::detail {

/// The part of a quantity's variation that samples along the step could miss. It arises where the argument of an
/// operation leaves that operation's window, the range over which samples show its shape (see operations/entry.hpp).
/// Further operations propagate it as they would an error.
template <class T>
struct Unresolved {
  T size = 0.0;
  T from = 1.0;  ///< the fraction of the step up to which the argument is surely in its window
  T to = 1.0;    ///< the fraction by which it has surely left the window; 1 or more if that is not known

  [[nodiscard]] CQTRAJ_INLINE Unresolved times(const T& factor) const {
    return {min(size * factor, T(kHuge)), from, to};
  }

  template <class Test>
  CQTRAJ_INLINE static Unresolved choose(Test test, const Unresolved& yes, const Unresolved& no) {
    return {select(test, yes.size, no.size), select(test, yes.from, no.from), select(test, yes.to, no.to)};
  }

  /// The sizes add. The location is that of the earlier part, unless that part is 10⁴ times smaller than the other.
  [[gnu::noinline]] friend Unresolved operator+(const Unresolved& a, const Unresolved& b) {
    constexpr double kSlight = 1e-4;
    const auto first = (b.size <= kSlight * a.size) | ((a.from <= b.from) & (a.size > kSlight * b.size));
    return {min(a.size + b.size, T(kHuge)), select(first, a.from, b.from), select(first, a.to, b.to)};
  }
};

template <class T>
struct Enclosure {
  using Range = Interval<T>;

  T start;
  Range slope;
  Range range;
  Unresolved<T> unresolved;

  Enclosure() = default;
  Enclosure(double value) : start(value), slope(0.0), range(value) {}

  /// The range is narrowed to what the slopes allow, since either may be the tighter bound.
  [[gnu::noinline]] Enclosure(const T& first, const Range& slopes, const Range& bounds, const Unresolved<T>& rest)
      : start(first),
        slope(slopes),
        range(max(anchor(first) + min(slopes.low, T(0.0)), bounds.low),
              min(anchor(first) + max(slopes.high, T(0.0)), bounds.high)),
        unresolved{min(rest.size, range.width()), rest.from, rest.to} {}

  /// The start, or NaN if it is so large that slopes, which are capped at kHuge, no longer bound the range.
  CQTRAJ_INLINE static T anchor(const T& first) { return select(abs(first) < 1e300, first, T(kNaN)); }

  static Enclosure along(const T& first, const Range& slopes) { return {first, slopes, Range::everything(), {}}; }
  /// The enclosure of a quantity of which only the range is known.
  static Enclosure within(const Range& bounds) { return {T(kNaN), Range::everything(), bounds, {}}; }

  /// Where in the step the quantity leaves a window about its start. The size is the given one, or 0 if it stays in.
  [[nodiscard, gnu::noinline]] Unresolved<T> leaving(const Range& window, const T& size) const {
    const T above = window.high - start;
    const T below = window.low - start;
    const auto fraction = [&](const T& rising, const T& falling) {
      return min(select(rising > 0.0, above / rising, T(kHuge)), select(falling < 0.0, below / falling, T(kHuge)));
    };
    return {select(range.leaves(window), size, T(0.0)), max(fraction(slope.high, slope.low), T(0.0)),
            select(abs(start) < 1e300, max(fraction(slope.low, slope.high), T(0.0)), T(kHuge))};
  }

  /// Where in the step the quantity reaches zero. The size is the given one in the lanes of `test`, and 0 elsewhere.
  template <class Test>
  [[nodiscard]] Unresolved<T> switching(Test test, const T& size) const {
    Unresolved<T> out = leaving(side_of(start), size);
    out.size = select(test, size, T(0.0));
    return out;
  }

  /// The numbers that have the sign of x, and zero.
  static Range side_of(const T& x) { return {select(x < 0.0, T(-kHuge), T(0.0)), select(x > 0.0, T(kHuge), T(0.0))}; }

  template <class Test>
  [[gnu::noinline]] static Enclosure choose(Test test, const Enclosure& yes, const Enclosure& no) {
    Enclosure out;
    out.start = select(test, yes.start, no.start);
    out.slope = Range::choose(test, yes.slope, no.slope);
    out.range = Range::choose(test, yes.range, no.range);
    out.unresolved = Unresolved<T>::choose(test, yes.unresolved, no.unresolved);
    return out;
  }

  [[gnu::noinline]] friend Enclosure operator+(const Enclosure& a, const Enclosure& b) {
    return {a.start + b.start, a.slope + b.slope, a.range + b.range, a.unresolved + b.unresolved};
  }
  [[gnu::noinline]] friend Enclosure operator-(const Enclosure& a, const Enclosure& b) {
    return {a.start - b.start, a.slope - b.slope, a.range - b.range, a.unresolved + b.unresolved};
  }
  [[gnu::noinline]] friend Enclosure operator*(const Enclosure& a, const Enclosure& b) {
    const Range first(a.start, a.start);
    const Range slopes = &a == &b ? a.slope * (a.range + first) : (a.slope * b.range) + (first * b.slope);
    return {a.start * b.start, slopes, a.range * b.range,
            a.unresolved.times(b.range.magnitude()) + b.unresolved.times(a.range.magnitude())};
  }
};

}  // namespace cqtraj::detail
