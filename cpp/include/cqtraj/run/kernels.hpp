// The seam between the vector code and the rest. Only what lies behind it depends on the instruction set,
// so the extension modules compile everything else once.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

#include "cqtraj/observe/sums.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

struct Readout;

/// What a worker shares with its run.
struct Workplace {
  const Plan& plan;
  const Plan* refined;  ///< for the run's check on itself, if it has one
  const Readout& readout;
  std::uint64_t seed;
  const std::atomic<bool>& cancelled;
  std::atomic<std::uint64_t>& event_bytes;  ///< that all threads have used for kept events
};

/// Runs blocks of trajectories on one thread.
class Worker {
 public:
  Worker() = default;
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  virtual ~Worker() = default;

  /// Returns the sums of each group. Throws SimulationError or Cancelled, and is of no further use after that.
  virtual std::vector<BlockSums> run(std::uint64_t first, std::uint64_t count) = 0;
};

struct Kernels {
  Target target;
  std::unique_ptr<Worker> (*make_worker)(const Workplace&);
};

/// Those for the instruction set that the caller is compiled for. Defined in worker.hpp.
template <class = void>
Kernels native_kernels();

}  // namespace cqtraj::detail
