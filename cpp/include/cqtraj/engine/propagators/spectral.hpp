// The path for a constant H_eff that has good eigenvectors: ψ(s) = V exp(Λs) V⁻¹ ψ(0), which is exact for any s.
// It costs a few dense products for each jump and one for each output, however many periods lie between them.
//
// The products cost as much for one lane as for all. So where z needs steps of its own, the lanes wait for one another
// to find their next jumps together, and again to make them.
#pragma once

#include <utility>
#include <vector>

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/propagators/propagator.hpp"

namespace cqtraj::detail {

template <Packs P>
class SpectralPropagator final : public Propagator<P> {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  explicit SpectralPropagator(Batch<P>& batch)
      : Propagator<P>(batch),
        eigen_(*batch.plan.modes),
        levels_(batch.plan.layout.slots),
        modes_(levels_, {0, 0}),
        moved_(modes_),
        product_(modes_),
        ket_(modes_),
        is_occupied_(eigen_.blocks.size()) {
    if (!batch.plan.is_top_level.empty()) find_top_rows();
  }

  void disturb(Mask lanes) override {
    Propagator<P>::disturb(lanes);
    fresh_ |= lanes;
    ready_ &= ~lanes;
  }

  Step<P> attempt(const Window<P>& window, const Real& /*until_output*/, Real& hazard_left) override {
    const Real until_stop = window.stop - window.time;
    if ((window.lanes & ~fresh_) == 0) find_jumps(window.lanes, until_stop, hazard_left);
    const Mask moving = window.lanes & ~fresh_ & ~ready_;
    const Real remaining = select(jumping_, min(max(length_ - elapsed_, 0), until_stop), until_stop);
    Step<P> step = this->flow().attempt(
        {moving, window.time, window.stop, select(moving, min(window.limit, remaining), 0)}, nullptr);
    step.length.set(~moving, 0);
    ready_ |= step.accepted & jumping_ & (step.length >= remaining);
    ending_ = step.accepted & (step.length >= until_stop);
    // A jump at the very stop cannot wait.
    step.jumps = window.lanes & ready_ & ((moving & ~ready_ & ~ending_) == 0 ? Real::kAll : ending_);
    step.accepted |= step.jumps;
    step.waiting = window.lanes & ~moving;
    ending_ |= step.jumps;
    return step;
  }

  void shorten(const Step<P>& step) override {
    length_.set(step.shortened, elapsed_ + step.length);
    ending_ |= step.shortened;
  }

 protected:
  void sample_ket(const Picks<P>& picks, const Real& offset, const Real& /*x*/, Sample<P>& out) override {
    evolve(picks(elapsed_) + offset, picks);
    to_levels();
    out.set_ket([&](auto take) {
      for (int level = 0; level < levels_; ++level) take(level, ket_[level]);
    });
  }

  /// The batch's ket is only brought up to date where something is about to act on it.
  void commit_ket(const Step<P>& step, const Real& /*x*/) override {
    elapsed_.set(step.accepted, elapsed_ + step.length);
    if (ending_ == 0) return;
    evolve(length_, InPlace());
    to_levels();
    assign_normalised(ending_, ket_.data(), this->batch().ket(), levels_);
  }

 private:
  /// Expands the kets in the modes, and finds how long each lane goes until its jump or its stop.
  void find_jumps(Mask lanes, const Real& until_stop, Real& hazard_left) {
    for (std::size_t b = 0; b < is_occupied_.size(); ++b) {
      const Modes::Block& block = eigen_.blocks[b];
      const int size = block.inverse.rows;
      for (int k = 0; k < size; ++k) moved_[k] = this->batch().ket()[block.levels[k]];
      is_occupied_[b] = (lanes & (squared_norm(moved_.data(), size) > 0)) != 0;
      if (is_occupied_[b]) multiply_dense(block.inverse, moved_.data(), &modes_[block.first]);
    }
    fresh_ &= ~lanes;
    elapsed_ = 0;
    length_ = select(lanes, until_stop, 0);
    if (!this->plan().jumps.channels.empty()) {
      const Crossing<P> crossing = find_crossing(lanes, length_, hazard_left, guess(hazard_left), this->tolerance(),
                                                 [this](const Real& s) { return hazard_at(s); });
      jumping_ = crossing.lanes;
      length_ = crossing.time;
      hazard_left.set(lanes, max(hazard_left - crossing.hazard, 0));
    }
    if (!this->plan().is_top_level.empty()) watch_top_levels(lanes);
  }

  template <class Visitor>
  CQTRAJ_INLINE void for_each_block(Visitor visit) const {
    for (std::size_t b = 0; b < is_occupied_.size(); ++b) {
      if (is_occupied_[b])
        visit(eigen_.blocks[b], eigen_.blocks[b].first, eigen_.blocks[b].first + eigen_.blocks[b].vectors.rows);
    }
  }

  /// The time of the jump if the modes did not interfere, after one step of Newton's method.
  CQTRAJ_KERNEL Real guess(const Real& hazard_left) {
    Real s = 0;
    Real initial = 0;
    for (int round = 0; round < 2; ++round) {
      Real survival = 0;
      Real loss = 0;
      for_each_block([&](const Modes::Block&, int first, int end) {
        for (int k = first; k < end; ++k) {
          const double rate = -2 * eigen_.values[k].real();
          const Real weight = round == 0 ? norm(modes_[k]) : norm(modes_[k]) * exp(-rate * s);
          survival += weight;
          loss = fma(rate, weight, loss);
        }
      });
      if (round == 0) initial = survival;
      s = min(s + ((hazard_left + log(survival / initial)) * survival / loss), length_);
    }
    return s;
  }

