// Sparse real matrices, and the product of their exponential with a vector of numbers or of lanes.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <span>
#include <type_traits>
#include <utility>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/linalg/sparse.hpp"

namespace cqtraj::detail {

/// The matrix `entries` + `shift` × 1. The multiple of the identity is kept apart, since its exponential is a number.
struct RealMatrix {
  struct Entry {
    int row;
    int column;
    double value;
  };

  std::vector<Entry> entries;  ///< entries at the same place add up
  double shift = 0;
  double norm = 0;   ///< a bound on the norm of `entries`
  double decay = 0;  ///< the largest difference between two diagonal entries

  RealMatrix() = default;

  /// Takes the real part of `matrix`.
  RealMatrix(Matrix matrix, bool takes_out_shift) {
    const auto [lowest, highest] = std::ranges::minmax(real_diagonal(matrix));
    decay = highest - lowest;
    shift = takes_out_shift ? 0.5 * (lowest + highest) : 0;
    matrix = combine(1, matrix, -shift, identity(static_cast<int>(matrix.rows())));
    for_each_entry(matrix, [&](int row, int column, Complex value) { entries.push_back({row, column, value.real()}); });
    // Along a diagonal, consecutive entries add to different rows, so the processor can overlap them.
    std::ranges::sort(entries, {}, [](const Entry& entry) { return std::pair(entry.column - entry.row, entry.row); });
    norm = norm_bound(matrix);
  }

