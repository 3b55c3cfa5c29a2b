// The entries of sums, products, quotients and powers.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/expr/operations/branches.hpp"
#include "cqtraj/expr/operations/elementary.hpp"

namespace cqtraj {
namespace detail {

/// Integer powers up to this one become products. Repeated squaring takes at most ten, which is quicker than pow.
inline constexpr int kLargestUnrolledPower = 64;

inline bool is_small_multiple(const Expr& exponent, double unit) {
  return exponent.is_constant() && std::abs(exponent.value()) <= kLargestUnrolledPower &&
         std::fmod(exponent.value(), unit) == 0;
}

template <class Number>
Number whole_power(const Number& base, int exponent) {
  if (exponent < 0) return Number(1.0) / whole_power(base, -exponent);
  if (exponent == 0) return Number(1.0);
  const Number root = whole_power(base, exponent / 2);
  return exponent % 2 == 0 ? root * root : root * root * base;
}

}  // namespace detail

inline Expr pow(const Expr& base, const Expr& exponent) {
  if (base.is_constant() || !detail::is_small_multiple(exponent, 0.5)) {
    return Expr::make(detail::Op::kPow, {base, exponent});
  }
  const double whole = std::floor(exponent.value());
  const Expr power = detail::whole_power(base, static_cast<int>(whole));
  return whole == exponent.value() ? power : power * sqrt(base);
}

namespace detail {

/// The base of an entry whose `value` also works on enclosures, and so serves as its `enclose`.
template <Op Which, int Arity>
struct Polynomial : Unbranched<Arity> {
  template <class... Enclosures>
  static auto enclose(const Enclosures&... arguments) {
    return Operation<Which>::value(arguments...);
  }
};

template <>
struct Operation<Op::kAdd> : Polynomial<Op::kAdd, 2> {
  static constexpr std::string_view kName = "+";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a + b;
  }
  static Expr change(const Expr& /*e*/, const Changes& d) { return d[0] + d[1]; }
};

template <>
struct Operation<Op::kSub> : Polynomial<Op::kSub, 2> {
  static constexpr std::string_view kName = "-";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a - b;
  }
  static Expr change(const Expr& /*e*/, const Changes& d) { return d[0] - d[1]; }
};

template <>
struct Operation<Op::kMul> : Polynomial<Op::kMul, 2> {
  static constexpr std::string_view kName = "*";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a * b;
  }
  static Expr change(const Expr& e, const Changes& d) {
    // x^(3/2) is held as x sqrt(x), and its derivative exists at 0.
    for (const int root : {1, 0}) {
      if (e[root].op() == Op::kSqrt && e[root][0].same_as(e[1 - root])) return 1.5 * e[root] * d[1 - root];
    }
    return (d[0] * e[1]) + (e[0] * d[1]);
  }
};

/// a b + c, which occurs only in tapes. On lanes it is a fused multiply-add.
template <>
struct Operation<Op::kMulAdd> : Polynomial<Op::kMulAdd, 3> {
  static constexpr std::string_view kName = "";
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b, const T& c) {
    return (a * b) + c;
  }
  template <Packs P>
  CQTRAJ_INLINE static Lanes<P> value(const Lanes<P>& a, const Lanes<P>& b, const Lanes<P>& c) {
    return fma(a, b, c);
  }
  static Expr change(const Expr& e, const Changes& d) { return (d[0] * e[1]) + (e[0] * d[1]) + d[2]; }
};

/// 1 / x, from which the enclosure of a quotient is built.
template <>
struct Operation<Op::kReciprocal> : Function<Op::kReciprocal, Parity::kOdd> {
  static constexpr std::string_view kName = "";
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return 1.0 / x;
  }
  template <class E>
  static E derivative(const E& /*x*/, const E& value) {
    return -(value * value);
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return inverse(x);
  }
  template <class T>
  static Interval<T> window(const T& x) {
    return away_from_zero(x);
  }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& x) {
    Enclosure<T> out = Function::enclose(x);
    // The derivative is negative on both sides of the pole, so slopes would wrongly bound a step across it.
    const auto has_pole = x.range.has_zero() & (x.range.low < x.range.high);
    out.slope = Interval<T>::choose(has_pole, Interval<T>::everything(), out.slope);
    out.range = Interval<T>::choose(has_pole, inverse(x.range), out.range);
    out.unresolved.size = select(has_pole, T(kHuge), out.unresolved.size);
    return out;
  }
};

