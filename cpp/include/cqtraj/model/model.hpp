// A checked model: every kind of channel is reduced to plain jumps and plain monitors.
#pragma once

#include <string>
#include <vector>

#include "cqtraj/model/operator_sum.hpp"

namespace cqtraj {
namespace detail {

/// A quantity that the user wrote, so that a failure can name it.
struct Labelled {
  std::string label;
  Expr value;
};

/// Something that has to hold wherever a trajectory goes, and that could not be proved beforehand.
struct Requirement {
  std::string complaint;
  Expr margin;  ///< negative where it fails
};

/// The classical part of a jump.
struct Move {
  std::vector<Expr> shift;     ///< of each variable; empty for a flow
  std::vector<Expr> velocity;  ///< of each variable; empty for a shift
  Expr duration;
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
  std::vector<Expr> gain;  ///< for each variable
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
  std::vector<detail::Labelled> written;  ///< all that acts between jumps

  [[nodiscard]] int size() const { return static_cast<int>(variables.size()); }
};

}  // namespace cqtraj
