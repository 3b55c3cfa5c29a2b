// States at output times.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// How much of the ket the outputs need.
enum class Detail : std::uint8_t { kNothing, kPopulations, kAmplitudes };

/// Which outputs the lanes of a sample hold.
enum class Layout : std::uint8_t {
  kAny,
  kRuns,    ///< each pack has those of one trajectory, from a multiple of kWidth on
  kOneTime  ///< all have the same
};

/// States at output times. A lane here holds any trajectory of the batch, at any of those times.
template <Packs P>
struct Sample {
  Detail detail;
  Layout layout = Layout::kAny;
  Mask valid = 0;
  Lanes<P> time = 0;
  const std::uint32_t* output = nullptr;  ///< the index of that time
  const std::uint32_t* source = nullptr;  ///< the lane of the batch
  std::vector<Lanes<P>> z;
  std::vector<Lanes<P>> population;        ///< of each slot
  std::vector<ComplexLanes<P>> amplitude;  ///< normalised; meaningful only with kAmplitudes
  std::vector<IndexLanes<P>> level;

  Sample(const Plan& plan, Detail wanted)
      : detail(wanted),
        z(plan.model.size(), Lanes<P>(0)),
        population(plan.layout.slots, Lanes<P>(0)),
        amplitude(plan.layout.slots, {0, 0}),
        level(plan.few_levels ? plan.layout.slots : 0) {}

  /// Fills in the populations and amplitudes. `ket(take)` calls `take(slot, value)` with each, normalised or not.
  template <class Ket>
  void set_ket(Ket ket) {
    if (detail == Detail::kNothing) return;
    Lanes<P> total = 0;
    ket([&](int slot, const ComplexLanes<P>& value) {
      if (detail == Detail::kAmplitudes) amplitude[slot] = value;
      population[slot] = norm(value);
      total += population[slot];
    });
    const Lanes<P> inverse = reciprocal(total);
    for (Lanes<P>& share : population) share *= inverse;
    if (detail != Detail::kAmplitudes) return;
    const Lanes<P> scale = inverse_sqrt(total);
    for (ComplexLanes<P>& value : amplitude) value = scale * value;
  }
};

}  // namespace cqtraj::detail
