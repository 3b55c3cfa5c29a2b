// Splits a rate matrix W into independent channels: W = sum of rate * mix * mix†.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "cqtraj/expr/complex.hpp"
#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/model/precision.hpp"

namespace cqtraj::detail {

using RateMatrix = std::vector<std::vector<ComplexExpr>>;

struct RateMode {
  Expr rate;
  std::vector<ComplexExpr> mix;  ///< the weight of each operator
};

/// The eigenmodes of a constant matrix. `neglected` gets the size of any negative eigenvalue that rounding explains.
inline std::vector<RateMode> constant_modes(const RateMatrix& rates, const std::string& label, double& neglected) {
  const int size = static_cast<int>(rates.size());
  Eigen::MatrixXcd matrix(size, size);
  for (int a = 0; a < size; ++a) {
    for (int b = 0; b < size; ++b) matrix(a, b) = {rates[a][b].re.value(), rates[a][b].im.value()};
  }
  const HermitianEigensystem system = hermitian_eigensystem(matrix);
  neglected = std::max(0.0, -system.values[0]);
  const double rounding = 2 * size * rounding_of(rates) * system.values.cwiseAbs().maxCoeff();
  std::vector<RateMode> modes;
  for (int k = 0; k < size; ++k) {
    const double rate = system.values[k];
    if (rate < -rounding) {
      throw InputError(text(label, " is not positive semidefinite: it has the eigenvalue ", rate));
    }
    if (rate <= 0) continue;
    RateMode& mode = modes.emplace_back(RateMode{rate, {}});
    for (int a = 0; a < size; ++a) mode.mix.emplace_back(system.vectors(a, k));
  }
  return modes;
}

/// The columns of the Cholesky factorisation W = C D C†, for a matrix that varies. Any such split gives the same master
/// equation.
/// `margins` gets quantities that are all non-negative exactly where W is positive semidefinite.
inline std::vector<RateMode> varying_modes(RateMatrix rest, std::vector<Expr>& margins, double rounding = 0) {
  const std::size_t size = rest.size();
  // Raising the diagonal by far more than its rounding keeps the factorisation stable where W is singular.
  for (std::size_t a = 0; a < size; ++a) rest[a][a] = (1 + std::max(1e-11, rounding)) * rest[a][a].re;
  std::vector<RateMode> modes;
  for (std::size_t k = 0; k < size; ++k) {
    const Expr pivot = rest[k][k].re;
    RateMode mode{pivot, std::vector<ComplexExpr>(size)};
    mode.mix[k] = 1;
    Expr beside;
    for (std::size_t a = k + 1; a < size; ++a) {
      mode.mix[a] = where(pivot > 0, rest[a][k] / ComplexExpr(pivot), ComplexExpr());
      beside += norm(rest[a][k]);
      for (std::size_t b = k + 1; b <= a; ++b) rest[a][b] = rest[a][b] - (mode.mix[a] * conj(rest[b][k]));
    }
    margins.push_back(where(pivot > 0, pivot, pivot - sqrt(beside)));
    modes.push_back(std::move(mode));
  }
  return modes;
}

/// For a constant matrix whose first `leading` rows and columns hold a block of their own: the least factor on that
/// block that makes the whole positive semidefinite. It is infinite if none does.
inline double least_factor(const RateMatrix& matrix, std::size_t leading) {
  const auto suffices = [&](double factor) {
    RateMatrix scaled = matrix;
    for (std::size_t a = 0; a < leading; ++a) {
      for (std::size_t b = 0; b < leading; ++b) scaled[a][b] = ComplexExpr(factor) * scaled[a][b];
    }
    std::vector<Expr> margins;
    varying_modes(scaled, margins);
    return std::all_of(margins.begin(), margins.end(), [](const Expr& margin) { return margin.value() >= 0; });
  };
  // Bisection of the logarithm, to more digits than a message prints.
  double low = 1;
  double high = 1e100;
  if (!suffices(high)) return kInfinity;
  while (high > low * (1 + 1e-9)) (suffices(std::sqrt(low * high)) ? high : low) = std::sqrt(low * high);
  return high;
}

}  // namespace cqtraj::detail
