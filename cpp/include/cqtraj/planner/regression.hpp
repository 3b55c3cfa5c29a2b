// Plans the second run behind a correlation of operators.
#pragma once

#include <vector>

#include "cqtraj/model/state.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/transform/copies.hpp"

namespace cqtraj::detail {

/// The plan of the model on two copies of its space, without a schedule of steps.
inline Plan plan_doubled(const Plan& plan, std::vector<double> times) {
  Model model = on_copies(plan.model, 2);
  // This start stands for the kets that the main run will hand over, which may occupy any level.
  const State start{QuantumState(std::vector<ComplexExpr>(model.dim, 1)), plan.start.classical};
  Plan doubled = make_plan(std::move(model), start, std::move(times), plan.method, plan.target);
  // A trigger whose condition holds at t₀ has fired in the main run already, and must not fire again.
  if (doubled.triggers.watched == plan.triggers.watched) doubled.triggers.firings = plan.triggers.firings;
  return doubled;
}

}  // namespace cqtraj::detail
