// The states in which the finer runs of a pilot end, and from which its next window goes on.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct FinalStatesOutput {
  static constexpr std::string_view kKind = "final states";
  static constexpr Passes kPasses = Passes::kFinerOnly;
  /// The most states that a pilot carries from one window to the next. Later trajectories leave none.
  static constexpr std::uint64_t kMost = 256;

  /// No request asks for final states. `make_pilot_readout` adds this output itself.
  template <class Compiler>
  static std::vector<FinalStatesOutput> plan(const Request& /*request*/, Compiler& /*compiler*/) {
    return {};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class FinalStatesOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const FinalStatesOutput& /*output*/, const OutputContext<P>& context) : plan_(context.plan) {}

  bool begin(const BlockStart& block) override {
    first_ = block.first;
    states_.assign(std::min(block.count, kMost - std::min(first_, kMost)), {});
    return true;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    for (const int lane : LanesOf(states_.empty() ? 0 : sample.valid)) {
      const auto source = static_cast<int>(sample.source[lane]);
      if (sample.output[lane] + 1 != plan_.times.size() || batch.random.trajectory(source) >= kMost) continue;
      Continuation& state = states_[batch.random.trajectory(source) - first_];
      state.trajectory = batch.random.trajectory(source);
      state.is_stopped = batch[Scalar::kStopped][source] > 0;
      state.has_begun = plan_.times.size() > 1 || (!batch.continuations.empty() && batch.continuations[0].has_begun);
      state.z.reserve(sample.z.size());
      state.ket.reserve(sample.amplitude.size());
      for (const Lanes<P>& z : sample.z) state.z.push_back(z[lane]);
      for (const ComplexLanes<P>& amplitude : sample.amplitude)
        state.ket.emplace_back(amplitude.re[lane], amplitude.im[lane]);
      for (const IndexLanes<P>& level : sample.level) state.levels.push_back(level[lane]);
    }
  }

  bool end(BlockSums& sums) override {
    sums.final_states = std::exchange(states_, {});
    return true;
  }

 private:
  const Plan& plan_;
  std::uint64_t first_ = 0;
  std::vector<Continuation> states_;
};

}  // namespace cqtraj::detail
