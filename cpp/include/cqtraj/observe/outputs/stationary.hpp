// Averages over the output times from t₀ on. The trajectories are summed in groups, by their indices. Groups are
// independent, so the spread between them gives the error of any statistic, however the times are correlated.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/outputs/density.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

struct StationaryOutput {
  static constexpr std::string_view kKind = "stationary";
  static constexpr std::string_view kCounterKind = "stationary counter";
  static constexpr std::string_view kDensityKind = "stationary density";
  /// So many make an error bar good to 6%. Both counts are multiples of the scrambles, so no group mixes two.
  static constexpr std::size_t kGroups = 128;
  /// Fewer, because each has a copy of all the bins.
  static constexpr std::size_t kDensityGroups = 32;

  struct Averaged {
    Quantity quantity;
    bool is_counter;
    int array;  ///< of [group, slot, part, WeightedMoment]

    /// The halves of the window, or for a counter its first, middle and last time.
    [[nodiscard]] std::size_t slots() const { return is_counter ? 3 : 2; }
  };

  struct Binned {
    Quantity weight;
    Binning binning;
    int array;  ///< of [group, bin and then outside and then the number of samples, part]

    [[nodiscard]] std::size_t size_per_group() const { return (binning.bins + 2) * weight.parts; }
  };

  std::array<std::size_t, 3> marks{};  ///< the indices of the window's first, middle and last time
  std::vector<Averaged> averaged = {};
  std::vector<Binned> binned = {};

  template <class Compiler>
  static std::vector<StationaryOutput> plan(const Request& request, Compiler& compiler) {
    if (!request.stationary) return {};
    const auto& [first, counters] = *request.stationary;
    if (first + 3 > compiler.times()) throw InputError("stationary needs at least 3 output times from its start on");
    StationaryOutput out{.marks = {first, (first + compiler.times()) / 2, compiler.times() - 1}};
    double numbers = 0;
    for (const Quantity& quantity : compiler.moments().quantities) {
      Averaged one{quantity, std::find(counters.begin(), counters.end(), quantity.name) != counters.end(), 0};
      const auto parts = static_cast<std::size_t>(quantity.parts);
      one.array = compiler.array({one.is_counter ? kCounterKind : kKind,
                                  quantity.name,
                                  Merge::kWeighted,
                                  {kGroups, one.slots(), parts, kNumbersIn<WeightedMoment>}});
      numbers += static_cast<double>(kGroups * one.slots() * parts * kNumbersIn<WeightedMoment>);
      out.averaged.push_back(std::move(one));
    }
    for (const DensityOutput& density : compiler.template planned<DensityOutput>()) {
      const auto parts = static_cast<std::size_t>(density.weight.parts);
      const int array = compiler.array(
          {kDensityKind, density.weight.name, Merge::kSum, {kDensityGroups, density.binning.bins + 2, parts}});
      out.binned.push_back({density.weight, density.binning, array});
      numbers += static_cast<double>(kDensityGroups * out.binned.back().size_per_group());
    }
    compiler.reserve(numbers * sizeof(double) / static_cast<double>(compiler.times()), "stationary");
    return {out};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class StationaryOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const StationaryOutput& output, const OutputContext<P>& context)
      : output_(output), values_(context.values), moments_(output.averaged.size()) {
    tallies_.reserve(output.binned.size());
    for (const Binned& one : output.binned) tallies_.emplace_back(kDensityGroups * one.size_per_group());
  }

  bool begin(const BlockStart& /*block*/) override {
    for (std::size_t k = 0; k < moments_.size(); ++k) {
      moments_[k].assign(kGroups * output_.averaged[k].slots() * output_.averaged[k].quantity.parts, WeightedMoment());
    }
    return true;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    std::array<std::uint64_t, Lanes<P>::kCount> trajectories{};
    Mask inside = 0;
    for (const int lane : LanesOf(sample.valid)) {
      if (sample.output[lane] < output_.marks[0]) continue;
      inside |= only(lane);
      trajectories.at(lane) = batch.random.trajectory(static_cast<int>(sample.source[lane]));
      add_values(lane, trajectories.at(lane) % kGroups, sample.output[lane]);
    }
    for (std::size_t k = 0; inside != 0 && k < tallies_.size(); ++k) {
      const Binned& one = output_.binned[k];
      const std::size_t parts = one.weight.parts;
      const Lanes<P> bin = one.binning.find(sample);
      for (const int lane : LanesOf(inside)) {
        const std::size_t start = (trajectories.at(lane) % kDensityGroups) * one.size_per_group();
        double* const sums = tallies_[k].at(start + (static_cast<std::size_t>(bin[lane]) * parts), parts);
        for (std::size_t part = 0; part < parts; ++part) sums[part] += values_[one.weight.output + part][lane];
        *tallies_[k].at(start + one.size_per_group() - parts, 1) += 1;
      }
    }
  }

  bool end(BlockSums& sums) override {
    for (std::size_t k = 0; k < moments_.size(); ++k)
      sums.arrays[output_.averaged[k].array] = Increments::of(moments_[k]);
    for (std::size_t k = 0; k < tallies_.size(); ++k) sums.arrays[output_.binned[k].array] = tallies_[k].take();
    return true;
  }

 private:
  void add_values(int lane, std::size_t group, std::size_t time) {
    const auto& marks = output_.marks;
    const std::size_t half = time < marks[1] ? 0 : 1;
    const auto mark = static_cast<std::size_t>(std::find(marks.begin(), marks.end(), time) - marks.begin());
    for (std::size_t k = 0; k < moments_.size(); ++k) {
      const Averaged& one = output_.averaged[k];
      const std::size_t slot = one.is_counter ? mark : half;
      const std::size_t parts = one.quantity.parts;
      for (std::size_t part = 0; slot < one.slots() && part < parts; ++part) {
        moments_[k][(((group * one.slots()) + slot) * parts) + part].add(1, values_[one.quantity.output + part][lane]);
      }
    }
  }

  const StationaryOutput& output_;
  const Lanes<P>* values_;
  std::vector<std::vector<WeightedMoment>> moments_;
  std::vector<Tally> tallies_;
};

}  // namespace cqtraj::detail
