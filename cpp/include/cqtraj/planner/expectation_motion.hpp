// The motion of the expectation values that a model reads, as expressions for the step control.
// With the generator A = -i H_eff and a monitor c, Itô's rule gives
//   d<M> = [2 Re Cov(M, A) + Re <c†Mc - Mc†c>] dt + 2 Re Cov(M, c) dW.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/model/expectation_variables.hpp"
#include "cqtraj/planner/resolution.hpp"
#include "cqtraj/planner/structure.hpp"

namespace cqtraj::detail {

struct ExpectationMotion {
  int variable;
  Expr velocity;
  Expr variance;  ///< in unit time
};

inline bool has_quantum_monitor(const Model& model) {
  return std::any_of(model.monitors.begin(), model.monitors.end(),
                     [](const MonitorChannel& monitor) { return !monitor.op.empty(); });
}

/// Those in the functions that a splitting step has to resolve.
inline std::vector<int> watched_expectations(const Model& model) {
  std::vector<Expr> read = outermost_hiding(with_high_powers_marked(model.velocity));
  append(read, model.hamiltonian.varying_coefficients());
  append(read, model.decay.varying_coefficients());
  for (const MonitorChannel& monitor : model.monitors) {
    append(read, monitor.op.varying_coefficients());
    append(read, values_of(monitor.gain));
  }
  for (const TriggerChannel& trigger : model.triggers) read.push_back(trigger.when);
  return expectations_in(read, model);
}

/// Writes that motion in terms of further expectations, which the model gains.
class ExpectationFollower {
 public:
  explicit ExpectationFollower(Model& model)
      : model_(model), generator_(generator_of(model.hamiltonian, model.decay)) {}

  /// Returns those that monitors move, and gives a velocity to those that a motion could slide along.
  std::vector<ExpectationMotion> follow() {
    std::vector<ExpectationMotion> motions;
    std::vector<Expr> read;
    for (const int variable : has_quantum_monitor(model_) ? watched_expectations(model_) : std::vector<int>()) {
      motions.push_back(motion_of(variable));
      append(read, {motions.back().velocity, motions.back().variance});
    }
    std::vector<Expr> switches = subexpressions(generator_.varying_coefficients());
    append(switches, subexpressions(model_.velocity));
    std::erase_if(switches, [](const Expr& e) { return sides_of(e.op()) == nullptr; });
    for (const int variable : expectations_in(switches, model_))
      read.push_back(model_.velocity[variable] = 2 * covariance(variable, generator_));
    for (const int variable : model_.acting) read.push_back(Expr::variable(variable));
    model_.acting = expectations_in(read, model_);
    model_.velocity.resize(model_.size());
    return motions;
  }

 private:
  [[nodiscard]] OperatorSum operator_of(int variable) const {
    OperatorSum out(model_.dim);
    out.add(1, model_.expectations[variable - model_.declared()]);
    return out;
  }

  Expr real_mean(const OperatorSum& op) {
    std::vector<Expr> terms;
    terms.reserve(op.parts().size());
    for (const OperatorSum::Part& part : op.parts()) {
      terms.push_back(part.coefficient *
                      expectation_among(model_.expectations, model_.declared(), hermitian_part(part.matrix)));
    }
    return sum(terms);
  }

  /// Its real part.
  Expr covariance(int variable, const OperatorSum& op) {
    const Expr product = real_mean(operator_of(variable).adjoint_times(op));
    return product - (Expr::variable(variable) * real_mean(op));
  }

  ExpectationMotion motion_of(int variable) {
    const OperatorSum m = operator_of(variable);
    std::vector<Expr> drifts = {2 * covariance(variable, generator_)};
    std::vector<Expr> variances;
    for (const MonitorChannel& monitor : model_.monitors) {
      OperatorSum dissipator = monitor.op.adjoint_times(m.adjoint_times(monitor.op));
      dissipator.add(-1.0, m.adjoint_times(monitor.op.adjoint_times(monitor.op)));
      drifts.push_back(real_mean(dissipator));
      const Expr gain = 2 * covariance(variable, monitor.op);
      variances.push_back(gain * gain);
    }
    return {variable, sum(drifts), sum(variances)};
  }

  Model& model_;
  OperatorSum generator_;
};

}  // namespace cqtraj::detail
