// All that one thread needs to run blocks of trajectories.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "cqtraj/drive/stepper.hpp"
#include "cqtraj/observe/block_listener.hpp"
#include "cqtraj/run/kernels.hpp"

namespace cqtraj::detail {

template <int P>
class LaneWorker final : public Worker {
 public:
  explicit LaneWorker(const Workplace& place)
      : batch_(place.plan, place.seed, place.cancelled),
        recorder_(make_recorder<P>(place.plan, place.readout, place.event_bytes)),
        stepper_(make_stepper(batch_, *recorder_)) {}

  BlockSums run(std::uint64_t first, std::uint64_t count) override {
    [[maybe_unused]] const FlushSubnormals guard;
    for (const Care care : {Care::kPiecewise, Care::kSampled, Care::kChecked}) {
      recorder_->begin({first, count, care});
      stepper_->run(first, count);
      if (std::optional<BlockSums> sums = recorder_->end()) return std::move(*sums);
    }
    throw SimulationError("the moments could not be added up");
  }

 private:
  Batch<P> batch_;
  std::unique_ptr<BlockListener<P>> recorder_;
  std::unique_ptr<Stepper<P>> stepper_;
};

template <class>
Kernels native_kernels() {
  return {{kInstructionSet, kWidth}, [](const Workplace& place) -> std::unique_ptr<Worker> {
            if (place.plan.is_wide()) return std::make_unique<LaneWorker<kWide>>(place);
            return std::make_unique<LaneWorker<kNarrow>>(place);
          }};
}

}  // namespace cqtraj::detail
