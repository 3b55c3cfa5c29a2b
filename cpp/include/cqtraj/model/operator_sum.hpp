// Operators in the form that the engine works with: real functions times constant matrices.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/model/description.hpp"

namespace cqtraj::detail {

/// The most entries that a product of two operators may have.
inline constexpr double kMaxProductEntries = 2e8;

template <class Visitor>
void for_each_entry(const Matrix& matrix, Visitor visit) {
  for (int row = 0; row < matrix.outerSize(); ++row) {
    for (Matrix::InnerIterator entry(matrix, row); entry; ++entry) {
      visit(row, static_cast<int>(entry.col()), entry.value());
    }
  }
}

inline Matrix identity(int dim) {
  Matrix out(dim, dim);
  out.setIdentity();
  return out;
}

inline Matrix adjoint(const Matrix& matrix) { return matrix.adjoint(); }

/// a * left + b * right, without stored zeros.
[[gnu::noinline]] inline Matrix combine(Complex a, const Matrix& left, Complex b, const Matrix& right) {
  Matrix out = a * left + b * right;
  out.prune([](Eigen::Index, Eigen::Index, const Complex& value) { return value != 0.0; });
  return out;
}

inline Matrix scaled(Complex factor, const Matrix& matrix) {
  return combine(factor, matrix, 0, Matrix(matrix.rows(), matrix.cols()));
}

[[gnu::noinline]] inline Matrix multiply(const Matrix& left, const Matrix& right) {
  double entries = 0;
  for (int row = 0; row < left.outerSize(); ++row) {
    double in_row = 0;
    for (Matrix::InnerIterator entry(left, row); entry; ++entry) {
      in_row += static_cast<double>(right.row(entry.col()).nonZeros());
    }
    entries += std::min(in_row, static_cast<double>(right.cols()));
  }
  if (entries > kMaxProductEntries) {
    throw InputError(
        text("the product L†L of an operator would have ", entries, " entries; the limit is ", kMaxProductEntries));
  }
  return left * right;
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

inline bool is_diagonal(const Matrix& matrix) {
  bool diagonal = true;
  for_each_entry(matrix, [&](int row, int column, Complex) { diagonal = diagonal && row == column; });
  return diagonal;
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

/// The sum of coefficient(z, t) * matrix, with real coefficients that all differ, and no zero matrix.
class OperatorSum {
 public:
  struct Part {
    Expr coefficient;  ///< 1 for the constant part
    Matrix matrix;
  };

  explicit OperatorSum(int dim = 1) : dim_(dim) {}

  /// Adds factor * coefficient * matrix.
  [[gnu::noinline]] void add(const Expr& coefficient, const Matrix& matrix, Complex factor = 1) {
    const Scaled split = split_factor(coefficient);
    auto part =
        std::find_if(parts_.begin(), parts_.end(), [&](const Part& p) { return p.coefficient.same_as(split.rest); });
    if (part == parts_.end()) part = parts_.insert(part, {split.rest, Matrix(dim_, dim_)});
    part->matrix = combine(1, part->matrix, factor * split.factor, matrix);
    if (part->matrix.nonZeros() == 0) parts_.erase(part);
  }

  void add(const ComplexExpr& coefficient, const OperatorSum& other) {
    for (const Part& part : other.parts_) {
      if (!coefficient.re.is(0)) add(coefficient.re * part.coefficient, part.matrix);
      if (!coefficient.is_real()) add(coefficient.im * part.coefficient, part.matrix, {0, 1});
    }
  }

  /// This operator's adjoint, times another.
  [[nodiscard]] OperatorSum adjoint_times(const OperatorSum& right) const {
    OperatorSum out(dim_);
    for (const Part& a : parts_) {
      const Matrix left = adjoint(a.matrix);
      for (const Part& b : right.parts_) out.add(a.coefficient * b.coefficient, multiply(left, b.matrix));
    }
    return out;
  }

  /// The sum with each matrix replaced by a function of it.
  template <class Function>
  [[nodiscard]] OperatorSum transformed(Function function) const {
    OperatorSum out(dim_);
    for (const Part& part : parts_) out.add(part.coefficient, function(part.matrix));
    return out;
  }

  [[nodiscard]] int dim() const { return dim_; }
  [[nodiscard]] const std::vector<Part>& parts() const { return parts_; }
  [[nodiscard]] bool empty() const { return parts_.empty(); }

  [[nodiscard]] bool all_of(bool (*test)(const Matrix&)) const {
    return std::all_of(parts_.begin(), parts_.end(), [&](const Part& part) { return test(part.matrix); });
  }

  /// The coefficients that are not constant, in order.
  [[nodiscard]] std::vector<Expr> varying_coefficients() const {
    std::vector<Expr> out;
    for (const Part& part : parts_) {
      if (!part.coefficient.is_constant()) out.push_back(part.coefficient);
    }
    return out;
  }

  /// An upper bound on the spectral norm at each point.
  [[nodiscard]] Expr norm_bound() const {
    Expr total;
    for (const Part& part : parts_) total += detail::norm_bound(part.matrix) * abs(part.coefficient);
    return total;
  }

 private:
  int dim_;
  std::vector<Part> parts_;
};

}  // namespace cqtraj::detail
