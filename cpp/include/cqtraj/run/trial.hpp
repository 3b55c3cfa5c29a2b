// One trial of a pilot: an ordinary run in which every trajectory is paired with a finer run. Also finds the largest
// bias that the trial shows, in units of the spread (the standard deviation between trajectories).
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>
#include <vector>

#include "cqtraj/observe/readout.hpp"
#include "cqtraj/observe/statistics.hpp"
#include "cqtraj/run/kernels.hpp"

namespace cqtraj::detail {

/// The sums over the pairs of a trial, for each quantity (a variable or a probe) and each row (a checked time).
class Trial {
 public:
  Trial(const Readout& readout, std::vector<double> times)
      : table_(&readout.check.tables.front()),
        failures_(readout.check.failures(Steps::kFiner)),
        times_(std::move(times)),
        sums_(table_->pieces.size()) {}

  /// Throws SimulationError if any of the finer runs failed.
  void add(BlockSums block) {
    if (block.arrays[failures_].values[0] > 0) throw SimulationError("a finer run failed");
    for (std::size_t k = 0; k < sums_.size(); ++k) {
      const std::vector<double>& more = block.arrays[table_->pieces[k].arrays(Steps::kFiner)].values;
      sums_[k].resize(more.size());
      merge(Merge::kWeighted, sums_[k], pairs_, more, static_cast<double>(block.count));
    }
    pairs_ += static_cast<double>(block.count);
    std::ranges::move(block.final_states, std::back_inserter(states));
  }

  [[nodiscard]] double pairs() const { return pairs_; }
  [[nodiscard]] std::size_t quantities() const { return sums_.size(); }
  /// The number of checked times. If the times are very many, only some are checked.
  [[nodiscard]] std::size_t rows() const { return table_->rows(times_.size()); }
  [[nodiscard]] std::size_t index_of(std::size_t row) const {
    return times_.size() - 1 - ((rows() - 1 - row) * table_->stride(times_.size()));
  }
  [[nodiscard]] double time_of(std::size_t row) const { return times_[index_of(row)]; }

  /// The variance is that of both runs together, and not that of the pairs' midpoints.
  [[nodiscard]] BiasStatistics at(std::size_t row, std::size_t quantity) const {
    BiasStatistics found = bias_of(item_at<PairedSums>(sums_[quantity], row));
    found.variance += 0.25 * pairs_ * std::pow(found.bias_error / factor(), 2);
    return found;
  }

  /// The root mean square of the distance between the two runs of a pair.
  [[nodiscard]] double distance(std::size_t row, std::size_t quantity) const {
    return std::sqrt(item_at<PairedSums>(sums_[quantity], row).weighted.second[0] / pairs_) / factor();
  }

  /// The Richardson factor that turns a pair's difference into a bias. The pilot assumes order two at first.
  static double factor(double order = 2) { return 1 / (1 - bias_left_by_cutting(order)); }

  std::vector<Continuation> states;  ///< in which the finer runs ended
  Survey survey;

 private:
  const CheckedTable* table_;
  int failures_;
  std::vector<double> times_;
  std::vector<std::vector<double>> sums_;  ///< of each quantity
  double pairs_ = 0;
};

/// The scale of each quantity, in units of which its bias is judged. It is usually the spread.
class Scales {
 public:
  /// The first quantities are the variables and the distances from curved walls, and `least` has the smallest scale of
  /// each. They are followed by `operators` expectation values, of operators with the norm 1.
  Scales(const Trial& start, std::vector<double> least, std::size_t operators)
      : variables_(least.size()), least_(std::move(least)), excursion_(variables_ + operators) {
    for (std::size_t k = 0; k < excursion_.size(); ++k) initial_mean_.push_back(start.at(0, k).mean);
  }

  /// The scale of each quantity in one row, or 0 for a quantity to ignore. `since` is the time of the last switch.
  /// Unless the steps are `is_stable`, a variable's fast rise may be a numerical instability, and is not excused.
  std::vector<double> at(const Trial& trial, std::size_t row, double since, bool is_stable) {
    std::vector<BiasStatistics> found;
    double ket_spread = 0;
    for (std::size_t k = 0; k < initial_mean_.size(); ++k) {
      found.push_back(trial.at(row, k));
      if (k >= variables_) ket_spread = std::max(ket_spread, std::sqrt(found[k].variance));
    }
    std::vector<double> scales;
    for (std::size_t k = 0; k < initial_mean_.size(); ++k) {
      excursion_[k] = std::max(excursion_[k], std::abs(found[k].mean - initial_mean_[k]));
      // A quantity without spread is scaled by how far its mean has moved, a little more strictly than in the check. An
      // operator may happen to have little spread, so the spreads of the other operators give it a floor.
      const double floor =
          k < variables_ ? std::max(1e-9 * std::abs(found[k].mean), least_[k]) : std::max(1e-4, 0.1 * ket_spread);
      const double scale = std::max({std::sqrt(found[k].variance), 3e-3 * excursion_[k], floor});
      // The statistics need fourth powers, which underflow for a scale below about 1e-70.
      const bool is_excused = (is_stable || k >= variables_) && is_emerging(trial, row, k, found[k], since);
      const bool counts = scale > 1e-70 && !is_excused;
      scales.push_back(counts ? scale : 0);
    }
    return scales;
  }

