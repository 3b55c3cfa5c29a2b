// All that one thread needs to run blocks of trajectories.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "cqtraj/integrators/stepper.hpp"
#include "cqtraj/observe/block_listener.hpp"
#include "cqtraj/run/kernels.hpp"

namespace cqtraj::detail {

template <int P>
class LaneWorker final : public Worker {
 public:
  explicit LaneWorker(const Workplace& place)
      : place_(place),
        batch_(place.plan, place.seed, place.cancelled),
        recorder_(make_recorder<P>(place.plan, place.readout, place.event_bytes)),
        stepper_(make_stepper(batch_, *recorder_)) {}

  std::vector<BlockSums> run(std::uint64_t first, std::uint64_t count) override {
    [[maybe_unused]] const FlushSubnormals guard;
    const std::uint64_t groups = place_.plan.groups();
    std::vector<BlockSums> sums;
    for (std::uint64_t k = 0; k < std::min(groups, count); ++k) {
      sums.push_back(run_group(first + k, ((count - k - 1) / groups) + 1));
      sums.back().group = (first + k) % groups;
    }
    return sums;
  }

 private:
  BlockSums run_group(std::uint64_t first, std::uint64_t count) {
    for (const Care care : {Care::kPiecewise, Care::kSampled, Care::kChecked}) {
      recorder_->begin({first, count, care});
      stepper_->run(first, count);
      for (const auto& [from, checked] : recorder_->begin_refined()) run_refined(from, checked);
      if (std::optional<BlockSums> sums = recorder_->end()) return std::move(*sums);
    }
    throw SimulationError("the moments could not be added up");
  }

  struct Refined {
    Batch<P> batch;
    std::unique_ptr<Stepper<P>> stepper;

    Refined(const Workplace& place, Listener<P>& listener)
        : batch(*place.refined, place.seed, place.cancelled), stepper(make_stepper(batch, listener)) {}
  };

  /// A failure here is a finding of the check, and does not end the run.
  void run_refined(std::uint64_t first, std::uint64_t count) {
    if (!refined_) refined_ = std::make_unique<Refined>(place_, *recorder_);
    try {
      refined_->stepper->run(first, count);
    } catch (const SimulationError&) {
      recorder_->on_refined_failure(count);
      refined_.reset();
    }
  }

  Workplace place_;
  Batch<P> batch_;
  std::unique_ptr<BlockListener<P>> recorder_;
  std::unique_ptr<Stepper<P>> stepper_;
  std::unique_ptr<Refined> refined_;
};

template <class>
Kernels native_kernels() {
  return {{kInstructionSet, kWidth}, [](const Workplace& place) -> std::unique_ptr<Worker> {
            if (place.plan.is_wide()) return std::make_unique<LaneWorker<kWide>>(place);
            return std::make_unique<LaneWorker<kNarrow>>(place);
          }};
}

}  // namespace cqtraj::detail
