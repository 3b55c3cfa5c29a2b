// Picks the stepper that a plan names.
#pragma once

#include <memory>

#include "cqtraj/engine/integrators/adaptive.hpp"
#include "cqtraj/engine/integrators/euler.hpp"

namespace cqtraj::detail {

template <Packs P>
std::unique_ptr<Stepper<P>> make_stepper(Batch<P>& batch, Listener<P>& listener) {
  if (batch.plan.has_noise()) return make_splitting_stepper(batch, listener);
  if (batch.plan.path == Path::kEuler) return std::make_unique<EulerStepper<P>>(batch, listener);
  return std::make_unique<AdaptiveStepper<P>>(batch, listener);
}

}  // namespace cqtraj::detail
