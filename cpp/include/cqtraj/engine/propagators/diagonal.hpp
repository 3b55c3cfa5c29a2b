// The path for a diagonal H_eff. Each amplitude is its old value times an exponential of a few integrals,
// so the equations are small, and not stiff however the rates differ.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/propagators/propagator.hpp"

namespace cqtraj::detail {

template <Packs P>
class DiagonalPropagator final : public Propagator<P> {
 public:
  using Real = Lanes<P>;

  explicit DiagonalPropagator(Batch<P>& batch)
      : Propagator<P>(batch),
        shape_(batch.plan.diagonal),
        slots_(batch.plan.layout.slots),
        terms_(batch.plan.layout.integrals),
        first_(batch.plan.layout.integral(0)),
        has_steady_rate_(shape_.uniform_decay),
        entries_(static_cast<std::size_t>(terms_) * slots_, Real(0)),
        weights_(terms_, Real(0)),
        integrals_(terms_, Real(0)),
        slopes_(terms_, Real(0)),
        population_(slots_, Real(0)),
        loss_(slots_, Real(0)) {
    if (!batch.plan.few_levels) load_entries();
    for (int term = 0; term < shape_.decays; ++term) has_steady_rate_ &= this->segment().degree(first_ + term) <= 1;
  }

  /// Where no jump mixes levels either, and the populations hold still, a step can leave the ket as it is.
  void neglect_phases() override {
    const Plan& plan = this->plan();
    const auto mixes_levels = [](const JumpPlan::Channel& channel) { return channel.op.mixes_columns(); };
    is_still_ = shape_.uniform_decay && plan.triggers.triggers.empty() && plan.model.expectations.empty() &&
                std::ranges::none_of(plan.jumps.channels, mixes_levels);
  }

  Step<P> attempt(const Window<P>& window, const Real& /*until_output*/, Real& hazard_left) override {
    if (this->plan().few_levels) load_entries();
    if (!shape_.uniform_decay || !this->plan().polynomial) {
      for (int slot = 0; slot < slots_; ++slot) population_[slot] = norm(this->batch().ket()[slot]);
    }
    if (!this->plan().polynomial) weigh_integrals();
    Step<P> step = this->flow().attempt(window, weights_.data());
    if (this->plan().jumps.channels.empty()) return step;
    const Real rate = initial_rate();
    if (has_steady_rate_) {
      const Real hazard = rate * step.length;
      step.jumps = step.accepted & (hazard >= hazard_left) & (hazard > 0);
      step.stalled |= step.accepted & ~is_finite(rate);
      step.length.set(step.jumps, min(hazard_left * reciprocal(rate), step.length));
      hazard_left.set(step.accepted, max(hazard_left - hazard, 0));
    } else {
      this->spend(step, hazard_left, hazard_left * reciprocal(rate), [this](const Real& s) { return hazard_at(s); });
    }
    return step;
  }

 protected:
  CQTRAJ_KERNEL void sample_ket(const Picks<P>& picks, const Real& /*offset*/, const Real& x, Sample<P>& out) override {
    for (std::size_t slot = 0; slot < out.level.size(); ++slot) {
      const IndexLanes<P>& level = this->batch().level[slot];
      for (int lane = 0; lane < Real::kCount; ++lane) out.level[slot][lane] = level[out.source[lane]];
    }
    if (shape_.uniform_decay) {
      for (int slot = 0; slot < slots_; ++slot) out.population[slot] = norm(picks(this->batch().ket()[slot]));
    } else {
      normalised_decay(x, picks);
      for (int slot = 0; slot < slots_; ++slot) {
        out.population[slot] = picks(population_[slot]) * loss_[slot] * loss_[slot];
      }
    }
    if (out.detail == Detail::kAmplitudes) {
      turn(x, picks, [&](int slot, const ComplexLanes<P>& value) { out.amplitude[slot] = value; });
    }
  }

  CQTRAJ_KERNEL void commit_ket(const Step<P>& step, const Real& x) override {
    if (is_still_) return;
    if (!shape_.uniform_decay) normalised_decay(x, InPlace());
    ComplexLanes<P>* const ket = this->batch().ket();
    turn(x, InPlace(), [&](int slot, const ComplexLanes<P>& value) { ket[slot].set(step.accepted, value); });
  }

 private:
  /// The chance that no jump has come is surviving * exp(-least).
  struct Decay {
    Real least;
    Real surviving;
  };

  Real& entry(int term, int slot) { return entries_[(static_cast<std::size_t>(slot) * terms_) + term]; }

  void load_entries() {
    for (int term = 0; term < terms_; ++term) {
      const std::vector<double>& diagonal = shape_.diagonals[term];
      for (int slot = 0; slot < slots_; ++slot) {
        entry(term, slot) =
            this->plan().few_levels ? gather(diagonal, this->batch().level[slot]) : Real(diagonal[slot]);
      }
    }
  }

  /// An error in an integral matters by its entries in the occupied slots, and in a phase by their differences.
  void weigh_integrals() {
    for (int term = 0; term < terms_; ++term) {
      Real lowest = term < shape_.decays ? 0 : kInfinity;
      Real highest = -lowest;
      for (int slot = 0; slot < slots_; ++slot) {
        const Mask occupied = population_[slot] > 0;
        lowest.set(occupied, min(lowest, entry(term, slot)));
        highest.set(occupied, max(highest, entry(term, slot)));
      }
      weights_[term] = highest - lowest;
    }
  }

