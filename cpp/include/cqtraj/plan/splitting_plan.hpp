// The parts of a step under noise, apart from the monitors, compiled.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/plan/series_plan.hpp"

namespace cqtraj::detail {

/// Classical variables that move together while the others hold still.
struct FlowGroup {
  enum Rule : std::uint8_t {
    kExact,     ///< each follows dz/dt = a + b z, with a constant b and an a that reads none of them
    kMidpoint,  ///< of order 2
    kClassical  ///< Runge and Kutta's rule of order 4, for variables that no noise reaches
  };

  Rule rule = kExact;
  std::vector<int> variables;
  Tape rates;                ///< their velocities, or under kExact their a
  std::vector<int> damping;  ///< under kExact, the place of each b among the plan's dampings
  double share = 1;          ///< of half a step
};

/// e^{Ah} ψ, for an A that holds still over h.
struct ExponentialPlan {
  enum Kind : std::uint8_t {
    kDiagonal,
    kRotation,  ///< of a qubit
    kSeries
  };

  /// One real or imaginary diagonal.
  struct Diagonal {
    int coefficient;  ///< or -1 for a constant
    bool is_imaginary;
    std::vector<double> entries;
  };

  Kind kind = kDiagonal;
  /// Gives the varying coefficients, and for a series then a bound on the norm. For a rotation, it gives the three
  /// components of H. Its extra input is 1/√h, for the whole step.
  Tape tape;
  bool is_constant = false;
  bool rounds_switch = false;
  bool feels_noise = false;  ///< whether the monitors change it
  std::vector<Diagonal> diagonals;
  RowOperator generator;
  std::vector<SeriesPlan::Stored> stored;
};

/// The functions in which a step could pass over something narrow.
struct FeaturePlan {
  enum Kind : std::uint8_t {
    kPeak,   ///< its bounds must not go far beyond its samples
    kFlank,  ///< a part of the last peak's function, whose argument must stay in its window
    kJump    ///< a switch in a gain, which would leave an error of order 1/2
  };

  struct Term {
    Kind kind;
    double negligible = 0;  ///< of a flank
  };

  std::vector<Term> terms;
  Tape functions;  ///< its extra input is the time that the switches at known times read
  std::vector<int> variables;
  bool reads_time = false;
  /// The least refinement near a feature. One that the pilot never met still takes a few steps.
  double least_refinement = 4;
  /// Gives four numbers for each variable. Within a time τ it moves less than their sum with τ^1/2, τ, τ^3/2 and τ².
  Tape reach;
  double from = 0;  ///< the times between which the functions are defined
  double to = 0;
};

struct SplittingPlan {
  std::vector<FlowGroup> groups;  ///< their turns, from the outside of a step to its middle
  std::vector<bool> is_noisy;     ///< of each variable: whether the noise reaches it
  std::vector<double> dampings = {0};
  std::vector<ExponentialPlan> factors;  ///< of the ket's motion, likewise
  bool loses_norm = false;
  bool reads_expectations = false;  ///< whether the ket's motion does
  bool has_steady_rate = false;     ///< whether the total jump rate holds still between jumps
  Tape uniform_rate;                ///< the part of it that does not depend on the ket; it may have no output
  Tape validity;                    ///< of the requirements; it may have no output
  Tape continuity;                  ///< the same for the energies, across the time that its extra input gives
  FeaturePlan features;
  Tape squared_rate;         ///< of the fastest local rate of change that depends on z; it has no output if none does
  std::vector<double> cuts;  ///< the times at which a function switches or a trigger fires, in order
  bool is_smooth = true;     ///< whether the noise meets no kink or edge, which would tear pairs of paths apart
  double least_order = 2;    ///< of the bias, given what it does meet
};

}  // namespace cqtraj::detail
