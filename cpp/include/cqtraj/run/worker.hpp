// All that one thread needs to run blocks of trajectories.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

#include "cqtraj/observe/recorder.hpp"
#include "cqtraj/step/adaptive.hpp"
#include "cqtraj/step/euler.hpp"

namespace cqtraj::detail {

template <int P>
class Worker {
 public:
  Worker(const Plan& plan, const Readout& readout, std::uint64_t seed, const std::atomic<bool>& cancelled,
         std::atomic<std::uint64_t>& event_bytes)
      : batch_(plan, seed, cancelled), recorder_(plan, readout, event_bytes) {
    if (plan.path == Path::kEuler) {
      stepper_ = std::make_unique<EulerStepper<P>>(batch_, recorder_);
    } else {
      stepper_ = std::make_unique<AdaptiveStepper<P>>(batch_, recorder_);
    }
  }

  /// Throws SimulationError or Cancelled, and is of no further use after that.
  BlockSums run(std::uint64_t first, std::uint64_t count) {
    const FlushSubnormals guard;
    recorder_.begin(first, count);
    stepper_->run(first, count);
    return recorder_.end();
  }

 private:
  Batch<P> batch_;
  Recorder<P> recorder_;
  std::unique_ptr<Stepper<P>> stepper_;
};

}  // namespace cqtraj::detail
