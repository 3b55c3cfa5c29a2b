// The path for an H_eff that is constant between jumps: a Taylor series, which needs no eigenvectors.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/step/propagator.hpp"

namespace cqtraj::detail {

template <int P>
class SeriesPropagator final : public Propagator<P> {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  explicit SeriesPropagator(Batch<P>& batch)
      : Propagator<P>(batch),
        series_(batch.plan.series),
        tape_(series_.tape),
        levels_(batch.plan.slots),
        // An odd stride keeps the terms of one level from competing for a cache set.
        stride_(levels_ | 1),
        terms_(static_cast<std::size_t>(series_.order + 1) * stride_, {0, 0}),
        end_(levels_, {0, 0}) {}

  Step<P> attempt(const Window<P>& window, const Real& until_output, Real& budget) override {
    std::copy_n(this->batch().ket(), levels_, term(0));
    const Real leapt = series_.ladder.empty() ? Real(0) : leap(window.lanes, min(window.limit, until_output), budget);
    const Real reach = expand(window);
    Step<P> step =
        this->flow().attempt({window.lanes, window.time, window.stop, min(window.limit, leap_ + reach)}, nullptr);
    step.stalled |= window.lanes & ~(reach > 0);
    const Real survival = evaluate_end(step.length);
    if (this->plan().jumps.channels.empty()) return step;
    budget.set(step.accepted, budget - leapt);
    const Real total = -log(survival);
    if (const Mask ending = step.accepted & (total >= budget) & (total > 0)) {
      const Real length = step.length - leap_;
      const Crossing<P> crossing = find_crossing(ending, length, budget, length * budget / total, this->tolerance(),
                                                 [this](const Real& s) { return hazard_at(s); });
      step.jumps = ending;
      step.length.set(ending, min(step.length, leap_ + crossing.time));
      evaluate_end(step.length);
    }
    budget.set(step.accepted, max(budget - total, 0));
    return step;
  }

 protected:
  CQTRAJ_KERNEL void sample_ket(const Picks<P>& picks, const Real& offset, const Real& /*x*/, Sample<P>& out) override {
    const Real x = (offset - picks(leap_)) * picks(norm_);
    out.set_ket([&](int level) { return value(level, x, picks); });
  }

  void commit_ket(const Step<P>& step, const Real& /*x*/) override {
    assign_normalised(step.accepted, end_.data(), this->batch().ket(), levels_);
  }

 private:
  Amplitude* term(int power) { return terms_.data() + (static_cast<std::size_t>(power) * stride_); }

  /// Takes the longest leaps that reach neither `limit` nor the jump. Returns the hazard that they used.
  Real leap(Mask lanes, const Real& limit, const Real& budget) {
    // A stored propagator is only as accurate as the ket that it starts from is long.
    const Real threshold = this->plan().jumps.channels.empty() ? Real(1e-8) : exp(-budget);
    Amplitude* const ket = term(0);
    Amplitude* const trial = term(1);
    leap_ = 0;
    for (const SeriesPlan::Rung& rung : series_.ladder) {
      Mask taken = lanes & (leap_ + rung.length <= limit);
      if (taken == 0) continue;
      apply<P>(rung.change, nullptr, ket, trial);
      for (int level = 0; level < levels_; ++level) trial[level] = trial[level] + ket[level];
      taken &= squared_norm(trial, levels_) > threshold;
      for (int level = 0; level < levels_; ++level) ket[level].set(taken, trial[level]);
      leap_.set(taken, leap_ + rung.length);
    }
    const Real used = select(leap_ > 0, min(budget, -log(squared_norm(ket, levels_))), 0);
    assign_normalised(leap_ > 0, ket, ket, levels_);
    return used;
  }

  /// Computes the terms (A / |A|)^m ψ / m!, and returns the longest step for which they suffice.
  Real expand(const Window<P>& window) {
    tape_.run(window.time, this->batch().z());
    const Real* coefficients = collect(tape_, 0, series_.generator.coefficients, coefficients_);
    norm_ = tape_[series_.generator.coefficients] + 1e-280;
    const Real unit = reciprocal(norm_);
    for (int power = 1; power <= series_.order; ++power) {
      if (levels_ > 1000) this->batch().poll();
      multiply(coefficients, unit * (1.0 / power), term(power - 1), term(power));
    }
    Real reach = series_.safe_reach * unit;
    if (const Mask wants_more = window.lanes & (leap_ + reach < window.limit)) {
      // The evolution never increases a norm, so the last term bounds all that is left out.
      const Real last = squared_norm(term(series_.order), levels_) + 1e-280;
      reach.set(wants_more,
                unit * exp((-0.5 / series_.order) * log(last * (1 / (series_.tolerance * series_.tolerance)))));
    }
    return reach;
  }

  CQTRAJ_KERNEL void multiply(const Real* coefficients, const Real& scale, const Amplitude* from, Amplitude* to) const {
    const Real factor = scale;
    for_each_row(series_.generator, coefficients, from,
                 [&](int row, const Amplitude& value) { to[row] = factor * value; });
  }

  template <class Read>
  CQTRAJ_INLINE Amplitude value(int level, const Real& x, const Read& read) {
    const Amplitude* coefficient = term(series_.order) + level;
    Amplitude out = read(*coefficient);
    for (int power = series_.order; power > 0; --power) {
      coefficient -= stride_;
      out = fma(x, out, read(*coefficient));
    }
    return out;
  }

  /// Leaves the ket at the end of the step in `end_`, and returns its squared norm.
  Real evaluate_end(const Real& length) {
    const Real x = (length - leap_) * norm_;
    Real total = 0;
    for (int level = 0; level < levels_; ++level) {
      const Amplitude amplitude = value(level, x, InPlace());
      end_[level] = amplitude;
      total += norm(amplitude);
    }
    return total;
  }

  Hazard<P> hazard_at(const Real& s) {
    const Real x = s * norm_;
    Real survival = 0;
    Real change = 0;
    for (int level = 0; level < levels_; ++level) {
      Amplitude amplitude = term(series_.order)[level];
      Amplitude slope{0, 0};
      for (int power = series_.order - 1; power >= 0; --power) {
        slope = fma(x, slope, amplitude);
        amplitude = fma(x, amplitude, term(power)[level]);
      }
      survival += norm(amplitude);
      change += dot(amplitude, slope);
    }
    return {-log(survival), -2 * norm_ * change * reciprocal(survival)};
  }

  const SeriesPlan& series_;
  Evaluator<Real> tape_;
  int levels_;
  int stride_;
  Real norm_ = 1;  ///< a bound on the generator's norm
  Real leap_ = 0;  ///< how far into the step the series starts
  std::vector<Real> coefficients_;
  std::vector<Amplitude> terms_;
  std::vector<Amplitude> end_;
};

}  // namespace cqtraj::detail
