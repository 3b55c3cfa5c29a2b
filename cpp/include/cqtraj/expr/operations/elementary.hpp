// The entries of the elementary functions.
#pragma once

#include <numbers>

#include "cqtraj/expr/operations/entry.hpp"

namespace cqtraj {
namespace detail {

inline constexpr double kPi = std::numbers::pi;
/// How far the argument of an exponential may move in one step. A step may then cross three widths of a Gaussian, and
/// has a sample within one width of its peak.
inline constexpr double kExponentialReach = 2;

/// The range of a sine or a cosine over x, from its values at the ends of x and the position of one maximum.
template <class T>
Interval<T> wave(const Interval<T>& x, const T& first, const T& last, double peak) {
  return {select(x.has_one_of(peak + kPi, 2 * kPi), T(-1.0), min(first, last)),
          select(x.has_one_of(peak, 2 * kPi), T(1.0), max(first, last))};
}

template <>
struct Operation<Op::kSqrt> : Function<Op::kSqrt> {
  static constexpr std::string_view kName = "sqrt";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return sqrt(x);
  }
  template <class E>
  static E derivative(const E& /*x*/, const E& value) {
    return 0.5 / value;
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return rising_from_zero(x);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return away_from_zero(x);
  }
};

template <>
struct Operation<Op::kExp> : Increasing<Op::kExp> {
  static constexpr std::string_view kName = "exp";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return exp(x);
  }
  template <class E>
  static E derivative(const E& /*x*/, const E& value) {
    return value;
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, kExponentialReach);
  }
};

template <>
struct Operation<Op::kExpm1> : Increasing<Op::kExpm1> {
  static constexpr std::string_view kName = "expm1";
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return expm1(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return exp(x);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, kExponentialReach);
  }
};

template <>
struct Operation<Op::kLog> : Function<Op::kLog> {
  static constexpr std::string_view kName = "log";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return log(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return 1 / x;
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return rising_from_zero(x);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return away_from_zero(x);
  }
};

template <>
struct Operation<Op::kSin> : Function<Op::kSin, Parity::kOdd> {
  static constexpr std::string_view kName = "sin";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return sin(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return cos(x);
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return wave(x, sin(x.low), sin(x.high), kPi / 2);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, kPi / 2);
  }
};

template <>
struct Operation<Op::kCos> : Function<Op::kCos, Parity::kEven> {
  static constexpr std::string_view kName = "cos";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return cos(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return -sin(x);
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return wave(x, cos(x.low), cos(x.high), 0);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, kPi / 2);
  }
};

template <>
struct Operation<Op::kTan> : Function<Op::kTan, Parity::kOdd> {
  static constexpr std::string_view kName = "tan";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return tan(x);
  }
  template <class E>
  static E derivative(const E& /*x*/, const E& value) {
    return 1 + (value * value);
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return Interval<T>::choose(x.has_one_of(kPi / 2, kPi), Interval<T>::everything(), rising(x));
  }
  template <class T>
  static Interval<T> window(const T& x) {
    // |cos x| is at most the distance to the nearest pole, so the window stays well clear of that.
    return Interval<T>::around(x, 0.6 * abs(cos(x)));
  }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& x) {
    // The derivative is positive on both sides of a pole, so slopes would wrongly bound a step across it.
    Enclosure<T> pole = Enclosure<T>::within(Interval<T>::everything());
    const Enclosure<T> out = Function::enclose(x);
    pole.start = out.start;
    pole.unresolved = {T(kHuge), out.unresolved.from, out.unresolved.to};
    return Enclosure<T>::choose(x.range.has_one_of(kPi / 2, kPi), pole, out);
  }
};

template <>
struct Operation<Op::kSinh> : Increasing<Op::kSinh, Parity::kOdd> {
  static constexpr std::string_view kName = "sinh";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return sinh(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return cosh(x);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, kExponentialReach);
  }
};

template <>
struct Operation<Op::kCosh> : Function<Op::kCosh, Parity::kEven> {
  static constexpr std::string_view kName = "cosh";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return cosh(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return sinh(x);
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return rising(x.absolute());
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, kExponentialReach);
  }
};

template <>
struct Operation<Op::kTanh> : Increasing<Op::kTanh, Parity::kOdd> {
  static constexpr std::string_view kName = "tanh";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return tanh(x);
  }
  template <class E>
  static E derivative(const E& /*x*/, const E& value) {
    return 1 - (value * value);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(x, kExponentialReach / 2);
  }
};

template <>
struct Operation<Op::kAtan> : Increasing<Op::kAtan, Parity::kOdd> {
  static constexpr std::string_view kName = "atan";
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return atan(x);
  }
  template <class E>
  static E derivative(const E& x, const E& /*value*/) {
    return 1 / (1 + (x * x));
  }
  template <class T>
  static Interval<T> window(const T& x) {
    // The singularities at ±i are at least max(|x|, 1) away, and the window stays well clear of them.
    return Interval<T>::around(x, 0.6 * max(abs(x), T(1.0)));
  }
};

}  // namespace detail

CQTRAJ_FUNCTION(sqrt, kSqrt)
CQTRAJ_FUNCTION(exp, kExp)
CQTRAJ_FUNCTION(expm1, kExpm1)
CQTRAJ_FUNCTION(log, kLog)
CQTRAJ_FUNCTION(sin, kSin)
CQTRAJ_FUNCTION(cos, kCos)
CQTRAJ_FUNCTION(tan, kTan)
CQTRAJ_FUNCTION(sinh, kSinh)
CQTRAJ_FUNCTION(cosh, kCosh)
CQTRAJ_FUNCTION(tanh, kTanh)
CQTRAJ_FUNCTION(atan, kAtan)

}  // namespace cqtraj
