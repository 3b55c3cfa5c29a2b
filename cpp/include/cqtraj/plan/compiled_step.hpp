// The routines that stand in for parts of a plan's step.
#pragma once

#include <memory>

#include "cqtraj/linked.hpp"
#include "cqtraj/program/program.hpp"

namespace cqtraj::detail {

struct Plan;

// Defined in engine/integrators/compile.hpp.
CQTRAJ_LINKED Routine write_split_step(const Plan& plan, bool is_single);
CQTRAJ_LINKED Routine write_taylor_series(const Plan& plan);

/// The routines are null until the plan is final. A copy that is changed afterwards needs its own.
struct CompiledStep {
  std::shared_ptr<const LazyRoutine> step;    ///< under noise
  std::shared_ptr<const LazyRoutine> series;  ///< of a Taylor step
  bool is_single = false;                     ///< whether `step` is in single precision
};

}  // namespace cqtraj::detail
