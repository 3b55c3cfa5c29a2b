// Arithmetic on real expressions. Constants are folded and moved to the front, so that equal terms get equal graphs.
#pragma once

#include <cmath>
#include <optional>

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

/// A commutative operation with its arguments in a canonical order, so that a + b and b + a are one node.
inline Expr in_canonical_order(Op op, const Expr& a, const Expr& b) {
  return b.fingerprint() < a.fingerprint() ? Expr::make(op, {b, a}) : Expr::make(op, {a, b});
}

}  // namespace detail

[[gnu::noinline]] inline Expr operator*(const Expr& a, const Expr& b) {
  const auto [left_factor, left] = detail::split_factor(a);
  const auto [right_factor, right] = detail::split_factor(b);
  const double factor = left_factor * right_factor;
  if (left.is_constant()) return detail::scale(factor, right);
  if (right.is_constant()) return detail::scale(factor, left);
  if (!std::isnormal(factor)) return detail::in_canonical_order(detail::Op::kMul, a, b);
  return detail::scale(factor, detail::in_canonical_order(detail::Op::kMul, left, right));
}

inline Expr operator-(const Expr& a) { return -1 * a; }

namespace detail {

/// f - 1 where f is an exp, a cos or a cosh, in a form that does not cancel near zero. Nothing for any other f.
inline std::optional<Expr> minus_one(const Expr& f) {
  if (f.op() == Op::kExp) return Expr::make(Op::kExpm1, {f[0]});
  if (f.op() != Op::kCos && f.op() != Op::kCosh) return std::nullopt;
  const Expr half = Expr::make(f.op() == Op::kCos ? Op::kSin : Op::kSinh, {0.5 * f[0]});
  return (f.op() == Op::kCos ? -2 : 2) * (half * half);
}

/// Rewrites c (f - 1), or a product with such a factor, by means of `minus_one`. Nothing if e has no such form.
inline std::optional<Expr> without_cancellation(const Expr& e) {
  if (e.op() == Op::kMul) {
    const std::optional<Expr> left = without_cancellation(e[0]);
    const std::optional<Expr> right = e[1].same_as(e[0]) ? left : without_cancellation(e[1]);
    return left || right ? std::optional(left.value_or(e[0]) * right.value_or(e[1])) : std::nullopt;
  }
  for (int i = 0; i < 2 && (e.op() == Op::kAdd || e.op() == Op::kSub); ++i) {
    const auto [factor, function] = split_factor(e[i]);
    if (!e[1 - i].is(e.op() == Op::kSub ? factor : -factor)) continue;
    if (const auto rest = minus_one(function)) return (e.op() == Op::kSub && i == 1 ? -factor : factor) * *rest;
  }
  return std::nullopt;
}

}  // namespace detail

[[gnu::noinline]] inline Expr operator+(const Expr& a, const Expr& b) {
  if (a.is(0)) return b;
  if (b.is(0)) return a;
  const auto [left_factor, left] = detail::split_factor(a);
  const auto [right_factor, right] = detail::split_factor(b);
  if (left.same_as(right)) return detail::scale(left_factor + right_factor, left);
  if (right_factor == -1 && !b.is_constant()) return Expr::make(detail::Op::kSub, {a, right});
  if (left_factor == -1 && !a.is_constant()) return Expr::make(detail::Op::kSub, {b, left});
  return detail::in_canonical_order(detail::Op::kAdd, a, b);
}

inline Expr operator-(const Expr& a, const Expr& b) { return a + -b; }

[[gnu::noinline]] inline Expr operator/(const Expr& a, const Expr& b) {
  if (b.is(0)) return a.is_constant() ? a.value() * detail::kInfinity : detail::kNaN;
  if (a.is(0) && !b.uses(detail::kUsesNonFinite)) return 0;
  if (const std::optional<Expr> exact = detail::without_cancellation(b)) {
    return a / *exact;
  }
  // A division becomes a product only if the reciprocal is exact, since n / 49 == 1 has to hold at n = 49.
  int exponent = 0;
  if (b.is_constant() && std::abs(std::frexp(b.value(), &exponent)) == 0.5) return (1 / b.value()) * a;
  const auto [factor, rest] = detail::split_factor(a);
  if (const auto exact = b.is_constant() ? std::nullopt : detail::without_cancellation(a)) return *exact / b;
  if (factor < 0 && !a.is_constant()) return -Expr::make(detail::Op::kDiv, {detail::scale(-factor, rest), b});
  return Expr::make(detail::Op::kDiv, {a, b});
}

inline Expr& operator+=(Expr& a, const Expr& b) { return a = a + b; }

}  // namespace cqtraj
