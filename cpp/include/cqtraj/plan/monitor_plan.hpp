// The compiled monitors: a sequence of stochastic equations, each with a single Wiener process.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/model/model.hpp"
#include "cqtraj/plan/splitting_plan.hpp"

namespace cqtraj::detail {

/// One perfectly efficient monitor, or plain classical noise.
struct NoisePlan {
  /// How a step is taken. All kinds but kPlaten need c and the gains to be unchanged by the monitor's own noise.
  enum Kind : std::uint8_t {
    kClassical,
    kDiagonal,  ///< c is diagonal in the basis of the levels, or in another constant basis
    kSeries,
    kPlaten
  };

  int source = 0;
  Kind kind = kClassical;
  /// Gives the gains, a bound on |c|², and then the coefficients of each of the operators below.
  Tape tape;
  bool is_constant = false;  ///< whether all outputs of `tape` are constant
  std::vector<int> driven;   ///< the variables that have a gain
  std::vector<int> damping;  ///< for each driven variable, an index as in FlowGroup::damping
  bool is_quantum = false;
  bool is_complex = false;
  RowOperator op;
  RowOperator square;           ///< c†c, or c†c + c² for kSeries
  RowOperator commutator_term;  ///< [c†, c] c, for kSeries
  ExponentialPlan loss;         ///< the exponential of -c†c / 2, for kSeries
  RowOperator into_basis;
  RowOperator out_of_basis;
  double most_strength = kInfinity;  ///< a step whose |c|² h exceeds this is taken in parts
  /// A step is weak if h times the squared gap between eigenvalues of c is below this. Its dy then comes from the
  /// Cornish-Fisher expansion, which is smooth in the Wiener increment. A strong step picks a level at random.
  double weak_threshold = 0;
  double most_squared_gap = kInfinity;  ///< a bound on that squared gap, in any state
  bool moves_edge = false;              ///< whether its noise can take z to an edge
  std::vector<Labelled> written;

  /// Whether a step up to this length may read its uniform number: to pick a level, or to touch an edge.
  [[nodiscard]] bool needs_uniform(double step) const {
    return moves_edge || (kind == kDiagonal && !(step * most_squared_gap < weak_threshold));
  }

  [[nodiscard]] int bound() const { return static_cast<int>(driven.size()); }
  [[nodiscard]] int first_coefficient() const { return bound() + 1; }
};

struct MonitorPlan {
  /// The largest |c|² h in one part of a fixed step. No pilot measures the error of such a part, so it is kept small.
  static constexpr double kFixedStrength = 0.25;

  /// One monitor acting over a share of the step. Each substep has its own Brownian path.
  struct Substep {
    int noise;
    double share;  ///< of the step
  };

  std::vector<NoisePlan> noises;
  std::vector<Substep> substeps;  ///< in a symmetric order (Strang splitting), which gives the second order
  bool is_quantum = false;
};

}  // namespace cqtraj::detail
