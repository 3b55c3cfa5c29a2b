// Functions of small dense matrices. Defined in definitions.hpp.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "cqtraj/linalg/matrix.hpp"
#include "cqtraj/linked.hpp"

namespace cqtraj::detail {

struct HermitianEigensystem {
  Eigen::VectorXd values;    ///< in increasing order
  Eigen::MatrixXcd vectors;  ///< as columns
};

/// Only the lower triangle of the matrix is read.
CQTRAJ_LINKED HermitianEigensystem hermitian_eigensystem(const Eigen::MatrixXcd& matrix);

/// A = V diag(values) V⁻¹, with columns of length 1.
struct Eigensystem {
  Eigen::VectorXcd values;
  Eigen::MatrixXcd vectors;
  Eigen::MatrixXcd inverse;
  Eigen::MatrixXcd triangle;  ///< V in an orthonormal basis, in which it is upper triangular
  double condition = 0;       ///< the factor by which V magnifies rounding; huge or NaN for a defective matrix
};

CQTRAJ_LINKED Eigensystem eigensystem(const Eigen::MatrixXcd& matrix);

CQTRAJ_LINKED Eigen::MatrixXcd to_dense(const Matrix& matrix, double factor = 1);
/// The dense block of a matrix on one of the sets that `connected_levels` returns.
CQTRAJ_LINKED Eigen::MatrixXcd block_of(const Matrix& matrix, const std::vector<int>& levels);
CQTRAJ_LINKED Matrix to_sparse(const Eigen::MatrixXcd& matrix);

// Exponentials are held as e^A - 1, so that a slow rate is not rounded away beside the 1.

/// e^A - 1, by Padé approximation and squaring. It needs no eigenvectors, so A may be defective.
CQTRAJ_LINKED Eigen::MatrixXcd exp_minus_one(const Eigen::MatrixXcd& matrix);
/// e^{2A} - 1, from e^A - 1.
CQTRAJ_LINKED Eigen::MatrixXcd with_exponent_doubled(const Eigen::MatrixXcd& change);

}  // namespace cqtraj::detail
