// Everything that decides a trajectory, apart from its seed and index, compiled once for all threads.
#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/plan/jump_plan.hpp"
#include "cqtraj/plan/method.hpp"
#include "cqtraj/plan/monitor_plan.hpp"
#include "cqtraj/plan/series_plan.hpp"
#include "cqtraj/plan/structure.hpp"
#include "cqtraj/plan/timeline.hpp"

namespace cqtraj::detail {

/// The diagonals of H_eff's terms, in the order of their integrals.
struct DiagonalPlan {
  std::vector<std::vector<double>> diagonals;
  int decays = 0;             ///< the first so many are rates, and the rest energies
  bool uniform_decay = true;  ///< whether all levels decay alike, so that populations hold between jumps
};

/// The instruction set that will run a plan.
struct Target {
  const char* name;
  int width;  ///< doubles in a vector register
};

struct Plan {
  /// Kets with more slots than this run in narrow batches.
  static constexpr int kLargestWideKet = 12;

  Target target;
  Model model;
  State initial;
  std::vector<double> times;
  Adaptive accuracy;
  double dt = 0;  ///< of Euler or Splitting

  Path path = Path::kGeneral;
  bool few_levels = false;  ///< whether a ket is held as its occupied levels alone
  int slots = 0;            ///< amplitudes held for each ket
  FieldPlan field;
  std::optional<PolynomialPlan> polynomial;
  DiagonalPlan diagonal;
  SeriesPlan series;
  StridePlan stride;
  JumpPlan jumps;
  MonitorPlan monitors;
  std::vector<Stop> stops;
  std::vector<double> is_top_level;  ///< 1 or 0 for each level; empty unless the space is truncated
  std::vector<std::string> obstacles;

  Plan(Model checked, State start, std::vector<double> output_times, const Method& method, Target processor)
      : target(processor), model(std::move(checked)), initial(std::move(start)), times(std::move(output_times)) {
    check_state(initial, model);
    check_times(times);
    read_method(method);
    Structure structure(model, initial.quantum, std::holds_alternative<Euler>(method), accuracy.shortcuts);
    path = structure.path;
    few_levels = structure.few_levels;
    slots = few_levels ? initial.quantum.occupied() : model.dim;
    obstacles = std::move(structure.obstacles);
    jumps = JumpPlan(model, few_levels, accuracy.shortcuts);
    monitors = MonitorPlan(model, accuracy.shortcuts);
    compile_flow(structure);
    if (path == Path::kDiagonal) compile_diagonal(structure.hamiltonian);
    if (path == Path::kSeries) compile_series(structure.hamiltonian);
    if (!model.top_levels.empty()) is_top_level.resize(model.dim);
    for (const int level : model.top_levels) is_top_level[level] = 1;
  }

  [[nodiscard]] bool is_wide() const { return slots <= kLargestWideKet; }
  [[nodiscard]] int lanes() const { return (is_wide() ? kWide : kNarrow) * target.width; }
  [[nodiscard]] double span() const { return times.back() - times.front(); }

  /// The largest time in absolute value, which sets how finely time is resolved.
  [[nodiscard]] double latest_time() const { return std::max(std::abs(times.front()), std::abs(times.back())); }

  /// Roughly what one thread allocates.
  [[nodiscard]] double workspace_bytes() const {
    const double kets = 24.0 + static_cast<double>(diagonal.diagonals.size());
    return kets * slots * lanes() * sizeof(Complex);
  }

 private:
  void read_method(const Method& method) {
    std::visit([](const auto& kind) { check_method(kind); }, method);
    if (const auto* splitting = std::get_if<Splitting>(&method)) {
      accuracy = splitting->between;
      dt = splitting->dt;
    } else if (!model.monitors.empty()) {
      throw InputError(
          text("method must be Splitting, because channels[", model.monitors.front().source, "] is a monitor"));
    } else if (const auto* euler = std::get_if<Euler>(&method)) {
      dt = euler->dt;
      check_step_count(times, dt, kMaxEulerSteps);
    } else {
      accuracy = std::get<Adaptive>(method);
    }
    if (accuracy.atol.empty()) accuracy.atol.resize(model.size());
    if (std::ssize(accuracy.atol) != model.size()) throw InputError("atol needs one value for each classical variable");
    if (span() / accuracy.max_step > accuracy.max_steps) {
      throw InputError(text("max_step = ", accuracy.max_step, " makes ", span() / accuracy.max_step,
                            " steps, and max_steps is ", accuracy.max_steps));
    }
  }

