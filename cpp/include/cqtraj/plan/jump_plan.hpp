// The jump channels, compiled.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/model/model.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

/// The classical part of one channel: a shift in closed form, or a flow to integrate.
struct KickPlan {
  std::vector<Draw> draws;
  std::vector<int> shifted;  ///< the variables that a closed form moves, or those that a flow moves or reads
  Tape tape;                 ///< their shifts, or else the duration of the flow
  /// Over the unit interval, for the shifted variables alone. Its extra inputs are the draws and then the duration.
  std::optional<FieldPlan> flow;
  std::vector<Labelled> written;
  std::vector<int> updated = {};  ///< beside a flow, by the shifts that follow the duration on the tape
};

struct JumpPlan {
  struct Channel {
    int source;
    int rate;        ///< its place on the tape; the operator's coefficients follow it
    RowOperator op;  ///< for whole kets
    LevelMap map;    ///< for kets held as a few levels
    KickPlan kick;
  };

  Tape tape;
  std::vector<Channel> channels;
  bool is_certain = false;  ///< whether the rates are probabilities, as those of a trigger are
  LazyRoutine routine;
};

}  // namespace cqtraj::detail
