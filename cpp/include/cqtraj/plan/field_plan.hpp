// The equations that hold between jumps, or along a kick, compiled.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/plan/row_operator.hpp"
#include "cqtraj/plan/state_layout.hpp"
#include "cqtraj/structure/closed_form.hpp"

namespace cqtraj::detail {

/// The functions in which a step could miss something.
struct ResolutionPlan {
  enum Kind : std::uint8_t { kVelocity, kIntegrand, kCoefficient, kMargin };

  struct Term {
    Kind kind;
    int index;        ///< among those of its kind
    double norm = 1;  ///< of the matrix that a coefficient multiplies
  };

  std::vector<Term> terms;
  std::vector<int> variables;  ///< that they read, in order
  Tape whole;                  ///< gives the terms
  /// For a quicker test: each outermost operation that has a window, and on the tape its argument.
  /// Any other stands here as kConstant, and on the tape as itself. It is empty if that would save nothing.
  std::vector<Op> outermost;
  Tape arguments;

  [[nodiscard]] int span_of_variables() const { return variables.empty() ? 0 : variables.back() + 1; }
};

/// The fast part D of a generator, which steps take exactly. It is diagonal, and keeps its value from a step's start.
struct FramePlan {
  RowOperator diagonal;
  /// Gives its varying coefficients, which the field has as its first extra inputs, and then a bound on its decay.
  Tape tape;
  /// Between the levels and the basis in which it is diagonal, if those differ.
  RowOperator into_basis = {};
  RowOperator out_of_basis = {};

  [[nodiscard]] bool has_basis() const { return !into_basis.rows.empty(); }
};

/// How the equations read the variables, where that asks for a smaller error than a variable's size would.
struct Readers {
  /// The change of each variable that turns the fastest sine or cosine of it by a radian; infinite if there is none.
  std::vector<double> radians;
  /// Gives Σ_j |z_j ∂v/∂z_j| for the velocity v of each variable: the rounding of z changes v by about ε times that.
  Tape sensitivities;
  std::vector<std::pair<int, int>> differences;  ///< of two variables
};

/// The tape gives the velocities, the integrands, the generator's coefficients, and then `validity`.
struct FieldPlan {
  Tape tape;
  StateLayout layout;     ///< it has no slots if the field leaves the kets to others
  int integrands = 0;     ///< on the tape
  RowOperator generator;  ///< without the frame's part
  std::optional<FramePlan> frame;
  /// The variables that are expectations, with their matrices. Their rates come from the ket, and not from the tape.
  std::vector<std::pair<int, RowOperator>> expectations;
  int validity = 0;  ///< its place among the outputs
  ResolutionPlan resolution;
  Readers readers;
  /// For each surface that the motion can slide along, the time in which it would get there.
  /// The flags that say so are the last extra inputs.
  Tape surfaces;

  /// The degree of each component's interpolant over a Runge-Kutta step, which is a quartic.
  [[nodiscard]] std::vector<int> interpolant_degrees() const {
    std::vector<int> degrees(layout.moving(), 4);
    return degrees;
  }
};

/// A flow that is a polynomial in time. The tape gives each component's coefficients of s, s^2, ..., and then the
/// validity.
struct PolynomialPlan {
  Tape tape;
  std::vector<int> degrees;
};

}  // namespace cqtraj::detail
