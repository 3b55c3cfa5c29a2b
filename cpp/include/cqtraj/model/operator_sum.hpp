// Operators in the form that the engine works with: real functions times constant matrices.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/complex.hpp"
#include "cqtraj/linalg/sparse.hpp"

namespace cqtraj::detail {

inline Fingerprint fingerprint_of(const Matrix& matrix) {
  Fingerprint key;
  key.absorb(static_cast<std::uint64_t>(matrix.rows()));
  for_each_entry(matrix, [&](std::uint64_t row, std::uint64_t column, Complex entry) {
    key.absorb((row << 32) | column);
    key.absorb(entry.real() + 0.0);
    key.absorb(entry.imag() + 0.0);
  });
  return key;
}

/// The sum of coefficient(z, t) * matrix, with real coefficients that all differ, and no zero matrix.
class OperatorSum {
 public:
  struct Part {
    Expr coefficient;  ///< 1 for the constant part
    Matrix matrix;
  };

  explicit OperatorSum(int dim = 1) : dim_(dim) {}

  /// Adds factor * coefficient * matrix.
  [[gnu::noinline]] void add(const Expr& coefficient, const Matrix& matrix, Complex factor = 1) {
    const Scaled split = split_factor(coefficient);
    const auto [place, is_new] = places_.try_emplace(split.rest.fingerprint(), parts_.size());
    if (is_new) parts_.push_back({split.rest, Matrix(dim_, dim_)});
    const std::size_t index = place->second;
    parts_[index].matrix = combine(1, parts_[index].matrix, factor * split.factor, matrix);
    if (parts_[index].matrix.nonZeros() != 0) return;
    places_.erase(place);
    parts_.erase(parts_.begin() + static_cast<std::ptrdiff_t>(index));
    for (std::size_t later = index; later < parts_.size(); ++later) {
      places_[parts_[later].coefficient.fingerprint()] = later;
    }
  }

  void add(const ComplexExpr& coefficient, const OperatorSum& other) {
    for (const Part& part : other.parts_) {
      if (!coefficient.re.is(0)) add(coefficient.re * part.coefficient, part.matrix);
      if (!coefficient.is_real()) add(coefficient.im * part.coefficient, part.matrix, {0, 1});
    }
  }

  /// This operator's adjoint, times another.
  [[nodiscard]] OperatorSum adjoint_times(const OperatorSum& right) const {
    OperatorSum out(dim_);
    for (const Part& a : parts_) {
      const Matrix left = adjoint(a.matrix);
      for (const Part& b : right.parts_) out.add(a.coefficient * b.coefficient, multiply(left, b.matrix));
    }
    return out;
  }

  /// The sum with each matrix replaced by a function of it.
  template <class Function>
  [[nodiscard]] OperatorSum transformed(Function function) const {
    OperatorSum out(dim_);
    for (const Part& part : parts_) out.add(part.coefficient, function(part.matrix));
    return out;
  }

  [[nodiscard]] int dim() const { return dim_; }
  [[nodiscard]] const std::vector<Part>& parts() const { return parts_; }
  [[nodiscard]] bool empty() const { return parts_.empty(); }

  [[nodiscard]] bool all_of(bool (*test)(const Matrix&)) const {
    return std::all_of(parts_.begin(), parts_.end(), [&](const Part& part) { return test(part.matrix); });
  }

  /// The coefficients that are not constant, in order.
  [[nodiscard]] std::vector<Expr> varying_coefficients() const {
    std::vector<Expr> out;
    for (const Part& part : parts_) {
      if (!part.coefficient.is_constant()) out.push_back(part.coefficient);
    }
    return out;
  }

  /// An upper bound on the spectral norm at each point.
  [[nodiscard]] Expr norm_bound() const {
    std::vector<Expr> terms;
    terms.reserve(parts_.size());
    for (const Part& part : parts_) terms.push_back(detail::norm_bound(part.matrix) * abs(part.coefficient));
    return sum_in_order(terms);
  }

 private:
  int dim_;
  std::vector<Part> parts_;
  ByFingerprint<std::size_t> places_;  ///< the index in `parts_` of each coefficient
};

}  // namespace cqtraj::detail
