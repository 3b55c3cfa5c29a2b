// Expectation values in expressions.
#pragma once

#include <vector>

#include "cqtraj/model/builder.hpp"
#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// That of a Hermitian matrix, as a variable after the declared ones. M and -M share one.
inline Expr expectation_among(std::vector<Matrix>& known, int declared, const Matrix& hermitian) {
  if (hermitian.nonZeros() == 0) return 0;
  if (is_uniform(hermitian)) return hermitian.coeff(0, 0).real();
  const Complex first = hermitian.valuePtr()[0];
  const double sign = (first.real() != 0 ? first.real() : first.imag()) < 0 ? -1 : 1;
  const Matrix matrix = scaled(sign, hermitian);
  const Fingerprint key = fingerprint_of(matrix);
  const auto place = std::find_if(known.begin(), known.end(),
                                  [&](const Matrix& other) {
                                    return other.nonZeros() == matrix.nonZeros() && fingerprint_of(other) == key;
                                  }) -
                     known.begin();
  if (place == std::ssize(known)) known.push_back(matrix);
  return sign * Expr::variable(declared + static_cast<int>(place));
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED ComplexExpr expectation_of(const Operator& op, Description& description) {
  ComplexExpr total;
  const auto of = [&](const Matrix& hermitian) {
    return expectation_among(description.expectations, static_cast<int>(description.variables.size()), hermitian);
  };
  for (const auto& [coefficient, matrix] : op) {
    if (matrix.rows() != matrix.cols()) throw InputError("an expectation needs a square matrix");
    if (matrix.rows() > 0 && !description.dim) description.dim = static_cast<int>(matrix.rows());
    const ComplexExpr value = matrix.rows() == 0 ? ComplexExpr(1)
                                                 : ComplexExpr(of(hermitian_part(matrix)),
                                                               of(significant_skew_part(matrix, rounding_of(op))));
    total = total + (coefficient * value);
  }
  return total;
}

/// Those that the motion reads.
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
  std::vector<int> found = variables_in(read);
  std::erase_if(found, [&](int variable) { return variable < model.declared(); });
  return found;
}

}  // namespace cqtraj::detail
