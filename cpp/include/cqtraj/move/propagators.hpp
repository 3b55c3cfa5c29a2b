// Picks the propagator that a plan names.
#pragma once

#include <memory>

#include "cqtraj/move/diagonal.hpp"
#include "cqtraj/move/general.hpp"
#include "cqtraj/move/series.hpp"

namespace cqtraj::detail {

template <int P>
std::unique_ptr<Propagator<P>> make_propagator(Batch<P>& batch) {
  if (batch.plan.path == Path::kDiagonal) return std::make_unique<DiagonalPropagator<P>>(batch);
  if (batch.plan.path == Path::kSeries) return std::make_unique<SeriesPropagator<P>>(batch);
  return std::make_unique<GeneralPropagator<P>>(batch);
}

}  // namespace cqtraj::detail
