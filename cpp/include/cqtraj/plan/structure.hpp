// Finds the structure of a model, and from it the fastest path that is exact for it.
#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "cqtraj/model/state.hpp"
#include "cqtraj/plan/closed_form.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

/// How the ket moves between jumps.
enum class Path : std::uint8_t {
  kDiagonal,  ///< from the time integrals of a diagonal H_eff's coefficients
  kSeries,    ///< by the Taylor series of a constant H_eff
  kGeneral,   ///< by Runge-Kutta steps, together with z
  kEuler
};

/// The Hamiltonian without any offset that all levels share, which only turns the ket's global phase.
inline OperatorSum without_offsets(const OperatorSum& hamiltonian) {
  return hamiltonian.transformed([](const Matrix& matrix) {
    if (is_uniform(matrix)) return Matrix(matrix.rows(), matrix.cols());
    const std::vector<double> diagonal = real_diagonal(matrix);
    const auto [lowest, highest] = std::minmax_element(diagonal.begin(), diagonal.end());
    return combine(1, matrix, -std::clamp(0.0, *lowest, *highest), identity(static_cast<int>(matrix.rows())));
  });
}

/// -i H_eff.
inline OperatorSum generator_of(const OperatorSum& hamiltonian, const OperatorSum& decay) {
  OperatorSum out(hamiltonian.dim());
  out.add(Complex(0, -1), hamiltonian);
  out.add(-0.5, decay);
  return out;
}

struct Structure {
  /// Below this dimension, a series beside Runge-Kutta steps for z costs more than steps for both.
  static constexpr int kSmallestSeparateKet = 16;

  Path path = Path::kGeneral;
  OperatorSum hamiltonian;
  Equations
      equations;  ///< for the diagonal path, the integrands are the decay's coefficients and then the Hamiltonian's
  std::optional<std::vector<std::vector<Expr>>> polynomial;  ///< the solution of the equations, if they have one
  bool few_levels = false;
  std::vector<std::string> obstacles;  ///< what stands in the way of a faster path

  Structure(const Model& model, const QuantumState& start, bool euler, bool shortcuts)
      : hamiltonian(euler ? model.hamiltonian : without_offsets(model.hamiltonian)), equations{model.velocity} {
    for (const Requirement& requirement : model.requirements) equations.margins.push_back(requirement.margin);
    if (euler) {
      path = Path::kEuler;
    } else if (shortcuts) {
      choose_path(model, start);
    } else {
      obstacles.emplace_back("shortcuts are switched off");
    }
    if (path != Path::kGeneral && path != Path::kEuler) return;
    equations.generator = generator_of(hamiltonian, model.decay);
    if (shortcuts && model.decay.all_of(is_uniform)) {
      equations.integrands.emplace_back();
      for (const OperatorSum::Part& part : model.decay.parts())
        equations.integrands[0] += part.matrix.coeff(0, 0).real() * part.coefficient;
    }
  }

 private:
  void choose_path(const Model& model, const QuantumState& start) {
    const Motion motion{model.velocity};
    if (hamiltonian.all_of(is_diagonal) && model.decay.all_of(is_diagonal)) {
      path = Path::kDiagonal;
      for (const OperatorSum::Part& part : model.decay.parts()) equations.integrands.push_back(part.coefficient);
      for (const OperatorSum::Part& part : hamiltonian.parts()) equations.integrands.push_back(part.coefficient);
      solve(motion);
      few_levels = levels_stay_few(model, start);
      return;
    }
    obstacles.emplace_back(hamiltonian.all_of(is_diagonal) ? "the sum of W L†L over the jumps is not diagonal"
                                                           : "the Hamiltonian is not diagonal");
    if (!motion.conserves(generator_of(hamiltonian, model.decay).varying_coefficients())) {
      obstacles.push_back("H_eff changes between jumps" + culprit(model, motion));
      return;
    }
    solve(motion);
    if (polynomial || model.dim >= kSmallestSeparateKet) path = Path::kSeries;
  }

  void solve(const Motion& motion) {
    if (!motion.conserves(equations.margins)) {
      obstacles.emplace_back("a rate changes between jumps, and has to be checked as it does");
      return;
    }
    polynomial = motion.polynomial_integrals(equations.rates());
    if (polynomial) return;
    obstacles.emplace_back(motion.polynomial_integrals(motion.velocity)
                               ? "the coefficients of H_eff are not polynomials in time along the classical flow"
                               : "the classical flow is not a polynomial in time");
  }

  /// Names the first thing written in H_eff that changes along the flow.
  [[nodiscard]] std::string culprit(const Model& model, const Motion& motion) const {
    const std::vector<Expr> parts = subexpressions(generator_of(hamiltonian, model.decay).varying_coefficients());
    for (const Labelled& written : model.written) {
      const Expr value = split_factor(written.value).rest;
      const bool is_flow =
          written.label.find("classical_hamiltonian") != std::string::npos || written.label.starts_with("drift");
      if (is_flow || motion.conserves({value})) continue;
      if (std::any_of(parts.begin(), parts.end(), [&](const Expr& part) { return part.same_as(value); })) {
        return ", through " + written.label;
      }
    }
    return "";
  }

  bool levels_stay_few(const Model& model, const QuantumState& start) {
    if (2 * start.occupied() > model.dim) {
      if (model.dim > 4) obstacles.emplace_back("the initial state occupies more than half of the levels");
      return false;
    }
    const std::size_t before = obstacles.size();
    for (const JumpChannel& jump : model.jumps) {
      if (!LevelMap::fits(jump.op)) {
        obstacles.push_back(text("channels[", jump.source, "] has more than one entry in a row or column"));
      }
    }
    for (const MonitorChannel& monitor : model.monitors) {
      if (!monitor.op.empty()) {
        obstacles.push_back(text("channels[", monitor.source, "] is a monitor, which needs the whole ket"));
      }
    }
    return obstacles.size() == before;
  }
};

}  // namespace cqtraj::detail