  /// Leaves in `moved_` the amplitude of each mode after a time s.
  template <class Read>
  CQTRAJ_KERNEL void evolve(const Real& s, const Read& read) {
    const Real time = s;
    for_each_block([&](const Modes::Block&, int first, int end) {
      for (int k = first; k < end; ++k)
        moved_[k] = exp_of(eigen_.values[k].real() * time, eigen_.values[k].imag() * time) * read(modes_[k]);
    });
  }

  /// From `moved_` to `ket_`.
  void to_levels() {
    std::fill(ket_.begin(), ket_.end(), Amplitude{0, 0});
    for_each_block([&](const Modes::Block& block, int first, int end) {
      multiply_dense(block.vectors, &moved_[first], product_.data());
      for (int k = 0; k < end - first; ++k) ket_[block.levels[k]] = product_[k];
    });
  }

  Hazard<P> hazard_at(const Real& s) {
    this->batch().poll();
    evolve(s, InPlace());
    Real survival = 0;
    Real change = 0;
    for_each_block([&](const Modes::Block& block, int first, int end) {
      multiply_dense(block.triangle, &moved_[first], ket_.data());
      for (int k = first; k < end; ++k)
        moved_[k] = Amplitude{eigen_.values[k].real(), eigen_.values[k].imag()} * moved_[k];
      multiply_dense(block.triangle, &moved_[first], product_.data());
      for (int k = 0; k < end - first; ++k) {
        survival += norm(ket_[k]);
        change += dot(ket_[k], product_[k]);
      }
    });
    return {-log(survival), -2 * change * reciprocal(survival)};
  }

  void find_top_rows() {
    share_at_top_.resize(levels_);
    for (std::size_t b = 0; b < eigen_.blocks.size(); ++b) {
      const Modes::Block& block = eigen_.blocks[b];
      for (int row = 0; row < block.vectors.rows; ++row) {
        if (this->plan().is_top_level[block.levels[row]] == 0) continue;
        const std::vector<Complex>& entries = top_rows_.emplace_back(b, block.vectors.row(row)).second;
        for (int k = 0; k < block.vectors.rows; ++k) share_at_top_[block.first + k] += std::norm(entries[k]);
      }
    }
  }

  /// No mode grows, so the top levels never hold more than this before the next jump, in the unnormalised ket.
  Real most_at_top() const {
    Real amplitude = 0;
    for_each_block([&](const Modes::Block&, int first, int end) {
      for (int k = first; k < end; ++k) amplitude += sqrt(share_at_top_[k] * norm(modes_[k]));
    });
    return amplitude * amplitude;
  }

  /// From `moved_`, without the cost of the whole ket.
  Real unnormalised_at_top() const {
    Real population = 0;
    for (const auto& [b, entries] : top_rows_) {
      if (!is_occupied_[b]) continue;
      Amplitude sum{0, 0};
      const Amplitude* mode = &moved_[eigen_.blocks[b].first];
      for (const Complex entry : entries) sum = sum + (Amplitude{entry.real(), entry.imag()} * *mode++);
      population += norm(sum);
    }
    return population;
  }

  /// No step ends between two jumps, so the top of a truncated space is sampled there: 32 times in a run, at times that
  /// no period divides.
  void watch_top_levels(Mask lanes) {
    // The least population that is warned of. Below it, the norm that has decayed since the last jump is not found.
    constexpr double kNegligible = 1e-6;
    Real samples = fma(length_, 32 / this->plan().span(), -0.5);
    lanes &= samples > 0;
    if (lanes == 0) return;
    const Real bound = most_at_top();
    lanes &= bound > kNegligible;
    // A population that cannot come near the 1% that stops a run is needed only roughly.
    samples.set(bound < 1e-3, fma(samples, 0.25, -0.375));
    Real& most = this->batch()[Scalar::kTopPopulation];
    for (int k = 0; (lanes &= samples > k) != 0; ++k) {
      const double share = std::fmod((k + 1) * std::numbers::phi, 1);
      evolve(share * length_, InPlace());
      Real population = unnormalised_at_top();
      if (const Mask matters = lanes & (population > kNegligible)) {
        to_levels();
        population.set(matters, population * reciprocal(squared_norm(ket_.data(), levels_)));
      }
      most.set(lanes, max(population, most));
    }
  }

  const Modes& eigen_;
  int levels_;
  Mask fresh_ = 0;    ///< lanes whose next jump is still to be found
  Mask jumping_ = 0;  ///< those in which one comes before the stop
  Mask ready_ = 0;    ///< and those that have reached it
  Mask ending_ = 0;   ///< those whose ket is needed after this step
  Real length_ = 0;   ///< from the expansion to the jump or the stop
  Real elapsed_ = 0;  ///< since the expansion
  std::vector<Amplitude> modes_;
  std::vector<Amplitude> moved_;
  std::vector<Amplitude> product_;
  std::vector<Amplitude> ket_;
  std::vector<bool> is_occupied_;  ///< of each block, in any lane
  /// The rows of the eigenvectors at the top levels of a truncated space, each with its block.
  std::vector<std::pair<std::size_t, std::vector<Complex>>> top_rows_;
  std::vector<double> share_at_top_;  ///< of each eigenvector's squared norm
};

}  // namespace cqtraj::detail
