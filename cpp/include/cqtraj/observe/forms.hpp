// Expectation values in a sample.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/batch/sample.hpp"

namespace cqtraj::detail {

/// A Hermitian matrix, laid out for <ψ|M|ψ>.
struct Form {
  struct Entry {
    int row;
    int column;
    Complex value;
  };

  Matrix matrix;
  std::vector<double> diagonal;
  std::vector<int> on_diagonal;  ///< the levels at which the diagonal is not zero
  std::vector<Entry> above;
  RowOperator upper;  ///< twice the entries above the diagonal, for a dense matrix only

  explicit Form(const Matrix& hermitian) : matrix(hermitian), diagonal(real_diagonal(hermitian)) {
    for_each_entry(matrix, [&](int row, int column, Complex value) {
      if (row == column) on_diagonal.push_back(row);
      if (row < column) above.push_back({row, column, value});
    });
    if (!DenseMatrix::suits(matrix)) return;
    Matrix triangle = matrix;
    triangle.prune([](Eigen::Index row, Eigen::Index column, const Complex&) { return row < column; });
    OperatorSum doubled(static_cast<int>(matrix.rows()));
    doubled.add(2, triangle);
    upper = RowOperator(doubled, RowOperator::Rows::kAll);
  }
};

/// The ket of one lane of a sample, as an ordinary vector.
class LaneKet {
 public:
  explicit LaneKet(int dim) : ket_(Eigen::VectorXcd::Zero(dim)) {}

  template <Packs P>
  void load(const Sample<P>& sample, int lane) {
    for (const int level : occupied_) ket_[level] = 0;
    occupied_.clear();
    for (int slot = 0; slot < std::ssize(sample.amplitude); ++slot) {
      const Complex amplitude(sample.amplitude[slot].re[lane], sample.amplitude[slot].im[lane]);
      // An empty slot may name the level of a full one.
      if (amplitude == 0.0) continue;
      occupied_.push_back(sample.level.empty() ? slot : static_cast<int>(sample.level[slot][lane]));
      ket_[occupied_.back()] = amplitude;
    }
  }

  [[nodiscard]] const Eigen::VectorXcd& vector() const { return ket_; }
  [[nodiscard]] const std::vector<int>& occupied() const { return occupied_; }

  /// Calls `take(place, value)` for the packed entries of |ψ><ψ|. These form one real matrix, row after row, with the
  /// real parts on and above the diagonal and the imaginary parts below it.
  template <class Take>
  void for_each_packed_entry(Take take) const {
    for (const int row : occupied_) {
      const Complex a = ket_[row];
      for (const int column : occupied_) {
        const Complex b = ket_[column];
        take(static_cast<std::size_t>((row * ket_.size()) + column),
             column >= row ? (a.real() * b.real()) + (a.imag() * b.imag())
                           : (a.imag() * b.real()) - (a.real() * b.imag()));
      }
    }
  }

  /// The part of <ψ|M|ψ> that lies off the diagonal.
  [[nodiscard]] double coherences(const Matrix& hermitian) const {
    double total = 0;
    for (const int row : occupied_) {
      for (Matrix::InnerIterator entry(hermitian, row); entry; ++entry) {
        if (entry.col() > row) total += (std::conj(ket_[row]) * entry.value() * ket_[entry.col()]).real();
      }
    }
    return 2 * total;
  }

 private:
  Eigen::VectorXcd ket_;
  std::vector<int> occupied_;
};

template <Packs P>
Lanes<P> expectation(const Form& form, const Sample<P>& sample, LaneKet& scratch) {
  Lanes<P> total = 0;
  if (sample.level.empty()) {
    for (const int level : form.on_diagonal) total = fma(form.diagonal[level], sample.population[level], total);
    if (P == kNarrow && !form.upper.rows.empty()) {
      for_each_row<P>(form.upper, nullptr, sample.amplitude.data(),
                      [&](int row, const ComplexLanes<P>& value) { total += dot(sample.amplitude[row], value); });
      return total;
    }
    for (const Form::Entry& entry : form.above) {
      const ComplexLanes<P>& left = sample.amplitude[entry.row];
      const ComplexLanes<P>& right = sample.amplitude[entry.column];
      if (entry.value.real() != 0) total = fma(2 * entry.value.real(), dot(left, right), total);
      if (entry.value.imag() != 0) {
        total = fma(2 * entry.value.imag(), fma(left.im, right.re, -(left.re * right.im)), total);
      }
    }
    return total;
  }
  for (std::size_t slot = 0; slot < sample.level.size(); ++slot) {
    total = fma(gather(form.diagonal, sample.level[slot]), sample.population[slot], total);
  }
  if (form.above.empty()) return total;
  for (const int lane : LanesOf(sample.valid)) {
    scratch.load(sample, lane);
    total[lane] += scratch.coherences(form.matrix);
  }
  return total;
}

}  // namespace cqtraj::detail
