// The routines that stand in for parts of a plan's step. They read the plan, which has to stay where it is.
#pragma once

#include <memory>

#include "cqtraj/program/program.hpp"

namespace cqtraj::detail {

/// A routine is null if the plan has no such part.
struct CompiledStep {
  std::shared_ptr<const LazyRoutine> step;        ///< under noise
  std::shared_ptr<const LazyRoutine> local_rate;  ///< by which a step under noise is shortened
  std::shared_ptr<const LazyRoutine> series;      ///< of a Taylor step
  bool is_single = false;                         ///< whether `step` is in single precision
};

}  // namespace cqtraj::detail
