// Whether an operator is Hermitian as a whole, when its terms need not be.
#pragma once

#include <vector>

#include "cqtraj/model/operator_sum.hpp"
#include "cqtraj/model/probe.hpp"

namespace cqtraj::detail {

/// (M + M†) / 2.
inline Matrix hermitian_part(const Matrix& matrix) { return combine(0.5, matrix, 0.5, adjoint(matrix)); }

/// (M - M†) / 2i, without the entries that rounding explains.
inline Matrix skew_part(const Matrix& matrix) {
  Matrix out = combine({0, -0.5}, matrix, {0, 0.5}, adjoint(matrix));
  const double floor = 1e-13 * largest_entry(matrix);
  out.prune([&](Eigen::Index row, Eigen::Index column, const Complex& value) {
    return std::abs(value) > floor + (1e-10 * std::abs(matrix.coeff(row, column)));
  });
  return out;
}

/// Quantities that all vanish exactly where the operator is Hermitian:
/// the coordinates of its skew part in an orthonormal basis of the terms' skew parts.
inline std::vector<Residual> hermiticity_residuals(const OperatorSum& op) {
  const auto inner = [](const Matrix& a, const Matrix& b) {
    double total = 0;
    for_each_entry(
        a, [&](int row, int column, Complex value) { total += (std::conj(value) * b.coeff(row, column)).real(); });
    return total;
  };
  std::vector<Matrix> basis;
  std::vector<Residual> residuals;
  for (const OperatorSum::Part& part : op.parts()) {
    Matrix rest = skew_part(part.matrix);
    if (rest.nonZeros() == 0) continue;
    const double size = largest_entry(rest);
    rest = scaled(1 / size, rest);
    const auto contribute = [&](Residual& residual, double coordinate) {
      residual.value += coordinate * size * part.coefficient;
      residual.scale += std::abs(coordinate * size) * magnitude(part.coefficient);
    };
    for (std::size_t i = 0; i < basis.size(); ++i) {
      const double coordinate = inner(rest, basis[i]);
      if (std::abs(coordinate) < 1e-12) continue;
      contribute(residuals[i], coordinate);
      rest = combine(1, rest, -coordinate, basis[i]);
    }
    if (const double length = std::sqrt(inner(rest, rest)); length > 1e-10) {
      basis.push_back(scaled(1 / length, rest));
      contribute(residuals.emplace_back(), length);
    }
  }
  return residuals;
}

}  // namespace cqtraj::detail
