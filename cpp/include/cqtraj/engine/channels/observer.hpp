// Keeps the observer's state, from which the estimates are computed, close to a valid density matrix. A long step can
// give that state a negative eigenvalue, which its equation of motion may then amplify without bound.
#pragma once

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

/// Mixes in just enough of the maximally mixed state to bring the purity tr ρ² down to kMostPurity.
template <Packs P>
[[gnu::noinline]] void confine_observer(Batch<P>& batch) {
  // Far enough above 1 that the errors of ordinary steps stay below it, so that the scheme keeps its order.
  constexpr double kMostPurity = 1.02;
  const Model& model = batch.plan.model;
  Lanes<P>* const entries = batch.z() + model.named();
  const std::vector<int>& coordinates = model.observer.coordinates;
  Lanes<P> purity = 0;
  for (std::size_t k = 0; k < coordinates.size(); ++k) purity = fma(entries[k], entries[k], purity);
  const Mask beyond = batch.active & (purity > kMostPurity);
  if (beyond == 0) return;
  const double even = 1.0 / model.dim;
  const Lanes<P> kept = sqrt((kMostPurity - even) / (purity - even));
  for (std::size_t k = 0; k < coordinates.size(); ++k) {
    const double centre = coordinates[k] % (model.dim + 1) == 0 ? even : 0;
    entries[k].set(beyond, fma(kept, entries[k] - centre, centre));
  }
}

}  // namespace cqtraj::detail
