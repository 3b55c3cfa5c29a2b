// Compiles the triggers.
#pragma once

#include <vector>

#include "cqtraj/plan/trigger_plan.hpp"
#include "cqtraj/planner/jumps.hpp"

namespace cqtraj::detail {

struct NoisyEdge {
  Expr g;
  Expr variance;            ///< of g, in unit time
  SparseVector covariance;  ///< of each variable with g
};

inline std::vector<NoisyEdge> noisy_edges(const Model& model, const TriggerChannel& trigger) {
  std::vector<NoisyEdge> edges;
  for (const Expr& e : subexpressions({trigger.when})) {
    if (sides_of(e.op()) == nullptr) continue;
    NoisyEdge edge{switch_of(e), 0, {}};
    for (const MonitorChannel& monitor : model.monitors) {
      const Expr gain = derivatives_along({edge.g}, monitor.gain, 0)[0];
      edge.variance += gain * gain;
      for (const auto& [variable, own] : monitor.gain) add_to(edge.covariance, variable, gain * own);
    }
    if (!edge.variance.is(0)) edges.push_back(std::move(edge));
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
    std::vector<Expr> outputs = {edge.g, 8 * kEpsilon * magnitude(edge.g), edge.variance};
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