  void compile_flow(const Structure& structure) {
    std::vector<Expr> expressions = structure.equations.expressions();
    field = FieldPlan(structure.equations, path == Path::kEuler ? std::vector<Guard>() : find_guards(expressions));
    if (path == Path::kEuler) return;
    if (structure.polynomial) {
      polynomial.emplace(structure.equations, *structure.polynomial);
      expressions.clear();
    } else if (!model.requirements.empty()) {
      // A term that breaks a requirement may have no part in the equations.
      for (const Labelled& written : model.written) expressions.push_back(written.value);
    }
    append(expressions, monitors.expressions);
    stops =
        make_stops(times, find_landmarks(expressions, times.front(), times.back()), monitors.turns.empty() ? 0 : dt);
  }

  void compile_diagonal(const OperatorSum& hamiltonian) {
    diagonal.decays = static_cast<int>(model.decay.parts().size());
    diagonal.uniform_decay = slots == 1 || model.decay.all_of(is_uniform);
    for (const OperatorSum::Part& part : model.decay.parts()) diagonal.diagonals.push_back(real_diagonal(part.matrix));
    for (const OperatorSum::Part& part : hamiltonian.parts()) diagonal.diagonals.push_back(real_diagonal(part.matrix));
  }

  void compile_series(const OperatorSum& hamiltonian) {
    double widest_gap = 0;
    for (std::size_t i = 1; i < times.size(); ++i) widest_gap = std::max(widest_gap, times[i] - times[i - 1]);
    const double longest_step = std::min(accuracy.max_step, monitors.turns.empty() ? span() : dt);
    const OperatorSum generator = generator_of(hamiltonian, model.decay);
    series = SeriesPlan(generator, model.size(), accuracy.rtol, longest_step, polynomial ? widest_gap : 0);
    const double usual_step = stops[stops.size() / 2].monitored;
    if (polynomial && usual_step > 0 && usual_step <= accuracy.max_step) {
      stride = StridePlan(generator, usual_step, latest_time(),
                          polynomial->tape.outputs() > 1 || !model.requirements.empty());
    }
  }
};

/// Which path runs, and what stands in the way of a faster one.
inline std::string explain(const Plan& plan) {
  std::string out;
  switch (plan.path) {
    case Path::kDiagonal:
      out = "path: diagonal. H_eff is diagonal, so the ket follows from the time integrals of its coefficients.\n";
      break;
    case Path::kSeries:
      out = text("path: series. H_eff is constant between jumps, so the ket follows its Taylor series of order ",
                 plan.series.order, plan.series.ladder.empty() ? ".\n" : ", after leaps with stored propagators.\n");
      break;
    case Path::kGeneral:
      out = "path: general. z and the ket take Runge-Kutta steps together, with error control.\n";
      break;
    case Path::kEuler: out = "path: euler. z and the ket take first-order steps of fixed length.\n"; break;
  }
  if (plan.model.size() > 0 && (plan.path == Path::kDiagonal || plan.path == Path::kSeries)) {
    out += plan.polynomial ? "flow: closed form, from one jump to the next.\n"
                           : "flow: Runge-Kutta steps, with error control.\n";
  }
  out += plan.few_levels ? text("ket: only the ", plan.slots, " occupied of ", plan.model.dim, " levels.\n")
                         : text("ket: all ", plan.model.dim, " levels.\n");
  out += text("batch: ", plan.lanes(), " trajectories side by side (", plan.target.name, ").\n");
  std::vector<std::string> obstacles = plan.obstacles;
  for (const JumpPlan::Channel& channel : plan.jumps.channels) {
    if (channel.kick.flow && plan.accuracy.shortcuts) {
      obstacles.push_back(
          text("the kick of channels[", channel.source, "] has no closed form, and is integrated at each jump"));
    }
  }
  obstacles.erase(std::unique(obstacles.begin(), obstacles.end()), obstacles.end());
  out += obstacles.empty() ? "in the way of a faster path: nothing." : "in the way of a faster path:";
  for (const std::string& obstacle : obstacles) out += "\n  - " + obstacle;
  return out;
}

}  // namespace cqtraj::detail
