// All that one thread needs to run blocks of trajectories.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "cqtraj/observe/recorder.hpp"
#include "cqtraj/run/kernels.hpp"
#include "cqtraj/step/adaptive.hpp"
#include "cqtraj/step/euler.hpp"

namespace cqtraj::detail {

template <int P>
class LaneWorker final : public Worker {
 public:
  explicit LaneWorker(const Workplace& place)
      : batch_(place.plan, place.seed, place.cancelled), recorder_(place.plan, place.readout, place.event_bytes) {
    if (place.plan.path == Path::kEuler) {
      stepper_ = std::make_unique<EulerStepper<P>>(batch_, recorder_);
    } else {
      stepper_ = std::make_unique<AdaptiveStepper<P>>(batch_, recorder_);
    }
  }

  BlockSums run(std::uint64_t first, std::uint64_t count) override {
    [[maybe_unused]] const FlushSubnormals guard;
    for (const Care care : {Care::kPiecewise, Care::kSampled, Care::kChecked}) {
      recorder_.begin(first, count, care);
      stepper_->run(first, count);
      if (std::optional<BlockSums> sums = recorder_.end()) return std::move(*sums);
    }
    throw SimulationError("the moments could not be added up");
  }

 private:
  Batch<P> batch_;
  Recorder<P> recorder_;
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
