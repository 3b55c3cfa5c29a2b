// The algebra of matrices with a row for each noise. Eigen's blocked routines would gain nothing at that size, and each
// takes seconds to compile.
#pragma once

#include <Eigen/Cholesky>
#include <cmath>

namespace cqtraj::detail {

/// A Bᵀ.
[[gnu::noinline]] inline Eigen::MatrixXd times_transpose(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  return a.lazyProduct(b.transpose());
}

/// Replaces a positive matrix by Cholesky's lower triangle.
inline void factorise(Eigen::MatrixXd& matrix) {
  if (matrix.size() == 1) matrix(0, 0) = std::sqrt(matrix(0, 0));
  if (matrix.size() <= 1) return;
  const Eigen::LLT<Eigen::Ref<Eigen::MatrixXd>> in_place(matrix);
  matrix.triangularView<Eigen::StrictlyUpper>().setZero();
}

/// Divides by a lower triangle, from the left. Eigen's solver takes longer to start than this takes.
template <class Block>
void whiten(const Eigen::MatrixXd& lower, Block& block) {
  for (Eigen::Index column = 0; column < block.cols(); ++column) {
    for (Eigen::Index a = 0; a < lower.rows(); ++a) {
      for (Eigen::Index b = 0; b < a; ++b) block(a, column) -= lower(a, b) * block(b, column);
      block(a, column) /= lower(a, a);
    }
  }
}

}  // namespace cqtraj::detail
