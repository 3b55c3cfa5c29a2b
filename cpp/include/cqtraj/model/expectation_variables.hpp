// Expectation values as variables, which come after the declared ones.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// The variable that holds the expectation of a Hermitian matrix, which is added to `known` if it is new. `declared` is
/// the index of the first such variable. M and -M share one variable.
inline Expr expectation_among(std::vector<Matrix>& known, int declared, const Matrix& hermitian) {
  if (hermitian.nonZeros() == 0) return 0;
  if (is_uniform(hermitian)) return hermitian.coeff(0, 0).real();
  const Complex first = hermitian.valuePtr()[0];
  const double sign = (first.real() != 0 ? first.real() : first.imag()) < 0 ? -1 : 1;
  const Matrix matrix = scaled(sign, hermitian);
  const Fingerprint key = fingerprint_of(matrix);
  const auto place = std::find_if(known.begin(), known.end(),
                                  [&](const Matrix& other) {
                                    return other.nonZeros() == matrix.nonZeros() && fingerprint_of(other) == key;
                                  }) -
                     known.begin();
  if (place == std::ssize(known)) known.push_back(matrix);
  return sign * Expr::variable(declared + static_cast<int>(place));
}

/// The indices of the expectation variables that the roots read.
inline std::vector<int> expectations_in(const std::vector<Expr>& roots, const Model& model) {
  std::vector<int> found = variables_in(roots);
  std::erase_if(found, [&](int variable) { return variable < model.declared(); });
  return found;
}

}  // namespace cqtraj::detail
