// Gaussian elimination of a generator that keeps its slowest rates, for the grid solver.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <functional>
#include <queue>
#include <utility>
#include <vector>

namespace cqtraj::bindings {

/// The number (high + low) · 2^(256 · block). It has about 32 digits, by the double-double arithmetic of Dekker, and
/// does not underflow, so that it can hold the rate of crossing any barrier.
struct Wide {
  static constexpr int kBitsPerBlock = 256;
  /// Below the block of any other number.
  static constexpr std::int64_t kBlockOfZero = -(std::int64_t{1} << 60);

  double high = 0;
  double low = 0;
  std::int64_t block = kBlockOfZero;

  static Wide of(double high, double low = 0, std::int64_t block = 0) {
    const double sum = high + low;
    Wide x{sum, low - (sum - high), block};
    if (sum == 0) return {};
    while (std::abs(x.high) < 0x1p-128) x = {x.high * 0x1p256, x.low * 0x1p256, x.block - 1};
    while (std::abs(x.high) >= 0x1p128 && std::isfinite(x.high)) x = {x.high / 0x1p256, x.low / 0x1p256, x.block + 1};
    return x;
  }

  /// Rounded, after a division by 2^(256 · unit).
  [[nodiscard]] double in_units_of(std::int64_t unit) const {
    return std::ldexp(high, kBitsPerBlock * static_cast<int>(std::clamp<std::int64_t>(block - unit, -9, 9)));
  }

  [[nodiscard]] bool exceeds(const Wide& other) const {
    return block != other.block ? block > other.block : std::abs(high) > std::abs(other.high);
  }

  [[nodiscard]] Wide reciprocal() const {
    const Wide guess = of(1 / high, 0, -block);
    return guess + guess * (of(1) + -(*this * guess));
  }

  Wide operator-() const { return {-high, -low, block}; }

  friend Wide operator*(const Wide& a, const Wide& b) {
    const double product = a.high * b.high;
    return of(product, std::fma(a.high, b.high, -product) + (a.high * b.low + a.low * b.high), a.block + b.block);
  }

  friend Wide operator+(Wide a, Wide b) {
    if (a.block != b.block) {
      if (a.block < b.block) std::swap(a, b);
      if (a.block > b.block + 1) return a;
      b = {b.high / 0x1p256, b.low / 0x1p256, a.block};
    }
    const double sum = a.high + b.high;
    const double share = sum - a.high;
    return of(sum, (a.high - (sum - share)) + (b.high - share) + (a.low + b.low), a.block);
  }
};

/// The LU factors of a matrix whose rows of populations add up to zero, found one column at a time.
///
/// That sum stays zero in every Schur complement. So the entry of a column that has suffered the most cancellation can
/// be taken from the others, as Grassmann, Taksar and Heyman do for the diagonal of a Markov generator. No probability
/// is then lost to rounding, and a slow rate keeps its digits beside any fast one.
class Elimination {
 public:
  struct Entry {
    int row = 0;
    Wide value;
  };

  /// The matrix has one further row, of a population that takes up what leaks. That row is never a pivot.
  explicit Elimination(std::vector<bool> is_population)
      : size_(static_cast<int>(is_population.size())),
        is_population_(std::move(is_population)),
        step_of_(size_ + 1, -1),
        seen_in_(size_ + 1, -1),
        work_(size_ + 1),
        peak_(size_ + 1) {
    is_population_.push_back(true);
  }

