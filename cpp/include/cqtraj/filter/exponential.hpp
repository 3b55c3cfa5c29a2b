// Sparse real matrices, and the product of their exponential with a vector of numbers or of complex lanes.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <type_traits>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/linalg/sparse.hpp"

namespace cqtraj::detail {

/// The matrix `entries` + `shift` × 1. A multiple of the identity costs an exponential nothing.
struct RealMatrix {
  struct Entry {
    int row;
    int column;
    double value;
  };

  std::vector<Entry> entries;  ///< those at one place add up
  double shift = 0;
  double norm = 0;   ///< a bound on that of the entries
  double decay = 0;  ///< the largest difference between two diagonal entries

  RealMatrix() = default;

  /// Of the real part of a matrix.
  RealMatrix(Matrix matrix, bool takes_out_shift) {
    const std::vector<double> diagonal = real_diagonal(matrix);
    const auto [lowest, highest] = std::ranges::minmax(diagonal);
    decay = highest - lowest;
    shift = takes_out_shift ? 0.5 * (lowest + highest) : 0;
    matrix = combine(1, matrix, -shift, identity(static_cast<int>(matrix.rows())));
    for_each_entry(matrix, [&](int row, int column, Complex value) { entries.push_back({row, column, value.real()}); });
    norm = norm_bound(matrix);
  }

  /// y += weight × entries × x.
  template <class T>
  CQTRAJ_INLINE void add_product(double weight, const T* x, T* y) const {
    if (weight == 0) return;
    for (const auto& [row, column, value] : entries) {
      if constexpr (std::is_same_v<T, double>) {
        y[row] += weight * value * x[column];
      } else {
        y[row] = fma(weight * value, x[column], y[row]);
      }
    }
  }
};

/// Scales a vector to the length 1, and returns the logarithm of its former length.
template <class T>
double rescale(std::vector<T>& x) {
  double squares = 0;
  for (const T& entry : x) {
    if constexpr (std::is_same_v<T, double>) {
      squares += entry * entry;
    } else {
      squares += total(norm(entry));
    }
  }
  const double factor = squares > 0 ? 1 / std::sqrt(squares) : 1;
  for (T& entry : x) entry = factor * entry;
  return 0.5 * std::log(squares);
}

/// The vector exp(log_scale) x, whose size may lie far outside the range of a double.
struct ScaledVector {
  std::vector<double> x;
  double log_scale = 0;

  void add(const ScaledVector& other, double weight = 1) {
    if (x.empty()) *this = {std::vector<double>(other.x.size()), -kInfinity};
    if (other.log_scale == -kInfinity) return;
    const double common = std::max(other.log_scale, log_scale);
    const double own = std::exp(log_scale - common);
    weight *= std::exp(other.log_scale - common);
    for (std::size_t i = 0; i < x.size(); ++i) x[i] = (own * x[i]) + (weight * other.x[i]);
    log_scale = common;
  }
};

/// Taylor's series, with a number of terms that follows from the matrix alone. A test on the size of the terms would
/// neglect the levels that hold very little, from which the next event may come.
template <class T>
class TaylorExponential {
 public:
  double precision = 1e-11;
  bool is_steady = false;  ///< whether A / norm is the same in every call

  TaylorExponential(const T& one, const std::function<void()>& poll) : one_(one), poll_(poll) {}

