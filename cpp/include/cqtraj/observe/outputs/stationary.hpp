// Averages over time from t₀ on, by the trapezoidal rule over the ticks. The trajectories are summed in groups, by
// their indices. Groups are independent, so the spread between them gives the error of any statistic, however the times
// are correlated.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <optional>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/fourier.hpp"
#include "cqtraj/observe/outputs/density.hpp"
#include "cqtraj/observe/outputs/hybrid_state.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

struct StationaryOutput {
  static constexpr std::string_view kKind = "stationary";
  static constexpr std::string_view kCounterKind = "stationary counter";
  static constexpr std::string_view kDensityKind = "stationary density";
  static constexpr std::string_view kStateKind = "stationary state";
  static constexpr std::string_view kRhoKind = "stationary rho";
  static constexpr Passes kPasses = Passes::kAll;
  /// The spread of 128 groups is accurate to 6%. Both counts are multiples of the 32 scrambles, so no group mixes two.
  static constexpr std::size_t kGroups = 128;
  /// Densities have fewer groups, because each group has a copy of all the bins.
  static constexpr std::size_t kDensityGroups = 32;

  /// A quantity whose array is [group, slot, part, WeightedMoment]. For an average, the slots are the two halves of the
  /// window, and only `WeightedMoment::first` is filled. For a counter, they are the first, middle and last time.
  struct Summed {
    Quantity quantity;
    int array;
  };

  /// A density, a hybrid state or ρ.
  struct Binned {
    std::optional<Quantity> weight;  ///< without one, the parts are the packed entries of |ψ><ψ|
    Binning binning;
    std::size_t parts;
    std::size_t groups;
    int array = 0;  ///< sums: [group, bin and then outside and then the weight of all samples, part]
    std::optional<std::size_t> table = {};

    [[nodiscard]] std::size_t size_per_group() const { return (binning.bins + 2) * parts; }
  };

  std::array<std::size_t, 3> marks{};  ///< the indices of the window's first, middle and last output time
  std::vector<Summed> averages = {};
  std::vector<Summed> counters = {};
  std::vector<Binned> binned = {};
  /// The check's tables. Each part of an average has its mean over time and its variance over time there. Each counter
  /// has its first value, its last, and their difference.
  std::optional<std::size_t> averages_table = {};
  std::optional<std::size_t> counters_table = {};

