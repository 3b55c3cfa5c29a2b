// What a run compares when it checks itself.
//
// Some trajectories, chosen by index, run again with the same random numbers and other steps: each step cut in two, and
// under noise also steps four times as long, which cost less and show more. In every such run, each output notes what
// the trajectory contributes to it, in a table of its own. The paired differences then estimate the bias of every
// statistic, by Richardson extrapolation. A pilot is the same kind of run, in which every trajectory is checked.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

/// The steps with which a trajectory runs.
enum class Steps : std::uint8_t { kFiner, kLonger, kOwn };

inline constexpr std::array kCheckSteps = {Steps::kFiner, Steps::kLonger};

/// One of something for each of kCheckSteps.
template <class T>
struct ForCheckSteps : std::array<T, kCheckSteps.size()> {
  T& operator()(Steps steps) { return this->at(static_cast<std::size_t>(steps)); }
  const T& operator()(Steps steps) const { return this->at(static_cast<std::size_t>(steps)); }
};

/// The numbers that one output notes of each checked trajectory.
struct CheckedTable {
  /// What is summed for each cell, in terms of the midpoint m of a pair's two values and its estimate b of the bias.
  enum Summary : std::uint8_t {
    kMoments,  ///< two WeightedMoments of m, with the weights b and 1
    /// Four WeightedMoments of m, for values that come with weights. With the pair's mean weight w, their weights are
    /// w b, w, 1 and the bias of w. A row of notes has the weight and then the value.
    kWeightedMoments,
    kMeans,       ///< the sums of b and of b². A further cell in each row counts the pairs
    kSparseMeans  ///< the same, for a table in which a trajectory touches few cells
  };

  /// Columns that go into one array of the result, of [row, column, the numbers of a cell].
  struct Piece {
    std::string name;
    std::size_t columns;
    ForCheckSteps<int> arrays = {};
  };

  std::string_view kind;  ///< of the output
  Summary summary;
  std::vector<Piece> pieces;
  std::optional<std::size_t> first_time = {};  ///< the rows are output times from this one on; or there is one row
  std::optional<std::size_t> second_run = {};  ///< the regression whose steps cause the bias, if not the main run's

  [[nodiscard]] std::size_t columns() const {
    std::size_t total = 0;
    for (const Piece& piece : pieces) total += piece.columns;
    return total;
  }

  /// Every stride-th output time is checked, counted back from the last.
  [[nodiscard]] std::size_t stride(std::size_t times) const {
    // This keeps what a checked trajectory notes in one table to about a megabyte.
    constexpr std::size_t kMostCells = 1 << 17;
    std::size_t stride = 1;
    while (rows_with(stride, times) > 1 && rows_with(stride, times) * columns() > kMostCells) stride *= 2;
    return stride;
  }

  [[nodiscard]] std::size_t rows(std::size_t times) const { return rows_with(stride(times), times); }

  /// The numbers that this table takes on each page of the notebook. A sparse table is stored apart.
  [[nodiscard]] std::size_t dense_size(std::size_t times) const {
    return summary == kSparseMeans ? 0 : rows(times) * columns() * (summary == kWeightedMoments ? 2 : 1);
  }

 private:
  [[nodiscard]] std::size_t rows_with(std::size_t stride, std::size_t times) const {
    return first_time ? ((times - 1 - *first_time) / stride) + 1 : 1;
  }
};

struct CheckPlan {
  static constexpr std::array<std::string_view, 2> kPrefixes = {"finer ", "longer "};
  static constexpr std::string_view kFailuresKind = "failures";

  std::vector<CheckedTable> tables;
  ForCheckSteps<int> failures = {};  ///< the array that counts the failed other runs, and all other runs

  /// The kind of the arrays in which the pairs of an output are summed.
  static std::string kind_of(Steps steps, std::string_view output) {
    return std::string(kPrefixes.at(static_cast<std::size_t>(steps))) + std::string(output);
  }
};

