// Interval arithmetic (Moore, 1966), on doubles or on lanes.
#pragma once

#include <cmath>
#include <limits>
#include <numbers>

#include "cqtraj/lanes/math.hpp"

namespace cqtraj::detail {

// Overloads for plain numbers of the functions that lanes have, so that one template serves both.
using std::abs, std::asinh, std::atan, std::cos, std::cosh, std::erf, std::erfc, std::exp, std::expm1, std::floor,
    std::log, std::log1p, std::pow, std::sin, std::sinh, std::sqrt, std::tan, std::tanh;
inline double select(bool test, double yes, double no) { return test ? yes : no; }
inline double min(double a, double b) { return a < b ? a : b; }
inline double max(double a, double b) { return a > b ? a : b; }

/// Stands for an unbounded end. Unlike infinity, it gives no NaN when it is multiplied by zero.
inline constexpr double kHuge = std::numeric_limits<double>::max();

/// Holds every value that a quantity takes where it is defined, up to rounding.
template <class T>
struct Interval {
  T low;
  T high;

  Interval() = default;
  CQTRAJ_INLINE Interval(double point) : low(point), high(point) {}
  /// An end that is NaN becomes unbounded.
  CQTRAJ_INLINE Interval(const T& from, const T& to)
      : low(min(max(from, T(-kHuge)), T(kHuge))), high(max(min(to, T(kHuge)), T(-kHuge))) {}

  static Interval everything() { return {T(-kHuge), T(kHuge)}; }
  CQTRAJ_INLINE static Interval between(const T& a, const T& b) { return {min(a, b), max(b, a)}; }
  CQTRAJ_INLINE static Interval around(const T& centre, const T& radius) { return {centre - radius, centre + radius}; }

  [[nodiscard]] CQTRAJ_INLINE T width() const { return min(high - low, T(kHuge)); }
  [[nodiscard]] CQTRAJ_INLINE T magnitude() const { return max(-low, high); }
  [[nodiscard]] CQTRAJ_INLINE Interval absolute() const { return {max(max(low, -high), T(0.0)), magnitude()}; }
  [[nodiscard]] CQTRAJ_INLINE auto has_zero() const { return (low <= 0.0) & (high >= 0.0); }
  [[nodiscard]] CQTRAJ_INLINE auto leaves(const Interval& other) const {
    return (low < other.low) | (high > other.high);
  }

  /// Whether the interval contains first + k period for some integer k.
  [[nodiscard]] auto has_one_of(double first, double period) const {
    const T turns = (((0.5 * low) + (0.5 * high)) - first) * (1 / period);
    const T nearest = (turns + pack::kRounder) - pack::kRounder;
    return abs(turns - nearest) * period <= 0.5 * width();
  }

  template <class Test>
  CQTRAJ_INLINE static Interval choose(Test test, const Interval& yes, const Interval& no) {
    Interval out;
    out.low = select(test, yes.low, no.low);
    out.high = select(test, yes.high, no.high);
    return out;
  }

  CQTRAJ_INLINE friend Interval hull(const Interval& a, const Interval& b) {
    return {min(a.low, b.low), max(a.high, b.high)};
  }
  CQTRAJ_INLINE friend Interval operator-(const Interval& a) { return {-a.high, -a.low}; }
  CQTRAJ_INLINE friend Interval operator+(const Interval& a, const Interval& b) {
    return {a.low + b.low, a.high + b.high};
  }
  CQTRAJ_INLINE friend Interval operator-(const Interval& a, const Interval& b) {
    return {a.low - b.high, a.high - b.low};
  }
  [[gnu::noinline]] friend Interval operator*(const Interval& a, const Interval& b) {
    // An interval times itself is a square, which cannot be negative.
    const Interval left = &a == &b ? a.absolute() : a;
    const Interval right = &a == &b ? left : b;
    const T ends[] = {left.low * right.low, left.low * right.high, left.high * right.low, left.high * right.high};
    return {min(min(ends[0], ends[1]), min(ends[2], ends[3])), max(max(ends[0], ends[1]), max(ends[2], ends[3]))};
  }
  [[gnu::noinline]] friend Interval inverse(const Interval& a) {
    return {select((a.low >= 0.0) | (a.high < 0.0), 1.0 / a.high, T(-kHuge)),
            select((a.low > 0.0) | (a.high <= 0.0), 1.0 / a.low, T(kHuge))};
  }
  friend Interval operator/(const Interval& a, const Interval& b) { return a * inverse(b); }
};

}  // namespace cqtraj::detail
