// Adds up how the checked trajectories of a block differ between their own steps and one other kind of steps.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/observe/notebook.hpp"
#include "cqtraj/observe/tally.hpp"
#include "cqtraj/observe/weighted_sums.hpp"

namespace cqtraj::detail::inline CQTRAJ_ISA {

/// The factor that turns the difference between a pair's two runs into the bias of the main run, at one output time. It
/// is NaN where the longer steps pass over that time.
inline double richardson_factor(const Plan& plan, Steps steps, std::size_t time) {
  const double order = plan.schedule.order;
  if (steps == Steps::kFiner) {
    // The finer run halves Euler's error. Under error control, it divides the tolerance by 32.
    return 1 / (1 - (plan.has_noise() ? bias_left_by_cutting(order) : plan.path == Path::kEuler ? 0.5 : 1.0 / 32));
  }
  if (!plan.timeline.has_longer_steps()) return kNaN;
  const double square = time == 0 ? Timeline::kLonger * Timeline::kLonger : plan.timeline.squared_ratios[time];
  return square == 0 ? kNaN : 1 / (1 - std::pow(square, order / 2));
}

/// The sums over the pairs, for one table.
class PairSums {
 public:
  PairSums(const Plan& plan, const CheckPlan& check, std::size_t index, Steps steps, const Notebook& notebook)
      : table_(check.tables[index]),
        index_(index),
        steps_(steps),
        shape_(notebook.shape(index)),
        cells_(shape_.rows * shape_.columns),
        moments_(table_.summary == CheckedTable::kMoments           ? 2
                 : table_.summary == CheckedTable::kWeightedMoments ? 4
                                                                    : 0),
        tally_(moments_.empty() ? 2 * (cells_ + shape_.rows) : 0) {
    const Plan& stepping = table_.second_run ? *plan.second_runs[*table_.second_run] : plan;
    const std::size_t earlier = plan.times.size() - stepping.times.size();
    for (std::size_t row = 0; row < shape_.rows; ++row)
      row_factors_.push_back(richardson_factor(stepping, steps, notebook.time_of(index, row) - earlier));
    if (moments_.empty()) return;
    std::ranges::fill(moments_, WeightedSums(cells_));
    factors_.assign(cells_ + kWidth, kNaN);
    for (std::size_t cell = 0; cell < cells_; ++cell) factors_[cell] = row_factors_[cell / shape_.columns];
  }

  /// Adds `count` pairs. They start at `own_page` in the main run's notebook, and at page 0 in the other.
  void add(Notebook& own, std::size_t own_page, Notebook& other, std::size_t count) {
    for (std::size_t k = 0; k < count; ++k) {
      const double* const a = own.row(own_page + k, index_);
      const double* const b = other.row(k, index_);
      if (table_.summary == CheckedTable::kMoments) add_moments(a, b);
      if (table_.summary == CheckedTable::kWeightedMoments) add_weighted_moments(a, b);
      if (table_.summary == CheckedTable::kMeans) {
        for (std::size_t cell = 0; cell < cells_; ++cell) add_difference(cell, a[cell] - b[cell]);
      }
      if (table_.summary == CheckedTable::kSparseMeans) {
        Notebook::Entries& differences = other.entries(k, index_);
        for (const auto& [cell, value] : own.entries(own_page + k, index_)) differences.emplace_back(cell, -value);
        Notebook::gather(differences);
        for (const auto& [cell, value] : differences) add_difference(cell, -value);
      }
    }
    for (std::size_t row = 0; moments_.empty() && row < shape_.rows; ++row) {
      if (!std::isnan(row_factors_[row]))
        *tally_.at(2 * (((row + 1) * (shape_.columns + 1)) - 1), 1) += static_cast<double>(count);
    }
  }

  /// Hands over the sums, and resets them.
  void end(BlockSums& sums) {
    if (moments_.empty()) {
      sums.arrays[table_.pieces.front().arrays(steps_)] = tally_.take();
      return;
    }
    std::size_t first = 0;
    for (const CheckedTable::Piece& piece : table_.pieces) {
      std::vector<double>& values = sums.arrays[piece.arrays(steps_)].values;
      values.reserve(shape_.rows * piece.columns * moments_.size() * kNumbersIn<WeightedMoment>);
      for (std::size_t row = 0; row < shape_.rows; ++row) {
        for (std::size_t column = first; column < first + piece.columns; ++column) {
          for (const WeightedSums& one : moments_) one.read((row * shape_.columns) + column, values);
        }
      }
      first += piece.columns;
    }
    for (WeightedSums& one : moments_) one.clear();
  }

 private:
  /// The fourth power of a larger bias would overflow. Such a pair is left out, as is one whose factor is NaN.
  static constexpr double kLargestBias = 1e75;

  CQTRAJ_INLINE void add_moments(const double* own, const double* other) {
    for (std::size_t cell = 0; cell < cells_; cell += kWidth) {
      const Pack a = pack::load(own + cell);
      const Pack b = pack::load(other + cell);
      const Pack bias = pack::load(&factors_[cell]) * (a - b);
      const Mask paired = pack::less(pack::abs(bias), pack::broadcast(kLargestBias));
      moments_[0].add(cell / kWidth, paired, bias, 0.5 * (a + b));
      moments_[1].add(cell / kWidth, paired, pack::broadcast(1), 0.5 * (a + b));
    }
  }

  /// A table of weighted values has only one column.
  void add_weighted_moments(const double* own, const double* other) {
    for (std::size_t row = 0; row < shape_.rows; ++row, own += 2, other += 2) {
      // A value without weight means nothing.
      const double a = own[0] > 0 ? own[1] : other[1];
      const double b = other[0] > 0 ? other[1] : a;
      const double weight = 0.5 * (own[0] + other[0]);
      const double factor = row_factors_[row];
      if (!(std::abs(factor * (a - b)) < kLargestBias)) continue;
      const std::array weights = {weight * factor * (a - b), weight, 1.0, factor * (own[0] - other[0])};
      for (std::size_t k = 0; k < weights.size(); ++k) {
        moments_[k].add(row / kWidth, only(static_cast<int>(row % kWidth)), pack::broadcast(weights.at(k)),
                        pack::broadcast(0.5 * (a + b)));
      }
    }
  }

  void add_difference(std::size_t cell, double difference) {
    if (difference == 0) return;
    const std::size_t row = cell / shape_.columns;
    const std::uint64_t place = cell + row;
    const double bias = row_factors_[row] * difference;
    if (std::abs(bias) < kLargestBias) tally_.add_with_squares(&place, &bias, 1);
  }

  const CheckedTable& table_;
  std::size_t index_;
  Steps steps_;
  Notebook::Shape shape_;
  std::size_t cells_;
  std::vector<double> row_factors_;
  std::vector<double> factors_;  ///< the Richardson factor of each cell, for tables with moments
  std::vector<WeightedSums> moments_;
  Tally tally_;
};

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
