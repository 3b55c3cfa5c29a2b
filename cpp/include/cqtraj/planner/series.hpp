// Compiles the propagators for a generator that is constant between jumps.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/plan/series_plan.hpp"

namespace cqtraj::detail {

inline RowOperator by_rows(const Eigen::MatrixXcd& matrix) {
  OperatorSum stored(static_cast<int>(matrix.rows()));
  stored.add(1, to_sparse(matrix));
  return {stored, RowOperator::Rows::kAll};
}

inline StoredStepPlan plan_stored_step(const OperatorSum& generator, double step, double latest_time, bool moves_z) {
  constexpr int kLargestDimension = 8;  // beyond it, a dense product costs more than the series
  if (generator.dim() > kLargestDimension || !generator.varying_coefficients().empty()) return {};
  const Matrix& matrix = generator.parts().front().matrix;
  if (norm_bound(matrix) * step > 10) return {};
  const Eigen::MatrixXcd change = exp_minus_one(to_dense(matrix, step));
  return {step, 4 * kEpsilon * latest_time, moves_z,
          by_rows(change + Eigen::MatrixXcd::Identity(matrix.rows(), matrix.rows()))};
}

inline void build_ladder(SeriesPlan& plan, const OperatorSum& op, double norm, double longest) {
  constexpr int kLargestDimension = 64;  // stored propagators are dense
  const double reach = norm * longest;
  if (op.dim() > kLargestDimension || reach < 32) return;
  const int rungs = static_cast<int>(std::log2(reach)) + 1;
  const double ladder_cost = 2.0 * rungs * op.dim() * op.dim();
  const double series_cost = 4 * reach * static_cast<double>(plan.generator.entries.size());
  if (4 * ladder_cost > series_cost) return;
  Eigen::MatrixXcd change = exp_minus_one(to_dense(op.parts().front().matrix, 1 / norm));
  for (int rung = 0; rung < rungs; ++rung) {
    plan.ladder.insert(plan.ladder.begin(), {std::ldexp(1 / norm, rung), by_rows(change)});
    change = doubled(change);
  }
}

/// `longest_step` bounds the steps. `longest_leap` is the widest gap between outputs, or 0 to rule out a ladder.
inline SeriesPlan plan_series(const OperatorSum& op, int variables, double rtol, double longest_step,
                              double longest_leap) {
  SeriesPlan plan;
  plan.generator = RowOperator(op, RowOperator::Rows::kAll);
  // The norm doubles as the clock of the jumps, and its error must stay far below the slowest rate.
  plan.tolerance = std::max(rtol / 10, 1e-15);
  std::vector<Expr> outputs = op.varying_coefficients();
  const Expr norm = op.norm_bound();
  outputs.push_back(norm);
  plan.tape = Tape(outputs, variables);
  const auto reach = [&](int terms) { return std::pow(plan.tolerance * std::tgamma(terms + 1.0), 1.0 / terms); };
  if (norm.is_constant()) {
    while (plan.order > 2 && reach(plan.order - 1) >= norm.value() * longest_step) --plan.order;
    build_ladder(plan, op, norm.value(), std::min(longest_leap, longest_step));
  }
  plan.safe_reach = reach(plan.order);
  return plan;
}

}  // namespace cqtraj::detail
