// The monitors, as a sequence of equations that each have one noise.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/model/model.hpp"
#include "cqtraj/plan/splitting_plan.hpp"

namespace cqtraj::detail {

/// One perfectly efficient monitor, or plain classical noise.
struct NoisePlan {
  /// All but the last need c and the gains to stay as they are under their own noise.
  enum Kind : std::uint8_t {
    kClassical,
    kDiagonal,  ///< in the basis of the levels, or in a constant one of its own
    kSeries,
    kPlaten
  };

  int source = 0;
  Kind kind = kClassical;
  /// Gives the gains, a bound on |c|², and then the coefficients of each of the operators below.
  Tape tape;
  bool is_constant = false;  ///< whether all of those are
  std::vector<int> driven;   ///< the variables that have a gain
  std::vector<int> damping;  ///< of each, as in its FlowGroup
  bool is_quantum = false;
  bool is_complex = false;
  RowOperator op;
  RowOperator square;    ///< c†c, or for a series c†c + c²
  RowOperator turning;   ///< [c†, c] c, for a series
  ExponentialPlan loss;  ///< of -c†c / 2, likewise
  RowOperator into_basis;
  RowOperator out_of_basis;
  double most_strength = kInfinity;  ///< of |c|² h, beyond which a step is taken in parts
  /// Of the squared gap between levels times h, up to which the record is a smooth function of its normal number.
  double most_weak = 0;
  double most_squared_gap = kInfinity;  ///< a bound on that gap, in any state
  bool moves_edge = false;              ///< whether its noise can take z to an edge
  std::vector<Labelled> written;

  /// Whether a step up to this length may read its uniform number: to pick a level, or to touch an edge.
  [[nodiscard]] bool needs_uniform(double step) const {
    return moves_edge || (kind == kDiagonal && !(step * most_squared_gap < most_weak));
  }

  [[nodiscard]] int bound() const { return static_cast<int>(driven.size()); }
  [[nodiscard]] int first_coefficient() const { return bound() + 1; }
};

struct MonitorPlan {
  /// The most |c|² h in a part of a fixed step. No pilot measures the error of such a part, so it is kept weak.
  static constexpr double kFixedStrength = 0.25;

  /// Each has a Brownian path of its own.
  struct Substep {
    int noise;
    double share;  ///< of the step
  };

  std::vector<NoisePlan> noises;
  std::vector<Substep> substeps;  ///< symmetric, which makes the composition second order
  bool is_quantum = false;
};

}  // namespace cqtraj::detail
