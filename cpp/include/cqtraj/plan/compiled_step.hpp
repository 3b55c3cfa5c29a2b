// The routines that stand in for parts of a plan's step.
#pragma once

#include "cqtraj/linked.hpp"
#include "cqtraj/program/program.hpp"

namespace cqtraj::detail {

struct JumpPlan;
struct Plan;

// Defined in engine/integrators/compile.hpp.
CQTRAJ_LINKED Routine write_split_step(const Plan& plan, bool is_single);
CQTRAJ_LINKED Routine write_taylor_series(const Plan& plan);
CQTRAJ_LINKED Routine write_diagonal_step(const Plan& plan);
CQTRAJ_LINKED Routine write_jump(const Plan& plan, const JumpPlan& jumps);

/// The routine of the jumps is in their own plan, since each trigger has one too.
struct CompiledStep {
  LazyRoutine split_step = {};
  LazyRoutine taylor_series = {};
  LazyRoutine diagonal_step = {};
  bool is_single = false;  ///< whether `split_step` is in single precision
};

}  // namespace cqtraj::detail
