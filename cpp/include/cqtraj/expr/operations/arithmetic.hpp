// The entries of sums, products, quotients and powers.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/expr/operations/branches.hpp"
#include "cqtraj/expr/operations/elementary.hpp"

namespace cqtraj {
namespace detail {

/// Whole powers up to this one become products.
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

/// An operation whose `value` works on enclosures as it stands.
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
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a + b;
  }
  static Expr of(const Expr& a, const Expr& b) { return a + b; }
  static Expr change(const Expr& /*e*/, const Changes& d) { return d[0] + d[1]; }
  template <class C>
  static C complex(const C& a, const C& b) {
    return a + b;
  }
};

template <>
struct Operation<Op::kSub> : Polynomial<Op::kSub, 2> {
  static constexpr std::string_view kName = "-";
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a - b;
  }
  static Expr of(const Expr& a, const Expr& b) { return a - b; }
  static Expr change(const Expr& /*e*/, const Changes& d) { return d[0] - d[1]; }
  template <class C>
  static C complex(const C& a, const C& b) {
    return a - b;
  }
};

template <>
struct Operation<Op::kMul> : Polynomial<Op::kMul, 2> {
  static constexpr std::string_view kName = "*";
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a * b;
  }
  static Expr of(const Expr& a, const Expr& b) { return a * b; }
  static Expr change(const Expr& e, const Changes& d) {
    // x^(3/2) is held as x sqrt(x), and its derivative exists at 0.
    for (const int root : {1, 0}) {
      if (e[root].op() == Op::kSqrt && e[root][0].same_as(e[1 - root])) return 1.5 * e[root] * d[1 - root];
    }
    return (d[0] * e[1]) + (e[0] * d[1]);
  }
  template <class C>
  static C complex(const C& a, const C& b) {
    return a * b;
  }
};

/// a b + c, which only tapes have. Lanes round it once.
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

/// The part of a quotient that is not a polynomial.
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
    // Across its pole it falls everywhere, and yet ends higher.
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
  template <class T>
  CQTRAJ_INLINE static T value(const T& a, const T& b) {
    return a / b;
  }
  static Expr of(const Expr& a, const Expr& b) { return a / b; }
  static Expr change(const Expr& e, const Changes& d) {
    if (e[1].is_constant()) return (1 / e[1]) * d[0];
    const Expr quotient = (d[0] - (e * d[1])) / e[1];
    // Far out in the tail of 1 / cosh(x), the divisor's change overflows, and 0 * infinity would be NaN.
    return grows_exponentially(e[1]) ? where(abs(e[1]) > 1e250, 0, quotient) : quotient;
  }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& a, const Enclosure<T>& b) {
    const Enclosure<T> product = a * Operation<Op::kReciprocal>::enclose(b);
    // The start rounds as the quotient does, since a comparison may test it.
    return {a.start / b.start, product.slope, hull(product.range, {a.start / b.start, a.start / b.start}),
            product.unresolved};
  }
  template <class C>
  static C complex(const C& a, const C& b) {
    return a / b;
  }
};

template <>
struct Operation<Op::kPow> : Unbranched<2> {
  static constexpr std::string_view kName = "**";
  template <class T>
  static T value(const T& a, const T& b) {
    return pow(a, b);
  }
  static Expr of(const Expr& a, const Expr& b) { return pow(a, b); }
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
  template <class C>
  static C complex(const C& a, const C& b) {
    return pow(a, b);
  }
};

/// Its argument, marked as a product of many factors. Such a product has peaks as narrow as an exponential's,
/// as cos(x)^64 does, although each factor varies slowly.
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
  /// A peak can only hide where the product grows. The factor is that of an exponential across its whole window.
  template <class T>
  static Interval<T> window(const T& x) {
    return Interval<T>::around(T(0.0), 50.0 * abs(x));
  }
};

/// The value of its first argument, with the change and the bounds of its second. It is for a test of something that
/// cancels down to rounding. Bounds could follow that only in tiny steps, so they follow what it is computed from.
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
