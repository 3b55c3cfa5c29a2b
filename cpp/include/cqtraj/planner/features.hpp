// Compiles the functions that may have a narrow feature, for the watch in engine/step_control/narrow_features.hpp.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/planner/edges.hpp"
#include "cqtraj/planner/resolution.hpp"

namespace cqtraj::detail {

inline bool reads(const Expr& e, const std::vector<bool>& marked) {
  return std::ranges::any_of(variables_in({e}), [&](int variable) { return marked[variable]; });
}

class FeaturePlanner {
 public:
  /// `timed` has the switches with known times. Steps end at those times, so these switches need no watch.
  FeaturePlanner(const Plan& plan, const std::vector<MonitorChannel>& noises, const std::vector<bool>& changes_midstep,
                 const Fingerprints& timed)
      : plan_(plan), model_(plan.model), noises_(noises), changes_midstep_(changes_midstep), timed_(timed) {}

  FeaturePlan plan(const std::vector<Expr>& functions, const std::vector<Expr>& gains) {
    for (const Expr& function : for_bounds(with_switches_held(functions))) {
      const Expr part = hiding_terms(function);
      if (part.is(0) || !add(part, {FeaturePlan::kPeak})) continue;
      add_flanks(part);
    }
    for (const Expr& e : subexpressions(gains)) {
      if (is_switch(e) && reads(e, changes_midstep_)) add(1 + e, {FeaturePlan::kJump});
    }
    out_.functions = Tape(outputs_, model_.size(), 1);
    out_.variables = variables_in(outputs_);
    out_.reads_time = std::ranges::any_of(outputs_, [](const Expr& e) { return e.uses(kUsesTime); });
    out_.reach = Tape(reach(), model_.size());
    out_.from = plan_.times.front();
    out_.to = plan_.times.back();
    return std::move(out_);
  }

 private:
  bool add(const Expr& e, const FeaturePlan::Term& term) {
    if (!known_.insert(e.fingerprint()).second) return false;
    outputs_.push_back(e);
    out_.terms.push_back(term);
    return true;
  }

  /// Adds the operations whose flanks warn of a peak ahead: the outermost that could hide a feature, have no branch,
  /// and are periodic or read no noise.
  void add_flanks(const Expr& part) {
    for (const Expr& e : outermost_hiding({part})) {
      const auto is_branch = [](const Expr& inner) {
        return can_jump(inner) || is_kink(inner) ||
               (inner.op() == Op::kTable && inner.table()->pieces().smoothness() < 1);
      };
      const bool is_periodic = e.op() == Op::kSin || e.op() == Op::kCos;
      if (std::ranges::any_of(subexpressions({e}), is_branch)) {
        for (int i = 0; i < e.arity(); ++i) add_flanks(e[i]);
      } else if (is_periodic || !reads(e, changes_midstep_)) {
        // A flank below 1e-5 of the function's height is negligible beside the error bars of any run.
        out_.terms.push_back({FeaturePlan::kFlank, 1e-5 * bound_or_one(e)});
        outputs_.push_back(e);
      }
    }
  }

  /// Lets the switches with known times read an extra input in place of t, so that they stay fixed within a step.
  [[nodiscard]] std::vector<Expr> with_switches_held(const std::vector<Expr>& functions) const {
    return rewritten(functions, [&](const Expr& e, const std::vector<Expr>& arguments) {
      if (!timed_.contains(e.fingerprint())) return with_arguments(e, arguments);
      return rewritten({e}, [](const Expr& inner, const std::vector<Expr>& of) {
        return inner.op() == Op::kTime ? extra_input(0) : with_arguments(inner, of);
      })[0];
    });
  }

  /// Keeps only the terms of a sum that could hide a feature, since a steep polynomial beside them would mask it.
  static Expr hiding_terms(const Expr& e) {
    if (e.op() == Op::kAdd) return hiding_terms(e[0]) + hiding_terms(e[1]);
    if (e.op() == Op::kSub) return hiding_terms(e[0]) - hiding_terms(e[1]);
    return outermost_hiding({e}).empty() ? 0 : e;
  }

  /// The outputs of FeaturePlan::reach.
  [[nodiscard]] std::vector<Expr> reach() const {
    std::vector<Expr> variance(model_.size());
    for (const MonitorChannel& noise : noises_) {
      for (const auto& [variable, gain] : noise.gain) variance[variable] += gain * gain;
    }
    std::vector<Expr> outputs;
    for (const int variable : out_.variables) {
      const Expr& velocity = model_.velocity[variable];
      Expr acceleration = derivatives_along({velocity}, {}, 1)[0];
      Expr jitter;
      for (const auto& [read, slope] : gradient(velocity)) {
        acceleration += slope * model_.velocity[read];
        jitter += abs(slope) * sqrt(variance[read]);
      }
      // Crossing a safe box takes many steps, so 1.5 standard deviations of the noise, and of its integral, are enough.
      for (const Expr& term :
           {1.5 * sqrt(variance[variable]), abs(velocity), std::sqrt(0.75) * jitter, 0.5 * abs(acceleration)})
        outputs.push_back(finite_or_zero(term));
    }
    return outputs;
  }

  const Plan& plan_;
  const Model& model_;
  const std::vector<MonitorChannel>& noises_;
  const std::vector<bool>& changes_midstep_;
  const Fingerprints& timed_;
  FeaturePlan out_;
  std::vector<Expr> outputs_;
  Fingerprints known_;
};

}  // namespace cqtraj::detail
