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
          {weight.output, compiler.array({kKind, conditional.name, Merge::kWeighted, {compiler.times(), 9}})});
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
      : output_(output), station_(station), sums_(station.plan.times.size()) {}

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const Lanes<P>& weight = station_.values[output_.weight];
    const Lanes<P>& value = station_.values[output_.weight + 1];
    if (const Mask negative = sample.valid & (weight < -1e-9)) {
      station_.fail(batch, sample, negative, output_.weight, " must be positive");
    }
    if (const Mask huge = sample.valid & ((abs(value) > 1e60) | (weight > 1e20))) {
      station_.fail(batch, sample, huge, output_.weight + 1, " or its weight is too large for fourth moments");
    }
    for (const int lane : LanesOf(sample.valid & (weight > 0)))
      sums_[sample.output[lane]].add(weight[lane], value[lane]);
  }

  bool end(BlockSums& sums) override {
    sums.arrays[output_.array] = Increments::of(sums_);
    std::fill(sums_.begin(), sums_.end(), WeightedMoment());
    return true;
  }

 private:
  const ConditionalOutput& output_;
  const Station<P>& station_;
  std::vector<WeightedMoment> sums_;
};

}  // namespace cqtraj::detail