  template <class Compiler>
  static std::vector<StationaryOutput> plan(const Request& request, Compiler& compiler) {
    if (!request.stationary) return {};
    const auto& [first, counters] = *request.stationary;
    if (first + 3 > compiler.times()) throw InputError("stationary needs at least 3 output times from its start on");
    StationaryOutput out{.marks = {first, (first + compiler.times()) / 2, compiler.times() - 1}};
    compiler.need_ticks(first, {});
    std::array<std::vector<CheckedTable::Piece>, 2> pieces;
    for (const Quantity& quantity : compiler.moments().quantities) {
      const bool is_counter = std::ranges::count(counters, quantity.name) > 0;
      const auto parts = static_cast<std::size_t>(quantity.parts);
      const std::size_t slots = is_counter ? 3 : 2;
      const int array = compiler.array({is_counter ? kCounterKind : kKind,
                                        quantity.name,
                                        Merge::kWeighted,
                                        {kGroups, slots, parts, kNumbersIn<WeightedMoment>}});
      (is_counter ? out.counters : out.averages).push_back({quantity, array});
      pieces.at(is_counter ? 1 : 0).push_back({quantity.name, slots * parts});
    }
    out.averages_table = compiler.check({kKind, CheckedTable::kMoments, pieces[0]});
    out.counters_table = compiler.check({kCounterKind, CheckedTable::kMoments, pieces[1]});
    const auto add = [&](std::string_view kind, const std::string& name, Binned one) {
      one.array = compiler.array({kind, name, Merge::kSum, {one.groups, one.binning.bins + 2, one.parts}});
      one.table = compiler.check({kind,
                                  one.binning.axes.empty() ? CheckedTable::kMeans : CheckedTable::kSparseMeans,
                                  {{name, (one.binning.bins + 1) * one.parts}}});
      out.binned.push_back(std::move(one));
    };
    for (const DensityOutput& density : compiler.template planned<DensityOutput>()) {
      const auto parts = static_cast<std::size_t>(density.weight.parts);
      add(kDensityKind, density.weight.name, {density.weight, density.binning, parts, kDensityGroups});
    }
    // A run from before format 4 averages states over the output times, for which the ordinary sums suffice.
    if (request.package.ticks_are_outputs) return {out};
    const auto dim = static_cast<std::size_t>(compiler.model().dim);
    for (const HybridStateOutput& state : compiler.template planned<HybridStateOutput>())
      add(kStateKind, state.name, {{}, state.binning, dim * dim, kDensityGroups});
    if (request.store_rho) add(kRhoKind, "", {{}, {}, dim * dim, 1});
    return {out};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class StationaryOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  using Real = Lanes<P>;

  Accumulator(const StationaryOutput& output, const OutputContext<P>& context)
      : output_(output), context_(context), has_sums_(context.steps == Steps::kOwn) {
    const Plan& plan = context.plan;
    const auto tick_of = [&](std::size_t time) {
      return static_cast<std::size_t>(std::ranges::lower_bound(plan.ticks, plan.times[time]) - plan.ticks.begin());
    };
    first_ = tick_of(output.marks[0]);
    middle_ = tick_of(output.marks[1]);
    weights_ = trapezoid_weights(std::span(plan.ticks).subspan(first_));
    if (plan.tick_request.are_outputs) std::ranges::fill(weights_, 1);
    const auto second_half = weights_.begin() + static_cast<std::ptrdiff_t>(middle_ - first_);
    halves_ = {std::accumulate(weights_.begin(), second_half, 0.0), std::accumulate(second_half, weights_.end(), 0.0)};
    for (const Summed& average : output.averages) {
      for (int part = 0; part < average.quantity.parts; ++part) columns_.push_back({average.quantity.output + part});
    }
    tallies_.reserve(output.binned.size());
    for (const Binned& one : output.binned) tallies_.emplace_back(has_sums_ ? one.groups * one.size_per_group() : 0);
  }

  bool begin(const BlockStart& /*block*/) override {
    averages_.assign(columns_.size() * kGroups * 2, {});
    counters_.assign(output_.counters.size(), std::vector<WeightedMoment>(kGroups * 3));
    return true;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    for (const int lane : LanesOf(counters_.empty() ? 0 : sample.valid)) {
      const auto mark =
          static_cast<std::size_t>(std::ranges::find(output_.marks, sample.output[lane]) - output_.marks.begin());
      if (mark == output_.marks.size()) continue;
      const std::uint64_t trajectory = batch.random.trajectory(static_cast<int>(sample.source[lane]));
      double* notes = mark == 1 ? nullptr : notes_of(trajectory, output_.counters_table);
      for (std::size_t k = 0; k < counters_.size(); ++k) {
        const double value = context_.values[output_.counters[k].quantity.output][lane];
        counters_[k][((trajectory % kGroups) * 3) + mark].add(1, value);
        if (notes == nullptr) continue;
        notes[(3 * k) + (mark / 2)] = value;
        notes[(3 * k) + 2] += mark == 0 ? -value : value;
      }
    }
  }

  void on_tick(Batch<P>& batch, const Sample<P>& sample) override {
    Mask inside = sample.valid;
    if (sample.layout == Layout::kOneTime && sample.output[0] > first_) {
      add_in_place(sample.valid, sample.output[0]);
    } else {
      for (const int lane : LanesOf(sample.valid)) {
        if (sample.output[lane] < first_) inside &= ~only(lane);
        if (sample.output[lane] >= first_) add_one(lane, static_cast<int>(sample.source[lane]), sample.output[lane]);
      }
    }
    for (std::size_t k = 0; inside != 0 && k < tallies_.size(); ++k) add_to_bins(k, batch, sample, inside);
  }

  void on_finish(Batch<P>& batch, Mask lanes) override {
    const double length = halves_[0] + halves_[1];
    for (const int lane : LanesOf(lanes)) {
      const std::uint64_t trajectory = batch.random.trajectory(lane);
      double* const notes = notes_of(trajectory, output_.averages_table);
      for (std::size_t k = 0; k < columns_.size(); ++k) {
        const Column& column = columns_[k];
        for (std::size_t half = 0; half < 2; ++half) {
          averages_[(((k * kGroups) + (trajectory % kGroups)) * 2) + half].merge(
              {column.centre[lane], {halves_.at(half), column.sums.at(half)[lane], column.squares.at(half)[lane]}, {}});
        }
        if (notes == nullptr) continue;
        const double offset = (column.sums[0][lane] + column.sums[1][lane]) / length;
        notes[2 * k] = column.centre[lane] + offset;
        notes[(2 * k) + 1] = ((column.squares[0][lane] + column.squares[1][lane]) / length) - (offset * offset);
      }
    }
  }

  bool end(BlockSums& sums) override {
    std::size_t first_column = 0;
    for (const Summed& average : output_.averages) {
      std::vector<WeightedMoment> own;
      for (std::size_t slot = 0; slot < kGroups * 2; ++slot) {
        for (int part = 0; part < average.quantity.parts; ++part)
          own.push_back(averages_[((first_column + part) * kGroups * 2) + slot]);
      }
      sums.arrays[average.array] = Increments::of(own);
      first_column += average.quantity.parts;
    }
    for (std::size_t k = 0; k < counters_.size(); ++k)
      sums.arrays[output_.counters[k].array] = Increments::of(counters_[k]);
    for (std::size_t k = 0; k < tallies_.size(); ++k) sums.arrays[output_.binned[k].array] = tallies_[k].take();
    return true;
  }

 private:
  /// One real value of each lane's trajectory, summed over each half of the window about its value at t₀.
  struct Column {
    int output;
    Real centre = 0;
    std::array<Real, 2> sums = {0, 0};
    std::array<Real, 2> squares = {0, 0};
  };

  double* notes_of(std::uint64_t trajectory, std::optional<std::size_t> table) {
    const std::optional<std::size_t> page = context_.notebook.page_of(trajectory);
    return page && table ? context_.notebook.row(*page, *table) : nullptr;
  }

  /// For a sample at one tick, whose lanes are those of the batch.
  CQTRAJ_INLINE void add_in_place(Mask lanes, std::size_t tick) {
    const std::size_t half = tick < middle_ ? 0 : 1;
    const double weight = weights_[tick - first_];
    for (Column& column : columns_) {
      const Real distance = select(lanes, context_.values[column.output] - column.centre, 0);
      column.sums[half] += weight * distance;
      column.squares[half] += weight * distance * distance;
    }
  }

  void add_one(int lane, int source, std::size_t tick) {
    const std::size_t half = tick < middle_ ? 0 : 1;
    const double weight = weights_[tick - first_];
    for (Column& column : columns_) {
      const double value = context_.values[column.output][lane];
      if (tick == first_) {
        column.centre[source] = value;
        for (const std::size_t each : {0, 1}) column.sums[each][source] = column.squares[each][source] = 0;
      }
      const double distance = value - column.centre[source];
      column.sums[half][source] += weight * distance;
      column.squares[half][source] += weight * distance * distance;
    }
  }

  void add_to_bins(std::size_t k, const Batch<P>& batch, const Sample<P>& sample, Mask lanes) {
    const Binned& one = output_.binned[k];
    const Real bin = one.binning.find(sample);
    Notebook& notebook = context_.notebook;
    const Mask checked = notebook.lanes_of(batch);
    for (const int lane : LanesOf(lanes)) {
      const auto source = static_cast<int>(sample.source[lane]);
      const std::uint64_t trajectory = batch.random.trajectory(source);
      const double weight = weights_[sample.output[lane] - first_];
      const std::size_t cell = static_cast<std::size_t>(bin[lane]) * one.parts;
      if (!one.weight) context_.ket.load(sample, lane);
      const auto for_each_part = [&](auto take) {
        if (!one.weight) return context_.ket.for_each_packed_entry(take);
        for (std::size_t part = 0; part < one.parts; ++part)
          take(part, context_.values[one.weight->output + part][lane]);
      };
      if (has_sums_) {
        const std::size_t start = (trajectory & (one.groups - 1)) * one.size_per_group();
        double* const sums = tallies_[k].at(start + cell, one.parts);
        for_each_part([&](std::size_t part, double value) { sums[part] += weight * value; });
        *tallies_[k].at(start + one.size_per_group() - one.parts, 1) += weight;
      }
      if ((checked & only(source)) == 0 || !one.table) continue;
      const std::size_t page = notebook.page_of(trajectory).value();
      const double share = weight / (halves_[0] + halves_[1]);
      for_each_part([&, table = *one.table](std::size_t part, double value) {
        if (one.binning.axes.empty()) {
          notebook.row(page, table)[part] += share * value;
        } else {
          notebook.add(page, table, 0, cell + part, share * value);
        }
      });
    }
  }

  const StationaryOutput& output_;
  const OutputContext<P>& context_;
  bool has_sums_;
  std::size_t first_ = 0;  ///< the ticks at which the window and its second half begin
  std::size_t middle_ = 0;
  std::vector<double> weights_;
  std::array<double, 2> halves_{};  ///< the total weight of each half of the window
  std::vector<Column> columns_;
  std::vector<WeightedMoment> averages_;               ///< [column, group, half]
  std::vector<std::vector<WeightedMoment>> counters_;  ///< each [group, mark]
  std::vector<Tally> tallies_;
};

}  // namespace cqtraj::detail
