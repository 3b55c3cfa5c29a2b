// The compiled parts of a step under noise, apart from the monitors.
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
    kClassical  ///< the classical Runge-Kutta rule of order 4, for variables that no noise reaches
  };

  Rule rule = kExact;
  std::vector<int> variables;
  Tape rates;                ///< their velocities, or for kExact their terms a
  std::vector<int> damping;  ///< for kExact, the index of each b in SplittingPlan::dampings
  double share = 1;          ///< the share of half a step over which the group moves
};

/// Computes e^{Ah} ψ, for a generator A that is held constant over the time h.
struct ExponentialPlan {
  enum Kind : std::uint8_t {
    kDiagonal,
    kRotation,  ///< of a qubit
    kSeries
  };

  /// One real or imaginary diagonal.
  struct Diagonal {
    int coefficient;  ///< the index of its varying coefficient, or -1 if it is constant
    bool is_imaginary;
    std::vector<double> entries;
  };

  Kind kind = kDiagonal;
  /// Gives the varying coefficients, and for a series then a bound on the norm. For a rotation, it gives the three
  /// components of H. Its extra input is 1/√h, for the whole step.
  Tape tape;
  bool is_constant = false;
  bool rounds_switch = false;
  bool feels_noise = false;  ///< whether the monitors change its coefficients
  std::vector<Diagonal> diagonals;
  RowOperator generator;
  std::vector<SeriesPlan::Stored> stored;
};

/// The functions that may have a narrow feature, such as a pulse or a thin barrier, which one step could pass over.
struct FeaturePlan {
  enum Kind : std::uint8_t {
    kPeak,   ///< a function whose bounds over a safe box must not go far beyond its sampled values
    kFlank,  ///< a part of the preceding kPeak, whose argument must stay within its operation's window
    kJump    ///< a discontinuity in a gain, which would leave an error of order 1/2 in the step
  };

  struct Term {
    Kind kind;
    double negligible = 0;  ///< for kFlank, the unresolved size that may be ignored
  };

  std::vector<Term> terms;
  Tape functions;  ///< its extra input is the time at which the switches with known times are evaluated
  std::vector<int> variables;
  bool reads_time = false;
  /// The least refinement near a feature, so that even a feature which the pilot never met takes a few steps.
  double least_refinement = 4;
  /// Gives a, b, c and d for each variable, which in a time τ moves by less than a τ^1/2 + b τ + c τ^3/2 + d τ².
  Tape reach;
  double from = 0;  ///< the times between which the functions are defined
  double to = 0;
};

struct SplittingPlan {
  std::vector<FlowGroup> groups;  ///< in the order in which they move, from the step's ends to its middle
  std::vector<bool> is_noisy;     ///< for each variable: whether noise reaches it, directly or through others
  std::vector<double> dampings = {0};
  std::vector<ExponentialPlan> factors;  ///< the factors of the ket's propagator, in the same order
  bool loses_norm = false;
  bool reads_expectations = false;  ///< whether the ket's generator reads expectation values
  bool has_steady_rate = false;     ///< whether the total jump rate is constant between jumps
  Tape uniform_rate;                ///< the part of that rate that does not depend on the ket; may have no output
  Tape validity;                    ///< not finite where a requirement of the model fails; may have no output
  Tape continuity;                  ///< negative where an energy jumps within the time that its extra input gives
  FeaturePlan features;
  Tape squared_rate;         ///< the square of the fastest local rate that depends on z; no output if none does
  std::vector<double> cuts;  ///< the times at which a function switches or a trigger fires, in order
  bool is_smooth = true;     ///< whether the noise meets no kink or edge, where the runs of a pair would separate
  double least_order = 2;    ///< the lowest order that the bias can have, given those kinks and edges
};

}  // namespace cqtraj::detail
