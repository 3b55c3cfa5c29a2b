// What the change of z over one gap says about the monitors' records y: dz - v dt = G dy.
#pragma once

#include <cmath>
#include <numeric>
#include <span>
#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// Where G has fewer independent rows than there are monitors, only some combinations of the records show.
class RecordIncrements {
 public:
  explicit RecordIncrements(std::size_t monitors) : seen(monitors), projector(monitors * monitors), size_(monitors) {}

  std::vector<double> seen;       ///< dy, projected on those combinations
  std::vector<double> projector;  ///< on them
  int rank = 0;
  double log_volume = 0;  ///< of dz over dy

  /// By the Gram-Schmidt process on the rows of G, which does not depend on the units of the variables.
  void set_gains(std::span<const double> gains) {
    basis_.clear();
    lower_.clear();
    pivots_.clear();
    log_volume = 0;
    for (std::size_t row = 0; row * size_ < gains.size(); ++row) {
      rest_.assign(&gains[row * size_], &gains[row * size_] + size_);
      const double whole = dot(rest_.data(), rest_.data());
      for (std::size_t k = 0; k < pivots_.size(); ++k) {
        lower_.push_back(dot(rest_.data(), &basis_[k * size_]));
        for (std::size_t m = 0; m < size_; ++m) rest_[m] -= lower_.back() * basis_[(k * size_) + m];
      }
      const double square = dot(rest_.data(), rest_.data());
      if (!(square > 1e-20 * whole)) {
        lower_.resize(lower_.size() - pivots_.size());
        continue;
      }
      lower_.push_back(std::sqrt(square));
      log_volume += std::log(lower_.back());
      for (const double entry : rest_) basis_.push_back(entry / lower_.back());
      pivots_.push_back(row);
    }
    rank = static_cast<int>(pivots_.size());
    std::fill(projector.begin(), projector.end(), 0.0);
    for (std::size_t k = 0; k < basis_.size(); ++k) {
      for (std::size_t m = 0; m < size_; ++m)
        projector[((k % size_) * size_) + m] += basis_[k] * basis_[k - (k % size_) + m];
    }
  }

  /// The shortest dy that gives these changes, one for each row.
  void solve(const double* changes, std::vector<double>& out) {
    rest_.clear();
    std::fill(out.begin(), out.end(), 0.0);
    const double* lower = lower_.data();
    for (std::size_t k = 0; k < pivots_.size(); ++k) {
      double coordinate = changes[pivots_[k]];
      for (const double earlier : rest_) coordinate -= *lower++ * earlier;
      rest_.push_back(coordinate / *lower++);
      for (std::size_t m = 0; m < size_; ++m) out[m] += rest_.back() * basis_[(k * size_) + m];
    }
  }

 private:
  double dot(const double* a, const double* b) const { return std::inner_product(a, a + size_, b, 0.0); }

  std::size_t size_;
  std::vector<double> basis_;  ///< orthonormal rows
  std::vector<double> lower_;  ///< the independent rows of G in that basis, as a triangle
  std::vector<std::size_t> pivots_;
  std::vector<double> rest_;
};

}  // namespace cqtraj::detail
