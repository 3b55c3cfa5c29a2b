// Arithmetic on real expressions. Constants fold and move to the front, so that equal terms look equal.
#pragma once

#include <cmath>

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
  return b.fingerprint() < a.fingerprint() ? Expr::make(op, {b, a}) : Expr::make(op, {a, b});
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

}  // namespace cqtraj
