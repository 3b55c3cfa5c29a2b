// The moments of one block, for every output time and column.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "cqtraj/engine/batch/sample.hpp"
#include "cqtraj/observe/moments.hpp"

namespace cqtraj::detail {

/// Sums about a centre, as in a Moment. The lanes of each vector here are consecutive output times.
template <Packs P>
class ColumnSums {
 public:
  /// `values` points to where the columns of each sample will be.
  ColumnSums(std::size_t times, int columns, const Lanes<P>* values)
      : times_(times),
        columns_(columns),
        uncentred_((times + kWidth - 1) / kWidth),
        cells_(uncentred_.size() * columns),
        values_(values) {}

  void clear() {
    std::fill(cells_.begin(), cells_.end(), Cell{});
    std::fill(uncentred_.begin(), uncentred_.end(), kWholePack);
    uncentred_times_ = times_;
  }

  void add(const Sample<P>& sample) {
    if (uncentred_times_ != 0) centre(sample);
    if (sample.layout == Layout::kRuns) {
      add_runs(sample);
    } else if (sample.layout == Layout::kOneTime) {
      add_at_one_time(sample);
    } else {
      add_each(sample);
    }
  }

  [[nodiscard]] std::vector<Moment> moments(double count) const {
    std::vector<Moment> out;
    out.reserve(times_ * columns_);
    for (std::size_t time = 0; time < times_; ++time) {
      for (int column = 0; column < columns_; ++column) {
        const Cell& cell = cells_[((time / kWidth) * columns_) + column];
        const std::size_t i = time % kWidth;
        out.push_back(CentredSums{cell.centre[i], cell.sum[i], cell.squares[i]}.moment(count));
      }
    }
    return out;
  }

 private:
  struct Cell {
    Pack centre;
    Pack sum;
    Pack squares;
  };

  Cell* cells_at(std::size_t time) { return cells_.data() + ((time / kWidth) * columns_); }

  void add_runs(const Sample<P>& sample) {
    Cell* cells[P];
    CQTRAJ_EACH_PACK(i)
      cells[i] = cells_at(((sample.valid >> (i * kWidth)) & kWholePack) != 0 ? sample.output[i * kWidth] : 0);
    const Mask valid = sample.valid;
    const int columns = columns_;
    for (int column = 0; column < columns; ++column) {
      const Lanes<P>& value = values_[column];
      CQTRAJ_EACH_PACK(i) {
        Cell& cell = cells[i][column];
        const Pack distance = pack::select(valid >> (i * kWidth), value.packs[i] - cell.centre, Pack{});
        cell.sum += distance;
        cell.squares = pack::fma(distance, distance, cell.squares);
      }
    }
  }

  void add_at_one_time(const Sample<P>& sample) {
    const std::size_t i = sample.output[0] % kWidth;
    for (int column = 0; column < columns_; ++column) {
      Cell& cell = cells_at(sample.output[0])[column];
      const Lanes<P> distance = select(sample.valid, values_[column] - cell.centre[i], 0);
      cell.sum[i] += total(distance);
      cell.squares[i] += total(distance * distance);
    }
  }

  void add_each(const Sample<P>& sample) {
    const int columns = columns_;
    for (const int lane : LanesOf(sample.valid)) {
      Cell* const cells = cells_at(sample.output[lane]);
      const std::size_t i = sample.output[lane] % kWidth;
      for (int column = 0; column < columns; ++column) {
        Cell& cell = cells[column];
        const double distance = values_[column][lane] - cell.centre[i];
        cell.sum[i] += distance;
        cell.squares[i] = pack::fma(distance, distance, cell.squares[i]);
      }
    }
  }

  /// The first value at each time becomes its centre.
  void centre(const Sample<P>& sample) {
    for (const int lane : LanesOf(sample.valid)) {
      const std::size_t time = sample.output[lane];
      const int i = static_cast<int>(time % kWidth);
      if ((uncentred_[time / kWidth] & only(i)) == 0) continue;
      for (int column = 0; column < columns_; ++column) cells_at(time)[column].centre[i] = values_[column][lane];
      uncentred_[time / kWidth] &= ~only(i);
      --uncentred_times_;
    }
  }

  std::size_t times_;
  int columns_;
  std::vector<Mask> uncentred_;
  std::size_t uncentred_times_ = 0;
  std::vector<Cell> cells_;  ///< [pack of times, column]
  const Lanes<P>* values_;
};

}  // namespace cqtraj::detail
