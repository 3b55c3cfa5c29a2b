// Sums and derivatives of expressions.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "cqtraj/expr/expr.hpp"

namespace cqtraj::detail {

/// Adds in pairs, so that a long sum stays shallow.
inline Expr sum(std::span<const Expr> terms) {
  if (terms.size() <= 1) return terms.empty() ? 0 : terms[0];
  return sum(terms.first(terms.size() / 2)) + sum(terms.subspan(terms.size() / 2));
}

/// The size of the terms that an expression adds up: the scale of its rounding error.
inline Expr magnitude(const Expr& root) {
  ByFingerprint<Expr> known;
  for (const Expr& e : subexpressions({root})) {
    const auto of = [&](int argument) { return known.at(e[argument].print()); };
    if (e.op() == Op::kAdd || e.op() == Op::kSub) {
      known.emplace(e.print(), of(0) + of(1));
    } else if (e.op() == Op::kMul) {
      known.emplace(e.print(), of(0) * of(1));
    } else {
      known.emplace(e.print(), e.op() == Op::kDiv ? of(0) / abs(e[1]) : abs(e));
    }
  }
  return known.at(root.print());
}

inline bool grows_exponentially(const Expr& e) {
  const std::vector<Expr> parts = subexpressions({e});
  return std::any_of(parts.begin(), parts.end(), [](const Expr& part) {
    return part.op() == Op::kExp || part.op() == Op::kCosh || part.op() == Op::kSinh;
  });
}

/// The change of a quotient e = a / b.
inline Expr quotient_rule(const Expr& e, const Expr& da, const Expr& db) {
  if (e[1].is_constant()) return (1 / e[1]) * da;
  const Expr change = (da - (e * db)) / e[1];
  // Far out in the tail of 1 / cosh(x), db overflows, and 0 * infinity would be NaN.
  return grows_exponentially(e[1]) ? where(abs(e[1]) > 1e250, 0, change) : change;
}

/// The derivative of a function of one argument, at that argument.
inline Expr outer_derivative(const Expr& e) {
  const Expr x = e[0];
  switch (e.op()) {
    case Op::kSqrt: return 0.5 / e;
    case Op::kExp: return e;
    case Op::kExpm1: return exp(x);
    case Op::kLog: return 1 / x;
    case Op::kSin: return cos(x);
    case Op::kCos: return -sin(x);
    case Op::kTan: return 1 + (e * e);
    case Op::kSinh: return cosh(x);
    case Op::kCosh: return sinh(x);
    case Op::kTanh: return 1 - (e * e);
    case Op::kAtan: return 1 / (1 + (x * x));
    case Op::kAbs: return sign(x);
    case Op::kTable: return interpolate(e.table()->derivative(), x);
    default: return 0;
  }
}

/// The change of e, from the changes of its arguments. A step counts as flat.
inline Expr chain_rule(const Expr& e, const std::array<Expr, 3>& change) {
  const auto& [da, db, dc] = change;
  if (da.is(0) && db.is(0) && dc.is(0)) return 0;
  if (e.arity() == 1) return outer_derivative(e) * da;
  const Expr a = e[0];
  const Expr b = e[1];
  switch (e.op()) {
    case Op::kAdd: return da + db;
    case Op::kSub: return da - db;
    case Op::kMul:
      // x^(3/2) is held as x sqrt(x), and its derivative exists at 0.
      if (b.op() == Op::kSqrt && b[0].same_as(a)) return 1.5 * b * da;
      if (a.op() == Op::kSqrt && a[0].same_as(b)) return 1.5 * a * db;
      return (da * b) + (a * db);
    case Op::kDiv: return quotient_rule(e, da, db);
    case Op::kPow: return (b * pow(a, b - 1) * da) + (db.is(0) ? 0 : e * log(a) * db);
    case Op::kMin: return where(a <= b, da, db);
    case Op::kMax: return where(a >= b, da, db);
    case Op::kWhere: return where(a, db, dc);
    default: return 0;
  }
}

/// The rate of change of each root, when time and the variables change at the given rates.
inline std::vector<Expr> derivatives_along(const std::vector<Expr>& roots, const std::vector<Expr>& velocity,
                                           const Expr& time_rate) {
  ByFingerprint<Expr> known;
  const Expr zero;
  for (const Expr& e : subexpressions(roots)) {
    std::array<Expr, 3> change = {zero, zero, zero};
    for (int i = 0; i < e.arity(); ++i) change.at(i) = known.at(e[i].print());
    if (e.op() == Op::kVariable) {
      known.emplace(e.print(), e.index() < std::ssize(velocity) ? velocity[e.index()] : zero);
    } else {
      known.emplace(e.print(), e.op() == Op::kTime ? time_rate : chain_rule(e, change));
    }
  }
  std::vector<Expr> out;
  out.reserve(roots.size());
  for (const Expr& root : roots) out.push_back(known.at(root.print()));
  return out;
}

inline Expr derivative(const Expr& e, int variable) {
  std::vector<Expr> direction(variable + 1, Expr());
  direction[variable] = 1;
  return derivatives_along({e}, direction, 0)[0];
}

/// The quantity whose sign decides which branch e takes, or 0 if e has no branches.
inline Expr switch_of(const Expr& e) {
  switch (e.op()) {
    case Op::kAbs:
    case Op::kSign: return e[0];
    case Op::kMin:
    case Op::kMax:
    case Op::kLess:
    case Op::kLessEqual:
    case Op::kEqual: return e[0] - e[1];
    default: return 0;
  }
}

}  // namespace cqtraj::detail
