// Smooths a switch in the Hamiltonian that noise carries z across.
//
// The steps sample the time that a path spends on each side of the switch. The mean of that time is right, but its
// variance is too large by a term in h^3/2, which dephases the ket. A switch that turns over within the standard
// deviation of one step has less variance, and keeps the mean if it overshoots by the right amount on each side.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/planner/edges.hpp"

namespace cqtraj::detail {

/// A function with one switch: its smoothed form, and the function on either side of the switch.
struct RoundedSwitch {
  Expr rounded;  ///< its extra input is 1/√h
  Expr below;
  Expr above;
};

/// Nothing unless the density of z is continuous at the switch, which a wall or a varying gain may prevent.
inline std::optional<RoundedSwitch> round_switch(const Expr& function, const EdgePlanner& edges) {
  // In standard deviations of one step. This width is the root of ∫ (K(k)² coth(k²/4) - 4/k²) dk / k², where K is the
  // Fourier transform of the smoothed switch's slope.
  constexpr double kHalfWidth = 1.331;
  std::vector<Expr> switches = subexpressions({function});
  std::erase_if(switches, [](const Expr& e) { return !is_switch(e) || !e.uses(kUsesVariable); });
  if (switches.size() != 1 || sides_of(switches[0].op()) == nullptr || edges.has_walls()) return std::nullopt;
  const Expr sharp = switches[0];
  const Expr variance = edges.variance_of(switch_of(sharp));
  const double below = sides_of(sharp.op())->front();
  const double above = sides_of(sharp.op())->back();
  if (!variance.is_constant() || variance.is(0) || below == above) return std::nullopt;

  RoundedSwitch out{function, with_replaced(function, sharp, below), with_replaced(function, sharp, above)};
  const Expr u = min(max(switch_of(sharp) * extra_input(0) * (1 / (kHalfWidth * std::sqrt(variance.value()))), -1), 1);
  const Expr excess = (u * (1.5 - abs(u))) + (((0.5 * (above + below)) - sharp) * (1 / (above - below)));
  const Expr leap = out.above - out.below;
  out.rounded += leap.is_constant() ? excess * leap : finite_or_zero(excess * leap);
  return out;
}

}  // namespace cqtraj::detail
