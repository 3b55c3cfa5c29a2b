// Whether an operator is Hermitian as a whole, when its terms need not be.
#pragma once

#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/model/operator_sum.hpp"
#include "cqtraj/model/precision.hpp"
#include "cqtraj/model/spot_check.hpp"

namespace cqtraj::detail {

/// (M + M†) / 2.
inline Matrix hermitian_part(const Matrix& matrix) { return combine(0.5, matrix, 0.5, adjoint(matrix)); }

/// (M - M†) / 2i.
inline Matrix skew_part(const Matrix& matrix) { return combine({0, -0.5}, matrix, {0, 0.5}, adjoint(matrix)); }

/// The skew part without the entries that come from rounding, or from a matrix that was printed to ten digits.
inline Matrix significant_skew_part(const Matrix& matrix, double rounding) {
  Matrix out = skew_part(matrix);
  const double floor = rounding * largest_entry(matrix);
  out.prune([&](Eigen::Index row, Eigen::Index column, const Complex& value) {
    return std::abs(value) > floor + (1e-10 * std::abs(matrix.coeff(row, column)));
  });
  return out;
}

/// The size of the entries that `significant_skew_part` leaves out of an operator.
inline double neglected_skew(const OperatorSum& op, double rounding) {
  double total = 0;
  for (const OperatorSum::Part& part : op.parts()) {
    const double size =
        largest_entry(combine(1, skew_part(part.matrix), -1, significant_skew_part(part.matrix, rounding)));
    if (size > 0) total += size * bound_or_one(part.coefficient);
  }
  return total;
}

/// Quantities that all vanish exactly where the operator is Hermitian:
/// the coordinates of its skew part in an orthonormal basis of the terms' skew parts.
inline std::vector<Residual> hermiticity_residuals(const OperatorSum& op, double rounding) {
  const auto inner = [](const Matrix& a, const Matrix& b) {
    double total = 0;
    for_each_entry(
        a, [&](int row, int column, Complex value) { total += (std::conj(value) * b.coeff(row, column)).real(); });
    return total;
  };
  // Gram-Schmidt. A coordinate or a remainder that rounding or ten printed digits explain counts as zero.
  std::vector<Matrix> basis;
  std::vector<Residual> residuals;
  for (const OperatorSum::Part& part : op.parts()) {
    Matrix rest = significant_skew_part(part.matrix, rounding);
    if (rest.nonZeros() == 0) continue;
    const double size = largest_entry(rest);
    rest = scaled(1 / size, rest);
    const auto contribute = [&](Residual& residual, double coordinate) {
      residual.value += coordinate * size * part.coefficient;
      residual.scale += std::abs(coordinate * size) * magnitude(part.coefficient);
    };
    for (std::size_t i = 0; i < basis.size(); ++i) {
      const double coordinate = inner(rest, basis[i]);
      if (std::abs(coordinate) < 10 * rounding) continue;
      contribute(residuals[i], coordinate);
      rest = combine(1, rest, -coordinate, basis[i]);
    }
    if (const double length = std::sqrt(inner(rest, rest));
        length > std::max(1e-10, rounding * std::sqrt(rest.nonZeros()))) {
      basis.push_back(scaled(1 / length, rest));
      contribute(residuals.emplace_back(Residual{0, 0, rounding}), length);
    }
  }
  return residuals;
}

}  // namespace cqtraj::detail
