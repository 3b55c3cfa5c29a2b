// The path for any model: z, the hazard and the ket are one system of equations.
#pragma once

#include "cqtraj/engine/propagators/propagator.hpp"

namespace cqtraj::detail {

template <Packs P>
class GeneralPropagator : public Propagator<P> {
 public:
  using Real = Lanes<P>;
  using Propagator<P>::Propagator;

  Step<P> attempt(const Window<P>& window, const Real& /*until_output*/, Real& hazard_left) override {
    const Real weight = 1;
    Step<P> step = this->flow().attempt(window, &weight);
    if (this->plan().jumps.channels.empty()) return step;
    if (step.accepted != step.by_norm) spend_hazard(step, hazard_left);
    if (step.by_norm != 0) spend_norm(step, hazard_left);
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

 private:
  void spend_hazard(Step<P>& step, Real& hazard_left) {
    const Segment<P>& segment = this->segment();
    const int hazard = this->plan().layout.integral(0);
    // The guess is where an even rate would reach `hazard_left`.
    const Real guess = step.length * hazard_left * reciprocal(segment.value(hazard, step.length * segment.scale));
    const auto hazard_at = [&](const Real& s) {
      const Real x = s * segment.scale;
      return Hazard<P>{segment.value(hazard, x), segment.slope(hazard, x)};
    };
    const Mask lanes = step.accepted & ~step.by_norm;
    this->spend(step, hazard_left, find_crossing(lanes, step.length, hazard_left, guess, this->tolerance(), hazard_at));
  }

  /// The loss of norm stands in for the hazard, which spares a logarithm in each round.
  void spend_norm(Step<P>& step, Real& hazard_left) {
    const Real spent = -log(select(step.by_norm, 1 - *step.loss, 1));
    if (const Mask late = step.by_norm & (spent > hazard_left)) {
      const Crossing<P> crossing =
          find_crossing(late, step.length, -expm1(-hazard_left), step.length * hazard_left * reciprocal(spent),
                        this->tolerance(), [this](const Real& s, Mask open) { return loss_at(s, open); });
      step.length = crossing.time;
      step.jumps |= crossing.lanes;
    }
    hazard_left = max(hazard_left - spent, 0);
  }

  /// Few lanes jump in one step, and fewer need many rounds, so it passes over the packs that have none.
  CQTRAJ_KERNEL Hazard<P> loss_at(const Real& s, Mask lanes) {
    const Segment<P>& segment = this->segment();
    const int parts = 2 * this->plan().layout.slots;
    Hazard<P> loss{0, 0};
    while (lanes != 0) {
      const int i = first_lane(lanes) / kWidth;
      lanes &= ~(kWholePack << (i * kWidth));
      const Pack x = s.packs[i] * segment.scale.packs[i];
      Pack left{};
      Pack change{};
      int part = 0;
      for (; part + 4 <= parts; part += 4) add_squares<4>(i, part, x, left, change);
      if (part < parts) add_squares<2>(i, part, x, left, change);
      loss.total.packs[i] = 1 - left;
      loss.rate.packs[i] = -2 * segment.scale.packs[i] * change;
    }
    return loss;
  }

  /// Of some real or imaginary parts in one pack, with half their derivatives. Several at once hide Horner's latency.
  template <int Count>
  CQTRAJ_INLINE void add_squares(int i, int part, Pack x, Pack& squares, Pack& change) {
    const int first = this->plan().layout.ket() + part;
    const std::ptrdiff_t degree = this->segment().degree(first);
    const Real* const terms = this->segment().terms_of(first);
    const Real* const start = &this->batch().y[first];
    Pack values[Count] = {};
    Pack slopes[Count] = {};
    for (std::ptrdiff_t m = degree - 1; m >= 0; --m) {
#pragma GCC unroll 4
      for (int j = 0; j < Count; ++j) {
        slopes[j] = pack::fma(slopes[j], x, values[j]);
        values[j] = pack::fma(values[j], x, terms[(j * degree) + m].packs[i]);
      }
    }
#pragma GCC unroll 4
    for (int j = 0; j < Count; ++j) {
      const Pack value = pack::fma(values[j], x, start[j].packs[i]);
      squares = pack::fma(value, value, squares);
      change = pack::fma(value, pack::fma(slopes[j], x, values[j]), change);
    }
  }
};

}  // namespace cqtraj::detail
