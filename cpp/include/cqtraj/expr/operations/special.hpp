// The entries of the error functions and the rarer logarithms, and the functions that are written in terms of others.
#pragma once

#include <numbers>

#include "cqtraj/expr/operations/arithmetic.hpp"

namespace cqtraj {

namespace detail {

template <>
struct Operation<Op::kErf> : Increasing<Op::kErf, Parity::kOdd> {
  static constexpr std::string_view kName = "erf";
  template <class T>
  static T value(const T& x) {
    return erf(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return (2 * std::numbers::inv_sqrtpi) * exp(-(x * x));
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, 1.0 / max(abs(x), T(1.0)));
  }
};

template <>
struct Operation<Op::kErfc> : Function<Op::kErfc> {
  static constexpr std::string_view kName = "erfc";
  template <class T>
  static T value(const T& x) {
    return erfc(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return (-2 * std::numbers::inv_sqrtpi) * exp(-(x * x));
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return {erfc(x.high), erfc(x.low)};
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Operation<Op::kErf>::window(x);
  }
};

template <>
struct Operation<Op::kLog1p> : Function<Op::kLog1p> {
  static constexpr std::string_view kName = "log1p";
  template <class T>
  static T value(const T& x) {
    return log1p(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return 1 / (1 + x);
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return rising(Interval<T>(max(x.low, T(-1.0)), max(x.high, T(-1.0))));
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return away_from_zero(T(1.0 + x)) - 1.0;
  }
};

template <>
struct Operation<Op::kAsinh> : Increasing<Op::kAsinh, Parity::kOdd> {
  static constexpr std::string_view kName = "asinh";
  template <class T>
  static T value(const T& x) {
    return asinh(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return 1 / sqrt(1 + (x * x));
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Operation<Op::kAtan>::window(x);
  }
};

}  // namespace detail

CQTRAJ_FUNCTION(erf, kErf)
CQTRAJ_FUNCTION(erfc, kErfc)
CQTRAJ_FUNCTION(log1p, kLog1p)
CQTRAJ_FUNCTION(asinh, kAsinh)

inline Expr log10(const Expr& x) { return log(x) / std::numbers::ln10; }
inline Expr hypot(const Expr& x, const Expr& y) { return sqrt((x * x) + (y * y)); }
inline Expr asin(const Expr& x) { return 2 * atan(x / (1 + sqrt((1 - x) * (1 + x)))); }
inline Expr acos(const Expr& x) { return x.is(-1) ? detail::kPi : 2 * atan(sqrt(1 - x) / sqrt(1 + x)); }
inline Expr acosh(const Expr& x) { return 2 * asinh(sqrt(0.5 * (x - 1))); }
inline Expr atanh(const Expr& x) { return 0.5 * (log1p(x) - log1p(-x)); }
/// sin(πx) / (πx), as in NumPy.
inline Expr sinc(const Expr& x) { return x.is(0) ? 1 : sin(detail::kPi * x) / (detail::kPi * x); }

/// The angle of the point (x, y), from -π to π. It is 0 at the origin.
inline Expr atan2(const Expr& y, const Expr& x) {
  const Expr half_turn = where(y < 0, -detail::kPi, detail::kPi);
  const Expr steep = (0.5 * half_turn) - atan(x / y);
  const Expr shallow = where(equal(x, 0), 0, atan(y / x)) + where(x < 0, half_turn, 0);
  return where(abs(x) < abs(y), steep, shallow);
}

inline Expr ceil(const Expr& x) { return -floor(-x); }
/// The remainder has the sign of the divisor, as in Python.
inline Expr mod(const Expr& x, const Expr& divisor) { return x - (divisor * floor(x / divisor)); }
inline Expr heaviside(const Expr& x, const Expr& at_zero = 0.5) {
  return at_zero.is(1) ? x >= 0 : (x > 0) + (at_zero * equal(x, 0));
}

}  // namespace cqtraj
