// Compiles the functions that a step has to resolve.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cqtraj/plan/field_plan.hpp"
#include "cqtraj/planner/closed_form.hpp"

namespace cqtraj::detail {

/// The expressions with each product of many varying factors marked as such.
inline std::vector<Expr> with_high_powers_marked(const std::vector<Expr>& expressions) {
  // Up to this degree, a peak is no narrower than a third of what the windows of its factors allow.
  constexpr int kHighDegree = 8;
  ByFingerprint<int> degrees;
  return rewritten(expressions, [&](const Expr& e, const std::vector<Expr>& arguments) {
    int degree = e.uses(kUsesTime | kUsesVariable) ? 1 : 0;
    const auto of = [&](int i) { return degrees.at(e[i].fingerprint()); };
    if (e.op() == Op::kAdd || e.op() == Op::kSub) degree = std::max(of(0), of(1));
    if (e.op() == Op::kMul || e.op() == Op::kDiv) degree = std::min(of(0) + of(1), kHighDegree);
    degrees.emplace(e.fingerprint(), degree);
    const Expr same = with_arguments(e, arguments);
    const bool is_high = e.op() == Op::kMul && degree == kHighDegree && of(0) > 0 && of(1) > 0;
    return is_high ? Expr::make(Op::kHighPower, {same}) : same;
  });
}

/// The expressions with each quadratic in one leaf written about its vertex. Bounds over a wide range are then tight,
/// where those of x² - 2ax + a² would be too wide by 4a times that range.
inline std::vector<Expr> with_squares_completed(const std::vector<Expr>& expressions) {
  struct Quadratic {
    Expr leaf;
    std::array<double, 5> of_power;
  };
  ByFingerprint<Quadratic> known;
  return rewritten(expressions, [&](const Expr& e, const std::vector<Expr>& arguments) {
    if (e.is_constant()) known.insert({e.fingerprint(), {0, {e.value()}}});
    if (e.op() == Op::kVariable || e.op() == Op::kTime) known.insert({e.fingerprint(), {e, {0, 1}}});
    const bool is_sum = e.op() == Op::kAdd || e.op() == Op::kSub;
    const bool is_scaled = e.op() == Op::kDiv && e[1].is_constant();
    if (!(is_sum || is_scaled || e.op() == Op::kMul) || !known.contains(e[0].fingerprint()) ||
        !known.contains(e[1].fingerprint())) {
      return with_arguments(e, arguments);
    }
    const Quadratic a = known.at(e[0].fingerprint());
    const Quadratic b = is_scaled ? Quadratic{0, {1 / e[1].value()}} : known.at(e[1].fingerprint());
    Quadratic out{a.leaf.is(0) ? b.leaf : a.leaf, {}};
    std::array<double, 5>& c = out.of_power;
    for (int i = 0; i < 3; ++i) {
      if (is_sum) c.at(i) = a.of_power.at(i) + (e.op() == Op::kAdd ? 1 : -1) * b.of_power.at(i);
      for (int j = 0; j < 3 && !is_sum; ++j) c.at(i + j) += a.of_power.at(i) * b.of_power.at(j);
    }
    if (c[3] != 0 || c[4] != 0 || !(b.leaf.is(0) || b.leaf.same_as(out.leaf))) return with_arguments(e, arguments);
    known.insert({e.fingerprint(), out});
    if (!is_sum || c[2] == 0) return with_arguments(e, arguments);
    const double vertex = -c[1] / (2 * c[2]);
    const Expr distance = out.leaf - vertex;
    return (c[2] * (distance * distance)) + (c[0] + (c[1] * vertex / 2));
  });
}

/// Whether the operation itself can hide something between samples, as opposed to its arguments.
inline bool can_hide(const Expr& e) {
  if (e.arity() == 0 || !e.uses(kUsesTime | kUsesVariable)) return false;
  if (e.op() == Op::kDiv) return e[1].uses(kUsesTime | kUsesVariable);
  return e.op() != Op::kAdd && e.op() != Op::kSub && e.op() != Op::kMul;
}

/// The operations that can hide something, and that lie within no other such.
inline std::vector<Expr> outermost_hiding(const std::vector<Expr>& roots) {
  std::vector<Expr> found;
  Fingerprints seen;
  for (std::vector<Expr> pending = roots; !pending.empty();) {
    const Expr e = pending.back();
    pending.pop_back();
    if (!seen.insert(e.fingerprint()).second) continue;
    if (can_hide(e)) found.push_back(e);
    for (int i = 0; i < e.arity() && !can_hide(e); ++i) pending.push_back(e[i]);
  }
  return found;
}

/// `terms` says what each of the expressions is.
inline ResolutionPlan plan_resolution(const std::vector<Expr>& expressions,
                                      const std::vector<ResolutionPlan::Term>& terms, int variables, int extras) {
  ResolutionPlan plan;
  std::vector<Expr> watched;
  const std::vector<Expr> marked = with_high_powers_marked(expressions);
  for (std::size_t k = 0; k < marked.size(); ++k) {
    if (outermost_hiding({marked[k]}).empty()) continue;
    watched.push_back(marked[k]);
    plan.terms.push_back(terms[k]);
  }
  plan.variables = variables_in(watched);
  plan.whole = Tape(watched, variables, extras);
  std::vector<Expr> arguments;
  bool saves_work = false;
  for (const Expr& e : outermost_hiding(watched)) {
    bool has_window = false;
    visit(e.op(), [&]<class Entry>(Entry) { has_window = HasWindow<Entry>; });
    arguments.push_back(has_window ? e[0] : e);
    plan.outermost.push_back(has_window ? e.op() : Op::kConstant);
    saves_work |= has_window;
  }
  if (!saves_work) plan.outermost.clear();
  plan.arguments = Tape(saves_work ? arguments : std::vector<Expr>(), variables, extras);
  return plan;
}

}  // namespace cqtraj::detail
