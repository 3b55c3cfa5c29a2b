// The checks on a model that depend on how long the run is.
#pragma once

#include <string>
#include <vector>

#include "cqtraj/model/continuity.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// Refuses the run, or turns the checks into requirements that every trajectory tests as it goes.
inline void plan_requirements(Model& model, BarePlan& plan) {
  // A negative rate is taken for a rounded zero if the whole run of it adds up to less than this chance of a jump.
  constexpr double kNegligibleChance = 1e-7;
  for (Requirement& requirement : model.requirements) {
    if (requirement.weight > 0)
      requirement.margin += std::min(kNegligibleChance / (requirement.weight * plan.span()), 1e100);
    if (requirement.margin.is_constant() && requirement.margin.value() < 0) {
      InputError error(requirement.complaint.cause);
      error.channel = requirement.complaint.channel;
      throw std::move(error);
    }
  }
  std::erase_if(model.requirements, [](const Requirement& requirement) { return requirement.margin.is_constant(); });

  // The time over which a change of the energy counts as a discontinuity. It is far shorter than anything smooth, and
  // yet a thousand roundings of t or more, so that a step can land within it.
  const Expr elapsed = Expr::time() - plan.times.front();
  const Expr instant =
      plan.triggers.can_stop
          ? (1e-11 * (plan.least_horizon() + (1e4 * elapsed))) + (1e3 * kEpsilon * std::abs(plan.times.front()))
          : Expr(std::max(1e-11 * plan.span(), 1e3 * kEpsilon * plan.latest_time()));
  std::vector<Expr> across_steps;
  for (const Continuity& continuity : model.continuities) {
    SparseVector offset;
    for (const int variable : continuity.variables)
      add_to(offset, variable, (plan.path == Path::kSplitting ? extra_input(0) : instant) * model.velocity[variable]);
    const Expr margin = offset.empty() ? 0 : continuity_margin(continuity.energy, offset);
    if (plan.path == Path::kSplitting) {
      across_steps.push_back(margin);
    } else if (!offset.empty()) {
      model.requirements.push_back({continuity.complaint, margin_from(margin, {continuity.energy})});
    }
  }
  plan.splitting.continuity = Tape(across_steps, model.size(), 1);

  for (const auto& [what, size] : model.neglected) {
    // A thousandth of the norm shows beside the error bars of a million trajectories.
    if (size * plan.span() < 1e-3) continue;
    throw InputError(text(what, ", of size ", size,
                          ", could be the rounding of far larger entries, but over a time of ", plan.span(),
                          " it would matter. Write a loss as a Jump, large energies in a rotating frame, ",
                          "and a matrix M that has been rounded as (M + M†)/2"));
  }
}

}  // namespace cqtraj::detail
