// Compiles the functions that a step has to resolve.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/plan/field_plan.hpp"
#include "cqtraj/structure/closed_form.hpp"
#include "cqtraj/structure/rewritings.hpp"

namespace cqtraj::detail {

/// Whether the operation itself, as opposed to its arguments, can have a narrow feature that samples would miss.
inline bool can_hide(const Expr& e) {
  if (e.arity() == 0 || !e.uses(kUsesTime | kUsesVariable)) return false;
  if (e.op() == Op::kDiv) return e[1].uses(kUsesTime | kUsesVariable);
  return e.op() != Op::kAdd && e.op() != Op::kSub && e.op() != Op::kMul;
}

/// The operations that can hide a feature, and that are not inside the argument of another such operation.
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
  const std::vector<Expr> marked = for_bounds(expressions);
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
