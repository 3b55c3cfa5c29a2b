// The path for any model: z, the hazard and the ket are one system of equations.
#pragma once

#include "cqtraj/propagators/propagator.hpp"

namespace cqtraj::detail {

template <int P>
class GeneralPropagator : public Propagator<P> {
 public:
  using Real = Lanes<P>;
  using Propagator<P>::Propagator;

  Step<P> attempt(const Window<P>& window, const Real& /*until_output*/, Real& budget) override {
    const Real weight = 1;
    Step<P> step = this->flow().attempt(window, &weight);
    if (this->plan().jumps.channels.empty()) return step;
    const Segment<P>& segment = this->segment();
    const int hazard = this->plan().layout.integral(0);
    // The guess is where an even rate would reach the budget.
    const Real guess = step.length * budget * reciprocal(segment.value(hazard, 1));
    this->spend(step, budget, guess, [&](const Real& s) {
      const Real x = s * segment.scale;
      return Hazard<P>{segment.value(hazard, x), segment.slope(hazard, x)};
    });
    return step;
  }

 protected:
  CQTRAJ_KERNEL void sample_ket(const Picks<P>& picks, const Real& /*offset*/, const Real& x, Sample<P>& out) override {
    out.set_ket([&](auto take) {
      for (int level = 0; level < this->plan().layout.slots; ++level) take(level, amplitude(level, x, picks));
    });
  }

  void commit_ket(const Step<P>& step, const Real& x) override {
    ComplexLanes<P>* const ket = this->batch().ket();
    const int levels = this->plan().layout.slots;
    for (int level = 0; level < levels; ++level) ket[level].set(step.accepted, amplitude(level, x, InPlace()));
    assign_normalised(step.accepted, ket, ket, levels);
  }

  template <class Read>
  [[nodiscard]] CQTRAJ_INLINE ComplexLanes<P> amplitude(int level, const Real& x, const Read& read) const {
    const int component = this->plan().layout.ket() + (2 * level);
    return {this->segment().value(component, x, read), this->segment().value(component + 1, x, read)};
  }
};

}  // namespace cqtraj::detail
