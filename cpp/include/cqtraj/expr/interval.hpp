// Bounds on an expression over a range of its inputs.
#pragma once

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <numbers>

#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

/// Holds every value that a quantity takes where it is defined, up to rounding.
struct Interval {
  double low;
  double high;

  Interval(double point = 0) : low(point), high(point) {}
  Interval(double from, double to) : low(from), high(to) {
    if (std::isnan(low)) low = -kInfinity;
    if (std::isnan(high)) high = kInfinity;
  }

  static Interval everything() { return {-kInfinity, kInfinity}; }

  /// The smallest interval around the values that are not NaN.
  static Interval hull(std::initializer_list<double> values) {
    double from = kNaN;
    double to = kNaN;
    for (const double value : values) {
      from = std::fmin(from, value);
      to = std::fmax(to, value);
    }
    return {from, to};
  }

  [[nodiscard]] bool contains(double value) const { return low <= value && value <= high; }
  [[nodiscard]] bool contains_one_of(double first, double period) const {
    return std::ceil((low - first) / period) <= std::floor((high - first) / period);
  }
  [[nodiscard]] Interval absolute() const {
    return {contains(0) ? 0 : std::min(std::abs(low), std::abs(high)), std::max(std::abs(low), std::abs(high))};
  }
};

inline Interval truth(bool always, bool ever) { return {always ? 1.0 : 0.0, ever ? 1.0 : 0.0}; }

inline Interval product(const Interval& a, const Interval& b) {
  // The same register on both sides is a square.
  if (&a == &b) return {a.absolute().low * a.absolute().low, a.absolute().high * a.absolute().high};
  const auto times = [](double x, double y) { return x == 0 || y == 0 ? 0 : x * y; };
  return Interval::hull({times(a.low, b.low), times(a.low, b.high), times(a.high, b.low), times(a.high, b.high)});
}

inline Interval reciprocal(const Interval& a) {
  if (a.low == 0 && a.high > 0) return {1 / a.high, kInfinity};
  return a.contains(0) ? Interval::everything() : Interval(1 / a.high, 1 / a.low);
}

/// Sine or cosine, given its values at the ends and the place of one maximum.
inline Interval wave(const Interval& x, const Interval& ends, double peak) {
  constexpr double kPi = std::numbers::pi;
  return {x.contains_one_of(peak + kPi, 2 * kPi) ? -1 : ends.low, x.contains_one_of(peak, 2 * kPi) ? 1 : ends.high};
}

inline Interval power(const Interval& a, const Interval& b) {
  const bool whole = b.low == b.high && std::fmod(b.low, 1) == 0;
  if (a.low < 0 && !whole && b.low != b.high) return Interval::everything();
  const double from = whole ? a.low : std::max(a.low, 0.0);
  if (from < 0 && a.high >= 0 && b.low < 0) return Interval::everything();
  const double nearest_zero = std::clamp(0.0, from, std::max(from, a.high));
  return Interval::hull({std::pow(from, b.low), std::pow(from, b.high), std::pow(a.high, b.low),
                         std::pow(a.high, b.high), std::pow(nearest_zero, b.low)});
}

inline Interval bound(Op op, const Interval& a, const Interval& b, const Interval& c, const Table* table) {
  constexpr double kPi = std::numbers::pi;
  const auto at_ends = [&](const Interval& x) {
    double low = 0;
    double high = 0;
    compute(op, low, x.low, b.low, 0.0, table);
    compute(op, high, x.high, b.high, 0.0, table);
    return Interval::hull({low, high});
  };
  switch (op) {
    case Op::kAdd: return {a.low + b.low, a.high + b.high};
    case Op::kSub: return {a.low - b.high, a.high - b.low};
    case Op::kMul: return product(a, b);
    case Op::kMulAdd: return bound(Op::kAdd, product(a, b), c, c, table);
    case Op::kDiv: return product(a, reciprocal(b));
    case Op::kPow: return power(a, b);
    case Op::kSqrt:
    case Op::kLog: return at_ends({std::max(a.low, 0.0), std::max(a.high, 0.0)});
    case Op::kAbs:
    case Op::kCosh: return at_ends(a.absolute());
    case Op::kSin: return wave(a, at_ends(a), kPi / 2);
    case Op::kCos: return wave(a, at_ends(a), 0);
    case Op::kTan: return a.contains_one_of(kPi / 2, kPi) ? Interval::everything() : at_ends(a);
    case Op::kLess: return truth(a.high < b.low, a.low < b.high);
    case Op::kLessEqual: return truth(a.high <= b.low, a.low <= b.high);
    case Op::kEqual: return truth(a.low == b.high && a.high == b.low, a.low <= b.high && b.low <= a.high);
    case Op::kWhere:
      if (!a.contains(0)) return b;
      return a.low == a.high ? c : Interval::hull({b.low, b.high, c.low, c.high});
    case Op::kTable: {
      const auto [low, high] = table->range(a.low, a.high);
      return low <= high ? Interval(low, high) : Interval::everything();
    }
    default: return at_ends(a);  // the rest never decrease
  }
}

inline void compute(Op op, Interval& out, const Interval& a, const Interval& b, const Interval& c, const Table* table) {
  out = bound(op, a, b, c, table);
}

/// Bounds that hold at every time and every classical point.
inline Interval global_bounds(const Expr& e, int variables) {
  const Tape tape({e}, variables);
  Evaluator<Interval> evaluator(tape);
  const std::vector<Interval> anywhere(variables, Interval::everything());
  evaluator.run(Interval::everything(), anywhere.data());
  return evaluator[0];
}

}  // namespace cqtraj::detail
