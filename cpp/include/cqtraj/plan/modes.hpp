// A constant generator A = -i H_eff, diagonalised.
#pragma once

#include <vector>

#include "cqtraj/plan/dense_matrix.hpp"

namespace cqtraj::detail {

struct Modes {
  /// Levels that A connects, such as those of one parity.
  struct Block {
    std::vector<int> levels;
    int first;  ///< the place of its first mode
    DenseMatrix vectors;
    DenseMatrix inverse;
    DenseMatrix triangle;  ///< gives a ket with the same norm as `vectors` does, for half the work
  };

  std::vector<Block> blocks;
  std::vector<Complex> values;  ///< of each mode
  double condition = 1;         ///< of the worst block's eigenvectors
  double radius = 0;            ///< the largest eigenvalue's size
};

}  // namespace cqtraj::detail