inline bool grows_exponentially(const Expr& e) {
  const std::vector<Expr> parts = subexpressions({e});
  return std::any_of(parts.begin(), parts.end(), [](const Expr& part) {
    return part.op() == Op::kExp || part.op() == Op::kCosh || part.op() == Op::kSinh;
  });
}

template <>
struct Operation<Op::kDiv> : Unbranched<2> {
  static constexpr std::string_view kName = "/";
  static constexpr bool kTakesComplex = true;
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a / b;
  }
  static Expr change(const Expr& e, const Changes& d) {
    if (e[1].is_constant()) return (1 / e[1]) * d[0];
    const Expr quotient = (d[0] - (e * d[1])) / e[1];
    // Far out in the tail of 1 / cosh(x), the divisor's derivative overflows, and 0 × ∞ would be NaN. The cut at 1e250
    // leaves room for the factors of that derivative.
    return grows_exponentially(e[1]) ? where(abs(e[1]) > 1e250, 0, quotient) : quotient;
  }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& a, const Enclosure<T>& b) {
    const Enclosure<T> product = a * Operation<Op::kReciprocal>::enclose(b);
    // The start must round exactly as the quotient itself does, since a comparison may test it.
    return {a.start / b.start, product.slope, hull(product.range, {a.start / b.start, a.start / b.start}),
            product.unresolved};
  }
};

template <>
struct Operation<Op::kPow> : Unbranched<2> {
  static constexpr std::string_view kName = "**";
  static constexpr bool kTakesComplex = true;
  template <class T>
  static T value(const T& a, const T& b) {
    return pow(a, b);
  }
  static Expr change(const Expr& e, const Changes& d) {
    return (e[1] * pow(e[0], e[1] - 1) * d[0]) + (d[1].is(0) ? 0 : e * log(e[0]) * d[1]);
  }
  template <class T>
  [[gnu::noinline]] static Enclosure<T> enclose(const Enclosure<T>& a, const Enclosure<T>& b) {
    using E = Enclosure<T>;
    const E size = Operation<Op::kExp>::enclose(b * Operation<Op::kLog>::enclose(Operation<Op::kAbs>::enclose(a)));
    // A negative base needs a whole exponent, and an odd one keeps the sign.
    const T sign = pow(T(-1.0), b.range.low);
    const E odd = size * Operation<Op::kSign>::enclose(a);
    const E either(pow(a.start, b.start), Interval<T>::everything(), hull(size.range, -size.range),
                   size.unresolved + b.unresolved.times(2.0 * size.range.magnitude()));
    return E::choose((a.range.low < 0.0) & (b.range.low < b.range.high), either, E::choose(sign < 0.0, odd, size));
  }
};

/// The identity, which marks its argument as a product of many factors. Such a product has peaks as narrow as an
/// exponential's, as cos(x)^64 does, although each factor varies slowly.
template <>
struct Operation<Op::kHighPower> : Function<Op::kHighPower> {
  static constexpr std::string_view kName = "";
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return x;
  }
  template <class E>
  static E derivative(const E& /*x*/, const E& /*value*/) {
    return 1.0;
  }
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return x;
  }
  /// A peak can hide only where the product grows. 50 is about e⁴, the growth of an exponential across its window.
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(T(0.0), 50.0 * abs(x));
  }
};

/// Has the value of its first argument, but the derivative and the bounds of its second. It serves tests of a quantity
/// that cancels down to rounding: bounds could follow such a quantity only in tiny steps, so they follow the terms that
/// it is computed from.
template <>
struct Operation<Op::kStandIn> : Unbranched<2> {
  static constexpr std::string_view kName = "";
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& /*b*/) {
    return a;
  }
  static Expr change(const Expr& /*e*/, const Changes& d) { return d[1]; }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& /*a*/, const Enclosure<T>& b) {
    return b;
  }
};

}  // namespace detail
}  // namespace cqtraj
