// The ket under a diagonal H_eff. Each amplitude is its old value times an exponential of a few integrals, so the
// equations are small, and not stiff however the rates differ. `follow` is compiled, by running it on symbolic lanes.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/sample.hpp"
#include "cqtraj/engine/batch/segment.hpp"
#include "cqtraj/engine/step_control/crossing.hpp"

namespace cqtraj::detail {

template <Packs P>
class DiagonalKet {
 public:
  using Real = Lanes<P>;

  // What `follow` reads.
  Real length = 0;
  Real hazard_left = 1;
  // What it gives, as in a Crossing.
  Real has_jump = 0;  ///< 1 or 0
  Real time = 0;
  Real hazard = 0;
  std::vector<ComplexLanes<P>> end;  ///< the ket at that time

  /// The segment has the integrals over the step.
  DiagonalKet(Batch<P>& batch, const Segment<P>& segment)
      : end(batch.plan.layout.slots, {0, 0}),
        batch_(batch),
        segment_(segment),
        shape_(batch.plan.diagonal),
        slots_(batch.plan.layout.slots),
        terms_(batch.plan.layout.integrals),
        first_(batch.plan.layout.integral(0)),
        has_steady_rate_(shape_.uniform_decay),
        integrals_(terms_, Real(0)),
        slopes_(terms_, Real(0)),
        population_(slots_, Real(0)),
        loss_(slots_, Real(0)) {
    for (int slot = 0; slot < slots_; ++slot) {
      for (const std::vector<double>& diagonal : shape_.diagonals) entries_.emplace_back(diagonal[slot]);
    }
    for (int term = 0; term < shape_.decays; ++term) has_steady_rate_ &= segment.degree(first_ + term) <= 1;
  }

  template <class Visit>
  void for_each_slot(Visit visit) {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): a routine writes only the slots that `follow` changes
    const auto read = [&](const Real& x) { visit(const_cast<Real&>(x), Slot::kExact); };
    for (Real* const one : {&length, &hazard_left, &has_jump, &time, &hazard}) visit(*one, Slot::kExact);
    for (auto& [re, im] : end) visit(re, Slot::kExact), visit(im, Slot::kExact);
    std::for_each(batch_.y.begin() + first_, batch_.y.begin() + batch_.plan.layout.moving(), read);
    std::for_each(segment_.terms_of(first_), segment_.terms_of(first_ + terms_), read);
    std::ranges::for_each(population_, read);
    if (!batch_.plan.polynomial) read(segment_.scale);
    if (batch_.plan.few_levels) std::ranges::for_each(entries_, read);
  }

  /// Reads the batch, at the start of each step.
  CQTRAJ_INLINE void begin() {
    Real* entry = entries_.data();
    for (const IndexLanes<P>& level : batch_.level) {
      for (const std::vector<double>& diagonal : shape_.diagonals) *entry++ = gather(diagonal, level);
    }
    if (shape_.uniform_decay && batch_.plan.polynomial) return;
    for (int slot = 0; slot < slots_; ++slot) population_[slot] = norm(batch_.ket()[slot]);
  }

  /// An error in an integral matters by its entries in the occupied slots, and in a phase by their differences.
  void weigh_integrals(std::vector<Real>& weights) {
    for (int term = 0; term < terms_; ++term) {
      Real lowest = term < shape_.decays ? 0 : kInfinity;
      Real highest = -lowest;
      for (int slot = 0; slot < slots_; ++slot) {
        const Mask occupied = population_[slot] > 0;
        lowest.set(occupied, min(lowest, entry(term, slot)));
        highest.set(occupied, max(highest, entry(term, slot)));
      }
      weights[term] = highest - lowest;
    }
  }

  /// Finds the jump within a step of the given `length`, if there is one, and the ket at which the step ends.
  CQTRAJ_INLINE void follow(const MaskOf<P>& lanes, bool moves_ket) {
    const Crossing<P> found = batch_.plan.jumps.channels.empty() ? Crossing<P>{Mask{0}, length, 0} : find_jump(lanes);
    has_jump = select(found.lanes, Real(1), 0);
    time = found.time;
    hazard = found.hazard;
    if (moves_ket) find_end(time);
  }

  CQTRAJ_KERNEL void find_end(const Real& s) {
    const Real x = s * segment_.scale;
    if (!shape_.uniform_decay) normalised_decay(x, InPlace());
    turn(x, InPlace(), [&](int slot, const ComplexLanes<P>& value) { end[slot] = value; });
  }

