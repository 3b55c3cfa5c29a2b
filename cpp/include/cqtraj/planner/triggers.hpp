// Compiles the triggers.
#pragma once

#include <vector>

#include "cqtraj/plan/trigger_plan.hpp"
#include "cqtraj/planner/expectation_motion.hpp"
#include "cqtraj/planner/jumps.hpp"

namespace cqtraj::detail {

struct NoisyEdge {
  Expr g;
  Expr drift;               ///< of g, along the flow
  Expr variance;            ///< of g, in unit time
  Expr bending;             ///< the rate at which the noise changes its own effect on g, relative to that effect
  SparseVector covariance;  ///< of each variable with g
};

/// Whether monitors move it through the ket, which no Brownian bridge can take back to an edge.
inline bool follows_the_ket(const Model& model, const Expr& e) {
  return has_quantum_monitor(model) && !expectations_in({e}, model).empty();
}

/// Whether bridges cover every way in which noise can turn a condition: a staircase has edges that they do not.
inline bool has_bridges(const Model& model, const TriggerChannel& trigger) {
  for (const Expr& e : subexpressions({trigger.when})) {
    if (e.arity() != 1 || !can_jump(e) || sides_of(e.op()) != nullptr) continue;
    for (const int variable : variables_in({e})) {
      for (const MonitorChannel& monitor : model.monitors) {
        if (monitor.gain.contains(variable)) return false;
      }
    }
  }
  return !follows_the_ket(model, trigger.when);
}

/// Those that bridges cover.
inline std::vector<NoisyEdge> noisy_edges(const Model& model, const TriggerChannel& trigger) {
  std::vector<NoisyEdge> edges;
  for (const Expr& e : subexpressions({trigger.when})) {
    if (sides_of(e.op()) == nullptr || follows_the_ket(model, e)) continue;
    NoisyEdge edge{switch_of(e), derivatives_along({switch_of(e)}, sparse(model.velocity), 1)[0], 0, 0, {}};
    std::vector<std::pair<Expr, const SparseVector*>> gains;
    for (const MonitorChannel& monitor : model.monitors) {
      const Expr gain = derivatives_along({edge.g}, monitor.gain, 0)[0];
      if (gain.is(0)) continue;
      gains.emplace_back(gain, &monitor.gain);
      edge.variance += gain * gain;
      for (const auto& [variable, own] : monitor.gain) add_to(edge.covariance, variable, gain * own);
    }
    if (edge.variance.is(0)) continue;
    std::vector<Expr> changes;
    for (const auto& [gain, unused] : gains) {
      for (std::size_t k = 0; k < gains.size() && !gain.is_constant(); ++k) {
        const Expr change = derivatives_along({gain}, *gains[k].second, 0)[0];
        if (!change.is(0)) changes.push_back(change * change);
      }
    }
    edge.bending = sum(changes) / (edge.variance + 1e-200);
    edges.push_back(std::move(edge));
  }
  return edges;
}

inline TriggerPlan plan_trigger(const Model& model, const TriggerChannel& trigger, bool few_levels, bool shortcuts) {
  TriggerPlan plan;
  plan.source = trigger.source;
  plan.condition = Tape({trigger.when}, model.size());
  plan.variables = variables_in({trigger.when});
  std::vector<Expr> velocities;
  velocities.reserve(plan.variables.size());
  for (const int variable : plan.variables) velocities.push_back(model.velocity[variable]);
  plan.velocities = Tape(velocities, model.size());
  for (const NoisyEdge& edge : noisy_edges(model, trigger)) {
    std::vector<Expr> outputs = {edge.g, 8 * kEpsilon * magnitude(edge.g), edge.variance, edge.drift};
    std::vector<int> moved;
    for (const auto& [variable, covariance] : edge.covariance) {
      moved.push_back(variable);
      outputs.push_back(covariance / edge.variance);
    }
    plan.edges.push_back({Tape(outputs, model.size()), moved});
  }
  plan.jumps = plan_jumps(model, trigger.jumps, few_levels, shortcuts);
  plan.jumps.is_certain = true;
  plan.stop = trigger.stop;
  plan.written = trigger.written;
  return plan;
}

}  // namespace cqtraj::detail
