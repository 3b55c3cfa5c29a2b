// Exponentials of small dense matrices. They are held as e^A - 1, which keeps slow rates beside fast ones.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>

namespace cqtraj::detail {

/// e^{2A} - 1, from e^A - 1.
[[gnu::noinline]] inline Eigen::MatrixXcd doubled(const Eigen::MatrixXcd& change) {
  Eigen::MatrixXcd out = change.lazyProduct(change);
  out += change + change;
  return out;
}

/// e^A - 1, by scaling and squaring. It needs no eigenvectors, so A may be defective.
inline Eigen::MatrixXcd exp_minus_one(const Eigen::MatrixXcd& matrix) {
  int exponent = 0;
  std::frexp(matrix.cwiseAbs().rowwise().sum().maxCoeff(), &exponent);
  const int halvings = std::max(0, exponent + 3);
  const Eigen::MatrixXcd small = matrix * std::ldexp(1.0, -halvings);
  Eigen::MatrixXcd term = small;
  Eigen::MatrixXcd out = small;
  for (int order = 2; order <= 11; ++order) {
    term = Eigen::MatrixXcd(term.lazyProduct(small)) * (1.0 / order);
    out += term;
  }
  for (int i = 0; i < halvings; ++i) out = doubled(out);
  return out;
}

}  // namespace cqtraj::detail
