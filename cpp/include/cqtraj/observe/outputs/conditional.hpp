// The moments of a classical quantity, weighted by the expectation of a positive operator.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct ConditionalOutput {
  static constexpr std::string_view kKind = "conditional";

  int weight;  ///< its place on the tape; the value follows it
  int array;   ///< of [time, WeightedMoment]

  template <class Compiler>
  static std::vector<ConditionalOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<ConditionalOutput> outputs;
    for (const Conditional& conditional : request.conditionals) {
      const std::string label = text("conditionals['", conditional.name, "']");
      const Quantity weight = compiler.expectation(conditional.name, conditional.on, label + ".on");
      if (weight.parts != 1) throw InputError(label + ".on must be Hermitian and positive, such as a projector");
      compiler.value_where(weight, conditional.value, label + ".value");
      compiler.reserve(sizeof(WeightedMoment), label);
      outputs.push_back(
          {weight.output, compiler.array({kKind, conditional.name, Merge::kWeighted, {compiler.times(), 9}, true})});
    }
    return outputs;
  }

  template <int P>
  class Accumulator;
};

template <int P>
class ConditionalOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const ConditionalOutput& output, const Station<P>& station)
      : output_(output), station_(station), cells_((station.plan.times.size() + kWidth - 1) / kWidth) {}

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const Lanes<P>& weight = station_.values[output_.weight];
    const Lanes<P>& value = station_.values[output_.weight + 1];
    if (const Mask negative = sample.valid & (weight < -1e-9)) {
      station_.fail(batch, sample, negative, output_.weight, " must be positive");
    }
    if (const Mask huge = sample.valid & ((abs(value) > 1e60) | (weight > 1e20))) {
      station_.fail(batch, sample, huge, output_.weight + 1, " or its weight is too large for fourth moments");
    }
    const Mask valid = sample.valid & (weight > 0);
    if (sample.layout == Layout::kRuns) {
      CQTRAJ_EACH_PACK(i) {
        const Mask own = (valid >> (i * kWidth)) & kWholePack;
        if (own != 0) add(cells_[sample.output[i * kWidth] / kWidth], own, weight.packs[i], value.packs[i]);
      }
      return;
    }
    for (const int lane : LanesOf(valid)) {
      const std::uint32_t time = sample.output[lane];
      add(cells_[time / kWidth], only(static_cast<int>(time % kWidth)), pack::broadcast(weight[lane]),
          pack::broadcast(value[lane]));
    }
  }

  bool end(BlockSums& sums) override {
    std::vector<double>& values = sums.arrays[output_.array].values;
    for (std::size_t time = 0; time < station_.plan.times.size(); ++time) {
      for (const Pack& numbers : cells_[time / kWidth].numbers) values.push_back(numbers[time % kWidth]);
    }
    std::fill(cells_.begin(), cells_.end(), Cell{});
    return true;
  }

 private:
  /// The numbers of a WeightedMoment, with consecutive output times in the lanes.
  struct Cell {
    Pack numbers[9];
  };

  CQTRAJ_INLINE static void add(Cell& cell, Mask lanes, Pack weight, Pack value) {
    Pack* const sums = cell.numbers;
    sums[0] = pack::select(lanes & pack::equal(sums[1], Pack{}), value, sums[0]);
    const Pack w = pack::select(lanes, weight, Pack{});
    const Pack distance = pack::select(lanes, value - sums[0], Pack{});
    const Pack first = w * distance;
    const Pack second = first * distance;
    sums[1] += w;
    sums[2] += first;
    sums[3] += second;
    sums[4] = pack::fma(w, w, sums[4]);
    sums[5] = pack::fma(w, first, sums[5]);
    sums[6] = pack::fma(first, first, sums[6]);
    sums[7] = pack::fma(first, second, sums[7]);
    sums[8] = pack::fma(second, second, sums[8]);
  }

  const ConditionalOutput& output_;
  const Station<P>& station_;
  std::vector<Cell> cells_;
};

}  // namespace cqtraj::detail
