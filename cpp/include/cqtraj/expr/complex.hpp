// Complex expressions, as pairs of real ones.
#pragma once

#include <complex>
#include <concepts>
#include <numbers>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/expr/operations.hpp"

namespace cqtraj {

/// A complex function of time and the classical variables: what a model's description is written in.
struct ComplexExpr {
  Expr re;
  Expr im;
  std::string source;  ///< how the user wrote it, for messages; may be empty

  ComplexExpr(Expr real = 0, Expr imaginary = 0) : re(std::move(real)), im(std::move(imaginary)) {}
  ComplexExpr(double value) : re(value) {}
  template <std::floating_point Real>
  ComplexExpr(std::complex<Real> value) : re(value.real()), im(value.imag()) {}

  [[nodiscard]] bool is_real() const { return im.is(0); }
  [[nodiscard]] bool is_constant() const { return re.is_constant() && im.is_constant(); }

  /// The argument of a function that takes only real ones.
  friend const Expr& real_argument(const ComplexExpr& x) {
    if (!x.is_real()) throw InputError("it needs real arguments");
    return x.re;
  }

  // This is a hidden friend, so that where(condition, 1, 0) still picks the overload for real expressions.
  friend ComplexExpr where(const Expr& condition, const ComplexExpr& yes, const ComplexExpr& no) {
    return {where(condition, yes.re, no.re), where(condition, yes.im, no.im)};
  }
};

inline ComplexExpr operator+(const ComplexExpr& a, const ComplexExpr& b) { return {a.re + b.re, a.im + b.im}; }
inline ComplexExpr operator-(const ComplexExpr& a, const ComplexExpr& b) { return {a.re - b.re, a.im - b.im}; }
inline ComplexExpr operator-(const ComplexExpr& a) { return {-a.re, -a.im}; }
inline ComplexExpr conj(const ComplexExpr& a) { return {a.re, -a.im}; }
/// |a|^2.
inline Expr norm(const ComplexExpr& a) { return (a.re * a.re) + (a.im * a.im); }

[[gnu::noinline]] inline ComplexExpr operator*(const ComplexExpr& a, const ComplexExpr& b) {
  if (a.is_real() && b.is_real()) return a.re * b.re;
  return {(a.re * b.re) - (a.im * b.im), (a.re * b.im) + (a.im * b.re)};
}

[[gnu::noinline]] inline ComplexExpr operator/(const ComplexExpr& a, const ComplexExpr& b) {
  if (b.is_real()) return {a.re / b.re, a.is_real() ? 0 : a.im / b.re};
  return a * conj(b) / ComplexExpr(norm(b));
}

inline ComplexExpr abs(const ComplexExpr& a) { return a.is_real() ? abs(a.re) : sqrt(norm(a)); }

inline ComplexExpr exp(const ComplexExpr& a) { return ComplexExpr(exp(a.re)) * ComplexExpr(cos(a.im), sin(a.im)); }

inline ComplexExpr sin(const ComplexExpr& a) { return {sin(a.re) * cosh(a.im), cos(a.re) * sinh(a.im)}; }
inline ComplexExpr cos(const ComplexExpr& a) { return {cos(a.re) * cosh(a.im), -sin(a.re) * sinh(a.im)}; }
inline ComplexExpr sinh(const ComplexExpr& a) { return {sinh(a.re) * cos(a.im), cosh(a.re) * sin(a.im)}; }
inline ComplexExpr cosh(const ComplexExpr& a) { return {cosh(a.re) * cos(a.im), sinh(a.re) * sin(a.im)}; }
inline ComplexExpr tan(const ComplexExpr& a) { return a.is_real() ? tan(a.re) : sin(a) / cos(a); }
inline ComplexExpr tanh(const ComplexExpr& a) { return a.is_real() ? tanh(a.re) : sinh(a) / cosh(a); }

namespace detail {

/// Whether a root or logarithm of `a` is the real function, which is NaN below zero. A negative constant, like any
/// complex argument, takes the principal complex branch instead.
inline bool takes_real_branch(const ComplexExpr& a) { return a.is_real() && (!a.is_constant() || !(a.re.value() < 0)); }

/// Whether the form of an expression proves that its value is always an integer.
inline bool is_whole(const Expr& root) {
  return rewritten({root},
                   [](const Expr& e, const std::vector<Expr>& of) -> Expr {
                     if (e.is_constant()) return std::fmod(e.value(), 1) == 0;
                     if (e.op() == Op::kFloor || sides_of(e.op()) != nullptr) return 1;
                     if (e.op() == Op::kWhere) return of[1] * of[2];
                     const bool is_closed = e.op() == Op::kAdd || e.op() == Op::kSub || e.op() == Op::kMul ||
                                            e.op() == Op::kMin || e.op() == Op::kMax || e.op() == Op::kAbs;
                     return is_closed ? of.front() * of.back() : 0;
                   })[0]
      .is(1);
}

/// Marks a condition under which a value is real, such as x >= 0 for a root. Only a run can tell whether it holds.
inline Expr real_domain(const Expr& condition) { return Expr::make(Op::kStandIn, {condition, condition}); }

/// The expression with every condition that `real_domain` has marked taken as true.
inline Expr on_real_domain(const Expr& root) {
  return rewritten({root}, [](const Expr& e, const std::vector<Expr>& of) {
    if (e.op() == Op::kStandIn && e[0].same_as(e[1])) return Expr(1);
    if (e.op() == Op::kWhere) return where(of[0], of[1], of[2]);
    if (e.op() == Op::kMul) return of[0] * of[1];
    if (e.op() == Op::kDiv) return of[0] / of[1];
    return with_arguments(e, of);
  })[0];
}

}  // namespace detail

/// The principal branch.
inline ComplexExpr log(const ComplexExpr& a) {
  if (detail::takes_real_branch(a)) return log(a.re);
  return {0.5 * log(norm(a)), atan2(a.im, a.re)};
}

inline ComplexExpr pow(const ComplexExpr& base, const ComplexExpr& exponent) {
  if (exponent.is_real()) {
    if (detail::takes_real_branch(base) || (base.is_real() && detail::is_whole(exponent.re))) {
      return pow(base.re, exponent.re);
    }
    if (detail::is_small_multiple(exponent.re, 1)) {
      return detail::whole_power(base, static_cast<int>(exponent.re.value()));
    }
  }
  const ComplexExpr power = exp(exponent * log(base));
  if (base.is_real() && exponent.is_real() && exponent.re.uses(detail::kUsesVariable | detail::kUsesExtra)) {
    // As in the parity (-1)^n of a counter.
    return {power.re, where(detail::real_domain(equal(floor(exponent.re), exponent.re)), 0, power.im)};
  }
  const Expr at_origin = equal(norm(base), 0) * (exponent.re > 0);
  return {where(at_origin, 0, power.re), where(at_origin, 0, power.im)};
}

inline ComplexExpr sqrt(const ComplexExpr& a) {
  if (detail::takes_real_branch(a)) return sqrt(a.re);
  return a.is_real() ? ComplexExpr(0, sqrt(-a.re)) : pow(a, ComplexExpr(0.5));
}

}  // namespace cqtraj
