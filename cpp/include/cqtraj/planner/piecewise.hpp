// Finds out whether the reported columns are polynomials in time between jumps.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/observe/piecewise_sums.hpp"
#include "cqtraj/structure/closed_form.hpp"

namespace cqtraj::detail {

/// The columns read the forms as their extra inputs.
inline std::optional<PiecewisePlan> plan_piecewise(const Plan& plan, const std::vector<Expr>& columns,
                                                   const std::vector<Form>& forms) {
  // With fewer output times, visiting them is cheaper than summing polynomials.
  constexpr std::size_t kFewestTimes = 8;
  const bool has_exact_steps =
      plan.accuracy.shortcuts && plan.path == Path::kDiagonal && plan.polynomial && !plan.has_noise();
  if (!has_exact_steps || plan.triggers.can_stop || plan.times.size() < kFewestTimes || columns.empty())
    return std::nullopt;
  PiecewisePlan shape;
  for (const Expr& e : subexpressions(columns)) {
    if (e.op() != Op::kExtra) continue;
    // Only populations are constant between jumps, and only if all levels decay alike.
    if (!plan.diagonal.uniform_decay || !forms[e.index()].above.empty()) return std::nullopt;
    shape.forms.push_back(e.index());
  }
  const Motion motion{sparse(plan.model.velocity)};
  const auto powers =
      motion.keeps_branches(columns) ? motion.polynomial_integrals(motion.rates_of(columns)) : std::nullopt;
  if (!powers) return std::nullopt;
  std::vector<Expr> coefficients;
  for (std::size_t column = 0; column < columns.size(); ++column) {
    const std::vector<Expr> rising = coefficients_of(*powers, column);
    coefficients.push_back(columns[column]);
    append(coefficients, rising);
    shape.degrees.push_back(static_cast<int>(rising.size()));
  }
  shape.tape = Tape(coefficients, plan.model.size(), static_cast<int>(forms.size()));
  return shape;
}

}  // namespace cqtraj::detail
