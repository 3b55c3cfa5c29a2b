// The equations that hold between jumps, or along a kick, compiled.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/plan/closed_form.hpp"
#include "cqtraj/plan/guards.hpp"
#include "cqtraj/plan/layout.hpp"

namespace cqtraj::detail {

template <class T>
void append(std::vector<T>& to, const std::vector<T>& more) {
  to.insert(to.end(), more.begin(), more.end());
}

/// dy/dt for y = (variables, integrals, ket), before it is compiled.
struct Equations {
  std::vector<Expr> velocity;
  std::vector<Expr> integrands = {};
  std::vector<Expr> margins = {};  ///< of the requirements
  /// dψ/dt = generator ψ. If there is one, the hazard is the only integral, and follows from the ket
  /// unless it is given as an integrand.
  std::optional<OperatorSum> generator = {};
  int extras = 0;

  /// 0 where every requirement holds, and NaN elsewhere.
  [[nodiscard]] Expr health() const {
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

/// The tape gives the velocities, the integrands, the generator's coefficients, and then the health.
struct FieldPlan {
  Tape tape;
  int variables = 0;
  int integrals = 0;
  int integrands = 0;  ///< on the tape
  int levels = 0;      ///< of the ket; 0 if the field has none
  RowOperator generator;
  int health = 0;  ///< its place among the outputs
  std::vector<Guard> guards;
  Tape guard_tape;

  FieldPlan() = default;

  FieldPlan(const Equations& equations, std::vector<Guard> watched)
      : variables(static_cast<int>(equations.velocity.size())),
        integrals(static_cast<int>(equations.integrands.size())),
        integrands(integrals),
        guards(std::move(watched)) {
    if (equations.generator) {
      integrals = 1;
      levels = equations.generator->dim();
      generator = RowOperator(*equations.generator, RowOperator::Rows::kAll);
    }
    std::vector<Expr> outputs = equations.expressions();
    health = static_cast<int>(outputs.size());
    outputs.push_back(equations.health());
    tape = Tape(outputs, variables, equations.extras);
    outputs.clear();
    for (const Guard& guard : guards) outputs.push_back(guard.value);
    guard_tape = Tape(outputs, variables, equations.extras);
  }

  /// The real components of y.
  [[nodiscard]] int size() const { return variables + integrals + (2 * levels); }
};

/// A flow that is a polynomial in time. The tape gives each component's coefficients of s, s^2, ..., and then the
/// health.
struct PolynomialPlan {
  Tape tape;
  std::vector<int> degrees;

  PolynomialPlan(const Equations& equations, const std::vector<std::vector<Expr>>& coefficients)
      : degrees(equations.rates().size()) {
    std::vector<Expr> outputs;
    for (std::size_t j = 0; j < degrees.size(); ++j) {
      const std::vector<Expr> rising = coefficients_of(coefficients, j);
      degrees[j] = static_cast<int>(rising.size());
      append(outputs, rising);
    }
    outputs.push_back(equations.health());
    tape = Tape(outputs, static_cast<int>(equations.velocity.size()));
  }
};

}  // namespace cqtraj::detail
