// Compiles the triggers.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/planner/edges.hpp"
#include "cqtraj/planner/jumps.hpp"

namespace cqtraj::detail {

inline void plan_triggers(EdgePlanner& edges, Plan& plan) {
  const Model& model = plan.model;
  TriggersPlan& all = plan.triggers;
  for (const TriggerChannel& trigger : model.triggers) {
    const int index = static_cast<int>(all.triggers.size());
    TriggerPlan own{trigger.source,
                    Tape({trigger.when}, model.size()),
                    variables_in({trigger.when}),
                    {},
                    plan_jumps(model, trigger.jumps, plan.few_levels, plan.accuracy.shortcuts),
                    trigger.stop,
                    trigger.written};
    own.jumps.is_certain = true;
    const std::optional<StepFunction> steps =
        own.variables.empty() ? step_function_of(trigger.when, plan.times.front(), plan.times.back(), kMostSwitches)
                              : std::nullopt;
    for (std::size_t piece = 0; steps && piece < steps->values.size(); ++piece) {
      if (steps->values[piece] > 0)
        all.firings.push_back({piece == 0 ? plan.times.front() : steps->edges[piece - 1], index});
    }
    if (!steps) {
      all.watched.push_back(index);
      own.edges = edges.add_trigger(trigger);
    }
    all.triggers.push_back(std::move(own));
  }
  edges.add_pushed_edges();
  gather_instants(all.firings, &TriggersPlan::Firing::time, plan.times);
}

}  // namespace cqtraj::detail
