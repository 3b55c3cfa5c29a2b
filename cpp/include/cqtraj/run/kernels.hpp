// The seam between the vector code and the rest. Only what lies behind it depends on the instruction set,
// so the extension modules compile everything else once.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

#include "cqtraj/batch/continuation.hpp"
#include "cqtraj/linked.hpp"
#include "cqtraj/observe/sums.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

struct Form;
struct Readout;

/// What a worker shares with its run.
struct RunContext {
  const Plan& plan;
  const Plan* refined;  ///< for the run's check on itself, if it has one
  const Plan* coarse;   ///< likewise
  const Readout& readout;
  std::uint64_t seed;
  const std::atomic<bool>& cancelled;
  std::atomic<std::uint64_t>& event_bytes;  ///< that all threads have used for kept events
  std::uint64_t ntraj;
};

/// Runs blocks of trajectories on one thread.
class Worker {
 public:
  Worker() = default;
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  virtual ~Worker() = default;

  /// Returns the sums of each group. Throws SimulationError or Cancelled, and is of no further use after that.
  virtual std::vector<BlockSums> run(std::uint64_t first, std::uint64_t count, std::span<const GivenStart> starts) = 0;
};

/// Some trajectories of a pilot run.
struct Trial {
  const Plan& plan;
  const std::vector<Form>& forms;
  std::span<const Continuation> starts;  ///< if there are none, the plan's own start is drawn
  std::uint64_t seed;
  std::uint64_t first;
  std::uint64_t count;
  bool keeps_states;
  const std::atomic<bool>& cancelled;
};

struct Paths {
  std::vector<double> values;                       ///< [trajectory, time, the variables and then the forms]
  std::array<std::vector<Continuation>, 2> states;  ///< at the last time, and at the one before
  Survey survey;
};

struct Kernels {
  Target target;
  std::unique_ptr<Worker> (*make_worker)(const RunContext&);
  Paths (*trace)(const Trial&);  ///< throws SimulationError or Cancelled
};

/// Runs the pilot of a plan under noise. Defined in pilot.hpp. Throws SimulationError or Cancelled.
CQTRAJ_LINKED StepSchedule measure_steps(Plan plan, const Kernels& kernels, const std::atomic<bool>& cancelled);

/// Those for the instruction set that the caller is compiled for. Defined in worker.hpp.
template <class = Packs>
Kernels native_kernels();

}  // namespace cqtraj::detail
