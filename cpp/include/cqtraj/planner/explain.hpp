// Puts a plan into words.
#pragma once

#include <algorithm>
#include <array>
#include <string>

#include "cqtraj/observe/readout.hpp"
#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

inline std::string describe(const Obstacle& obstacle) {
  const std::string channel = text("channels[", obstacle.channel, "]");
  switch (obstacle.kind) {
    case Obstacle::kSwitchedOff: return "shortcuts are switched off";
    case Obstacle::kHamiltonianNotDiagonal: return "the Hamiltonian is not diagonal";
    case Obstacle::kDecayNotDiagonal: return "the sum of W L†L over the jumps is not diagonal";
    case Obstacle::kGeneratorVaries:
      return "H_eff changes between jumps" + (obstacle.through.empty() ? "" : ", through " + obstacle.through);
    case Obstacle::kRequirementVaries: return "a rate changes between jumps, and has to be checked as it does";
    case Obstacle::kCoefficientsNotPolynomial:
      return "the coefficients of H_eff are not polynomials in time along the classical flow";
    case Obstacle::kFlowNotPolynomial: return "the classical flow is not a polynomial in time";
    case Obstacle::kManyLevelsOccupied: return "the initial state occupies more than half of the levels";
    case Obstacle::kJumpSpreadsLevels: return channel + " has more than one entry in a row or column";
    case Obstacle::kMonitorNeedsWholeKet: return channel + " is a monitor, which needs the whole ket";
    case Obstacle::kKickIsIntegrated:
      return "the kick of " + channel + " has no closed form, and is integrated at each jump";
    case Obstacle::kExpectationsAct: return "an expectation value acts on the motion";
    case Obstacle::kIllConditioned: return "the eigenvectors of H_eff would magnify rounding too much";
  }
  return {};
}

inline std::string describe_steps(const Plan& plan) {
  return plan.taylor ? text("Taylor steps of order ", plan.taylor->order) : "Runge-Kutta steps";
}

inline std::string describe_path(const Plan& plan) {
  switch (plan.path) {
    case Path::kDiagonal:
      return "diagonal. H_eff is diagonal, so the ket follows from the time integrals of its coefficients.";
    case Path::kSpectral:
      return text("spectral. H_eff is constant, so the ket follows from its eigenvectors, in ",
                  plan.modes->blocks.size(), plan.modes->blocks.size() == 1 ? " block." : " blocks.");
    case Path::kSeries:
      return text("series. H_eff is constant between jumps, so the ket follows its Taylor series of order ",
                  plan.series.order, plan.series.stored.empty() ? "." : ", after long steps with stored propagators.");
    case Path::kGeneral:
      return text("general. z and the ket take ", describe_steps(plan), " together, with error control.");
    case Path::kSplitting: return "splitting. One fused step of weak order two takes z, the ket and the noise.";
    case Path::kEuler: return "euler. z and the ket take first-order steps of fixed length.";
  }
  return {};
}

/// A line for each different way in which a part of the step under noise is taken.
inline std::string describe_noise(const Plan& plan) {
  constexpr std::array kFlows = {"flow: exact for each variable, with its damping.\n", "flow: the midpoint rule.\n",
                                 "flow: order four, where no noise reaches.\n"};
  constexpr std::array kFactors = {"ket: exact phases of a diagonal part.\n", "ket: exact rotations of a qubit.\n",
                                   "ket: the series of an exponential.\n"};
  constexpr std::array kMonitors = {"noise: exact steps.\n", "monitors: exact steps, in the operator's eigenbasis.\n",
                                    "monitors: a product of exponentials.\n",
                                    "noise: Platen's steps, where it changes its own gain or operator.\n"};
  std::string out;
  const auto say = [&](const char* line) { out += out.find(line) == std::string::npos ? line : ""; };
  for (const FlowGroup& group : plan.splitting.groups) say(kFlows.at(group.rule));
  for (const ExponentialPlan& factor : plan.splitting.factors) say(kFactors.at(factor.kind));
  for (const NoisePlan& noise : plan.monitors.noises) say(kMonitors.at(noise.kind));
  for (const EdgePlan& edge : plan.triggers.edges) {
    if (plan.has_noise() && edge.is_wall()) say("walls: reflection within the step.\n");
  }
  return out;
}

