// Makes the plan of a run.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/planner/frame.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/planner/jumps.hpp"
#include "cqtraj/planner/modes.hpp"
#include "cqtraj/planner/monitors.hpp"
#include "cqtraj/planner/requirements.hpp"
#include "cqtraj/planner/series.hpp"
#include "cqtraj/planner/sobol.hpp"
#include "cqtraj/planner/splitting.hpp"
#include "cqtraj/planner/step_functions.hpp"
#include "cqtraj/planner/structure.hpp"
#include "cqtraj/planner/timeline.hpp"
#include "cqtraj/planner/triggers.hpp"

namespace cqtraj::detail {

inline void read_method(const Method& method, Plan& plan) {
  Adaptive& accuracy = plan.accuracy;
  const Model& model = plan.model;
  std::visit([](const auto& kind) { check_method(kind); }, method);
  if (const auto* splitting = std::get_if<Splitting>(&method)) {
    accuracy = splitting->between;
    plan.dt = splitting->dt;
  } else if (!model.monitors.empty()) {
    throw InputError(
        text("method must be Splitting, because channels[", model.monitors.front().source, "] is a monitor"));
  } else if (const auto* euler = std::get_if<Euler>(&method)) {
    plan.dt = euler->dt;
    check_step_count(plan.times, plan.dt, kMaxEulerSteps);
  } else {
    accuracy = std::get<Adaptive>(method);
  }
  if (accuracy.atol.empty()) accuracy.atol.resize(model.declared());
  if (std::ssize(accuracy.atol) != model.declared())
    throw InputError("atol needs one value for each classical variable");
  // An expectation is taken afresh from the ket after each step, so it need be no better than that is.
  for (int i = model.declared(); i < model.size(); ++i) {
    accuracy.atol.push_back(accuracy.rtol * norm_bound(model.expectations[i - model.declared()]));
  }
  if (plan.span() / accuracy.max_step > accuracy.max_steps) {
    throw InputError(text("max_step = ", accuracy.max_step, " makes ", plan.span() / accuracy.max_step,
                          " steps, and max_steps is ", accuracy.max_steps));
  }
}

inline DiagonalPlan plan_diagonal(const OperatorSum& hamiltonian, const OperatorSum& decay, int slots) {
  DiagonalPlan plan;
  plan.decays = static_cast<int>(decay.parts().size());
  plan.uniform_decay = slots == 1 || decay.all_of(is_uniform);
  for (const OperatorSum::Part& part : decay.parts()) plan.diagonals.push_back(real_diagonal(part.matrix));
  for (const OperatorSum::Part& part : hamiltonian.parts()) plan.diagonals.push_back(real_diagonal(part.matrix));
  return plan;
}

inline void plan_constant_generator(const OperatorSum& generator, Plan& plan) {
  double widest_gap = 0;
  for (std::size_t i = 1; i < plan.times.size(); ++i)
    widest_gap = std::max(widest_gap, plan.times[i] - plan.times[i - 1]);
  const double longest_step =
      std::min(plan.accuracy.max_step, plan.monitors.turns.empty() ? plan.span() : std::min(plan.dt, widest_gap));
  // Stored propagators pass over the times between, at which a trigger might fire.
  const bool can_skip = plan.polynomial && plan.triggers.empty();
  plan.series = plan_series(generator, plan.model.size(), plan.accuracy.rtol, longest_step, can_skip ? widest_gap : 0);
  // Steps that are short anyway have their order already.
  if (SeriesPlan& series = plan.series; series.order == SeriesPlan::kHighestOrder && series.stored.empty() &&
                                        generator.varying_coefficients().empty() && plan.monitors.turns.empty()) {
    series.order = Workload(plan, generator.parts().front().matrix).cheapest_order(series);
    series.safe_reach = reach_of(series, series.order);
  }
  if (!can_skip || plan.monitors.turns.empty()) return;
  // From the middle of one step to that of the next, which may be as long, or twice or half as long.
  constexpr int kHalvings = 10;
  const std::vector<SplittingPlan::Interval>& intervals = plan.splitting.intervals;
  std::vector<double> lengths;
  double length = intervals[(intervals.size() - 1) / 2].length;
  for (int halving = 0; halving <= (plan.splitting.is_adaptive ? kHalvings : 1); ++halving, length /= 2) {
    if (length > 0 && length <= plan.accuracy.max_step) append(lengths, {length, 0.75 * length});
  }
  plan.stored_step = plan_stored_steps(generator, lengths, plan.latest_time(),
                                       plan.polynomial->tape.outputs() > 1 || !plan.model.requirements.empty());
}

/// Settles the path, and compiles its equations.
inline void plan_motion(Structure& structure, const OperatorSum& generator, Plan& plan) {
  plan.path = structure.path;
  // Below this dimension, a series beside Runge-Kutta steps for z costs more than steps for both.
  constexpr int kSmallestSeparateKet = 16;
  if (plan.path == Path::kSeries) {
    const bool has_short_steps = !structure.polynomial && plan.model.dim < kSmallestSeparateKet;
    // Those steps follow a few periods at no further cost.
    if (!has_short_steps || largest_rate(generator.parts().front().matrix) * plan.span() > 100) {
      plan.modes = plan_modes(generator, plan);
    }
    if (plan.modes || has_short_steps) plan.path = plan.modes ? Path::kSpectral : Path::kGeneral;
  }
  if (plan.path == Path::kGeneral || plan.path == Path::kEuler) structure.add_ket(plan.model, plan.accuracy.shortcuts);
  std::optional<FramePlan> frame;
  if (plan.path == Path::kGeneral && plan.accuracy.shortcuts && plan.model.acting.empty())
    frame = FramePlanner(plan).plan(structure.equations);
  plan.field = plan_field(structure.equations, plan.path != Path::kEuler && !structure.polynomial);
  plan.field.frame = std::move(frame);
  for (const int variable : plan.model.acting) {
    plan.field.expectations.emplace_back(variable, by_rows(plan.model.expectations[variable - plan.model.declared()]));
  }
  if (structure.polynomial) plan.polynomial = plan_polynomial(structure.equations, *structure.polynomial);
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Plan make_plan(Model checked, const State& initial, std::vector<double> times, const Method& method,
                             Target target, Sampling sampling) {
  Plan plan;
  plan.target = target;
  plan.model = std::move(checked);
  plan.times = std::move(times);
  const Model& model = plan.model;
  check_state(initial, model);
  check_times(plan.times);
  const std::vector<ExpectationMotion> followed =
      plan.model.acting.empty() ? std::vector<ExpectationMotion>() : ExpectationFollower(plan.model).follow();
  plan.method = method;
  read_method(method, plan);
  plan_requirements(plan);
  plan.lookups = tabulate_step_functions(plan.model, plan.times.front(), plan.times.back());
  plan.start = {initial.quantum.kets(), initial.quantum.cumulative(), initial.classical,
                Tape(initial.quantum.formulas(), model.declared())};
  const bool shortcuts = plan.accuracy.shortcuts;
  Structure structure(model, initial.quantum, std::holds_alternative<Euler>(method), shortcuts);
  plan.few_levels = structure.few_levels;
  plan.obstacles = structure.obstacles;
  plan.jumps = plan_jumps(model, model.jumps, plan.few_levels, shortcuts);
  for (const TriggerChannel& trigger : model.triggers)
    plan.triggers.push_back(plan_trigger(model, trigger, plan.few_levels, shortcuts));
  for (const JumpPlan::Channel& channel : plan.jumps.channels) {
    if (channel.kick.flow && shortcuts) plan.obstacles.push_back({Obstacle::kKickIsIntegrated, channel.source});
  }
  plan.obstacles.erase(std::unique(plan.obstacles.begin(), plan.obstacles.end()), plan.obstacles.end());
  plan.monitors = plan_monitors(model, shortcuts);
  const OperatorSum generator = generator_of(structure.hamiltonian, model.decay);
  if (!plan.monitors.turns.empty())
    plan.splitting = SplittingPlanner(plan, generator, followed).plan(std::get<Splitting>(method), sampling);
  plan_motion(structure, generator, plan);
  plan.layout = plan.field.layout;
  plan.layout.slots = plan.few_levels ? initial.quantum.occupied() : model.dim;
  if (plan.path == Path::kDiagonal)
    plan.diagonal = plan_diagonal(structure.hamiltonian, model.decay, plan.layout.slots);
  if (plan.path == Path::kSeries) plan_constant_generator(generator, plan);
  if (sampling == Sampling::kSobol) plan.sobol = std::make_shared<const SobolPlan>(plan_sobol(plan));
  if (!model.top_levels.empty()) plan.is_top_level.resize(model.dim);
  for (const int level : model.top_levels) plan.is_top_level[level] = 1;
  return plan;
}

/// Stored propagators round alike however fine the steps are. So where that could matter, the run that checks another
/// errs in each energy on purpose, by about what rounding may. Whatever is sensitive to that shows as a bias.
inline void err_by_rounding(Plan& plan) {
  OperatorSum hamiltonian = without_offsets(plan.model.hamiltonian);
  if (hamiltonian.empty() || kEpsilon * hamiltonian.norm_bound().value() * plan.span() < 1e-9) return;
  std::vector<Eigen::Triplet<Complex>> errors;
  for_each_entry(hamiltonian.parts().front().matrix, [&](int row, int column, Complex value) {
    errors.emplace_back(row, row, 2 * kEpsilon * std::abs(value) * std::cos(row + (2.0 * column)));
  });
  hamiltonian.add(1, from_triplets(plan.model.dim, errors));
  plan_constant_generator(generator_of(hamiltonian, plan.model.decay), plan);
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Plan refine(Plan plan) {
  plan.is_refined = true;
  // Halving a step of order five divides its error by 32.
  plan.accuracy.rtol = std::max(plan.accuracy.rtol / 32, 1e-14);
  for (double& atol : plan.accuracy.atol) atol /= 32;
  plan.accuracy.max_step /= 2;
  plan.accuracy.max_steps *= 4;
  if (!plan.series.stored.empty()) err_by_rounding(plan);
  set_tolerance(plan.series, plan.accuracy.rtol);
  return plan;
}

}  // namespace cqtraj::detail
