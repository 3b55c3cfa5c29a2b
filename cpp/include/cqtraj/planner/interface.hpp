// What the planner offers to runs and to analysis. Each part is defined in the header that it names.
#pragma once

#include <string>
#include <vector>

#include "cqtraj/linked.hpp"
#include "cqtraj/model/state.hpp"
#include "cqtraj/observe/readout.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// planner.hpp
CQTRAJ_LINKED Plan make_plan(Model checked, const State& initial, std::vector<double> times, const Method& method,
                             Target target);
/// planner.hpp: completes a plan with its steps, its ticks and its Sobol points.
CQTRAJ_LINKED void set_schedule(Plan& plan, StepSchedule schedule, Sampling sampling = Sampling::kRandom);

/// planner.hpp: the same trajectories under noise, with steps about four times as long.
CQTRAJ_LINKED Plan coarsen(Plan plan);

/// planner.hpp: the same trajectories, with each step and each gap between ticks cut in two.
CQTRAJ_LINKED Plan refine(Plan plan);
/// transform/estimates.hpp: the model with its estimates turned into variables, or into expectations.
CQTRAJ_LINKED Model with_observer(Model model, const QuantumState& start, bool shortcuts);
/// planner.hpp: whether the `general` plan, which has some parameters as leaves, takes the same steps as the `special`
/// one, which has their values, and is about as quick.
CQTRAJ_LINKED bool keeps_shortcuts(const Plan& general, const Plan& special);
/// jumps.hpp
CQTRAJ_LINKED KickPlan plan_kick(const Move& move, int variables, bool shortcuts);
/// timeline.hpp
CQTRAJ_LINKED void check_times(const std::vector<double>& times);
/// structure.hpp
CQTRAJ_LINKED OperatorSum without_offsets(const OperatorSum& hamiltonian);
/// readout.hpp
CQTRAJ_LINKED Readout make_readout(const Plan& plan, const Request& request);
/// readout.hpp: what a pilot compares. Its quantities are the declared variables, the means of the Hermitian matrices,
/// and the local rate if the model has one.
CQTRAJ_LINKED Readout make_pilot_readout(const Plan& plan, const std::vector<Matrix>& matrices);
/// readout.hpp: the plan of a regression, with steps that are no longer than those of the first run.
CQTRAJ_LINKED Plan second_run_of(const Plan& first, const RegressionPlan& regression, StepSchedule schedule);
/// explain.hpp
CQTRAJ_LINKED std::string explain(const Plan& plan, const Readout& readout);

}  // namespace cqtraj::detail
