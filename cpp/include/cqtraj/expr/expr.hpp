// Arithmetic on real expressions. Constants fold and move to the front, so that equal terms look equal.
#pragma once

#include <cmath>
#include <memory>
#include <utility>

#include "cqtraj/expr/node.hpp"

namespace cqtraj {
namespace detail {

/// An expression as factor * rest.
struct Scaled {
  double factor;
  Expr rest;
};

inline Scaled split_factor(const Expr& e) {
  if (e.is_constant()) return {e.value(), 1};
  if (e.op() == Op::kMul && e[0].is_constant()) return {e[0].value(), e[1]};
  return {1, e};
}

inline Expr scale(double factor, const Expr& rest) {
  if (factor == 0 && !rest.uses(kUsesNonFinite)) return 0;
  return factor == 1 ? rest : Expr::make(Op::kMul, {factor, rest});
}

inline Expr commuted(Op op, const Expr& a, const Expr& b) {
  return b.print() < a.print() ? Expr::make(op, {b, a}) : Expr::make(op, {a, b});
}

}  // namespace detail

[[gnu::noinline]] inline Expr operator*(const Expr& a, const Expr& b) {
  const auto [left_factor, left] = detail::split_factor(a);
  const auto [right_factor, right] = detail::split_factor(b);
  const double factor = left_factor * right_factor;
  if (left.is_constant()) return detail::scale(factor, right);
  if (right.is_constant()) return detail::scale(factor, left);
  if (!std::isnormal(factor)) return detail::commuted(detail::Op::kMul, a, b);
  return detail::scale(factor, detail::commuted(detail::Op::kMul, left, right));
}

inline Expr operator-(const Expr& a) { return -1 * a; }

[[gnu::noinline]] inline Expr operator+(const Expr& a, const Expr& b) {
  if (a.is(0)) return b;
  if (b.is(0)) return a;
  const auto [left_factor, left] = detail::split_factor(a);
  const auto [right_factor, right] = detail::split_factor(b);
  if (left.same_as(right)) return detail::scale(left_factor + right_factor, left);
  if (right_factor == -1 && !b.is_constant()) return Expr::make(detail::Op::kSub, {a, right});
  if (left_factor == -1 && !a.is_constant()) return Expr::make(detail::Op::kSub, {b, left});
  return detail::commuted(detail::Op::kAdd, a, b);
}

inline Expr operator-(const Expr& a, const Expr& b) { return a + -b; }

[[gnu::noinline]] inline Expr operator/(const Expr& a, const Expr& b) {
  if (b.is(0)) return a.is_constant() ? a.value() * detail::kInfinity : detail::kNaN;
  if (a.is(0) && !b.uses(detail::kUsesNonFinite)) return 0;
  // A division stays unless the reciprocal is exact: n / 49 == 1 has to hold at n = 49.
  int exponent = 0;
  if (b.is_constant() && std::abs(std::frexp(b.value(), &exponent)) == 0.5) return (1 / b.value()) * a;
  const auto [factor, rest] = detail::split_factor(a);
  if (factor < 0 && !a.is_constant()) return -Expr::make(detail::Op::kDiv, {detail::scale(-factor, rest), b});
  return Expr::make(detail::Op::kDiv, {a, b});
}

inline Expr& operator+=(Expr& a, const Expr& b) { return a = a + b; }

namespace detail {

/// f(-x) becomes parity * f(x), so that a term and its conjugate share their coefficients.
inline Expr symmetric(Op op, double parity, const Expr& x) {
  if (split_factor(x).factor < 0) return parity * Expr::make(op, {-x});
  return Expr::make(op, {x});
}

}  // namespace detail

inline Expr sqrt(const Expr& x) { return Expr::make(detail::Op::kSqrt, {x}); }
inline Expr exp(const Expr& x) { return Expr::make(detail::Op::kExp, {x}); }
inline Expr expm1(const Expr& x) { return Expr::make(detail::Op::kExpm1, {x}); }
inline Expr log(const Expr& x) { return Expr::make(detail::Op::kLog, {x}); }
inline Expr sin(const Expr& x) { return detail::symmetric(detail::Op::kSin, -1, x); }
inline Expr cos(const Expr& x) { return detail::symmetric(detail::Op::kCos, 1, x); }
inline Expr tan(const Expr& x) { return detail::symmetric(detail::Op::kTan, -1, x); }
inline Expr sinh(const Expr& x) { return detail::symmetric(detail::Op::kSinh, -1, x); }
inline Expr cosh(const Expr& x) { return detail::symmetric(detail::Op::kCosh, 1, x); }
inline Expr tanh(const Expr& x) { return detail::symmetric(detail::Op::kTanh, -1, x); }
inline Expr atan(const Expr& x) { return detail::symmetric(detail::Op::kAtan, -1, x); }
inline Expr abs(const Expr& x) { return detail::symmetric(detail::Op::kAbs, 1, x); }
inline Expr sign(const Expr& x) { return detail::symmetric(detail::Op::kSign, -1, x); }
inline Expr min(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kMin, {a, b}); }
inline Expr max(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kMax, {a, b}); }

// A comparison is 1 where it holds and 0 elsewhere.
inline Expr operator<(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kLess, {a, b}); }
inline Expr operator<=(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kLessEqual, {a, b}); }
inline Expr operator>(const Expr& a, const Expr& b) { return b < a; }
inline Expr operator>=(const Expr& a, const Expr& b) { return b <= a; }
inline Expr equal(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kEqual, {a, b}); }

/// `yes` where the condition is not zero. The branch that is not taken may be undefined.
inline Expr where(const Expr& condition, const Expr& yes, const Expr& no) {
  if (condition.is_constant() && !std::isnan(condition.value())) return condition.is(0) ? no : yes;
  if (yes.same_as(no) && !condition.uses(detail::kUsesNonFinite)) return yes;
  return Expr::make(detail::Op::kWhere, {condition, yes, no});
}

inline Expr interpolate(const Table& table, const Expr& x) {
  return Expr::make(detail::Op::kTable, {x}, std::make_shared<const Table>(table));
}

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

}  // namespace cqtraj
