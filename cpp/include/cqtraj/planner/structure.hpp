// Finds the structure of a model, and from it the fastest path that is exact for it.
#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "cqtraj/model/state.hpp"
#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/field.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

/// The Hamiltonian without any offset that all levels share, which only turns the ket's global phase.
// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED OperatorSum without_offsets(const OperatorSum& hamiltonian) {
  OperatorSum out(hamiltonian.dim());
  for (const auto& [coefficient, matrix] : hamiltonian.parts()) {
    // Subtracting the offset could leave rounding, and that would rule out the faster paths unless it is constant.
    if (!coefficient.is_constant() && is_uniform(matrix)) continue;
    const std::vector<double> diagonal = real_diagonal(matrix);
    const auto [lowest, highest] = std::minmax_element(diagonal.begin(), diagonal.end());
    out.add(coefficient, combine(1, matrix, -std::clamp(0.0, *lowest, *highest), identity(hamiltonian.dim())));
  }
  return out;
}

/// -i H_eff.
inline OperatorSum generator_of(const OperatorSum& hamiltonian, const OperatorSum& decay) {
  OperatorSum out(hamiltonian.dim());
  out.add(Complex(0, -1), hamiltonian);
  out.add(-0.5, decay);
  return out;
}

struct Structure {
  Path path = Path::kGeneral;
  OperatorSum hamiltonian;
  /// On the diagonal path, the integrands are the decay's coefficients and then the Hamiltonian's.
  Equations equations;
  std::optional<std::vector<std::vector<Expr>>> polynomial;  ///< the equations' solution, if it is a polynomial in time
  bool few_levels = false;
  std::vector<Obstacle> obstacles;

  Structure(const Model& model, const QuantumState& start, bool euler, bool shortcuts)
      : hamiltonian(euler ? model.hamiltonian : without_offsets(model.hamiltonian)), equations{model.velocity} {
    for (const Requirement& requirement : model.requirements) equations.margins.push_back(requirement.margin);
    if (euler) {
      path = Path::kEuler;
    } else if (!model.acting.empty()) {
      obstacles.push_back({Obstacle::kExpectationsAct});
    } else if (shortcuts) {
      choose_path(model, start);
    } else {
      obstacles.push_back({Obstacle::kSwitchedOff});
    }
  }

  /// Adds the ket to the equations, for the paths that integrate it numerically.
  void add_ket(const Model& model, bool shortcuts) {
    equations.generator = generator_of(hamiltonian, model.decay);
    if (shortcuts && model.decay.all_of(is_uniform)) {
      std::vector<Expr> rates;
      for (const OperatorSum::Part& part : model.decay.parts())
        rates.push_back(part.matrix.coeff(0, 0).real() * part.coefficient);
      equations.integrands.push_back(sum_in_order(rates));
    }
  }

 private:
  void choose_path(const Model& model, const QuantumState& start) {
    const Motion motion{sparse(model.velocity)};
    if (hamiltonian.all_of(is_diagonal) && model.decay.all_of(is_diagonal)) {
      path = Path::kDiagonal;
      for (const OperatorSum::Part& part : model.decay.parts()) equations.integrands.push_back(part.coefficient);
      for (const OperatorSum::Part& part : hamiltonian.parts()) equations.integrands.push_back(part.coefficient);
      solve(motion);
      few_levels = levels_stay_few(model, start);
      return;
    }
    obstacles.push_back(
        {hamiltonian.all_of(is_diagonal) ? Obstacle::kDecayNotDiagonal : Obstacle::kHamiltonianNotDiagonal});
    if (!motion.conserves(generator_of(hamiltonian, model.decay).varying_coefficients())) {
      obstacles.push_back({Obstacle::kGeneratorVaries, 0, culprit(model, motion)});
      return;
    }
    solve(motion);
    path = Path::kSeries;
  }

  void solve(const Motion& motion) {
    if (!motion.conserves(equations.margins)) {
      obstacles.push_back({Obstacle::kRequirementVaries});
      return;
    }
    polynomial = motion.polynomial_integrals(equations.rates());
    if (polynomial) return;
    obstacles.push_back({motion.polynomial_integrals(equations.velocity) ? Obstacle::kCoefficientsNotPolynomial
                                                                         : Obstacle::kFlowNotPolynomial});
  }

  /// Names the first thing written in H_eff that changes along the flow.
  [[nodiscard]] std::string culprit(const Model& model, const Motion& motion) const {
    Fingerprints parts;
    for (const Expr& part : subexpressions(generator_of(hamiltonian, model.decay).varying_coefficients())) {
      parts.insert(part.fingerprint());
    }
    for (const Labelled& written : model.written) {
      const Expr value = split_factor(written.value).rest;
      if (!written.is_flow && parts.contains(value.fingerprint()) && !motion.conserves({value})) return written.label;
    }
    return "";
  }

  /// Whether a ket can be stored by its occupied levels alone. That pays only if at most half of them are occupied.
  bool levels_stay_few(const Model& model, const QuantumState& start) {
    if (2 * start.occupied() > model.dim) {
      if (model.dim > 4) obstacles.push_back({Obstacle::kManyLevelsOccupied});
      return false;
    }
    const std::size_t before = obstacles.size();
    for (const JumpChannel* jump : model.all_jumps()) {
      if (!LevelMap::fits(jump->op)) obstacles.push_back({Obstacle::kJumpSpreadsLevels, jump->source});
    }
    for (const MonitorChannel& monitor : model.monitors) {
      if (!monitor.op.empty()) {
        obstacles.push_back({Obstacle::kMonitorNeedsWholeKet, monitor.source});
      }
    }
    return obstacles.size() == before;
  }
};

}  // namespace cqtraj::detail
