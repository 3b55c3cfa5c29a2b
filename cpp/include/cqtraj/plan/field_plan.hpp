// The equations that hold between jumps, or along a kick, compiled.
#pragma once

#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/plan/row_operator.hpp"
#include "cqtraj/plan/state_layout.hpp"

namespace cqtraj::detail {

struct Guard {
  enum Kind : std::uint8_t {
    kEdge,    ///< a discontinuity where the value changes sign: it is crossed in one tiny step
    kCentre,  ///< the middle of a feature, where the value changes sign: a step ends there
    kTravel   ///< the value may change by at most `reach` in one step
  };

  Kind kind;
  Expr value;
  double reach = 0;
  std::vector<int> variables = {};  ///< that the value reads
};

/// The tape gives the velocities, the integrands, the generator's coefficients, and then the health.
struct FieldPlan {
  Tape tape;
  StateLayout layout;  ///< it has no slots if the field leaves the kets to others
  int integrands = 0;  ///< on the tape
  RowOperator generator;
  int health = 0;  ///< its place among the outputs
  std::vector<Guard> guards;
  Tape guard_tape;
};

inline constexpr int kMaxFlowDegree = 6;

/// A flow that is a polynomial in time. The tape gives each component's coefficients of s, s^2, ..., and then the
/// health.
struct PolynomialPlan {
  Tape tape;
  std::vector<int> degrees;
};

}  // namespace cqtraj::detail
