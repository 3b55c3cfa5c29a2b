// How the parts of a model change with one parameter, while a trajectory's record is held fixed.
//
// The record is the times, channels and draws of the jumps, and the dy of the monitors. Given the record, z is a
// function of the parameter. Its derivative is the tangent of z, which takes one further variable for each variable
// that the parameter affects.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/model/model.hpp"
#include "cqtraj/model/spot_check.hpp"

namespace cqtraj::detail {

/// Why tangents would miss a part of a derivative.
enum class TangentGap : std::uint8_t {
  kNone,
  kSwitch,         ///< a discontinuity moves, which adds a boundary term
  kInfiniteSlope,  ///< as of a square root at zero
  kZeroRate,       ///< a jump that never happens would begin to
  kNonlinear,      ///< an expectation or an estimate is read, which is not linear in the state
  kVaryingDuration
};

class Tangent {
 public:
  /// The model has its parameters as leaves. The tangents of z are the variables from `first_variable` on.
  Tangent(const Model& model, int parameter, int first_variable) : model_(model), parameter_(parameter) {
    std::vector<std::vector<Expr>> movers(model.inputs());
    const auto note = [&](const SparseVector& change, const Expr& duration) {
      for (const auto& [variable, value] : change) append(movers[variable], {abs(value), abs(duration)});
    };
    note(sparse(model.velocity), 0);
    for (const MonitorChannel& monitor : model.monitors) note(monitor.gain, 0);
    for (const JumpChannel* jump : model.all_jumps()) note(jump->move.change, jump->move.duration.value_or(0));
    // These sums serve only to list what moves each variable. Their terms are absolute values, so that none cancels.
    std::vector<Expr> sources;
    std::vector<bool> is_direct;
    const auto is_own = [&](const Expr& e) { return e.same_as(Expr::parameter(parameter)); };
    for (const std::vector<Expr>& terms : movers) {
      sources.push_back(sum(terms));
      is_direct.push_back(std::ranges::any_of(subexpressions(terms), is_own));
    }
    const std::vector<bool> moves = downstream_of(is_direct, sources);
    for (int i = 0; i < model.named(); ++i) {
      if (moves[i]) variables_[i] = Expr::variable(first_variable++);
    }
  }

  /// The tangent of each variable that the parameter moves.
  [[nodiscard]] const SparseVector& variables() const { return variables_; }

  /// The total derivatives, at the parameters' values.
  [[nodiscard]] std::vector<Expr> of_all(const std::vector<Expr>& roots) const {
    return with_parameters(derivatives_along(roots, variables_, 0, {{parameter_, 1}}), model_.parameters);
  }
  [[nodiscard]] Expr of(const Expr& e) const { return of_all({e})[0]; }

  [[nodiscard]] OperatorSum of(const OperatorSum& op) const {
    OperatorSum out(op.dim());
    for (const auto& [coefficient, matrix] : op.parts()) out.add(of(coefficient), matrix);
    return out;
  }

  /// A jump applies √W L to the unnormalised ket. This returns ∂(√W L) / √W.
  [[nodiscard]] OperatorSum of(const JumpChannel& jump) const {
    OperatorSum out = of(jump.op);
    const Expr rate = value_of(jump.rate);
    const Expr share = where(rate > 0, of(jump.rate) / (2 * rate), 0);
    for (const auto& [coefficient, matrix] : jump.op.parts()) out.add(share * value_of(coefficient), matrix);
    return out;
  }

  /// The shift, gain or flow of the tangents, from that of z. A change in a flow's duration is treated as a change in
  /// its speed.
  [[nodiscard]] SparseVector of(const SparseVector& change, const Expr& duration = 1) const {
    const Expr stretch = of(duration).is(0) ? 0 : of(duration) / value_of(duration);
    SparseVector out;
    for (const auto& [variable, value] : change) {
      if (variables_.contains(variable))
        add_to(out, variables_.at(variable).index(), of(value) + (stretch * value_of(value)));
    }
    return out;
  }

  [[nodiscard]] Expr value_of(const Expr& e) const { return with_parameters({e}, model_.parameters)[0]; }

  /// `roots` are all the expressions of the model, of its start and of the quantities whose derivatives are wanted.
  [[nodiscard]] TangentGap gap_in(const std::vector<Expr>& roots) const {
    if (model_.inputs() > model_.named()) return TangentGap::kNonlinear;
    const std::vector<Expr> parts = subexpressions(roots);
    const std::vector<Expr> changes = of_all(parts);
    Fingerprints moving;
    for (std::size_t k = 0; k < parts.size(); ++k) {
      const Expr& e = parts[k];
      if (!changes[k].is(0)) moving.insert(e.fingerprint());
      const auto moves = [&](int i) { return i < e.arity() && moving.contains(e[i].fingerprint()); };
      if (can_jump(e) && (moves(0) || (e.op() != Op::kWhere && moves(1))) && !is_decided(e)) return TangentGap::kSwitch;
      const bool is_root = (e.op() == Op::kSqrt || e.op() == Op::kPow) && moves(0) && !e[0].is_fixed();
      if (changes[k].uses(kUsesNonFinite) || (is_root && !(global_bounds(value_of(e[0])).low > 0)))
        return TangentGap::kInfiniteSlope;
    }
    for (const JumpChannel* jump : model_.all_jumps()) {
      if (leaves_zero(jump->rate)) return TangentGap::kZeroRate;
      if (!is_steady_along_flow(jump->move)) return TangentGap::kVaryingDuration;
    }
    return TangentGap::kNone;
  }

 private:
  /// Whether e compares only parameters and numbers, and is not at its switch, so that a small change leaves it as it
  /// is.
  [[nodiscard]] bool is_decided(const Expr& e) const {
    return e.is_fixed() && sides_of(e.op()) != nullptr && !value_of(switch_of(e)).is(0);
  }

  /// Whether a spot check finds a point where the rate is zero but its derivative is not. A pilot run catches the rest.
  [[nodiscard]] bool leaves_zero(const Expr& rate) const {
    if (of(rate).is(0)) return false;
    const int size = variables_.empty() ? model_.named() : variables_.rbegin()->second.index() + 1;
    const Tape tape({value_of(rate), of(rate)}, size);
    Evaluator<double> at(tape);
    for (std::vector<double> point : spot_check_points(size)) {
      for (const int zeros : {0, model_.named()}) {
        std::fill_n(point.begin() + 1, zeros, 0);
        at.run(point[0], point.data() + 1);
        if (at[0] == 0 && std::abs(at[1]) > 0) return true;
      }
    }
    return false;
  }

  /// Whether a flow's duration is nonzero and stays the same along the flow, if its derivative is needed. The duration
  /// is evaluated before the jump, but the tangents' velocities can read only the current point.
  [[nodiscard]] bool is_steady_along_flow(const Move& move) const {
    if (!move.duration || of(*move.duration).is(0)) return true;
    const auto is_moved = [&](int variable) { return move.change.contains(variable); };
    return !value_of(*move.duration).is(0) && std::ranges::none_of(variables_in({*move.duration}), is_moved);
  }

  const Model& model_;
  int parameter_;
  SparseVector variables_;
};

}  // namespace cqtraj::detail
