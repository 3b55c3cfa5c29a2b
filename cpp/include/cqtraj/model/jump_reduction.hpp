// Reduces each channel that jumps to plain jumps, each with one operator, one rate and one move.
#pragma once

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/model/draft.hpp"

namespace cqtraj::detail {

class JumpReduction {
 public:
  /// `source` is the index of the channel.
  JumpReduction(Draft& draft, int source) : draft_(draft), model_(draft.model()), source_(source) {}

  void add(const Jump& jump, const std::string& label) {
    const OperatorSum op = check_.op(jump.op, label + ".operator");
    const Expr rate = check_.real(jump.rate, label + ".rate");
    const OperatorSum square = op.adjoint_times(op);
    // A rate such as 1 - cos² - sin² may fall below zero by a few roundings of its terms.
    draft_.require(rate + (16 * kEpsilon * rounding_scale(rate)),
                   text(quote(label + ".rate", jump.rate), " is negative"), weight_of(square));
    model_.decay.add(rate, square);
    model_.jumps.push_back({source_, op, rate, move_of(jump.kick, label)});
  }

  void add(const Coupling& coupling, const std::string& label) {
    draft_.require_pairs(label + " is a Coupling");
    const OperatorSum op = check_.op(coupling.op, label + ".operator");
    const OperatorSum square = op.adjoint_times(op);
    const Expr tau = check_.real(coupling.tau, label + ".tau");
    draft_.require(tau.is(0) ? -1 : tau, text(quote(label + ".tau", coupling.tau), " is not positive"));
    if (!tau.is_constant()) {
      model_.written.push_back({text("the reciprocal of ", quote(label + ".tau", coupling.tau)), 1 / tau});
    }
    Move move{.change = {}, .duration = tau, .draws = {}, .written = {}};
    move.change = draft_.hamiltonian_flow(coupling.h, label + ".h", move.written);
    model_.hamiltonian.add(check_.real(coupling.h, label + ".h"), square);
    model_.decay.add(1 / tau, square);
    model_.jumps.push_back({source_, op, 1 / tau, std::move(move)});
  }

  void add(const CorrelatedJumps& jumps, const std::string& label) {
    const std::vector<OperatorSum> ops = draft_.operators_of(jumps.ops, label);
    double weight = 0;
    double neglected = 0;
    for (const OperatorSum& op : ops) weight += weight_of(op.adjoint_times(op));
    const std::vector<RateMode> modes =
        draft_.check_hermitian_coefficients(jumps.rates, ops.size(), label + ".rates")
            ? constant_modes(jumps.rates, label + ".rates", neglected)
            : draft_.positive_modes(jumps.rates, label + ".rates is not positive semidefinite",
                                    rounding_of(jumps.rates), weight);
    draft_.neglect(text("a negative eigenvalue of ", label, ".rates"), neglected * weight);
    for (std::size_t a = 0; a < ops.size(); ++a) {
      for (std::size_t b = 0; b < ops.size(); ++b) {
        const ComplexExpr& rate = jumps.rates[a][b];
        if (!rate.re.is(0) || !rate.is_real()) model_.decay.add(rate, ops[b].adjoint_times(ops[a]));
      }
    }
    const Move move = move_of(jumps.kick, label);
    for (const RateMode& mode : modes) {
      OperatorSum mixed(model_.dim);
      for (std::size_t a = 0; a < ops.size(); ++a) mixed.add(mode.mix[a], ops[a]);
      model_.jumps.push_back({source_, mixed, mode.rate, move});
    }
  }

  void add(const Trigger& trigger, const std::string& label) {
    if (trigger.jumps.empty() && !trigger.stop) throw InputError(label + " does nothing: give it jumps, or stop");
    TriggerChannel channel{.source = source_, .when = {}, .jumps = {}, .stop = trigger.stop, .written = {}};
    Checker check(model_, channel.written);
    const Expr when = check.real(trigger.when, label + ".when");
    channel.when = is_comparison(when) ? when : where(when, 1, 0);
    OperatorSum excess(model_.dim);
    excess.add(-1, identity(model_.dim));
    // This allows for matrices that were printed to ten digits.
    double rounding = 1e-9;
    for (const Jump& jump : trigger.jumps.empty() ? std::vector{Jump{{ComplexExpr(1)}}} : trigger.jumps) {
      const std::string name = text(label, ".jumps[", channel.jumps.size(), "]");
      const OperatorSum op = check.op(jump.op, name + ".operator");
      const Expr rate = check.real(jump.rate, name + ".rate");
      if (rate.is_constant() && rate.value() < 0) throw InputError(name + ".rate is negative");
      excess.add(rate, op.adjoint_times(op));
      rounding = std::max(rounding, rounding_of(jump.op));
      channel.jumps.push_back({source_, op, rate, move_of(jump.kick, name)});
    }
    // A sum that varies is checked at each firing instead.
    if (excess.varying_coefficients().empty() && !excess.empty() &&
        largest_entry(excess.parts()[0].matrix) > rounding) {
      throw InputError(text(label,
                            ": its jumps do not add up to certainty. The sum of rate × L†L must be 1, but is off by ",
                            largest_entry(excess.parts()[0].matrix)));
    }
    for (Labelled& item : channel.written) item.channel = source_;
    model_.triggers.push_back(std::move(channel));
  }

 private:
  Move move_of(const Kick& kick, const std::string& label) const {
    Move move{.change = {}, .duration = {}, .draws = kick.draws, .written = {}};
    if (kick.draws.size() > kMaxVariables) {
      throw InputError(text(label, " has ", kick.draws.size(), " draws; the limit is ", kMaxVariables));
    }
    if (!kick.flow.empty() && !kick.shift.empty()) {
      throw InputError(text(label, " has both a shift and a flow; give one"));
    }
    if (kick.flow.empty() == kick.duration.has_value()) {
      throw InputError(text(label, ": flow and duration go together"));
    }
    Checker check(model_, move.written, static_cast<int>(kick.draws.size()));
    if (kick.duration) {
      move.change = check.components(kick.flow, label + ".flow");
      move.duration = check.real(*kick.duration, label + ".duration");
    } else {
      move.change = check.components(kick.shift, label + ".shift");
    }
    return move;
  }

  /// A bound on the norm of L†L, or 1 if its coefficients have none.
  static double weight_of(const OperatorSum& square) { return bound_or_one(square.norm_bound()); }

  /// The size of a rate's terms. It is 0 if the rate cannot be negative, so that a run has nothing to check.
  static Expr rounding_scale(const Expr& rate) { return global_bounds(rate).low < 0 ? magnitude(rate) : 0; }

  Draft& draft_;
  Model& model_;
  Checker check_{model_, model_.written};
  int source_;
};

}  // namespace cqtraj::detail
