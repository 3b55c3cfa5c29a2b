// Picks the propagator that a plan names.
#pragma once

#include <memory>

#include "cqtraj/engine/propagators/diagonal.hpp"
#include "cqtraj/engine/propagators/general.hpp"
#include "cqtraj/engine/propagators/interaction.hpp"
#include "cqtraj/engine/propagators/series.hpp"
#include "cqtraj/engine/propagators/spectral.hpp"

namespace cqtraj::detail {

template <Packs P>
std::unique_ptr<Propagator<P>> make_propagator(Batch<P>& batch) {
  if (batch.plan.path == Path::kDiagonal) return std::make_unique<DiagonalPropagator<P>>(batch);
  if (batch.plan.path == Path::kSpectral) return std::make_unique<SpectralPropagator<P>>(batch);
  if (batch.plan.field.frame) return std::make_unique<InteractionPropagator<P>>(batch, *batch.plan.field.frame);
  if (batch.plan.path == Path::kSeries) return std::make_unique<SeriesPropagator<P>>(batch);
  return std::make_unique<GeneralPropagator<P>>(batch);
}

}  // namespace cqtraj::detail