/// Chooses the trajectories that are checked. They come in ranges that fill the widest batch, from the first groups.
///
/// Finer steps take one trajectory in 128. Under error control alone they take one in 512, because the pairs differ so
/// little there that a few are enough to show a bias. Longer steps cost less, and take one in 16.
///
/// Steps that the user chose may be far too long. Twice as many trajectories then get longer steps, and if those do not
/// fit between the outputs, one in 16 of the first 32,768 gets finer steps.
///
/// A pilot checks all trajectories with longer steps and one in 4 with finer ones, or all with finer ones if the plan
/// has no longer steps. A trajectory that has a finer run also has a longer one, if the plan allows it.
class CheckedShare {
 public:
  using Ranges = std::vector<std::pair<std::uint64_t, std::uint64_t>>;  ///< (first, count)

  CheckedShare(const Plan& plan, Steps steps, bool is_pilot)
      : groups_(plan.groups()), range_length_(plan.is_wide() ? 32 : 8) {
    const bool is_finer = steps == Steps::kFiner;
    const bool is_chosen = plan.dt != 0 && plan.schedule.stretches.empty();
    std::uint64_t one_in = !is_finer ? (is_chosen ? 8 : 16) : plan.dt == 0 ? 512 : 128;
    if (is_pilot) one_in = is_finer && plan.timeline.has_longer_steps() ? 4 : 1;
    leading_ = std::max<std::uint64_t>(1, groups_ / one_in);
    period_ = early_period_ = one_in * range_length_ * leading_ / groups_;
    if (is_pilot || !is_finer || plan.sobol) return;
    const std::vector<double>& ratios = plan.timeline.squared_ratios;
    // Whether longer steps fit before every output, and are nearly three times as long or more.
    const bool is_covered = ratios.size() > 1 && *std::min_element(ratios.begin() + 1, ratios.end()) > 8;
    if (is_chosen && !is_covered) early_period_ = 16 * range_length_;
    // Trajectory 0 gets no finer run: one pair decides nothing, and would triple the cost of a single long trajectory.
    spares_first_ = is_covered;
  }

  /// The trajectories that have any other run at all.
  static CheckedShare widest(const Plan& plan, bool is_pilot) {
    return {plan, plan.timeline.has_longer_steps() ? Steps::kLonger : Steps::kFiner, is_pilot};
  }

  /// One trajectory in so many is checked, where the checked ones are densest.
  [[nodiscard]] std::uint64_t one_in() const { return early_period_ * groups_ / (range_length_ * leading_); }

  template <Packs P>
  [[nodiscard]] CQTRAJ_INLINE Mask lanes_of(const Batch<P>& batch) const {
    const auto other_bits = [this](std::uint64_t period) {
      return ((period - range_length_) * groups_) + (groups_ - leading_);
    };
    Mask lanes = batch.random.lanes_without(other_bits(period_));
    if (early_period_ != period_) lanes |= batch.random.lanes_without(other_bits(early_period_) | ~(kEarly - 1));
    return lanes != 0 && spares_first_ ? lanes & ~batch.random.lanes_without(~std::uint64_t{0}) : lanes;
  }

  /// The checked ones among `count` trajectories of one group.
  [[nodiscard]] Ranges within(std::uint64_t first, std::uint64_t count) const {
    Ranges found;
    for (std::uint64_t done = spares_first_ && first == 0 ? 1 : 0; done < count && first % groups_ < leading_;) {
      const std::uint64_t index = first + (done * groups_);
      const std::uint64_t period = index < kEarly ? early_period_ : period_;
      const std::uint64_t place = index / groups_ % period;
      if (place < range_length_) found.emplace_back(index, std::min(range_length_ - place, count - done));
      done += period - place;
    }
    return found;
  }

 private:
  static constexpr std::uint64_t kEarly = 1 << 15;

  std::uint64_t groups_;
  std::uint64_t range_length_;
  std::uint64_t leading_;  ///< the number of groups that are checked
  std::uint64_t period_;   ///< from the start of one range to the next, in trajectories of a group
  std::uint64_t early_period_;
  bool spares_first_ = false;
};

}  // namespace cqtraj::detail
