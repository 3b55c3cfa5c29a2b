// The most that each trajectory ever has in the top levels of a truncated space.
#pragma once

#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct TruncationOutput {
  static constexpr std::string_view kKind = "truncation";

  int array;  ///< of one number

  template <class Compiler>
  static std::vector<TruncationOutput> plan(const Request& /*request*/, Compiler& compiler) {
    if (compiler.model().top_levels.empty()) return {};
    return {{compiler.array({kKind, "", Merge::kSum, {1}})}};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class TruncationOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const TruncationOutput& output, const OutputContext<P>& /*context*/) : array_(output.array) {}

  bool begin(const BlockStart& /*block*/) override { return false; }
  Mask on_steps(Batch<P>& /*batch*/, Mask /*lanes*/, const Passed<P>& /*passed*/) override { return 0; }

  void on_finish(Batch<P>& batch, Mask lanes) override {
    for (const int lane : LanesOf(lanes)) total_ += batch[Scalar::kTopPopulation][lane];
  }

  bool end(BlockSums& sums) override {
    sums.arrays[array_].values = {std::exchange(total_, 0)};
    return true;
  }

 private:
  int array_;
  double total_ = 0;
};

}  // namespace cqtraj::detail
