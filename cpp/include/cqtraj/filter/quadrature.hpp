// Means over independent standard normal variables, and the Hermite polynomials that are orthogonal under them.
#pragma once

#include <cmath>
#include <numbers>
#include <vector>

#include "cqtraj/linalg/dense.hpp"

namespace cqtraj::detail {

struct QuadratureNode {
  std::vector<double> point;
  double weight;
};

using Quadrature = std::vector<QuadratureNode>;

/// He_n(x) / √n! up to a degree, which are orthonormal. With a `blur`, their means over normal noise of that variance.
inline std::vector<double> hermite_values(double x, int degree, double blur = 0) {
  std::vector<double> out(degree + 1, 1);
  for (int n = 0; n < degree; ++n)
    out[n + 1] = ((x * out[n]) - (n > 0 ? (1 - blur) * std::sqrt(n) * out[n - 1] : 0)) / std::sqrt(n + 1);
  return out;
}

/// The nodes are the eigenvalues of the polynomials' recurrence (Golub and Welsch, 1969).
inline Quadrature gauss_hermite(int count) {
  Eigen::MatrixXcd recurrence = Eigen::MatrixXcd::Zero(count, count);
  for (int n = 1; n < count; ++n) recurrence(n, n - 1) = std::sqrt(n);
  Quadrature out;
  for (const double x : hermitian_eigensystem(recurrence).values) {
    double squares = 0;
    for (const double value : hermite_values(x, count - 1)) squares += value * value;
    out.push_back({{x}, 1 / squares});
  }
  return out;
}

/// The rule for the variables of both.
inline Quadrature product(const Quadrature& first, const Quadrature& second) {
  Quadrature out;
  for (const QuadratureNode& a : first) {
    for (const QuadratureNode& b : second) {
      out.push_back({a.point, a.weight * b.weight});
      out.back().point.insert(out.back().point.end(), b.point.begin(), b.point.end());
    }
  }
  return out;
}

inline Quadrature gauss_hermite(int count, int variables) {
  Quadrature out = {{{}, 1}};
  for (int a = 0; a < variables; ++a) out = product(out, gauss_hermite(count));
  return out;
}

/// For many variables: nodes on the axes, which are exact to degree 3, and `with_pairs` of axes, to degree 5.
inline Quadrature sparse_rule(int variables, bool with_pairs) {
  Quadrature out = {{std::vector<double>(variables), 1}};
  const auto add = [&](std::vector<double> point, int axis, double weight) {
    for (const double sign : {-1.0, 1.0}) {
      point[axis] = sign * std::numbers::sqrt3;
      out.push_back({point, weight});
      out[0].weight -= weight;
    }
  };
  for (int a = 0; a < variables; ++a) add(out[0].point, a, with_pairs ? (4 - variables) / 18.0 : 1.0 / 6);
  for (int k = 0; with_pairs && k < 2 * variables; ++k) {
    for (int b = 0; b < k / 2; ++b) add(out[k + 1].point, b, 1.0 / 36);
  }
  return out;
}

}  // namespace cqtraj::detail
