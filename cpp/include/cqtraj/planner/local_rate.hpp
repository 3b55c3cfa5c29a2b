// The fastest rate at which a trajectory changes at its current point, among those rates that depend on the point.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// The squares of the rates of the classical flow, which have the units of a rate whatever those of z are: the diagonal
/// entries of its Jacobian, and the geometric means of opposite entries.
inline std::vector<Expr> squared_flow_rates(const Model& model) {
  std::vector<Expr> squares;
  std::vector<SparseVector> jacobian;
  for (int i = 0; i < model.named(); ++i) {
    jacobian.push_back(gradient(model.velocity[i]));
    for (const auto& [j, slope] : jacobian[i]) {
      if (j <= i) squares.push_back(abs(slope * component(jacobian[j], i)));
    }
  }
  return squares;
}

/// The maximum of the terms, taken in pairs so that the expression stays shallow.
inline Expr largest_of(std::vector<Expr> terms) {
  for (std::size_t k = 0; k + 1 < terms.size(); k += 2) terms.push_back(max(terms[k], terms[k + 1]));
  return terms.empty() ? Expr() : finite_or_zero(terms.back());
}

/// The square of that local rate, which is a rate of the flow, a frequency of the Hamiltonian, or the strength of a
/// monitor or a gain. Nothing if no rate depends on z.
inline std::optional<Expr> squared_local_rate(const Model& model) {
  std::vector<Expr> terms;
  const auto add = [&](const Expr& square) {
    if (square.uses(kUsesVariable)) terms.push_back(square);
  };
  const auto add_rate = [&](const Expr& rate) { add(rate * rate); };
  std::ranges::for_each(squared_flow_rates(model), add);
  for (const auto& [coefficient, matrix] : model.hamiltonian.parts()) add_rate(largest_rate(matrix) * coefficient);
  for (const MonitorChannel& monitor : model.monitors) {
    add_rate(monitor.op.norm_bound() * monitor.op.norm_bound());
    for (const auto& [variable, gain] : monitor.gain) {
      const Expr slope = variable < model.named() ? derivative(gain, variable) : Expr();
      // The slope of a gain such as sqrt(x) has no bound where the gain vanishes, and that is harmless.
      const auto may_diverge = [](const Expr& e) { return e.op() == Op::kSqrt || e.op() == Op::kPow; };
      if (std::ranges::none_of(subexpressions({gain}), may_diverge)) add_rate(slope * slope);
    }
  }
  return terms.empty() ? std::nullopt : std::optional(largest_of(terms));
}

}  // namespace cqtraj::detail