  CQTRAJ_INLINE void sample(const Picks<P>& picks, const Real& x, Sample<P>& out) {
    if (!shape_.uniform_decay) normalised_decay(x, picks);
    for (int slot = 0; slot < slots_; ++slot) {
      out.population[slot] =
          shape_.uniform_decay ? norm(picks(batch_.ket()[slot])) : picks(population_[slot]) * loss_[slot] * loss_[slot];
    }
    if (out.detail != Detail::kAmplitudes) return;
    turn(x, picks, [&](int slot, const ComplexLanes<P>& value) { out.amplitude[slot] = value; });
  }

 private:
  /// The chance that no jump has come is surviving * exp(-least).
  struct Decay {
    Real least;
    Real surviving;
  };

  Real& entry(int term, int slot) { return entries_[(static_cast<std::size_t>(slot) * terms_) + term]; }

  template <class Read>
  CQTRAJ_INLINE Real combined(const std::vector<Real>& factors, int from, int to, int slot, const Read& read) {
    Real total = 0;
    for (int term = from; term < to; ++term) total = fma(factors[term], read(entry(term, slot)), total);
    return total;
  }

  /// Leaves in `loss_` the factor on each amplitude, relative to the occupied slot that decays least.
  template <class Read>
  Decay decay(const Real& x, const Read& read) {
    for (int term = 0; term < shape_.decays; ++term) integrals_[term] = segment_.value(first_ + term, x, read);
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
      for (Real& loss : loss_) loss = select(loss < 0, factor, Real(1));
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

  /// The total rate at the start of the step, and its derivative in time as far as the decay of the populations causes
  /// that.
  std::pair<Real, Real> initial_rate() {
    for (int term = 0; term < shape_.decays; ++term) slopes_[term] = segment_.slope(first_ + term, 0);
    if (shape_.uniform_decay) return {combined(slopes_, 0, shape_.decays, 0, InPlace()), 0};
    Real mean = 0;
    Real square = 0;
    for (int slot = 0; slot < slots_; ++slot) {
      const Real rate = combined(slopes_, 0, shape_.decays, slot, InPlace());
      mean = fma(population_[slot], rate, mean);
      square = fma(population_[slot] * rate, rate, square);
    }
    return {mean, fma(mean, mean, -square)};
  }

  CQTRAJ_INLINE Crossing<P> find_jump(const MaskOf<P>& lanes) {
    const auto [rate, change] = initial_rate();
    const Real inverse = reciprocal(rate);
    const Real at_even_rate = hazard_left * inverse;
    if (has_steady_rate_) {
      const Real whole = rate * length;
      const auto jumps = (whole >= hazard_left) & (whole > 0);
      return {jumps, select(jumps, min(at_even_rate, length), length), whole};
    }
    // To second order, which mostly spares a round. Far from that order, the guess grows by at most a half.
    const Real guess = at_even_rate * min(fnma(0.5 * inverse * change, at_even_rate, 1), 1.5);
    return find_crossing(lanes, length, hazard_left, guess, crossing_tolerance(batch_.plan.accuracy.rtol),
                         [this](const Real& s) { return hazard_at(s); });
  }

  CQTRAJ_KERNEL Hazard<P> hazard_at(const Real& s) {
    const Real x = s * segment_.scale;
    for (int term = 0; term < shape_.decays; ++term) slopes_[term] = segment_.slope(first_ + term, x);
    if (shape_.uniform_decay) {
      for (int term = 0; term < shape_.decays; ++term) integrals_[term] = segment_.value(first_ + term, x);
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
        integrals_[term] = segment_.value(first_ + term, x, read);
      }
      reference = combined(integrals_, shape_.decays, terms_, 0, read);
    }
    for (int slot = 0; slot < slots_; ++slot) {
      ComplexLanes<P> value = read(batch_.ket()[slot]);
      if (!shape_.uniform_decay) value = loss_[slot] * value;
      if (has_phases && slot > 0) {
        const Real phase = combined(integrals_, shape_.decays, terms_, slot, read);
        value = cis(reference - phase) * value;
        if (shape_.phase_error != 0) value = cis(rounding_of(slot) * (abs(reference) + abs(phase))) * value;
      }
      take(slot, value);
    }
  }

  Batch<P>& batch_;
  const Segment<P>& segment_;
  const DiagonalPlan& shape_;
  int slots_;
  int terms_;
  int first_;                  ///< the first integral's place in the segment
  bool has_steady_rate_;       ///< whether the total rate holds still between jumps
  std::vector<Real> entries_;  ///< of each term's diagonal, at the level of each slot
  std::vector<Real> integrals_;
  std::vector<Real> slopes_;
  std::vector<Real> population_;  ///< at the start of the step, where the decay or the steps depend on it
  std::vector<Real> loss_;
};

}  // namespace cqtraj::detail
