// All that one thread needs to run blocks of trajectories, and to run the checked ones again with other steps.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "cqtraj/engine/integrators/stepper.hpp"
#include "cqtraj/observe/block_listener.hpp"
#include "cqtraj/observe/pair_sums.hpp"
#include "cqtraj/observe/readout.hpp"
#include "cqtraj/run/kernels.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneWorker final : public Worker {
 public:
  explicit LaneWorker(const RunContext& context) : context_(context), own_(context, context.plan, Steps::kOwn) {}

  std::vector<BlockSums> run(std::uint64_t first, std::uint64_t count, std::span<const GivenStart> starts,
                             const Recording* recording) override {
    own_.batch.given_starts = starts;
    [[maybe_unused]] const FlushSubnormals guard;
    const std::uint64_t groups = context_.plan.groups();
    std::vector<BlockSums> sums;
    for (std::uint64_t k = 0; k < std::min(groups, count); ++k) {
      const BlockStart block{first + k, ((count - k - 1) / groups) + 1, Summation::kValidated, recording};
      sums.push_back(run_group(block));
      sums.back().group = block.first % groups;
      if (own_.notebook.is_empty()) continue;
      check(*context_.finer, Steps::kFiner, block, sums.back());
      if (context_.longer != nullptr) check(*context_.longer, Steps::kLonger, block, sums.back());
    }
    return sums;
  }

 private:
  /// Runs trajectories with one kind of steps.
  struct Pass {
    Batch<P> batch;
    Notebook notebook;
    std::unique_ptr<BlockListener<P>> recorder;
    std::unique_ptr<Stepper<P>> stepper;
    Survey survey;  ///< of other steps than the run's own, which only has to stop those that take far too long

    Pass(const RunContext& context, const Plan& plan, Steps steps)
        : batch(plan, context.seed, context.cancelled),
          notebook(context.plan, context.readout.check, context.is_pilot),
          recorder(make_recorder<P>(plan, context.readout, steps, notebook, context.event_bytes)),
          stepper(make_stepper(batch, *recorder)) {
      batch.continuations = context.continuations;
      batch.survey = steps == Steps::kOwn || context.survey == nullptr ? context.survey : &survey;
    }

    void run(std::uint64_t first, std::uint64_t count) {
      notebook.open(first, count);
      stepper->run(first, count);
      recorder->flush();
    }
  };

  BlockSums run_group(BlockStart block) {
    for (const Summation summation : {Summation::kPiecewise, Summation::kSampled, Summation::kValidated}) {
      block.summation = summation;
      own_.recorder->begin(block);
      own_.run(block.first, block.count);
      BlockSums sums{block.count, std::vector<Increments>(context_.readout.arrays.size()), {}};
      if (own_.recorder->end(sums)) return sums;
    }
    throw SimulationError("the moments could not be added up");
  }

  /// A failure here is a finding of the check, and does not end the run.
  void check(const Plan& plan, Steps steps, const BlockStart& block, BlockSums& sums) {
    const CheckedShare::Ranges runs =
        CheckedShare(context_.plan, steps, context_.is_pilot).within(block.first, block.count);
    if (runs.empty()) return;
    const CheckPlan& tables = context_.readout.check;
    std::vector<PairSums>& pairs = pairs_(steps);
    while (pairs.size() < tables.tables.size())
      pairs.emplace_back(context_.plan, tables, pairs.size(), steps, own_.notebook);
    std::unique_ptr<Pass>& pass = others_(steps);
    if (pass) pass->recorder->begin(block);
    std::vector<double>& failures = sums.arrays[tables.failures(steps)].values = {0, 0};
    for (const auto& [first, count] : runs) {
      if (!pass) {
        pass = std::make_unique<Pass>(context_, plan, steps);
        pass->recorder->begin(block);
      }
      pass->batch.given_starts = own_.batch.given_starts;
      failures[1] += static_cast<double>(count);
      try {
        pass->run(first, count);
      } catch (const SimulationError&) {
        failures[0] += static_cast<double>(count);
        pass.reset();
        continue;
      }
      for (PairSums& one : pairs) one.add(own_.notebook, own_.notebook.page_of(first).value(), pass->notebook, count);
    }
    if (pass) pass->recorder->end(sums);
    for (PairSums& one : pairs) one.end(sums);
  }

  RunContext context_;
  Pass own_;
  ForCheckSteps<std::unique_ptr<Pass>> others_;
  ForCheckSteps<std::vector<PairSums>> pairs_;  ///< for each table
};

template <class>
Kernels native_kernels() {
  return {kTarget, [](const RunContext& context) -> std::unique_ptr<Worker> {
            // One pack of lanes takes a step sooner than four do, and gives the same trajectories.
            if (context.plan.is_wide() && context.ntraj > kWidth) return std::make_unique<LaneWorker<kWide>>(context);
            return std::make_unique<LaneWorker<kNarrow>>(context);
          }};
}

}  // namespace cqtraj::detail