  /// y += weight × entries × x.
  template <class Weight, class T>
  CQTRAJ_INLINE void add_product(const Weight& given, const T* x, T* y) const {
    // A copy stays in a register, where a reference would be read again after each store to y.
    const Weight weight = given;  // NOLINT(performance-unnecessary-copy-initialization)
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

/// The largest norm of the exponent of one series. The terms of a decay then cancel to e⁻⁶, which loses three digits.
inline constexpr double kLargestExponent = 3;

/// The series of exp(A) x, which is Taylor's for a constant A and Dyson's for one that varies in time.
///
/// The number of terms follows from the norm of A alone. A test on the size of the terms would neglect the levels that
/// hold very little, from which the next event may come.
template <class T>
class Series {
 public:
  /// `add_next(1 / n, last, next)` adds the n-th term to `next`, which is zero, given the term before it.
  template <class AddNext>
  CQTRAJ_INLINE void sum(std::span<T> x, double norm, double negligible, AddNext add_next) {
    // Even in a very short time, a click needs the levels that are a few couplings away.
    constexpr int kFewestTerms = 4;
    last_.assign(x.begin(), x.end());
    next_.resize(x.size());
    double bound = norm;
    for (int order = 1; bound > negligible || (bound > 0 && order <= kFewestTerms); ++order) {
      bound *= norm / (order + 1);
      add_next(1.0 / order, last_.data(), next_.data());
      T* const last = last_.data();
      T* const next = next_.data();
      for (std::size_t i = 0; i < x.size(); ++i) {
        x[i] = x[i] + (last[i] = next[i]);
        next[i] = T{};
      }
    }
  }

 private:
  std::vector<T> last_;
  std::vector<T> next_;
};

/// exp(A) x for an A of any norm: as many short series, or by repeated squaring of a dense matrix if that is cheaper.
template <class T>
class MatrixExponential {
 public:
  double precision;

  MatrixExponential(const T& one, double tolerance, const std::function<void()>& poll)
      : precision(tolerance), one_(one), poll_(poll) {}

  /// Multiplies x by exp(A), where `add_product(factor, x, y)` does y += factor A x in about `cost` operations. Returns
  /// the logarithm of a factor that it has taken out, or NaN if the work would take minutes. `is_same_matrix` says that
  /// A / norm is that of the last call.
  template <class AddProduct>
  double apply(std::vector<T>& x, double norm, double cost, AddProduct add_product, bool is_same_matrix = false) {
    constexpr double kTermsOfStep = 22;
    // Of one entry of a dense matrix, beside one of a sparse matrix. Plain numbers fill vector registers there.
    constexpr double kDenseCost = std::is_same_v<T, double> ? 0.15 : 1;
    // Multiplies by the exponential of the share of A that has the norm `length`.
    const auto advance = [&](std::span<T> vector, double length, double negligible) {
      series_.sum(vector, length, negligible,
                  [&](double factor, const T* from, T* to) { add_product(factor * length / norm, from, to); });
    };
    if (!is_same_matrix) powers_.clear(), spent_ = 0;
    if (norm <= kLargestExponent) return advance(x, norm, precision), 0;
    const auto size = static_cast<double>(x.size());
    const double steps = std::floor(norm / kLargestExponent);
    // The highest power is applied up to 256 times, so that no level falls out of the range of a double at once.
    const double powers = 1 + std::max(std::min(std::floor(std::log2(steps)), 5.0), std::ceil(std::log2(steps / 256)));
    const double missing = std::max(powers - static_cast<double>(powers_.size()), 0.0);
    const double by_series = steps * kTermsOfStep * cost;
    const double by_powers = (powers_.empty() ? size * kTermsOfStep * cost : 0) +
                             (kDenseCost * size * size * ((missing * size) + powers + (steps / std::exp2(powers - 1))));
    // Beyond 10¹⁵ steps, rounding decides the phases.
    if (!(std::min(by_series, by_powers) < 1e11 && steps < 1e15)) return kNaN;
    advance(x, norm - (steps * kLargestExponent), precision);
    double log_scale = 0;
    auto left = static_cast<std::int64_t>(steps);
    // A matrix that keeps coming back gets its powers once its series have cost as much as the powers will.
    if (by_series + (missing > 0 ? spent_ : 0) < by_powers) {
      for (spent_ += by_series; left > 0; --left) {
        advance(x, kLargestExponent, precision);
        log_scale += rescale(x);
        poll_();
      }
      return log_scale;
    }
    if (powers_.empty()) {
      std::vector<T>& map = powers_.emplace_back(Power{std::vector<T>(x.size() * x.size())}).map;
      for (std::size_t column = 0; column < x.size(); ++column) {
        map[column * (x.size() + 1)] = one_;
        // To full precision, since the error is multiplied by the number of steps.
        advance({&map[column * x.size()], x.size()}, kLargestExponent, kEpsilon);
      }
    }
    while (static_cast<double>(powers_.size()) < powers) {
      Power next = powers_.back();
      next.log_scale += multiply(powers_.back(), x.size(), next.map);
      powers_.push_back(std::move(next));
    }
    for (int n = static_cast<int>(powers) - 1; n >= 0; --n) {
      for (const std::int64_t power = std::int64_t{1} << n; left >= power; left -= power)
        log_scale += multiply(powers_[n], x.size(), x);
    }
    return log_scale;
  }

 private:
  /// The dense exponential of 2ⁿ steps, column after column.
  struct Power {
    std::vector<T> map;
    double log_scale = 0;
  };

  /// Multiplies the columns by a power and rescales them. Returns the logarithm of the factor taken out.
  CQTRAJ_INLINE double multiply(const Power& power, std::size_t size, std::vector<T>& columns) {
    image_.assign(columns.size(), T{});
    for (std::size_t first = 0; first < columns.size(); first += size) {
      // So many rows at a time are summed in vector registers.
      constexpr std::size_t kRows = 8;
      const auto sum_rows = [&]<std::size_t Count>(std::size_t row, std::array<T, Count> sums) {
        for (std::size_t j = 0; j < size; ++j) {
#pragma GCC unroll 8
          for (std::size_t i = 0; i < Count; ++i)
            sums[i] = sums[i] + (power.map[(j * size) + row + i] * columns[first + j]);
        }
        std::ranges::copy(sums, &image_[first + row]);
      };
      std::size_t row = 0;
      for (; row + kRows <= size; row += kRows) sum_rows(row, std::array<T, kRows>{});
      for (; row < size; ++row) sum_rows(row, std::array<T, 1>{});
      if (size > 256) poll_();
    }
    columns.swap(image_);
    return power.log_scale + rescale(columns);
  }

  T one_;
  const std::function<void()>& poll_;
  Series<T> series_;
  std::vector<Power> powers_;
  std::vector<T> image_;
  double spent_ = 0;  ///< the cost of the series that have stood in for the powers
};

}  // namespace cqtraj::detail
