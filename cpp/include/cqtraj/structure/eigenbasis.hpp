// The eigenvectors of a Hermitian matrix, found block by block.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/linalg/sparse.hpp"

namespace cqtraj::detail {

/// Its columns are the eigenvectors. There is none if the matrix connects more than `largest_block` levels.
inline std::optional<Matrix> eigenbasis_of(const Matrix& hermitian, std::size_t largest_block) {
  std::vector<Eigen::Triplet<Complex>> entries;
  for (const std::vector<int>& levels : connected_levels(hermitian)) {
    if (levels.size() > largest_block) return std::nullopt;
    const Eigen::MatrixXcd vectors = hermitian_eigensystem(block_of(hermitian, levels)).vectors;
    for (Eigen::Index k = 0; k < vectors.size(); ++k)
      entries.emplace_back(levels[k % vectors.rows()], levels[k / vectors.rows()], vectors(k));
  }
  return from_triplets(static_cast<int>(hermitian.rows()), entries);
}

}  // namespace cqtraj::detail
