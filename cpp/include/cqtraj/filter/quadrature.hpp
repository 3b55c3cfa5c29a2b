// Gauss's rules, the polynomials behind them, and the algebra of small covariance matrices.
#pragma once

#include <cmath>
#include <numbers>
#include <span>
#include <vector>

#include "cqtraj/expr/interval.hpp"
#include "cqtraj/linalg/dense.hpp"

namespace cqtraj::detail {

struct QuadratureNode {
  std::vector<double> point;
  double weight;
};

/// A rule for a mean: its weights add up to 1.
using Quadrature = std::vector<QuadratureNode>;

/// He_n(x) / √n! up to a degree, which are orthonormal. With a `blur`, their means over normal noise of that variance.
inline std::vector<double> hermite_values(double x, int degree, double blur = 0) {
  std::vector<double> out(degree + 1, 1);
  for (int n = 0; n < degree; ++n)
    out[n + 1] = ((x * out[n]) - (n > 0 ? (1 - blur) * std::sqrt(n) * out[n - 1] : 0)) / std::sqrt(n + 1);
  return out;
}

/// Gauss's rule for the orthonormal polynomials with x p_n = b(n + 1) p_n+1 + b(n) p_n-1. Its nodes are the eigenvalues
/// of that recurrence (Golub and Welsch, 1969).
inline Quadrature gauss_rule(int count, double (*b)(int)) {
  Eigen::MatrixXcd recurrence = Eigen::MatrixXcd::Zero(count, count);
  for (int n = 1; n < count; ++n) recurrence(n, n - 1) = b(n);
  Quadrature out;
  for (const double x : hermitian_eigensystem(recurrence).values) {
    // The eigenvectors would give the tiny weights of the outer nodes only to rounding.
    std::vector<double> p = {0, 1};
    double squares = 1;
    for (int n = 1; n < count; ++n) squares += std::pow(p.emplace_back(((x * p[n]) - (b(n - 1) * p[n - 1])) / b(n)), 2);
    out.push_back({{x}, 1 / squares});
  }
  return out;
}

/// For a variable that is uniform between -1 and 1.
inline Quadrature gauss_legendre(int count) {
  return gauss_rule(count, [](int n) { return n / std::sqrt(std::abs((4.0 * n * n) - 1)); });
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

/// For independent standard normal variables, with `count` nodes along each.
inline Quadrature gauss_hermite(int count, int variables = 1) {
  Quadrature out = {{{}, 1}};
  for (int a = 0; a < variables; ++a) out = product(out, gauss_rule(count, [](int n) { return std::sqrt(n); }));
  return out;
}

/// For many such variables: nodes on the axes, which are exact to degree 3, and `with_pairs` of axes, to degree 5.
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

/// Lagrange's polynomial at x: it is 1 at the node `own`, and 0 at the other nodes.
inline double lagrange(std::span<const double> nodes, std::size_t own, double x) {
  double out = 1;
  for (std::size_t k = 0; k < nodes.size(); ++k) out *= k == own ? 1 : (x - nodes[k]) / (nodes[own] - nodes[k]);
  return out;
}

/// Cholesky's factorisation of the first `rank` columns of a row-major matrix of numbers or lanes, in place. The lower
/// triangle of the remaining block becomes the covariance that is conditioned on the first `rank` variables. A variable
/// with no variance of its own gets a column of zeros.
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