  /// Multiplies x by exp(A), where `add_product(x, y)` does y += A x in about `cost` operations. Returns the logarithm
  /// of a factor that it has taken out, or NaN if the work would take minutes.
  template <class AddProduct>
  double apply(std::vector<T>& x, double norm, double cost, AddProduct add_product) {
    if (norm <= kLargestStep) return sum_series(x, norm, 1, precision, add_product), 0;
    if (!is_steady) powers_.clear(), spent_ = 0;
    const auto size = static_cast<double>(x.size());
    const double steps = std::floor(norm / kLargestStep);
    // The highest power is applied repeatedly, so that no level falls out of the range of a double at once.
    const double levels = 1 + std::max(std::min(std::floor(std::log2(steps)), 5.0), std::ceil(std::log2(steps / 256)));
    const double missing = std::max(levels - static_cast<double>(powers_.size()), 0.0);
    const double by_series = steps * kUsualTerms * cost;
    const double by_powers = (powers_.empty() ? size * kUsualTerms * cost : 0) +
                             (size * size * ((missing * size) + levels + (steps / std::exp2(levels - 1))));
    // Beyond 10¹⁵ steps, rounding decides the phases.
    if (!(std::min(by_series, by_powers) < 1e11 && steps < 1e15)) return kNaN;
    sum_series(x, norm, 1 - (steps * kLargestStep / norm), precision, add_product);
    double scale = 0;
    // The powers of a steady matrix are made once the series have cost as much as they will.
    if (by_series + (missing > 0 ? spent_ : 0) < by_powers) {
      spent_ += by_series;
      for (auto left = static_cast<std::int64_t>(steps); left > 0; --left) {
        sum_series(x, norm, kLargestStep / norm, precision, add_product);
        scale += rescale(x);
        poll_();
      }
      return scale;
    }
    for (std::size_t column = 0, count = powers_.empty() ? x.size() : 0; column < count; ++column) {
      std::vector<T> image(count, T{});
      image[column] = one_;
      // Its error is multiplied by the number of steps.
      sum_series(image, norm, kLargestStep / norm, kEpsilon, add_product);
      std::vector<T>& map = (column == 0 ? powers_.emplace_back() : powers_[0]).map;
      map.insert(map.end(), image.begin(), image.end());
    }
    while (static_cast<double>(powers_.size()) < levels) {
      Power next = powers_.back();
      next.log_scale += multiply(powers_.back(), x.size(), next.map);
      powers_.push_back(std::move(next));
    }
    auto left = static_cast<std::int64_t>(steps);
    for (int level = static_cast<int>(levels) - 1; level >= 0; --level) {
      for (const std::int64_t power = std::int64_t{1} << level; left >= power; left -= power)
        scale += multiply(powers_[level], x.size(), x);
    }
    return scale;
  }

 private:
  /// The terms of a decay then cancel to e⁻⁶, which loses under three digits.
  static constexpr double kLargestStep = 3;
  static constexpr double kUsualTerms = 22;

  /// The dense exponential of 2ⁿ steps, column after column.
  struct Power {
    std::vector<T> map;
    double log_scale = 0;
  };

  /// For the matrix `share` × A.
  template <class AddProduct>
  void sum_series(std::vector<T>& x, double norm, double share, double negligible, AddProduct add_product) {
    // Even in a very short time, a click needs the levels that are a few couplings away.
    constexpr int kFewestTerms = 4;
    term_ = x;
    image_.assign(x.size(), T{});
    double bound = norm * share;
    for (int order = 1; bound > negligible || (bound > 0 && order <= kFewestTerms); ++order) {
      add_product(term_.data(), image_.data());
      const double factor = share / order;
      for (std::size_t i = 0; i < x.size(); ++i) {
        term_[i] = factor * image_[i];
        x[i] = x[i] + term_[i];
        image_[i] = T{};
      }
      bound *= norm * share / (order + 1);
    }
  }

  /// Multiplies the columns by a dense map, and rescales them.
  double multiply(const Power& power, std::size_t size, std::vector<T>& columns) {
    image_.assign(columns.size(), T{});
    for (std::size_t first = 0; first < columns.size(); first += size) {
      for (std::size_t j = 0; j < size; ++j) {
        const T& factor = columns[first + j];
        for (std::size_t i = 0; i < size; ++i)
          image_[first + i] = image_[first + i] + (power.map[(j * size) + i] * factor);
      }
      if (size > 64) poll_();
    }
    columns = image_;
    return power.log_scale + rescale(columns);
  }

  T one_;
  const std::function<void()>& poll_;
  std::vector<Power> powers_;
  double spent_ = 0;  ///< on series in their place
  std::vector<T> term_;
  std::vector<T> image_;
};

}  // namespace cqtraj::detail
