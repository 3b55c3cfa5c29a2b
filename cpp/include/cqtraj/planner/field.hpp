// Compiles the equations that hold between jumps, or along a kick.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/expr/readers.hpp"
#include "cqtraj/plan/field_plan.hpp"
#include "cqtraj/planner/resolution.hpp"
#include "cqtraj/planner/sliding.hpp"
#include "cqtraj/structure/closed_form.hpp"

namespace cqtraj::detail {

/// dy/dt for y = (variables, integrals, ket), before it is compiled.
struct Equations {
  std::vector<Expr> velocity;
  std::vector<Expr> integrands = {};
  std::vector<Expr> margins = {};  ///< the margins of the requirements
  /// dψ/dt = generator ψ. If there is one, the hazard is the only integral, and follows from the ket
  /// unless it is given as an integrand.
  std::optional<OperatorSum> generator = {};
  int extras = 0;
  double time_rate = 1;  ///< 0 along a kick

  /// 0 where every requirement holds, and NaN elsewhere.
  [[nodiscard]] Expr validity() const {
    std::vector<Expr> flags;
    flags.reserve(margins.size());
    for (const Expr& margin : margins) flags.push_back(where(margin >= 0, 0, kNaN));
    return sum(flags);
  }

  [[nodiscard]] std::vector<Expr> rates() const {
    std::vector<Expr> out = velocity;
    append(out, integrands);
    return out;
  }

  [[nodiscard]] std::vector<Expr> expressions() const {
    std::vector<Expr> out = rates();
    if (generator) append(out, generator->varying_coefficients());
    return out;
  }
};

inline std::vector<ResolutionPlan::Term> terms_of(const Equations& equations) {
  std::vector<ResolutionPlan::Term> terms;
  const auto add = [&](ResolutionPlan::Kind kind, std::ptrdiff_t count) {
    for (int i = 0; i < count; ++i) terms.push_back({kind, i});
  };
  add(ResolutionPlan::kVelocity, std::ssize(equations.velocity));
  add(ResolutionPlan::kIntegrand, std::ssize(equations.integrands));
  if (equations.generator) {
    for (const OperatorSum::Part& part : equations.generator->parts()) {
      if (!part.coefficient.is_constant()) terms.push_back({ResolutionPlan::kCoefficient, 0, norm_bound(part.matrix)});
    }
  }
  add(ResolutionPlan::kMargin, std::ssize(equations.margins));
  return terms;
}

inline Readers readers_in(const std::vector<Expr>& expressions, int variables) {
  Readers readers{std::vector<double>(variables, kInfinity), {}, {}};
  for (const Expr& e : subexpressions(expressions)) {
    for (const auto& [variable, slope] : slopes_of_phase(e))
      readers.radians[variable] = std::min(readers.radians[variable], 1 / std::abs(slope.value()));
    if (const auto difference = as_difference(e)) readers.differences.push_back(*difference);
  }
  return readers;
}

/// Σ |z ∂v/∂z| for each velocity v: how much a relative error in z, such as its rounding, changes that velocity.
inline Tape sensitivities_of(const std::vector<Expr>& velocity) {
  std::vector<Expr> outputs;
  for (const Expr& own : velocity) {
    std::vector<Expr> terms;
    for (const auto& [variable, slope] : gradient(own)) {
      if (!slope.uses(kUsesExtra)) terms.push_back(abs(Expr::variable(variable) * slope));
    }
    outputs.push_back(finite_or_zero(sum(terms)));
  }
  return {outputs, static_cast<int>(velocity.size())};
}

/// `has_control` says whether steps with error control will solve the equations.
inline FieldPlan plan_field(const Equations& equations, bool has_control) {
  FieldPlan plan;
  plan.integrands = static_cast<int>(equations.integrands.size());
  plan.layout = {.variables = static_cast<int>(equations.velocity.size()), .integrals = plan.integrands};
  if (equations.generator) {
    plan.layout.integrals = 1;
    plan.layout.slots = equations.generator->dim();
    plan.generator = RowOperator(*equations.generator, RowOperator::Rows::kAll);
  }
  std::vector<Expr> outputs = equations.expressions();
  const int variables = plan.layout.variables;
  int extras = equations.extras;
  plan.readers = readers_in(has_control ? outputs : std::vector<Expr>(), variables);
  if (has_control) plan.readers.sensitivities = sensitivities_of(equations.velocity);
  if (has_control) {
    const SlidingPlanner sliding(outputs, variables, extras, equations.time_rate);
    outputs = sliding.expressions();
    extras += static_cast<int>(sliding.tests().size());
    plan.surfaces = Tape(sliding.tests(), variables, extras);
    std::vector<Expr> watched = outputs;
    append(watched, equations.margins);
    plan.resolution = plan_resolution(watched, terms_of(equations), variables, extras);
  }
  plan.validity = static_cast<int>(outputs.size());
  outputs.push_back(equations.validity());
  plan.tape = Tape(outputs, variables, extras);
  return plan;
}

inline PolynomialPlan plan_polynomial(const Equations& equations, const std::vector<std::vector<Expr>>& coefficients) {
  PolynomialPlan plan;
  std::vector<Expr> outputs;
  for (std::size_t j = 0; j < equations.velocity.size() + equations.integrands.size(); ++j) {
    const std::vector<Expr> rising = coefficients_of(coefficients, j);
    plan.degrees.push_back(static_cast<int>(rising.size()));
    append(outputs, rising);
  }
  outputs.push_back(equations.validity());
  plan.tape = Tape(outputs, static_cast<int>(equations.velocity.size()));
  return plan;
}

}  // namespace cqtraj::detail
