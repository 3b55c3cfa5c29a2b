// The seam between the vector code and the rest. Only what lies behind it depends on the instruction set,
// so the extension modules compile everything else once.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

#include "cqtraj/engine/batch/continuation.hpp"
#include "cqtraj/linked.hpp"
#include "cqtraj/observe/sums.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

struct Readout;
struct RegressionPlan;

/// What a worker shares with its run.
struct RunContext {
  const Plan& plan;
  const Plan* finer;   ///< for the run's check on itself, if it has one
  const Plan* longer;  ///< likewise
  const Readout& readout;
  std::uint64_t seed;
  const std::atomic<bool>& cancelled;
  std::atomic<std::uint64_t>& event_bytes;  ///< that all threads have used for events
  std::uint64_t ntraj;
  bool is_pilot = false;                             ///< if so, every trajectory is checked
  std::span<const Continuation> continuations = {};  ///< as in a Batch
  Survey* survey = nullptr;
};

/// Runs blocks of trajectories on one thread.
class Worker {
 public:
  Worker() = default;
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  virtual ~Worker() = default;

  /// Returns the sums of each group. Throws SimulationError or Cancelled, and is of no further use after that.
  virtual std::vector<BlockSums> run(std::uint64_t first, std::uint64_t count, std::span<const GivenStart> starts,
                                     const Recording* recording) = 0;
};

struct Kernels {
  Target target;
  std::unique_ptr<Worker> (*make_worker)(const RunContext&);
};

/// The pilots of a plan under noise, which pilot.hpp defines. They throw SimulationError or Cancelled.
CQTRAJ_LINKED StepSchedule measure_steps(const Plan& plan, const Kernels& kernels, const std::atomic<bool>& cancelled);
/// For the second run behind a correlation, from the states that the first run reaches.
CQTRAJ_LINKED StepSchedule measure_steps(const Plan& first, const RegressionPlan& regression, const Kernels& kernels,
                                         const std::atomic<bool>& cancelled);

inline bool wants_single_precision(const Method& method, const StepSchedule& schedule) {
  // Shorter steps than the pilot's have less bias and more rounding, which soon uses up the pilot's margin.
  constexpr double kMostShortening = 4;
  const auto* own = std::get_if<Splitting>(&method);
  if (own == nullptr) return false;
  if (own->precision != Splitting::Precision::kMeasured) return own->precision == Splitting::Precision::kSingle;
  return schedule.single_limits && std::ldexp(std::max(schedule.dt / own->dt, 1.0), own->halvings) <= kMostShortening;
}

/// Only a step that can be compiled has single precision.
inline void use_single_precision(Plan& plan) {
  plan.compiled = {.is_single = plan.has_noise() && write_split_step(plan, true).is_single};
}

/// Those for the instruction set that the caller is compiled for. Defined in worker.hpp.
template <class = Packs>
Kernels native_kernels();

}  // namespace cqtraj::detail
