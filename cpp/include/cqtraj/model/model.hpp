// A checked model: every kind of channel is reduced to plain jumps and plain monitors.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <utility>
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
  /// For a margin that is a rate, the norm of the L†L that it multiplies, and otherwise 0. Such a margin may be
  /// negative by so little that it makes no difference over the run.
  double weight = 0;
};

/// A part of an energy that must not jump where a trajectory goes.
struct Continuity {
  Fault complaint;
  Expr energy;
  std::vector<int> variables;  ///< the canonical variables that the energy reads
};

/// A rate or a frequency that was taken for rounding, and left out. A run that is long enough to feel it is refused.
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
  SparseVector update = {};  ///< the shift of the observer's variables, from the point before the move

  /// 1 where a move without draws leaves z as it is, and 0 elsewhere.
  [[nodiscard]] Expr stays() const {
    Expr still = 1;
    for (const auto& [variable, value] : change) still = still * equal(value, 0);
    return duration ? max(still, equal(*duration, 0)) : still;
  }
};

struct JumpChannel {
  int source = 0;  ///< the index of the channel that the user wrote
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

/// The state that is conditioned on the record, as further classical variables after the named ones.
struct Observer {
  std::vector<int> coordinates;  ///< the real coordinates of the density matrix that these variables hold
  std::vector<Expr> start;       ///< the starting value of each, as a function of the named variables
  std::map<int, Expr> inputs;    ///< the replacement of each estimate and expectation that an expression may read
};

}  // namespace detail

/// Made by ModelBuilder. Its fields are for the engine, and are no part of the stable interface.
struct Model {
  std::vector<std::string> variables;
  std::vector<double> parameters;  ///< for the parameters that are leaves, the values at which the model was checked
  int dim = 1;
  bool compares_copies = false;  ///< whether the outputs are small differences between copies of the ket
  std::vector<Expr> velocity;    ///< of each variable between jumps
  detail::OperatorSum hamiltonian;
  detail::OperatorSum decay;  ///< the sum of W L†L over the jump channels
  std::vector<detail::JumpChannel> jumps;
  std::vector<detail::MonitorChannel> monitors;
  std::vector<detail::TriggerChannel> triggers;
  /// Hermitian matrices. In an expression, the mean of each in the conditioned state is a further variable after the
  /// declared ones. The model of a plan has none left: `with_observer` turns them into an observer or into
  /// expectations.
  std::vector<Matrix> estimates;
  /// Hermitian matrices whose means in the trajectory's own ket are the variables after the estimates.
  std::vector<Matrix> expectations;
  int named_expectations = 0;  ///< how many of them the user asked for; the later ones come from a MeanField
  detail::Observer observer;
  std::vector<int> acting;      ///< the estimates and expectations that the dynamics depend on, as variables
  std::vector<int> top_levels;  ///< where a truncated space is cut off
  std::vector<detail::Requirement> requirements;
  std::vector<detail::Continuity> continuities;
  std::vector<detail::Neglected> neglected;
  std::vector<detail::Labelled> written;  ///< the user's expressions that act between jumps

  /// The number of variables that the user declared.
  [[nodiscard]] int named() const { return static_cast<int>(variables.size()); }
  /// The number of classical variables, including those of the observer.
  [[nodiscard]] int declared() const { return named() + static_cast<int>(observer.start.size()); }
  [[nodiscard]] std::string name_of(std::size_t variable) const {
    return variable < variables.size() ? variables[variable] : "behind the estimates";
  }
  [[nodiscard]] int first_expectation() const { return declared() + static_cast<int>(estimates.size()); }
  /// The number of variables that an expression may read.
  [[nodiscard]] int inputs() const { return first_expectation() + static_cast<int>(expectations.size()); }
  /// The number of variables that a trajectory carries.
  [[nodiscard]] int size() const { return acting.empty() ? declared() : inputs(); }

  /// The jump channels, followed by the jumps of the triggers.
  [[nodiscard]] std::vector<const detail::JumpChannel*> all_jumps() const {
    return jumps_of<const detail::JumpChannel>(*this);
  }
  [[nodiscard]] std::vector<detail::JumpChannel*> all_jumps() { return jumps_of<detail::JumpChannel>(*this); }

  /// Replaces every expression of the model. `change` maps the list of all expressions to their replacements.
  template <class Change>
  void rewrite(Change change) {
    std::vector<Expr> all;
    for_each_expression([&](const Expr& e) { all.push_back(e); });
    all = change(all);
    auto next = all.begin();
    for_each_expression([&](Expr& e) { e = *next++; });
  }

 private:
  template <class Jump, class Self>
  static std::vector<Jump*> jumps_of(Self& model) {
    std::vector<Jump*> found;
    found.reserve(model.jumps.size());
    for (Jump& jump : model.jumps) found.push_back(&jump);
    for (auto& trigger : model.triggers) {
      for (Jump& jump : trigger.jumps) found.push_back(&jump);
    }
    return found;
  }

  template <class Visitor>
  void for_each_expression(Visitor visit) {
    const auto of_operator = [&](detail::OperatorSum& op) {
      detail::OperatorSum out(op.dim());
      for (const detail::OperatorSum::Part& part : op.parts()) {
        Expr coefficient = part.coefficient;
        visit(coefficient);
        out.add(coefficient, part.matrix);
      }
      op = std::move(out);
    };
    const auto of_vector = [&](detail::SparseVector& vector) {
      for (auto& [variable, value] : vector) visit(value);
    };
    const auto of_written = [&](std::vector<detail::Labelled>& items) {
      for (detail::Labelled& item : items) visit(item.value);
    };
    const auto of_jumps = [&](std::vector<detail::JumpChannel>& channels) {
      for (detail::JumpChannel& jump : channels) {
        of_operator(jump.op);
        visit(jump.rate);
        of_vector(jump.move.change);
        of_vector(jump.move.update);
        of_written(jump.move.written);
        if (jump.move.duration) visit(*jump.move.duration);
      }
    };
    for (Expr& e : velocity) visit(e);
    of_operator(hamiltonian);
    of_operator(decay);
    of_jumps(jumps);
    of_written(written);
    for (detail::MonitorChannel& monitor : monitors) {
      of_operator(monitor.op);
      of_vector(monitor.gain);
      of_vector(monitor.expectation_gain);
      of_written(monitor.written);
    }
    for (detail::TriggerChannel& trigger : triggers) {
      visit(trigger.when);
      of_jumps(trigger.jumps);
      of_written(trigger.written);
    }
    for (detail::Requirement& requirement : requirements) visit(requirement.margin);
    for (detail::Continuity& continuity : continuities) visit(continuity.energy);
  }
};

}  // namespace cqtraj
