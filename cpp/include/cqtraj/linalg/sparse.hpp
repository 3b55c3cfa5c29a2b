// Arithmetic and tests on sparse matrices.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/linalg/matrix.hpp"
#include "cqtraj/linked.hpp"

namespace cqtraj::detail {

/// The most entries that a product of two operators may have. So many take about 4 GB.
inline constexpr double kMaxProductEntries = 2e8;

// Defined in definitions.hpp.
CQTRAJ_LINKED Matrix identity(int dim);
/// Entries with the same row and column add up.
CQTRAJ_LINKED Matrix from_triplets(int dim, const std::vector<Eigen::Triplet<Complex>>& entries);
CQTRAJ_LINKED Matrix adjoint(const Matrix& matrix);
/// a * left + b * right, without stored zeros.
CQTRAJ_LINKED Matrix combine(Complex a, const Matrix& left, Complex b, const Matrix& right);
CQTRAJ_LINKED Matrix scaled(Complex factor, const Matrix& matrix);
CQTRAJ_LINKED Matrix multiply(const Matrix& left, const Matrix& right);

/// The connected components of the matrix's graph, each as a sorted list of levels.
CQTRAJ_LINKED std::vector<std::vector<int>> connected_levels(const Matrix& matrix);

template <class Visitor>
void for_each_entry(const Matrix& matrix, Visitor visit) {
  for (int row = 0; row < matrix.outerSize(); ++row) {
    for (Matrix::InnerIterator entry(matrix, row); entry; ++entry) {
      visit(row, static_cast<int>(entry.col()), entry.value());
    }
  }
}

inline double largest_entry(const Matrix& matrix) {
  double largest = 0;
  for_each_entry(matrix, [&](int, int, Complex value) { largest = std::max(largest, std::abs(value)); });
  return largest;
}

/// An upper bound on the spectral norm, from the largest sums over a row and a column.
inline double norm_bound(const Matrix& matrix) {
  std::vector<double> rows(matrix.rows());
  std::vector<double> columns(matrix.cols());
  for_each_entry(matrix, [&](int row, int column, Complex value) {
    rows[row] += std::abs(value);
    columns[column] += std::abs(value);
  });
  return std::sqrt(*std::max_element(rows.begin(), rows.end())) *
         std::sqrt(*std::max_element(columns.begin(), columns.end()));
}

/// An estimate of the spectral radius, by power iteration. `norm_bound` can be ten times too high for a dense matrix.
/// The estimate only steers choices of cost, so a dozen iterations are enough.
inline double largest_rate(const Matrix& matrix) {
  std::vector<Complex> vector(matrix.rows());
  for (std::size_t i = 0; i < vector.size(); ++i) vector[i] = std::polar(1.0, static_cast<double>(i * i));
  double length = std::sqrt(static_cast<double>(vector.size()));
  for (int round = 0; round < 12 && length > 0; ++round) {
    std::vector<Complex> image(vector.size());
    for_each_entry(matrix,
                   [&](int row, int column, Complex value) { image[row] += value * (vector[column] / length); });
    vector = std::move(image);
    length = 0;
    for (const Complex value : vector) length += std::norm(value);
    length = std::sqrt(length);
  }
  return length;
}

inline bool is_diagonal(const Matrix& matrix) {
  bool diagonal = true;
  for_each_entry(matrix, [&](int row, int column, Complex) { diagonal = diagonal && row == column; });
  return diagonal;
}

inline Matrix diagonal_part(Matrix matrix) {
  matrix.prune([](Eigen::Index row, Eigen::Index column, const Complex&) { return row == column; });
  return matrix;
}

inline std::vector<double> real_diagonal(const Matrix& matrix) {
  std::vector<double> out(matrix.rows());
  for_each_entry(matrix, [&](int row, int column, Complex value) {
    if (row == column) out[row] = value.real();
  });
  return out;
}

/// Whether the matrix is a number times the identity, up to rounding.
inline bool is_uniform(const Matrix& matrix) {
  if (matrix.nonZeros() != matrix.rows() || !is_diagonal(matrix)) return false;
  const Complex first = matrix.coeff(0, 0);
  bool uniform = true;
  for_each_entry(matrix, [&](int, int, Complex value) {
    uniform = uniform && std::abs(value - first) <= 4 * kEpsilon * std::abs(first);
  });
  return uniform;
}

}  // namespace cqtraj::detail
