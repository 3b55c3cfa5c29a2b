// Makes the plan of a run.
#pragma once

#include <algorithm>
#include <tuple>
#include <utility>
#include <vector>

#include "cqtraj/planner/expectation_motion.hpp"
#include "cqtraj/planner/frame.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/planner/jumps.hpp"
#include "cqtraj/planner/modes.hpp"
#include "cqtraj/planner/monitors.hpp"
#include "cqtraj/planner/requirements.hpp"
#include "cqtraj/planner/series.hpp"
#include "cqtraj/planner/sobol.hpp"
#include "cqtraj/planner/splitting.hpp"
#include "cqtraj/planner/structure.hpp"
#include "cqtraj/planner/taylor.hpp"
#include "cqtraj/planner/ticks.hpp"
#include "cqtraj/planner/timeline.hpp"
#include "cqtraj/planner/triggers.hpp"
#include "cqtraj/structure/lattice.hpp"
#include "cqtraj/structure/lookups.hpp"
#include "cqtraj/transform/estimates.hpp"

namespace cqtraj::detail {

inline void read_method(const Method& method, const Model& model, BarePlan& plan) {
  Adaptive& accuracy = plan.accuracy;
  plan.method = method;
  std::visit([](const auto& kind) { check_method(kind); }, method);
  if (const auto* splitting = std::get_if<Splitting>(&method)) {
    accuracy = splitting->between;
    plan.dt = splitting->dt;
    // An atol of zeros is the default one.
    if (std::ranges::all_of(accuracy.atol, [](double atol) { return atol == 0; })) accuracy.atol.clear();
    if (!perfect_parts(model).empty() && !splitting->solves_between && accuracy == Adaptive())
      plan.path = Path::kSplitting;
    accuracy.atol = splitting->between.atol;
    if (!model.monitors.empty() && !splitting->is_measured() && !plan.triggers.can_stop)
      check_step_count(plan.times, std::ldexp(plan.dt, -splitting->halvings), kMaxSplittingSteps);
  } else if (!model.monitors.empty()) {
    throw InputError(
        text("method must be Splitting, because channels[", model.monitors.front().source, "] is a monitor"));
  } else if (const auto* euler = std::get_if<Euler>(&method)) {
    plan.dt = euler->dt;
    check_step_count(plan.times, plan.dt, kMaxEulerSteps);
  } else {
    accuracy = std::get<Adaptive>(method);
  }
  if (accuracy.atol.empty()) accuracy.atol.resize(model.named());
  if (std::ssize(accuracy.atol) != model.named()) throw InputError("atol needs one value for each classical variable");
  // The entries of the conditioned state matter beside its trace, and not beside their own sizes.
  const double rtol = plan.path == Path::kSplitting || !model.monitors.empty()
                          ? std::get<Splitting>(method).rtol.value_or(Splitting::kDefaultTolerance)
                          : accuracy.rtol;
  accuracy.atol.resize(model.declared(), rtol / model.dim);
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
  const double widest_gap = plan.widest_gap();
  const double longest_step =
      std::min(plan.accuracy.max_step, plan.has_noise() ? std::min(plan.dt, widest_gap) : plan.span());
  // Stored propagators pass over the times between, at which a trigger might fire.
  const bool can_skip = plan.polynomial && plan.triggers.watched.empty();
  plan.series = plan_series(generator, plan.model.size(), plan.accuracy.rtol, longest_step, can_skip ? widest_gap : 0);
  // Steps that are short anyway have their order already.
  if (SeriesPlan& series = plan.series; series.order == SeriesPlan::kHighestOrder && series.stored.empty() &&
                                        generator.varying_coefficients().empty() && !plan.has_noise()) {
    series.order = Workload(plan, generator.parts().front().matrix).cheapest_order(series);
    series.safe_reach = reach_of(series, series.order);
  }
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
  const bool is_open = plan.accuracy.shortcuts && plan.model.acting.empty();
  // Its sums need a wide batch to hide their latency, and its long steps are of no use between those of a monitor.
  const bool is_small =
      plan.model.size() <= Plan::kMostWideVariables &&
      (plan.path == Path::kDiagonal || (plan.path == Path::kGeneral && plan.model.dim <= Plan::kLargestWideKet));
  if (is_open && is_small && !structure.polynomial && !plan.has_noise())
    plan.taylor = TaylorPlanner::plan(structure.equations, plan.accuracy.rtol);
  std::optional<FramePlan> frame;
  if (is_open && plan.path == Path::kGeneral) frame = FramePlanner(plan).plan(structure.equations);
  if (frame) plan.taylor.reset();
  plan.field = plan_field(structure.equations, plan.path != Path::kEuler && !structure.polynomial);
  plan.field.frame = std::move(frame);
  if (structure.polynomial) plan.polynomial = plan_polynomial(structure.equations, *structure.polynomial);
}

/// The model as one run needs it: with the expectations that its steps follow, the requirements that depend on its
/// length, and its functions of time looked up.
inline Model prepared(Model model, const Method& method, BarePlan& plan) {
  if (!model.acting.empty()) ExpectationFollower(model).follow();
  plan.triggers.can_stop = std::ranges::any_of(model.triggers, &TriggerChannel::stop);
  read_method(method, model, plan);
  plan_requirements(model, plan);
  const Lattice lattice(model);
  plan.triggers.is_on_lattice = lattice.members();
  if (lattice.rounds()) model.rewrite([&](const std::vector<Expr>& all) { return lattice.with_exact_ties(all); });
  plan.lookups = tabulate_step_functions(model, plan.times.front(), plan.times.back());
  return model;
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED void set_schedule(Plan& plan, StepSchedule schedule, Sampling sampling) {
  if (plan.has_noise()) {
    const auto& method = std::get<Splitting>(plan.method);
    plan.dt = method.dt < kInfinity ? method.dt : schedule.dt;
    // The points shape the noise of whole intervals, so there have to be several.
    if (method.is_measured() && sampling == Sampling::kSobol && plan.span() > 0)
      plan.dt = std::min(plan.dt, plan.span() / 8);
    // Another release may have watched other variables.
    if (schedule.smooth_region.size() != 2 * plan.splitting.features.variables.size()) {
      for (StepSchedule::Stretch& stretch : schedule.stretches) stretch.guards.unwatched_step = 0;
    }
    plan.timeline.pieces = TimelinePlanner(plan.times, plan.dt, schedule.stretches).take();
    halve_steps(plan.timeline, method.halvings, plan.splitting.features.least_refinement);
    plan_comparisons(plan.times, plan.splitting.cuts, plan.tick_request.anchors, plan.timeline);
    // Longer steps would pass over ticks that are not their own.
    if (plan.tick_request.first && plan.tick_request.are_outputs) plan.timeline.squared_ratios.clear();
    if (schedule.measured_until < plan.times.back()) {
      plan.warnings.push_back(
          text("the pilot run that measures the steps failed at t = ", schedule.measured_until,
               ", so the later ones are a guess; some trajectories of this model cannot go on there"));
    }
    plan.schedule = std::move(schedule);
  }
  plan.ticks = plan_ticks(plan);
  if (sampling == Sampling::kSobol) plan.sobol = std::make_shared<const SobolPlan>(plan_sobol(plan));
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Plan make_plan(Model checked, const State& initial, std::vector<double> times, const Method& method,
                             Target target) {
  check_state(initial, checked);
  check_times(times);
  BarePlan bare;
  bare.target = target;
  bare.times = std::move(times);
  warn_of_unknown_ket(checked, initial.quantum, bare.warnings);
  const auto* const splitting = std::get_if<Splitting>(&method);
  const Adaptive* const adaptive = splitting != nullptr ? &splitting->between : std::get_if<Adaptive>(&method);
  checked = with_observer(std::move(checked), initial.quantum, adaptive == nullptr || adaptive->shortcuts);
  checked = prepared(std::move(checked), method, bare);
  Plan plan(std::move(bare), std::move(checked));
  const Model& model = plan.model;
  plan.start = {initial.quantum.kets(), initial.quantum.cumulative(), initial.classical,
                Tape(initial.quantum.formulas(), model.named()), Tape(model.observer.start, model.named())};

  const bool shortcuts = plan.accuracy.shortcuts;
  Structure structure(model, initial.quantum, std::holds_alternative<Euler>(method), shortcuts);
  plan.few_levels = structure.few_levels;
  if (plan.path != Path::kSplitting) plan.obstacles = structure.obstacles;
  plan.jumps = plan_jumps(model, model.jumps, plan.few_levels, shortcuts);
  for (const JumpPlan::Channel& channel : plan.jumps.channels) {
    if (channel.kick.flow && shortcuts) plan.obstacles.push_back({Obstacle::kKickIsIntegrated, channel.source});
  }
  plan.obstacles.erase(std::unique(plan.obstacles.begin(), plan.obstacles.end()), plan.obstacles.end());

  const std::vector<MonitorChannel> noises = perfect_parts(model);
  plan.monitors = plan_monitors(noises, plan);
  EdgePlanner edges(plan, noises);
  plan_triggers(edges, plan);
  if (plan.has_noise()) SplittingPlanner(plan, noises, edges).plan(structure.hamiltonian);
  edges.finish();

  const OperatorSum generator = generator_of(structure.hamiltonian, model.decay);
  if (plan.path != Path::kSplitting) plan_motion(structure, generator, plan);
  for (const int variable : model.acting)
    plan.field.expectations.emplace_back(variable, by_rows(model.expectations[variable - model.declared()]));
  plan.layout = plan.field.layout;
  plan.layout.variables = model.size();
  plan.layout.slots = plan.few_levels ? initial.quantum.occupied() : model.dim;
  if (plan.path == Path::kDiagonal)
    plan.diagonal = plan_diagonal(structure.hamiltonian, model.decay, plan.layout.slots);
  if (plan.path == Path::kSeries) plan_constant_generator(generator, plan);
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
  plan.step_parts = 2;
  // So that the bias which the check measures includes the rounding of the run itself.
  plan.compiled.is_single = false;
  // Where one run of a pair samples dy by the Cornish-Fisher expansion, the other does too, so that they stay
  // correlated.
  for (NoisePlan& noise : plan.monitors.noises) noise.weak_threshold *= 1 - kFirstPart;
  // At so high an order, a tighter tolerance alone would hardly shorten the steps.
  if (plan.taylor) plan.taylor->caution = 0.7;
  plan.diagonal.phase_error = kEpsilon;
  if (!plan.tick_request.are_outputs) plan.ticks = finer_ticks(plan.ticks);
  for (auto& second : plan.second_runs) second = std::make_shared<const Plan>(refine(*second));
  // Halving a step of order five divides its error by 32.
  plan.accuracy.rtol = std::max(plan.accuracy.rtol / 32, 1e-16);
  for (double& atol : plan.accuracy.atol) atol /= 32;
  plan.accuracy.max_step /= 2;
  plan.accuracy.max_steps *= 4;
  if (!plan.series.stored.empty()) err_by_rounding(plan);
  set_tolerance(plan.series, plan.accuracy.rtol);
  return plan;
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED bool keeps_shortcuts(const Plan& general, const Plan& special) {
  const auto shortcuts = [](const Plan& plan) {
    const auto is_integrated = [](const JumpPlan::Channel& channel) { return channel.kick.flow.has_value(); };
    // Under noise, the steps that a pilot has measured hold only for the same rules.
    std::vector<std::array<std::size_t, 2>> rules = {{plan.splitting.groups.size(), plan.splitting.factors.size()}};
    for (const FlowGroup& group : plan.splitting.groups) rules.push_back({group.rule, group.variables.size()});
    for (const ExponentialPlan& factor : plan.splitting.factors) rules.push_back({factor.kind, factor.stored.size()});
    for (const NoisePlan& noise : plan.monitors.noises) rules.push_back({noise.kind, noise.loss.stored.size()});
    return std::tuple(rules, plan.path == Path::kSpectral ? Path::kSeries : plan.path, plan.few_levels, plan.is_wide(),
                      plan.polynomial.has_value(), plan.taylor.has_value(), plan.field.frame.has_value(),
                      plan.series.stored.empty(), plan.lookups, plan.triggers.watched,
                      std::ranges::count_if(plan.jumps.channels, is_integrated));
  };
  if (shortcuts(general) != shortcuts(special)) return false;
  if (special.path != Path::kSpectral || general.path == Path::kSpectral) return true;
  const OperatorSum generator = generator_of(without_offsets(special.model.hamiltonian), special.model.decay);
  const Matrix& matrix = generator.parts().front().matrix;
  const Workload work(special, matrix);
  // In cycles for one pack: a millisecond of compiling, shared by a thousand trajectories.
  constexpr double kCompiling = 3e6 / Workload::kPacks;
  return work.by_series(general.series.generator.cost()) < work.by_modes(connected_levels(matrix)) + kCompiling;
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Plan coarsen(Plan plan) {
  plan.timeline.is_merged = true;
  plan.compiled.is_single = false;
  plan.splitting.features.least_refinement = 1;
  plan.ticks = plan_ticks(plan);
  for (auto& second : plan.second_runs) second = std::make_shared<const Plan>(coarsen(*second));
  for (NoisePlan& noise : plan.monitors.noises) noise.weak_threshold *= Timeline::kLonger;
  // So that an inner solver's error grows as the rest does.
  if (plan.path != Path::kSplitting)
    plan.accuracy.rtol = std::min(Timeline::kLonger * Timeline::kLonger * plan.accuracy.rtol, 0.1);
  set_tolerance(plan.series, plan.accuracy.rtol);
  return plan;
}

}  // namespace cqtraj::detail
