// Starts trajectories in idle lanes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
Lanes<P> generate_initial(const Distribution& distribution, const Generator<P>& random, int stream, Mask lanes) {
  const Lanes<P> event = 0;
  if (const auto* normal = std::get_if<Normal>(&distribution)) {
    return fma(normal->std, random.normal(event, stream), normal->mean);
  }
  if (const auto* uniform = std::get_if<Uniform>(&distribution)) {
    return fma(uniform->high - uniform->low, random.uniform(event, stream).first, uniform->low);
  }
  const auto pick_from = [&](const auto& list, int from_stream) {
    Lanes<P> out = random.uniform(event, from_stream).first;
    for (const int lane : LanesOf(lanes)) out[lane] = list.pick(out[lane]);
    return out;
  };
  if (const auto* samples = std::get_if<Samples>(&distribution)) return pick_from(*samples, kRowStream);
  if (const auto* choice = std::get_if<Choice>(&distribution)) return pick_from(*choice, stream);
  return *std::get_if<double>(&distribution);
}

template <Packs P>
void go_on_from(const Continuation& state, Batch<P>& batch, int lane) {
  for (std::size_t i = 0; i < state.z.size(); ++i) batch.z()[i][lane] = state.z[i];
  for (std::size_t level = 0; level < state.ket.size(); ++level) {
    batch.ket()[level].re[lane] = state.ket[level].real();
    batch.ket()[level].im[lane] = state.ket[level].imag();
  }
  for (std::size_t slot = 0; slot < state.levels.size(); ++slot) batch.level[slot][lane] = state.levels[slot];
  batch[Scalar::kStopped][lane] = state.is_stopped ? 1 : 0;
}

/// Computes the initial kets, if they depend on the initial z.
template <Packs P>
[[gnu::noinline]] void evaluate_kets(Batch<P>& batch, Mask lanes) {
  const Plan& plan = batch.plan;
  Evaluator<Lanes<P>> parts(plan.start.amplitudes);
  parts.run(batch.time, batch.z());
  int place = 0;
  for (const auto& [level, unused] : plan.start.kets.front()) {
    batch.ket()[plan.few_levels ? place : level].set(lanes, {parts[2 * place], parts[(2 * place) + 1]});
    ++place;
  }
  const Lanes<P> square = squared_norm(batch.ket(), plan.layout.slots);
  if (const Mask broken = lanes & ~(is_finite(square) & (square > 0))) {
    batch.fail(first_lane(broken), "the initial ket is zero or not finite here, and cannot be normalised");
  }
  assign_normalised(lanes, batch.ket(), batch.ket(), plan.layout.slots);
}

template <Packs P>
[[gnu::noinline]] void start_observer(Batch<P>& batch, Mask lanes) {
  Evaluator<Lanes<P>> start(batch.plan.start.observer);
  start.run(batch.time, batch.z());
  for (int i = 0; i < batch.plan.start.observer.outputs(); ++i)
    batch.z()[batch.plan.model.named() + i].set(lanes, start[i]);
}

/// The first random numbers of the coming trajectories. Only a few lanes start at a time, so the numbers are drawn
/// ahead, and one call of the generator serves many starts.
template <Packs P>
class StartNumbers {
 public:
  explicit StartNumbers(const Batch<P>& batch) : random_(batch.random), stride_(batch.plan.groups()) {}

  /// Writes the numbers of `trajectory` to one lane of `unit`.
  CQTRAJ_INLINE void take(std::uint64_t trajectory, int lane, RandomPair<P>& unit) {
    if (used_ == Lanes<P>::kCount || random_.trajectory(used_) != trajectory) {
      for (int k = 0; k < Lanes<P>::kCount; ++k) random_.assign(k, trajectory + (k * stride_));
      unit_ = random_.uniform(0, kChoiceStream);
      used_ = 0;
    }
    unit.first[lane] = unit_.first[used_];
    unit.second[lane] = unit_.second[used_++];
  }

 private:
  Generator<P> random_;
  std::uint64_t stride_;
  int used_ = Lanes<P>::kCount;
  RandomPair<P> unit_{0, 0};
};

/// Gives the idle lanes the trajectories of one group from `next` up to `end`, and returns the lanes that it filled.
template <Packs P>
Mask start_trajectories(Batch<P>& batch, std::uint64_t& next, std::uint64_t end, StartNumbers<P>* ahead = nullptr) {
  const Plan& plan = batch.plan;
  const std::uint64_t stride = plan.groups();
  const bool is_new = batch.continuations.empty();
  const bool looks_ahead = is_new && ahead != nullptr;
  RandomPair<P> unit{0, 0};
  Mask lanes = 0;
  for (const int lane : LanesOf(~batch.active & Lanes<P>::kAll)) {
    if (next == end) break;
    const std::uint64_t place = is_new ? next : next % batch.continuations.size();
    batch.place[lane] = static_cast<std::uint32_t>(place);
    batch.random.assign(lane, is_new ? next : batch.continuations[place].trajectory + (next - place));
    if (looks_ahead) ahead->take(next, lane, unit);
    next += stride;
    lanes |= only(lane);
  }
  if (!looks_ahead) unit = batch.random.uniform(0, kChoiceStream);
  batch.active |= lanes;
  batch.has_choice &= ~lanes;
  batch.time.set(lanes, plan.times.front());
  batch.threshold.set(lanes, unit.second);
  for (Lanes<P>& value : std::span(batch.y).subspan(plan.layout.ket())) value.set(lanes, 0);
  if (!is_new) {
    for (const int lane : LanesOf(lanes)) go_on_from(batch.continuations[batch.place[lane]], batch, lane);
    return lanes;
  }
  for (int i = 0; i < plan.model.named(); ++i) {
    batch.z()[i].set(lanes, generate_initial(plan.start.classical[i], batch.random, kFirstDrawStream + i, lanes));
  }
  for (const auto& [variable, value] : batch.given_starts) batch.z()[variable].set(lanes, value);
  ComplexLanes<P>* const ket = batch.ket();
  const bool is_shared = plan.start.kets.size() == 1 && !plan.few_levels;
  if (is_shared) {
    for (const auto& [level, amplitude] : plan.start.kets.front())
      ket[level].set(lanes, {amplitude.real(), amplitude.imag()});
  }
  for (const int lane : LanesOf(is_shared ? 0 : lanes)) {
    int occupied = 0;
    for (IndexLanes<P>& level : batch.level) level[lane] = 0;
    for (const auto& [level, amplitude] : plan.start.pick(unit.first[lane])) {
      const int slot = plan.few_levels ? occupied++ : level;
      if (plan.few_levels) batch.level[slot][lane] = level;
      ket[slot].re[lane] = amplitude.real();
      ket[slot].im[lane] = amplitude.imag();
    }
  }
  if (plan.start.amplitudes.outputs() > 0) evaluate_kets(batch, lanes);
  if (plan.start.observer.outputs() > 0) start_observer(batch, lanes);
  batch.update_expectations();
  return lanes;
}

}  // namespace cqtraj::detail
