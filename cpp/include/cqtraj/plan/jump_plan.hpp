// The jump channels, compiled.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/plan/closed_form.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

/// The classical part of one channel: a shift in closed form, or a flow to integrate.
struct KickPlan {
  std::vector<Draw> draws;
  std::vector<int> shifted;  ///< the variables that a closed form moves
  Tape tape;                 ///< their shifts, or else the duration of the flow
  /// Over the unit interval. Its extra inputs are the draws and then the duration.
  std::optional<FieldPlan> flow;
  std::vector<Labelled> written;

  KickPlan(const Move& move, int variables, bool shortcuts) : draws(move.draws), written(move.written) {
    const int extras = static_cast<int>(draws.size());
    std::vector<Expr> outputs;
    if (const auto shift = shortcuts || move.velocity.empty() ? closed_shift(move) : std::nullopt) {
      for (int i = 0; i < variables; ++i) {
        if ((*shift)[i].is(0)) continue;
        shifted.push_back(i);
        outputs.push_back((*shift)[i]);
      }
    } else {
      Equations equations{.velocity = move.velocity, .extras = extras + 1};
      for (Expr& velocity : equations.velocity) velocity = velocity * Expr::draw(extras);
      flow.emplace(equations, find_guards(move.velocity));
      outputs.push_back(move.duration);
    }
    tape = Tape(outputs, variables, extras);
  }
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

  JumpPlan() = default;

  JumpPlan(const Model& model, bool few_levels, bool shortcuts) {
    std::vector<Expr> outputs;
    for (const JumpChannel& jump : model.jumps) {
      if (jump.op.empty() || jump.rate.is(0)) continue;
      channels.push_back({jump.source, static_cast<int>(outputs.size()),
                          few_levels ? RowOperator() : RowOperator(jump.op, RowOperator::Rows::kNonEmpty),
                          few_levels ? LevelMap(jump.op) : LevelMap(), KickPlan(jump.move, model.size(), shortcuts)});
      outputs.push_back(jump.rate);
      append(outputs, jump.op.varying_coefficients());
    }
    tape = Tape(outputs, model.size());
  }
};

}  // namespace cqtraj::detail
