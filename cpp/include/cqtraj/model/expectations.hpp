// Expectation values in expressions.
#pragma once

#include <vector>

#include "cqtraj/model/builder.hpp"
#include "cqtraj/model/expectation_variables.hpp"

namespace cqtraj::detail {

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED ComplexExpr expectation_of(const Operator& op, Description& description, bool is_estimate) {
  ComplexExpr total;
  const auto of = [&](const Matrix& hermitian) {
    const std::size_t first = description.variables.size() + (is_estimate ? 0 : description.estimates.size());
    return expectation_among(is_estimate ? description.estimates : description.expectations, static_cast<int>(first),
                             hermitian);
  };
  for (const auto& [coefficient, matrix] : op) {
    if (matrix.rows() != matrix.cols()) throw InputError("an estimate or an expectation needs a square matrix");
    if (matrix.rows() > 0 && !description.dim) description.dim = static_cast<int>(matrix.rows());
    const ComplexExpr value = matrix.rows() == 0 ? ComplexExpr(1)
                                                 : ComplexExpr(of(hermitian_part(matrix)),
                                                               of(significant_skew_part(matrix, rounding_of(op))));
    total = total + (coefficient * value);
  }
  return total;
}

/// The expectation variables that the dynamics depend on.
inline std::vector<int> acting_expectations(const Model& model) {
  std::vector<Expr> read = model.velocity;
  append(read, model.hamiltonian.varying_coefficients());
  for (const JumpChannel* jump : model.all_jumps()) {
    append(read, jump->op.varying_coefficients());
    append(read, values_of(jump->move.change));
    append(read, {jump->rate, jump->move.duration.value_or(0)});
  }
  for (const MonitorChannel& monitor : model.monitors) {
    append(read, monitor.op.varying_coefficients());
    append(read, values_of(monitor.gain));
  }
  for (const TriggerChannel& trigger : model.triggers) read.push_back(trigger.when);
  for (const Requirement& requirement : model.requirements) read.push_back(requirement.margin);
  return expectations_in(read, model);
}

}  // namespace cqtraj::detail
