// The population of the top levels of a truncated space.
#pragma once

#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/top_levels.hpp"

namespace cqtraj::detail {

struct TruncationOutput {
  static constexpr std::string_view kKind = "truncation";

  int array;  ///< the index of the sums of a TopLevelWatch

  template <class Compiler>
  static std::vector<TruncationOutput> plan(const Request& /*request*/, Compiler& compiler) {
    if (compiler.model().top_levels.empty()) return {};
    return {{compiler.array({kKind, "", Merge::kSum, {1 + kTopWindows}})}};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class TruncationOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const TruncationOutput& output, const OutputContext<P>& context)
      : array_(output.array), watch_(context.plan) {}

  bool begin(const BlockStart& /*block*/) override {
    watch_.begin();
    return true;
  }

  Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& /*passed*/) override {
    watch_.on_steps(batch, lanes);
    return 0;
  }

  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override { watch_.on_jumps(batch, jumps.lanes); }
  void on_finish(Batch<P>& batch, Mask lanes) override { watch_.on_finish(batch, lanes); }

  bool end(BlockSums& sums) override {
    sums.arrays[array_].values = watch_.end();
    return true;
  }

 private:
  int array_;
  TopLevelWatch<P> watch_;
};

}  // namespace cqtraj::detail
