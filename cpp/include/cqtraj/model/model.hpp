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
  std::vector<int> top_levels;  ///< where a truncated space is cut off
  std::vector<detail::Requirement> requirements;
  std::vector<detail::Continuity> continuities;
  std::vector<detail::Neglected> neglected;
  std::vector<detail::Labelled> written;  ///< all that acts between jumps

  [[nodiscard]] int size() const { return static_cast<int>(variables.size()); }
};

}  // namespace cqtraj
