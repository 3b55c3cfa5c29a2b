// The largest size that each variable and observable reaches in the finer runs of the check, between the output times
// too. A bias is judged beside that size, since all the outputs may fall where a quantity passes through zero.
#pragma once

#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct ReachOutput {
  static constexpr std::string_view kKind = "reach";
  static constexpr Passes kPasses = Passes::kFinerOnly;

  std::vector<Quantity> quantities;
  int array;  ///< the index of the sums: each quantity's peak summed over those runs, and then the number of runs

  template <class Compiler>
  static std::vector<ReachOutput> plan(const Request& /*request*/, Compiler& compiler) {
    const std::vector<Quantity>& quantities = compiler.moments().quantities;
    if (!compiler.checks() || quantities.empty()) return {};
    return {{quantities, compiler.array({kKind, "", Merge::kSum, {quantities.size() + 1}})}};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class ReachOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const ReachOutput& output, const OutputContext<P>& context)
      : output_(output), values_(context.values), peaks_(output.quantities.size(), Lanes<P>(0)) {}

  bool begin(const BlockStart& /*block*/) override {
    sums_.assign(peaks_.size() + 1, 0);
    return true;
  }

  void on_progress(const Sample<P>& sample) override {
    for (std::size_t k = 0; k < peaks_.size(); ++k) {
      const Quantity& quantity = output_.quantities[k];
      const Lanes<P> size = max(abs(values_[quantity.output]), abs(values_[quantity.output + quantity.parts - 1]));
      peaks_[k].set(sample.valid & (size < kLargestValue), max(size, peaks_[k]));
    }
  }

  void on_finish(Batch<P>& /*batch*/, Mask lanes) override {
    for (const int lane : LanesOf(lanes)) {
      for (std::size_t k = 0; k < peaks_.size(); ++k) sums_[k] += std::exchange(peaks_[k][lane], 0);
      ++sums_.back();
    }
  }

  bool end(BlockSums& sums) override {
    sums.arrays[output_.array].values = sums_;
    return true;
  }

 private:
  const ReachOutput& output_;
  const Lanes<P>* values_;
  std::vector<Lanes<P>> peaks_;
  std::vector<double> sums_;
};

}  // namespace cqtraj::detail
