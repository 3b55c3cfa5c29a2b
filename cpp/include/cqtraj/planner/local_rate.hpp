// The fastest rate at which a trajectory changes at its own point, as far as that depends on the point.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// Its square. Every term has the units of a rate whatever those of z are: a diagonal entry of the flow's Jacobian, the
/// geometric mean of two opposite entries, a frequency of the Hamiltonian, or the strength of a monitor or a gain.
inline std::optional<Expr> squared_local_rate(const Model& model) {
  std::vector<Expr> terms;
  const auto add = [&](const Expr& square) {
    if (square.uses(kUsesVariable)) terms.push_back(square);
  };
  const auto add_rate = [&](const Expr& rate) { add(rate * rate); };
  std::vector<SparseVector> jacobian;
  for (int i = 0; i < model.named(); ++i) {
    jacobian.push_back(gradient(model.velocity[i]));
    for (const auto& [j, slope] : jacobian[i]) {
      if (j <= i) add(abs(slope * component(jacobian[j], i)));
    }
  }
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
  if (terms.empty()) return std::nullopt;
  // In pairs, so that the expression stays shallow.
  for (std::size_t k = 0; k + 1 < terms.size(); k += 2) terms.push_back(max(terms[k], terms[k + 1]));
  return finite_or_zero(terms.back());
}

}  // namespace cqtraj::detail
