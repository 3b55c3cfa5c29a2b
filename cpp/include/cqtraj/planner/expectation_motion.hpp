// The motion of the expectation values that a model reads, as expressions for the step control.
// The generator A = -i H_eff gives <M> the velocity 2 Re Cov(M, A), and a monitor c the gain 2 Re Cov(M, c).
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/model/expectation_variables.hpp"
#include "cqtraj/planner/structure.hpp"

namespace cqtraj::detail {

/// Expresses those velocities and gains by further expectations, which it adds to the model.
class ExpectationFollower {
 public:
  explicit ExpectationFollower(Model& model)
      : model_(model), generator_(generator_of(model.hamiltonian, model.decay)) {}

  /// An expectation that a trigger reads gets its gains. One that is read by a switch, on which the motion could slide,
  /// gets its velocity.
  void follow() {
    std::vector<Expr> read;
    for (const TriggerChannel& trigger : model_.triggers) {
      for (const int variable : expectations_in({trigger.when}, model_)) {
        for (MonitorChannel& monitor : model_.monitors)
          read.push_back(monitor.expectation_gain[variable] = 2 * covariance(variable, monitor.op));
      }
    }
    std::vector<Expr> switches = subexpressions(generator_.varying_coefficients());
    append(switches, subexpressions(model_.velocity));
    std::erase_if(switches, [](const Expr& e) { return sides_of(e.op()) == nullptr; });
    for (const int variable : expectations_in(switches, model_))
      read.push_back(model_.velocity[variable] = 2 * covariance(variable, generator_));
    for (const int variable : model_.acting) read.push_back(Expr::variable(variable));
    model_.acting = expectations_in(read, model_);
    model_.velocity.resize(model_.size());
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

  /// Re Cov(M, op), for the matrix M of an expectation variable.
  Expr covariance(int variable, const OperatorSum& op) {
    const Expr product = real_mean(operator_of(variable).adjoint_times(op));
    return product - (Expr::variable(variable) * real_mean(op));
  }

  Model& model_;
  OperatorSum generator_;
};

}  // namespace cqtraj::detail
