// The monitors, as a sequence of equations that each have one noise.
#pragma once

#include <vector>

#include "cqtraj/model/model.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

/// One perfectly efficient monitor, or plain classical noise.
/// The tape gives the gains, then the coefficients of c, those of c†c, and a bound on |c|^2.
struct NoisePlan {
  int source = 0;
  Tape tape;
  std::vector<int> driven;  ///< the variables that have a gain
  bool is_quantum = false;
  bool is_complex = false;
  bool is_steady = false;  ///< whether its own noise leaves c and the gains as they are
  /// Whether it is steady and c is diagonal, so that the step has an exact solution.
  bool is_solvable = false;
  RowOperator op;
  RowOperator square;
  std::vector<Labelled> written;
};

struct MonitorPlan {
  struct Turn {
    int noise;
    double share;  ///< of the step
  };

  std::vector<NoisePlan> noises;
  std::vector<Turn> turns;  ///< symmetric, which makes the composition second order
};

}  // namespace cqtraj::detail
