// The moments of one block, for every output time and column.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/observe/moments.hpp"
#include "cqtraj/step/batch.hpp"

namespace cqtraj::detail {

/// The lanes of a sample belong to different times, so the vectors here run along the columns.
template <int P>
class ColumnSums {
 public:
  ColumnSums(std::size_t times, int columns)
      : columns_(columns), groups_((columns + kGroup - 1) / kGroup), cells_(times * groups_), started_(times) {}

  void clear() {
    std::fill(cells_.begin(), cells_.end(), Cell{});
    std::fill(started_.begin(), started_.end(), 0);
    unstarted_ = started_.size();
  }

  /// Adds the first outputs of a tape.
  void add(const Sample<P>& sample, const Evaluator<Lanes<P>>& values) {
    for (int group = 0; group < groups_; ++group) {
      transpose(values, group);
      Cell* const cells = cells_.data() + (group * started_.size());
      if (unstarted_ != 0) centre(sample, cells, group);
      for (const int lane : LanesOf(sample.valid)) {
        Cell& cell = cells[sample.output[lane]];
        const Group distance = rows_[lane] - cell.centre;
        cell.sum += distance;
        cell.squares += distance * distance;
      }
    }
  }

  [[nodiscard]] std::vector<Moment> moments(double count) const {
    std::vector<Moment> out;
    out.reserve(started_.size() * columns_);
    for (std::size_t time = 0; time < started_.size(); ++time) {
      for (int column = 0; column < columns_; ++column) {
        const Cell& cell = cells_[((column / kGroup) * started_.size()) + time];
        const int i = column % kGroup;
        const double offset = cell.sum[i] / count;
        out.push_back({cell.centre[i], offset, std::max(0.0, cell.squares[i] - (offset * cell.sum[i]))});
      }
    }
    return out;
  }

 private:
  using Group = pack::Row;
  static constexpr int kGroup = pack::kRowWidth;

  struct Cell {
    Group centre;
    Group sum;
    Group squares;
  };

  void transpose(const Evaluator<Lanes<P>>& values, int group) {
    const Lanes<P>* sources[kGroup];
    for (int i = 0; i < kGroup; ++i) sources[i] = &values[std::min((group * kGroup) + i, columns_ - 1)];
    CQTRAJ_EACH_PACK(p) {
      Pack columns[kGroup];
      for (int i = 0; i < kGroup; ++i) columns[i] = sources[i]->packs[p];
      pack::transpose(columns, &rows_[p * kWidth]);
    }
  }

  /// The first value at each time becomes its centre.
  void centre(const Sample<P>& sample, Cell* cells, int group) {
    for (const int lane : LanesOf(sample.valid)) {
      int& groups_started = started_[sample.output[lane]];
      if (groups_started > group) continue;
      cells[sample.output[lane]].centre = rows_[lane];
      if (++groups_started == groups_) --unstarted_;
    }
  }

  int columns_;
  int groups_;
  std::vector<Cell> cells_;   ///< [group, time]
  std::vector<int> started_;  ///< for each time, the groups that have a centre
  std::size_t unstarted_ = 0;
  Group rows_[Lanes<P>::kCount] = {};
};

}  // namespace cqtraj::detail
