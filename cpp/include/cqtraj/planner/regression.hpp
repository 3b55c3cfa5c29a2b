// Plans the second run behind a correlation of operators.
#pragma once

#include <vector>

#include "cqtraj/model/state.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

/// The same operator on both halves of a doubled space.
inline OperatorSum on_both_halves(const OperatorSum& op) {
  OperatorSum out(2 * op.dim());
  for (const auto& [coefficient, matrix] : op.parts()) {
    std::vector<Eigen::Triplet<Complex>> entries;
    for (const int half : {0, op.dim()}) {
      for_each_entry(
          matrix, [&](int row, int column, Complex value) { entries.emplace_back(half + row, half + column, value); });
    }
    out.add(coefficient, from_triplets(out.dim(), entries));
  }
  return out;
}

/// It has no steps yet.
inline Plan plan_doubled(const Plan& plan, std::vector<double> times) {
  Model model = plan.model;
  model.dim *= 2;
  for (const int level : plan.model.top_levels) model.top_levels.push_back(plan.model.dim + level);
  model.continuities.clear();
  for (OperatorSum* op : {&model.hamiltonian, &model.decay}) *op = on_both_halves(*op);
  for (JumpChannel& jump : model.jumps) jump.op = on_both_halves(jump.op);
  for (MonitorChannel& monitor : model.monitors) monitor.op = on_both_halves(monitor.op);
  for (TriggerChannel& trigger : model.triggers) {
    for (JumpChannel& jump : trigger.jumps) jump.op = on_both_halves(jump.op);
  }
  // It stands for the kets that the run will hand over, which may occupy any level.
  const State start{QuantumState(std::vector<ComplexExpr>(model.dim, 1)), plan.start.classical};
  Plan doubled = make_plan(std::move(model), start, std::move(times), plan.method, plan.target);
  // A condition that holds at its start has fired before.
  if (doubled.triggers.watched == plan.triggers.watched) doubled.triggers.firings = plan.triggers.firings;
  return doubled;
}

}  // namespace cqtraj::detail
