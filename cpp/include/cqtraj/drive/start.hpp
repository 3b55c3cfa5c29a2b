// Starts trajectories in idle lanes.
#pragma once

#include <algorithm>
#include <cstdint>

#include "cqtraj/batch/batch.hpp"

namespace cqtraj::detail {

template <int P>
Lanes<P> draw_initial(const Distribution& distribution, const Generator<P>& random, int stream, Mask lanes) {
  const Lanes<P> event = 0;
  if (const auto* normal = std::get_if<Normal>(&distribution)) {
    return fma(normal->std, random.normal(event, stream), normal->mean);
  }
  if (const auto* uniform = std::get_if<Uniform>(&distribution)) {
    return fma(uniform->high - uniform->low, random.uniform(event, stream).first, uniform->low);
  }
  if (const auto* samples = std::get_if<Samples>(&distribution)) {
    const std::size_t rows = samples->values.size();
    Lanes<P> out = random.uniform(event, kRowStream).first * static_cast<double>(rows);
    for (const int lane : LanesOf(lanes)) {
      out[lane] = samples->values[std::min(rows - 1, static_cast<std::size_t>(out[lane]))];
    }
    return out;
  }
  return *std::get_if<double>(&distribution);
}

/// Gives the idle lanes the trajectories of one group from `next` up to `end`, and returns the lanes that it filled.
template <int P>
Mask start_trajectories(Batch<P>& batch, std::uint64_t& next, std::uint64_t end) {
  Mask lanes = 0;
  for (const int lane : LanesOf(~batch.active & Lanes<P>::kAll)) {
    if (next == end) break;
    batch.random.assign(lane, next);
    next += batch.plan.groups();
    lanes |= only(lane);
  }
  const Plan& plan = batch.plan;
  const RandomPair<P> unit = batch.random.uniform(0, kChoiceStream);
  batch.active |= lanes;
  batch.has_choice &= ~lanes;
  batch.time.set(lanes, plan.times.front());
  batch.threshold.set(lanes, unit.second);
  for (int i = plan.layout.ket(); i < plan.layout.size(); ++i) batch.y[i].set(lanes, 0);
  for (int i = 0; i < plan.model.size(); ++i) {
    batch.z()[i].set(lanes, draw_initial(plan.start.classical[i], batch.random, kFirstDrawStream + i, lanes));
  }
  ComplexLanes<P>* const ket = batch.ket();
  for (const int lane : LanesOf(lanes)) {
    int occupied = 0;
    for (IndexLanes<P>& level : batch.level) level[lane] = 0;
    for (const auto& [level, amplitude] : plan.start.pick(unit.first[lane])) {
      const int slot = plan.few_levels ? occupied++ : level;
      if (plan.few_levels) batch.level[slot][lane] = level;
      ket[slot].re[lane] = amplitude.real();
      ket[slot].im[lane] = amplitude.imag();
    }
  }
  return lanes;
}

}  // namespace cqtraj::detail
