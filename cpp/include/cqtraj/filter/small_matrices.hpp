// The algebra of covariances with a few rows, on numbers or on lanes. Matrices are stored row after row.
#pragma once

#include <cmath>

#include "cqtraj/expr/interval.hpp"

namespace cqtraj::detail {

/// Cholesky's factorisation of the first `rank` columns, in place. The lower triangle of the remaining block becomes
/// the covariance that is conditioned on the first `rank` variables. A variable with no variance of its own gets a
/// column of zeros.
template <class T>
void factorise(T* matrix, int size, int rank) {
  using std::sqrt;
  for (int a = 0; a < rank; ++a) {
    T explained = 0.0;
    for (int b = 0; b < a; ++b) explained += matrix[(a * size) + b] * matrix[(a * size) + b];
    const T pivot = matrix[(a * size) + a];
    // Rounding leaves about 10⁻¹⁶ of the variance that the earlier variables explain.
    const T inverse = select(pivot <= 1e-13 * explained, T(0.0), 1.0 / sqrt(pivot));
    for (int i = a; i < size; ++i) matrix[(i * size) + a] *= inverse;
    for (int i = a + 1; i < size; ++i) {
      for (int j = a + 1; j <= i; ++j) matrix[(i * size) + j] -= matrix[(i * size) + a] * matrix[(j * size) + a];
    }
  }
}

/// Divides a vector by such a lower triangle. Its entries are `stride` apart.
template <class T>
void whiten(const T* lower, int size, int rank, T* vector, int stride = 1) {
  for (int a = 0; a < rank; ++a) {
    T rest = vector[a * stride];
    for (int b = 0; b < a; ++b) rest -= lower[(a * size) + b] * vector[b * stride];
    vector[a * stride] = select(lower[(a * size) + a] == 0.0, T(0.0), rest / lower[(a * size) + a]);
  }
}

}  // namespace cqtraj::detail
