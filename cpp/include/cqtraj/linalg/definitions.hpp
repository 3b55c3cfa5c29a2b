// The definitions of what sparse.hpp and dense.hpp declare. They stand apart because Eigen is slow to compile.
#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>
#include <numeric>

#include "cqtraj/error.hpp"
#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/linalg/sparse.hpp"

namespace cqtraj::detail {

// NOLINTBEGIN(misc-definitions-in-headers)
CQTRAJ_LINKED Matrix identity(int dim) {
  Matrix out(dim, dim);
  out.setIdentity();
  return out;
}

CQTRAJ_LINKED Matrix from_triplets(int dim, const std::vector<Eigen::Triplet<Complex>>& entries) {
  Matrix out(dim, dim);
  out.setFromTriplets(entries.begin(), entries.end());
  return out;
}

CQTRAJ_LINKED Matrix adjoint(const Matrix& matrix) { return matrix.adjoint(); }

CQTRAJ_LINKED Matrix combine(Complex a, const Matrix& left, Complex b, const Matrix& right) {
  Matrix out = a * left + b * right;
  out.prune([](Eigen::Index, Eigen::Index, const Complex& value) { return value != 0.0; });
  return out;
}

CQTRAJ_LINKED Matrix scaled(Complex factor, const Matrix& matrix) {
  return combine(factor, matrix, 0, Matrix(matrix.rows(), matrix.cols()));
}

CQTRAJ_LINKED Matrix multiply(const Matrix& left, const Matrix& right) {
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

CQTRAJ_LINKED Eigen::MatrixXcd with_exponent_doubled(const Eigen::MatrixXcd& change) {
  Eigen::MatrixXcd out = change * change;
  out += change + change;
  return out;
}

CQTRAJ_LINKED Eigen::MatrixXcd exp_minus_one(const Eigen::MatrixXcd& matrix) {
  // The Padé approximant of exp is (even + odd) / (even - odd), so that of exp - 1 is 2 odd / (even - odd), which loses
  // no slow rate to cancellation. At degree 7 it is exact to rounding up to this norm (Higham, 2005).
  constexpr int kDegree = 7;
  constexpr double kLargestNorm = 0.95;
  int halvings = 0;
  std::frexp(matrix.cwiseAbs().colwise().sum().maxCoeff() / kLargestNorm, &halvings);
  halvings = std::max(halvings, 0);
  const Eigen::MatrixXcd small = matrix * std::ldexp(1.0, -halvings);
  const Eigen::MatrixXcd square = small * small;
  Eigen::MatrixXcd power = Eigen::MatrixXcd::Identity(matrix.rows(), matrix.rows());
  Eigen::MatrixXcd even = power;
  Eigen::MatrixXcd odd = 0.5 * power;
  double coefficient = 0.5;
  for (int k = 2; k <= kDegree; ++k) {
    coefficient *= (kDegree + 1.0 - k) / (k * ((2 * kDegree) + 1.0 - k));
    if (k % 2 == 0) power = k == 2 ? square : Eigen::MatrixXcd(power * square);
    (k % 2 == 0 ? even : odd) += coefficient * power;
  }
  odd = small * odd;
  even -= odd;
  odd += odd;
  Eigen::MatrixXcd out = even.partialPivLu().solve(odd);
  for (int i = 0; i < halvings; ++i) out = with_exponent_doubled(out);
  return out;
}

CQTRAJ_LINKED HermitianEigensystem hermitian_eigensystem(const Eigen::MatrixXcd& matrix) {
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXcd> solver(matrix);
  return {solver.eigenvalues(), solver.eigenvectors()};
}

CQTRAJ_LINKED Eigensystem eigensystem(const Eigen::MatrixXcd& matrix) {
  const Eigen::Index size = matrix.rows();
  // The floor keeps a zero matrix from being divided by zero.
  const double scale = std::max(matrix.cwiseAbs().maxCoeff(), 1e-300);
  const Eigen::ComplexSchur<Eigen::MatrixXcd> schur(Eigen::MatrixXcd(matrix / scale));
  const Eigen::MatrixXcd& upper = schur.matrixT();
  Eigensystem out{scale * upper.diagonal(), {}, {}, Eigen::MatrixXcd::Zero(size, size)};
  Eigen::MatrixXcd& triangle = out.triangle;
  for (Eigen::Index k = 0; k < size; ++k) {
    // Back substitution. A coupling of a few roundings counts as zero, or equal eigenvalues would look defective.
    triangle.col(k).head(k) = upper.col(k).head(k);
    triangle(k, k) = 1;
    for (Eigen::Index i = k - 1; i >= 0; --i) {
      const bool is_rounding = std::abs(triangle(i, k)) < 8 * kEpsilon;
      triangle(i, k) = is_rounding ? 0 : triangle(i, k) / (upper(k, k) - upper(i, i));
      triangle.col(k).head(i) += triangle(i, k) * upper.col(i).head(i);
    }
    triangle.col(k) /= triangle.col(k).norm();
  }
  Eigen::MatrixXcd inverse = Eigen::MatrixXcd::Identity(size, size);
  triangle.triangularView<Eigen::Upper>().solveInPlace(inverse);
  out.vectors = schur.matrixU() * triangle;
  out.inverse = inverse * Eigen::MatrixXcd(schur.matrixU().adjoint());
  out.condition = schur.info() == Eigen::Success ? inverse.norm() : kInfinity;
  return out;
}

CQTRAJ_LINKED std::vector<std::vector<int>> connected_levels(const Matrix& matrix) {
  // Union-find, with path halving.
  std::vector<int> parent(matrix.rows());
  std::iota(parent.begin(), parent.end(), 0);
  const auto root = [&](int level) {
    while (parent[level] != level) level = parent[level] = parent[parent[level]];
    return level;
  };
  for_each_entry(matrix, [&](int row, int column, Complex) {
    const int a = root(row);
    const int b = root(column);
    parent[std::max(a, b)] = std::min(a, b);
  });
  std::vector<std::vector<int>> sets(parent.size());
  for (int level = 0; level < std::ssize(parent); ++level) sets[root(level)].push_back(level);
  std::erase_if(sets, [](const std::vector<int>& set) { return set.empty(); });
  return sets;
}

CQTRAJ_LINKED Eigen::MatrixXcd block_of(const Matrix& matrix, const std::vector<int>& levels) {
  Eigen::MatrixXcd out = Eigen::MatrixXcd::Zero(std::ssize(levels), std::ssize(levels));
  for (Eigen::Index row = 0; row < out.rows(); ++row) {
    for (Matrix::InnerIterator entry(matrix, levels[row]); entry; ++entry) {
      out(row, std::lower_bound(levels.begin(), levels.end(), entry.col()) - levels.begin()) = entry.value();
    }
  }
  return out;
}

CQTRAJ_LINKED Eigen::MatrixXcd to_dense(const Matrix& matrix, double factor) {
  return Eigen::MatrixXcd(matrix) * factor;
}
CQTRAJ_LINKED Matrix to_sparse(const Eigen::MatrixXcd& matrix) {
  // Eigen's sparseView() compares squared entries with zero, and so would drop those whose squares underflow.
  Matrix out(matrix.rows(), matrix.cols());
  for (Eigen::Index row = 0; row < matrix.rows(); ++row) {
    out.startVec(row);
    for (Eigen::Index column = 0; column < matrix.cols(); ++column) {
      if (matrix(row, column) != 0.0) out.insertBack(row, column) = matrix(row, column);
    }
  }
  out.finalize();
  return out;
}
// NOLINTEND(misc-definitions-in-headers)

}  // namespace cqtraj::detail
