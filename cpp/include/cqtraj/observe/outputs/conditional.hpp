// The moments of a classical quantity, weighted by the expectation of a positive operator.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/polynomials.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/weighted_sums.hpp"

namespace cqtraj::detail {

struct ConditionalOutput {
  static constexpr std::string_view kKind = "conditional";

  int weight;  ///< the weight's index among the tape's outputs; the value comes next
  int array;   ///< the index of the sums, which are [time, WeightedMoment]
  std::optional<PiecewisePlan> piecewise;
  std::optional<std::size_t> table;  ///< the index of the check's table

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
          {weight.output,
           compiler.array(
               {kKind, conditional.name, Merge::kWeighted, {compiler.times(), kNumbersIn<WeightedMoment>}, true}),
           compiler.piecewise(weight.output, {}),
           compiler.check({kKind, CheckedTable::kWeightedMoments, {{conditional.name, 1}}, 0})});
    }
    return outputs;
  }

  template <Packs P>
  void note(const Sample<P>& sample, const CheckedLanes<P>& checked, const OutputContext<P>& context) const {
    if (!table) return;
    checked.for_each(*table, sample.output, [&](int lane, std::size_t page, std::size_t row) {
      for (const int k : {0, 1}) checked.notebook.row(page, *table, row)[k] = context.values[weight + k][lane];
    });
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class ConditionalOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const ConditionalOutput& output, const OutputContext<P>& context)
      : output_(output), context_(context), sums_(context.plan.times.size()) {
    if (output.piecewise) polynomials_.emplace(context.plan, context.forms, *output.piecewise);
  }

  bool begin(const BlockStart& block) override {
    sums_.clear();
    bad_lanes_ = 0;
    is_piecewise_ = polynomials_ && block.summation == Summation::kPiecewise;
    return !is_piecewise_;
  }

  CQTRAJ_KERNEL Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) override {
    if (!is_piecewise_ || !polynomials_) return lanes;
    Polynomials<P>& polynomials = *polynomials_;
    polynomials.expand(batch, context_.ket);
    polynomials.for_each_pack(batch, lanes & polynomials.have_weight(), passed,
                              [&](std::size_t index, Mask valid, auto next) {
                                const Lanes<kNarrow> weight = next();
                                const Lanes<kNarrow> value = next();
                                bad_lanes_ |= valid & (is_negative(weight) | is_huge(weight, value));
                                sums_.add(index, valid & (weight > 0), weight.packs[0], value.packs[0]);
                              });
    return 0;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const Lanes<P>& weight = context_.values[output_.weight];
    const Lanes<P>& value = context_.values[output_.weight + 1];
    if (const Mask negative = sample.valid & is_negative(weight)) {
      context_.fail(batch, sample, negative, output_.weight, " must be positive");
    }
    if (const Mask huge = sample.valid & is_huge(weight, value)) {
      context_.fail(batch, sample, huge, output_.weight + 1, " or its weight is too large for fourth moments");
    }
    const Mask valid = sample.valid & (weight > 0);
    if (sample.layout == Layout::kRuns) {
      CQTRAJ_EACH_PACK(i) {
        const Mask own = (valid >> (i * kWidth)) & kWholePack;
        if (own != 0) sums_.add(sample.output[i * kWidth] / kWidth, own, weight.packs[i], value.packs[i]);
      }
      return;
    }
    for (const int lane : LanesOf(valid)) {
      const std::uint32_t time = sample.output[lane];
      sums_.add(time / kWidth, only(static_cast<int>(time % kWidth)), pack::broadcast(weight[lane]),
                pack::broadcast(value[lane]));
    }
  }

  bool end(BlockSums& sums) override {
    for (std::size_t time = 0; time < context_.plan.times.size(); ++time)
      sums_.read(time, sums.arrays[output_.array].values);
    return bad_lanes_ == 0;
  }

 private:
  /// The mean of a projector may fall below zero by rounding.
  template <Packs Q>
  CQTRAJ_INLINE static Mask is_negative(const Lanes<Q>& weight) {
    return weight < -1e-9;
  }

  /// Beyond these limits, the sums of weight² × value⁴ could overflow.
  template <Packs Q>
  CQTRAJ_INLINE static Mask is_huge(const Lanes<Q>& weight, const Lanes<Q>& value) {
    return ~((abs(value) <= 1e60) & (weight <= 1e20));
  }

  const ConditionalOutput& output_;
  const OutputContext<P>& context_;
  WeightedSums sums_;
  std::optional<Polynomials<P>> polynomials_;
  bool is_piecewise_ = false;
  Mask bad_lanes_ = 0;  ///< if not 0, the block runs again with samples, to find the trajectory at fault
};

}  // namespace cqtraj::detail