  template <class Read>
  CQTRAJ_INLINE Real combined(const std::vector<Real>& factors, int from, int to, int slot, const Read& read) {
    Real total = 0;
    for (int term = from; term < to; ++term) total = fma(factors[term], read(entry(term, slot)), total);
    return total;
  }

  /// Leaves in `loss_` the factor on each amplitude, relative to the occupied slot that decays least.
  template <class Read>
  Decay decay(const Real& x, const Read& read) {
    for (int term = 0; term < shape_.decays; ++term) integrals_[term] = this->segment().value(first_ + term, x, read);
    Decay out{kInfinity, 0};
    for (int slot = 0; slot < slots_; ++slot) {
      loss_[slot] = combined(integrals_, 0, shape_.decays, slot, read);
      out.least.set(read(population_[slot]) > 0, min(out.least, loss_[slot]));
    }
    for (int slot = 0; slot < slots_; ++slot) {
      loss_[slot] = 0.5 * min(0, out.least - loss_[slot]);
    }
    if (slots_ == 2) {
      // One of the two exponents is zero, which saves an exponential in the commonest case.
      const Real factor = exp(loss_[0] + loss_[1]);
      for (Real& loss : loss_) loss = select(loss < 0, factor, 1);
    } else {
      for (Real& loss : loss_) loss = exp(loss);
    }
    for (int slot = 0; slot < slots_; ++slot) {
      out.surviving = fma(read(population_[slot]) * loss_[slot], loss_[slot], out.surviving);
    }
    return out;
  }

  template <class Read>
  void normalised_decay(const Real& x, const Read& read) {
    const Real scale = inverse_sqrt(decay(x, read).surviving);
    for (Real& loss : loss_) loss *= scale;
  }

  Real initial_rate() {
    for (int term = 0; term < shape_.decays; ++term) slopes_[term] = this->segment().slope(first_ + term, 0);
    if (shape_.uniform_decay) return combined(slopes_, 0, shape_.decays, 0, InPlace());
    Real rate = 0;
    for (int slot = 0; slot < slots_; ++slot) {
      rate = fma(population_[slot], combined(slopes_, 0, shape_.decays, slot, InPlace()), rate);
    }
    return rate;
  }

  CQTRAJ_KERNEL Hazard<P> hazard_at(const Real& s) {
    const Segment<P>& segment = this->segment();
    const Real x = s * segment.scale;
    for (int term = 0; term < shape_.decays; ++term) slopes_[term] = segment.slope(first_ + term, x);
    if (shape_.uniform_decay) {
      for (int term = 0; term < shape_.decays; ++term) integrals_[term] = segment.value(first_ + term, x);
      return {combined(integrals_, 0, shape_.decays, 0, InPlace()), combined(slopes_, 0, shape_.decays, 0, InPlace())};
    }
    const Decay left = decay(x, InPlace());
    Real rate = 0;
    for (int slot = 0; slot < slots_; ++slot) {
      rate = fma(population_[slot] * loss_[slot] * loss_[slot], combined(slopes_, 0, shape_.decays, slot, InPlace()),
                 rate);
    }
    return {left.least - log(left.surviving), rate * reciprocal(left.surviving)};
  }

  /// The phase error differs from level to level, in sign and size, as rounding would.
  [[nodiscard]] double rounding_of(int slot) const {
    return shape_.phase_error * (slot % 2 == 0 ? 1 : -1) * (0.25 + (0.5 / slot));
  }

  /// Gives each amplitude its phase relative to the first slot, and its factor from `loss_`.
  template <class Read, class Take>
  void turn(const Real& x, const Read& read, Take take) {
    const bool has_phases = terms_ > shape_.decays && slots_ > 1;
    Real reference = 0;
    if (has_phases) {
      for (int term = shape_.decays; term < terms_; ++term) {
        integrals_[term] = this->segment().value(first_ + term, x, read);
      }
      reference = combined(integrals_, shape_.decays, terms_, 0, read);
    }
    for (int slot = 0; slot < slots_; ++slot) {
      ComplexLanes<P> value = read(this->batch().ket()[slot]);
      if (!shape_.uniform_decay) value = loss_[slot] * value;
      if (has_phases && slot > 0) {
        const Real phase = combined(integrals_, shape_.decays, terms_, slot, read);
        value = cis(reference - phase) * value;
        if (shape_.phase_error != 0) value = cis(rounding_of(slot) * (abs(reference) + abs(phase))) * value;
      }
      take(slot, value);
    }
  }

  const DiagonalPlan& shape_;
  int slots_;
  int terms_;
  int first_;             ///< the first integral's place in the segment
  bool has_steady_rate_;  ///< whether the total rate holds still between jumps
  bool is_still_ = false;
  std::vector<Real> entries_;  ///< of each term's diagonal, at the level of each slot
  std::vector<Real> weights_;
  std::vector<Real> integrals_;
  std::vector<Real> slopes_;
  std::vector<Real> population_;  ///< at the start of the step, where the decay or the steps depend on it
  std::vector<Real> loss_;
};

}  // namespace cqtraj::detail
