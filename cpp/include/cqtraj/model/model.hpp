// A checked model: every kind of channel is reduced to plain jumps and plain monitors.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "cqtraj/model/operator_sum.hpp"

namespace cqtraj {
namespace detail {

/// A quantity that the user wrote, so that a failure can name it.
struct Labelled {
  std::string label;
  Expr value;
  std::optional<int> channel = {};
  bool is_flow = false;  ///< whether it is part of the classical velocity
};

/// Something that has to hold wherever a trajectory goes, and that could not be proved beforehand.
struct Requirement {
  Fault complaint;
  Expr margin;  ///< negative where it fails
  /// If the margin is a rate: the norm of what it multiplies. It may then fall below zero by too little to matter.
  double weight = 0;
};

/// A part of an energy that must not jump where a trajectory goes.
struct Continuity {
  Fault complaint;
  Expr energy;
  std::vector<int> variables;  ///< the canonical ones that it reads
};

/// A rate or a frequency that was taken for rounding, and left out. A run says so if it is long enough to feel it.
struct Neglected {
  std::string what;
  double size;
};

/// The classical part of a jump.
struct Move {
  SparseVector change;           ///< the shift, or the velocity of a flow
  std::optional<Expr> duration;  ///< of a flow
  std::vector<Draw> draws;
  std::vector<Labelled> written;

  /// 1 where a move without draws leaves z as it is, and 0 elsewhere.
  [[nodiscard]] Expr stays() const {
    Expr still = 1;
    for (const auto& [variable, value] : change) still = still * equal(value, 0);
    return duration ? max(still, equal(*duration, 0)) : still;
  }
};

struct JumpChannel {
  int source = 0;  ///< its place among the channels as they were added
  OperatorSum op;
  Expr rate;
  Move move;
};

struct MonitorChannel {
  int source = 0;
  OperatorSum op;
  SparseVector gain;
  double efficiency = 1;
  std::vector<Labelled> written;
  SparseVector expectation_gain = {};  ///< how its noise moves the expectations that triggers read
};

struct TriggerChannel {
  int source = 0;
  Expr when;  ///< 1 or 0
  std::vector<JumpChannel> jumps;
  bool stop = false;
  std::vector<Labelled> written;
};

}  // namespace detail

/// Made by ModelBuilder. Its fields are for the engine, and are no part of the stable interface.
struct Model {
  std::vector<std::string> variables;
  int dim = 1;
  std::vector<Expr> velocity;  ///< of each variable between jumps
  detail::OperatorSum hamiltonian;
  detail::OperatorSum decay;  ///< the sum of W L†L over the jump channels
  std::vector<detail::JumpChannel> jumps;
  std::vector<detail::MonitorChannel> monitors;
  std::vector<detail::TriggerChannel> triggers;
  /// Hermitian matrices. In an expression, the expectation of each is a further variable after the declared ones.
  std::vector<Matrix> expectations;
  std::vector<int> acting;      ///< the variables among those that act on the motion, which is then not linear
  std::vector<int> top_levels;  ///< where a truncated space is cut off
  std::vector<detail::Requirement> requirements;
  std::vector<detail::Continuity> continuities;
  std::vector<detail::Neglected> neglected;
  std::vector<detail::Labelled> written;  ///< all that acts between jumps

  [[nodiscard]] int declared() const { return static_cast<int>(variables.size()); }
  /// The variables that an expression may read.
  [[nodiscard]] int inputs() const { return declared() + static_cast<int>(expectations.size()); }
  /// Those that a trajectory carries.
  [[nodiscard]] int size() const { return acting.empty() ? declared() : inputs(); }

  /// With those of the triggers.
  [[nodiscard]] std::vector<const detail::JumpChannel*> all_jumps() const {
    std::vector<const detail::JumpChannel*> found;
    found.reserve(jumps.size());
    for (const detail::JumpChannel& jump : jumps) found.push_back(&jump);
    for (const detail::TriggerChannel& trigger : triggers) {
      for (const detail::JumpChannel& jump : trigger.jumps) found.push_back(&jump);
    }
    return found;
  }
};

}  // namespace cqtraj
