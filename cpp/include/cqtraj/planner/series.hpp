// Compiles the propagators for a generator that is constant between jumps.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/plan/series_plan.hpp"

namespace cqtraj::detail {

inline RowOperator by_rows(const Matrix& matrix) {
  OperatorSum stored(static_cast<int>(matrix.rows()));
  stored.add(1, matrix);
  return {stored, RowOperator::Rows::kAll};
}

/// Stores propagators for lengths that double, by scaling and squaring, if they cost less than the series would. Below
/// 32 radians in a step, the series is cheap anyway.
inline void store_propagators(SeriesPlan& plan, const OperatorSum& op, double norm, double longest) {
  constexpr int kLargestDimension = 512;  // stored propagators are dense
  const double reach = norm * longest;
  if (op.dim() > kLargestDimension || reach < 32) return;
  const int doublings = static_cast<int>(std::log2(reach)) + 1;
  // In cycles for one gap, with the set-up shared by a thousand gaps.
  const double cost = doublings * (2.5 + (0.02 * op.dim())) * op.dim() * op.dim();
  if (cost > reach * plan.generator.cost()) return;
  Eigen::MatrixXcd change = exp_minus_one(to_dense(op.parts().front().matrix, 1 / norm));
  for (int k = 0; k < doublings; ++k) {
    plan.stored.insert(plan.stored.begin(), {std::ldexp(1 / norm, k), by_rows(to_sparse(change))});
    change = with_exponent_doubled(change);
  }
}

/// The largest norm × step for which a Taylor series with so many terms meets the tolerance for any ket.
inline double reach_of(const SeriesPlan& plan, int terms) {
  return std::pow(plan.tolerance * std::tgamma(terms + 1.0), 1.0 / terms);
}

inline void set_tolerance(SeriesPlan& plan, double rtol) {
  // The ket's norm also times the jumps, so its error must stay far below the slowest rate. 1e-15 is about rounding.
  plan.tolerance = std::max(rtol / 10, 1e-15);
  plan.safe_reach = reach_of(plan, plan.order);
}

/// `longest_step` bounds the steps. `widest_gap` is the longest time between outputs, or 0 for no stored propagators.
inline SeriesPlan plan_series(const OperatorSum& op, int variables, double rtol, double longest_step,
                              double widest_gap) {
  SeriesPlan plan;
  plan.generator = RowOperator(op, RowOperator::Rows::kAll);
  set_tolerance(plan, rtol);
  std::vector<Expr> outputs = op.varying_coefficients();
  const Expr norm = op.norm_bound();
  outputs.push_back(norm);
  plan.tape = Tape(outputs, variables, norm.uses(kUsesExtra) ? 1 : 0);
  if (norm.is_constant()) {
    while (plan.order > 2 && reach_of(plan, plan.order - 1) >= norm.value() * longest_step) --plan.order;
    store_propagators(plan, op, norm.value(), std::min(widest_gap, longest_step));
  }
  plan.safe_reach = reach_of(plan, plan.order);
  return plan;
}

}  // namespace cqtraj::detail