inline std::string describe(const char* part, const Routine& routine, const char* precision = "double precision") {
  if (!routine.obstacle.empty())
    return text(part, ": in double precision, and not compiled, because ", routine.obstacle, ".\n");
  return text(part, ": compiled, with ", routine.main.code->instructions.size(), " instructions, in ", precision,
              ".\n");
}

inline std::string describe_compilation(const Plan& plan) {
  std::string out;
  if (plan.has_noise()) {
    const auto& method = std::get<Splitting>(plan.method);
    const bool is_open =
        method.precision == Splitting::Precision::kMeasured && method.is_measured() && plan.schedule.stretches.empty();
    const char* const chosen = plan.compiled.is_single ? "single precision" : "double precision";
    out = describe("step", write_split_step(plan, plan.compiled.is_single),
                   is_open ? "the precision that a pilot run chooses" : chosen);
  } else if (plan.taylor || plan.path == Path::kDiagonal) {
    out = describe("step", plan.taylor ? write_taylor_series(plan) : write_diagonal_step(plan));
  } else {
    out =
        "step: in double precision, and not compiled, because only steps under noise, Taylor steps and closed forms "
        "are. Its longer formulas are compiled by themselves.\n";
  }
  return plan.jumps.channels.empty() ? out : out + describe("jump", write_jump(plan, plan.jumps));
}

/// Which path runs, with which shortcuts, and what stands in the way of a faster one.
// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::string explain(const Plan& plan, const Readout& readout) {
  std::string out = "path: " + describe_path(plan) + "\n";
  if (plan.path != Path::kSplitting && plan.model.size() > 0 && plan.field.layout.slots == 0) {
    out += plan.polynomial ? "flow: closed form, from one jump to the next.\n"
                           : text("flow: ", describe_steps(plan), ", with error control.\n");
  }
  if (plan.field.frame) {
    out += text("steps: exponential, in the interaction picture of ",
                plan.field.frame->has_basis() ? "the constant Hamiltonian.\n" : "the diagonal of H_eff.\n");
  }
  if (plan.sobol)
    out += text("sampling: ", plan.sobol->coordinates, " Sobol coordinates, in ", kScrambles, " scrambles.\n");
  if (plan.field.layout.slots > 0 && plan.field.integrands > 0 && !plan.jumps.channels.empty()) {
    out += "jumps: their total rate does not depend on the ket.\n";
  }
  if (plan.lookups > 0) out += text("time: ", plan.lookups, " functions with many constant pieces are looked up.\n");
  if (const int surfaces = plan.field.surfaces.outputs(); surfaces > 0) {
    out += text("switches: the motion may slide along ", surfaces, " of them.\n");
  }
  out += describe_noise(plan) + describe_compilation(plan);
  if (const std::size_t timed = plan.triggers.triggers.size() - plan.triggers.watched.size(); timed > 0)
    out += text("triggers: ", timed, " on t alone, as a list of ", plan.triggers.firings.size(), " times.\n");
  if (readout.moments().piecewise) out += "moments: from polynomials, without visiting the output times.\n";
  const auto is_piecewise = [](const Output& output) {
    const auto* density = std::get_if<DensityOutput>(&output);
    const auto* conditional = std::get_if<ConditionalOutput>(&output);
    return (density != nullptr && density->piecewise) || (conditional != nullptr && conditional->piecewise);
  };
  if (const auto count = std::count_if(readout.outputs.begin(), readout.outputs.end(), is_piecewise); count > 0) {
    out += text("densities and conditionals: ", count, " from polynomials.\n");
  }
  out += plan.few_levels ? text("ket: only the ", plan.layout.slots, " occupied of ", plan.model.dim, " levels.\n")
                         : text("ket: all ", plan.model.dim, " levels.\n");
  out += text("batch: ", plan.lanes(), " trajectories side by side (", plan.target.name, ").\n");
  out += plan.obstacles.empty() ? "in the way of a faster path: nothing." : "in the way of a faster path:";
  for (const Obstacle& obstacle : plan.obstacles) out += "\n  - " + describe(obstacle);
  return out;
}

}  // namespace cqtraj::detail