 private:
  /// Whether a quantity is still rising from almost zero, as on the far sites of a lattice or in the tail of a pulse.
  /// No step would get its first digits right, and it will soon dwarf that error. Long steps lag behind such a rise.
  [[nodiscard]] bool is_emerging(const Trial& trial, std::size_t row, std::size_t k, const BiasStatistics& now,
                                 double since) const {
    const double moved = now.mean - initial_mean_[k];
    if (row == 0 || trial.time_of(row - 1) <= since || now.variance_bias + (2 * moved * now.bias) > 0) return false;
    const BiasStatistics before = trial.at(row - 1, k);
    // The quantity has more than doubled, and grows faster than t⁶. Squares are compared, hence the 4 and the 12.
    const double ordinary =
        std::max(4.0, std::pow((trial.time_of(row) - since) / (trial.time_of(row - 1) - since), 12));
    return now.variance + (moved * moved) > ordinary * (before.variance + std::pow(before.mean - initial_mean_[k], 2));
  }

  std::size_t variables_;
  std::vector<double> least_;
  std::vector<double> initial_mean_;
  std::vector<double> excursion_;  ///< the furthest that each mean has moved from its initial value
};

/// The largest bias of a mean or a variance, in units of the scales.
struct LargestBias {
  double size = 0;   ///< less what chance could explain, and at least its standard error
  double least = 0;  ///< a lower bound, from the biases that are significant
  double noise = 0;  ///< the standard error of the largest bias
  std::size_t quantity = 0;
  std::size_t place = 0;            ///< its index in `biases`
  std::vector<double> biases = {};  ///< the absolute value of each bias that was compared
};

/// `scales[row]` is empty for a row to ignore. With few pairs, the biases are also averaged over `pooled` rows.
inline LargestBias largest_bias(const Trial& trial, const std::vector<std::vector<double>>& scales,
                                std::size_t pooled) {
  const auto counted = std::ranges::count_if(scales, [](const auto& one) { return !one.empty(); });
  const std::size_t quantities = scales.back().size();
  // By chance alone, the largest of n noisy means is too large by about √(2 ln n) standard errors.
  const double selection_errors = std::sqrt(2 * std::log((2.0 * static_cast<double>(counted * quantities)) + 2));
  LargestBias out;
  const auto note = [&](double bias, double error, std::size_t quantity, bool is_whole) {
    bias = std::abs(bias);
    const double size =
        is_whole ? std::max(bias - (0.5 * selection_errors * error), error) : bias - ((selection_errors + 1) * error);
    if (!(size <= out.size)) {
      out.size = std::isfinite(size) ? size : kInfinity;
      out.quantity = quantity;
      out.place = out.biases.size();
      out.noise = error;
    }
    if (bias > (selection_errors + 1.5) * error) out.least = std::max(out.least, bias - error);
    out.biases.push_back(bias);
  };
  for (std::size_t k = 0; k < quantities; ++k) {
    std::array<Estimate, 2> sums = {};  // of the biases and of the squares of their errors
    double terms = 0;
    for (std::size_t row = 0; row < scales.size(); ++row) {
      if (scales[row].empty()) continue;
      const BiasStatistics found = trial.at(row, k);
      const double scale = scales[row][k] > 0 ? scales[row][k] : kInfinity;
      // A variance is judged against its own standard error, which is larger for a distribution with heavy tails.
      const double of_variance = std::max(2 * scale * scale, std::numbers::sqrt2 * found.variance_spread);
      // A pair is missing from the sums if its two runs have diverged.
      const double bias = found.pairs < trial.pairs() ? kNaN : found.bias;
      const std::array<Estimate, 2> estimates = {
          {{bias / scale, found.bias_error / scale},
           {found.variance_bias / of_variance, found.variance_bias_error / of_variance}}};
      const bool closes = ++terms == static_cast<double>(pooled) || row + 1 == scales.size();
      for (std::size_t moment = 0; moment < 2; ++moment) {
        const auto& [value, error] = estimates.at(moment);
        Estimate& sum = sums.at(moment);
        note(value, error, k, pooled == 1);
        sum = {sum.value + value, sum.error + (error * error)};
        if (closes && pooled > 1) note(sum.value / terms, std::sqrt(sum.error) / terms, k, true);
        if (closes) sum = {};
      }
      if (closes) terms = 0;
    }
  }
  return out;
}

}  // namespace cqtraj::detail
