// Plans the second run behind a correlation of operators.
#pragma once

#include <vector>

#include "cqtraj/model/state.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/transform/copies.hpp"

namespace cqtraj::detail {

/// It has no steps yet.
inline Plan plan_doubled(const Plan& plan, std::vector<double> times) {
  Model model = on_copies(plan.model, 2);
  // It stands for the kets that the run will hand over, which may occupy any level.
  const State start{QuantumState(std::vector<ComplexExpr>(model.dim, 1)), plan.start.classical};
  Plan doubled = make_plan(std::move(model), start, std::move(times), plan.method, plan.target);
  // A condition that holds at its start has fired before.
  if (doubled.triggers.watched == plan.triggers.watched) doubled.triggers.firings = plan.triggers.firings;
  return doubled;
}

}  // namespace cqtraj::detail
