// Compiles the jump channels.
#pragma once

#include <map>
#include <vector>

#include "cqtraj/plan/jump_plan.hpp"
#include "cqtraj/planner/field.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

/// Compiles a kick's flow for only the variables that it reads or moves, however many the model has.
inline void plan_kick_flow(const SparseVector& velocity, KickPlan& plan) {
  std::vector<Expr> touched = values_of(velocity);
  for (const auto& [variable, value] : velocity) touched.push_back(Expr::variable(variable));
  plan.shifted = variables_in(touched);
  std::vector<Expr> rates;
  std::map<int, Expr> renumbered;
  for (const int variable : plan.shifted) {
    renumbered[variable] = Expr::variable(static_cast<int>(rates.size()));
    rates.push_back(component(velocity, variable));
  }
  const int draws = static_cast<int>(plan.draws.size());
  Equations equations{.velocity = substituted(rates, renumbered), .extras = draws + 1, .time_rate = 0};
  for (Expr& rate : equations.velocity) rate = rate * extra_input(draws);
  plan.flow = plan_field(equations, true);
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED KickPlan plan_kick(const Move& move, int variables, bool shortcuts) {
  KickPlan plan{.draws = move.draws, .shifted = {}, .tape = {}, .flow = {}, .written = move.written};
  std::vector<Expr> outputs;
  if (const auto shift = shortcuts || !move.duration ? closed_shift(move) : std::nullopt) {
    for (const auto& [variable, value] : *shift) plan.shifted.push_back(variable);
    outputs = values_of(*shift);
  } else {
    plan_kick_flow(move.change, plan);
    outputs.push_back(move.duration.value_or(0));
  }
  for (const auto& [variable, value] : move.update) (plan.flow ? plan.updated : plan.shifted).push_back(variable);
  append(outputs, values_of(move.update));
  plan.tape = Tape(outputs, variables, static_cast<int>(plan.draws.size()));
  return plan;
}

inline JumpPlan plan_jumps(const Model& model, const std::vector<JumpChannel>& jumps, bool few_levels, bool shortcuts) {
  JumpPlan plan;
  std::vector<Expr> outputs;
  for (const JumpChannel& jump : jumps) {
    if (jump.op.empty() || jump.rate.is(0)) continue;
    plan.channels.push_back({jump.source, static_cast<int>(outputs.size()),
                             few_levels ? RowOperator() : RowOperator(jump.op, RowOperator::Rows::kNonEmpty),
                             few_levels ? LevelMap(jump.op) : LevelMap(),
                             plan_kick(jump.move, model.size(), shortcuts)});
    outputs.push_back(jump.rate);
    append(outputs, jump.op.varying_coefficients());
  }
  plan.tape = Tape(outputs, model.size());
  return plan;
}

}  // namespace cqtraj::detail