  /// Entries in the same row add up. Returns the number of operations that the column took.
  std::size_t add_column(const std::vector<Entry>& entries) {
    const int step = static_cast<int>(columns_.size());
    std::vector<int> rows;
    std::priority_queue<int, std::vector<int>, std::greater<>> due;
    const auto add = [&](int row, const Wide& value) {
      if (seen_in_[row] != step) {
        seen_in_[row] = step;
        work_[row] = peak_[row] = {};
        rows.push_back(row);
        if (step_of_[row] >= 0) due.push(step_of_[row]);
      }
      work_[row] = work_[row] + value;
      if (value.exceeds(peak_[row])) peak_[row] = value;
    };
    for (const Entry& entry : entries) add(entry.row, entry.value);
    conserve(rows);

    Column column;
    std::size_t operations = entries.size();
    for (; !due.empty(); due.pop()) {
      // The steps that this one makes due all come after it, so it stays on top.
      const Column& earlier = columns_[due.top()];
      const Wide value = work_[earlier.pivot_row];
      if (value.high == 0) continue;
      column.upper.push_back({earlier.pivot_row, -value});
      for (const Entry& entry : earlier.lower) add(entry.row, entry.value * value);
      operations += earlier.lower.size();
    }
    std::erase_if(rows, [&](int row) { return step_of_[row] >= 0; });
    conserve(rows);
    finish(column, rows, step);
    columns_.push_back(std::move(column));
    return operations;
  }

  /// Whether some column had no pivot. Nothing can be solved then.
  [[nodiscard]] bool is_singular() const { return is_singular_; }

  [[nodiscard]] Wide determinant() const {
    Wide product = Wide::of(1);
    for (const Column& column : columns_) product = product * column.inverse_pivot;
    return product.reciprocal();
  }

  [[nodiscard]] std::vector<Wide> solve(std::vector<Wide> rest) const {
    rest.emplace_back();
    for (const Column& column : columns_) {
      const Wide value = rest[column.pivot_row];
      for (const Entry& entry : column.lower) rest[entry.row] = rest[entry.row] + entry.value * value;
    }
    std::vector<Wide> x(size_);
    for (int step = size_ - 1; step >= 0; --step) {
      const Column& column = columns_[step];
      x[step] = rest[column.pivot_row] * column.inverse_pivot;
      for (const Entry& entry : column.upper) rest[entry.row] = rest[entry.row] + entry.value * x[step];
    }
    return x;
  }

 private:
  /// The diagonal keeps the factors sparse. It is the pivot unless another entry is so many times larger.
  static constexpr double kPreferenceForDiagonal = 100;

  /// The entries of L and U, with their signs reversed.
  struct Column {
    std::vector<Entry> lower;
    std::vector<Entry> upper;
    int pivot_row = 0;
    Wide inverse_pivot;
  };

  void conserve(const std::vector<int>& rows) {
    int worst = -1;
    for (const int row : rows) {
      if (row < size_ && is_population_[row] && (worst < 0 || peak_[row].exceeds(peak_[worst]))) worst = row;
    }
    if (worst < 0) return;
    Wide others;
    for (const int row : rows) {
      if (is_population_[row] && row != worst) others = others + work_[row];
    }
    work_[worst] = -others;
  }

  void finish(Column& column, const std::vector<int>& rows, int step) {
    Wide largest;
    for (const int row : rows) {
      const Wide weight = row == step ? work_[row] * Wide::of(kPreferenceForDiagonal) : work_[row];
      if (row < size_ && weight.exceeds(largest)) {
        largest = weight;
        column.pivot_row = row;
      }
    }
    is_singular_ = is_singular_ || largest.high == 0;
    if (is_singular_) return;
    step_of_[column.pivot_row] = step;
    column.inverse_pivot = work_[column.pivot_row].reciprocal();
    column.lower.reserve(rows.size());
    for (const int row : rows) {
      if (row == column.pivot_row || work_[row].high == 0) continue;
      column.lower.push_back({row, -(work_[row] * column.inverse_pivot)});
    }
  }

  int size_;
  std::vector<bool> is_population_;
  std::vector<int> step_of_;  ///< at which each row was the pivot, or -1
  std::vector<int> seen_in_;  ///< the last column that had an entry in each row
  std::vector<Wide> work_;
  std::vector<Wide> peak_;  ///< the largest term that went into each entry of `work_`
  std::vector<Column> columns_;
  bool is_singular_ = false;
};

}  // namespace cqtraj::bindings
