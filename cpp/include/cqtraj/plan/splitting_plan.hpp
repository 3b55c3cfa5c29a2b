// What decides the steps of a run with monitors or noise.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/plan/row_operator.hpp"

namespace cqtraj::detail {

/// The functions whose change within a splitting step matters.
struct LookAheadPlan {
  enum Kind : std::uint8_t {
    kGain,
    kMonitorCoefficient,
    kCoefficient,  ///< of H_eff
    kVelocity
  };

  struct Term {
    Kind kind;
    double size = 0;   ///< the norm of a coefficient's matrix, or a bound on a gain, which is 0 if it has none
    int variable = 0;  ///< of a velocity
  };

  std::vector<Term> terms;  ///< those of the monitors first
  Tape functions;           ///< gives the terms
  Tape of_monitors;         ///< gives those of the monitors alone
  Tape conditions;          ///< of the triggers
  bool is_bent = false;     ///< whether the noise changes its own effect on some edge of those
  bool has_bridges = true;  ///< whether Brownian bridges cover every edge of those that noise reaches

  /// The variables that those read, and those that move them, up to three removes.
  std::vector<int> upstream;
  std::vector<bool> is_watched;  ///< whether each is read directly
  std::vector<int> still;        ///< those at the fourth remove, whose motion is neglected
  Tape velocities;               ///< of `upstream`
  bool is_straight = false;      ///< whether those are constants
  /// Gives the velocity and the rate of the variance for each of `upstream`, and then two things about the edges of the
  /// triggers: their summed rate of bending, and the time within which the noise moves each further than the drift.
  Tape motion;
};

struct SplittingPlan {
  /// The longest step at some place. Shorter ones are its halves, quarters and so on.
  struct Interval {
    double start;
    double length;
  };

  std::vector<Interval> intervals;  ///< in order, and then one of length 0 at the end; empty without monitors
  double first_gap = 0;             ///< between the first two output times
  double power_of_age = 1;          ///< that power of the time since the start which the steps resolve
  bool is_adaptive = false;
  double angle = 0;  ///< a step times the rate at which the state changes

  LookAheadPlan look_ahead;
  /// Gives the rate at which the flow changes what the noise has done, and then the coefficients of `generator`
  /// and a bound on its norm.
  Tape rates;
  RowOperator generator;  ///< -i H_eff; empty unless some noise fails to commute with it
  RowOperator felt;       ///< the matrices of H_eff whose coefficients feel the noise, mixed; may be empty
  /// The rates are measured at every step, unless only the ket's gradual motion can change them.
  int steps_per_measurement = 1;
  bool jumps_matter = false;  ///< whether a jump can change what the steps should be
  bool kicks_matter = false;  ///< and whether it can through z, by any amount
};

}  // namespace cqtraj::detail
