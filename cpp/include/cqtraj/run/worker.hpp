// All that one thread needs to run blocks of trajectories.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "cqtraj/integrators/stepper.hpp"
#include "cqtraj/observe/block_listener.hpp"
#include "cqtraj/run/kernels.hpp"
#include "cqtraj/run/tracer.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneWorker final : public Worker {
 public:
  explicit LaneWorker(const RunContext& context)
      : context_(context),
        batch_(context.plan, context.seed, context.cancelled),
        recorder_(make_recorder<P>(context.plan, context.readout, context.event_bytes)),
        stepper_(make_stepper(batch_, *recorder_)) {}

  std::vector<BlockSums> run(std::uint64_t first, std::uint64_t count, std::span<const GivenStart> starts) override {
    batch_.given_starts = starts;
    [[maybe_unused]] const FlushSubnormals guard;
    const std::uint64_t groups = context_.plan.groups();
    std::vector<BlockSums> sums;
    for (std::uint64_t k = 0; k < std::min(groups, count); ++k) {
      sums.push_back(run_group(first + k, ((count - k - 1) / groups) + 1));
      sums.back().group = (first + k) % groups;
    }
    return sums;
  }

 private:
  BlockSums run_group(std::uint64_t first, std::uint64_t count) {
    for (const Summation summation : {Summation::kPiecewise, Summation::kSampled, Summation::kChecked}) {
      recorder_->begin({first, count, summation});
      stepper_->run(first, count);
      for (const CheckSteps check_steps : {CheckSteps::kFiner, CheckSteps::kLonger}) {
        for (const auto& [from, checked] : recorder_->begin_refined(check_steps)) run_again(check_steps, from, checked);
      }
      if (std::optional<BlockSums> sums = recorder_->end()) return std::move(*sums);
    }
    throw SimulationError("the moments could not be added up");
  }

  struct Rerun {
    Batch<P> batch;
    std::unique_ptr<Stepper<P>> stepper;

    Rerun(const Plan& plan, const RunContext& context, Listener<P>& listener)
        : batch(plan, context.seed, context.cancelled), stepper(make_stepper(batch, listener)) {}
  };

  /// A failure here is a finding of the check, and does not end the run.
  void run_again(CheckSteps check_steps, std::uint64_t first, std::uint64_t count) {
    std::unique_ptr<Rerun>& rerun = reruns_.at(static_cast<std::size_t>(check_steps));
    const Plan* const plan = check_steps == CheckSteps::kFiner ? context_.refined : context_.coarse;
    if (!rerun) rerun = std::make_unique<Rerun>(*plan, context_, *recorder_);
    rerun->batch.given_starts = batch_.given_starts;
    try {
      rerun->stepper->run(first, count);
    } catch (const SimulationError&) {
      recorder_->on_refined_failure(count);
      rerun.reset();
    }
  }

  RunContext context_;
  Batch<P> batch_;
  std::unique_ptr<BlockListener<P>> recorder_;
  std::unique_ptr<Stepper<P>> stepper_;
  std::array<std::unique_ptr<Rerun>, 2> reruns_;
};

template <class>
Kernels native_kernels() {
  return {{kInstructionSet, kWidth},
          [](const RunContext& context) -> std::unique_ptr<Worker> {
            // One pack of lanes takes a step sooner than four do, and gives the same trajectories.
            if (context.plan.is_wide() && context.ntraj > kWidth) return std::make_unique<LaneWorker<kWide>>(context);
            return std::make_unique<LaneWorker<kNarrow>>(context);
          },
          [](const Trial& trial) {
            return trial.plan.is_wide() ? Tracer<kWide>(trial).run() : Tracer<kNarrow>(trial).run();
          }};
}

}  // namespace cqtraj::detail
