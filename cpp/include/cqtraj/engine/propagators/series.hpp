// The path for an H_eff that is constant between jumps: a Taylor series, which needs no eigenvectors.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/propagators/propagator.hpp"

namespace cqtraj::detail {

template <Packs P>
class SeriesPropagator final : public Propagator<P> {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  explicit SeriesPropagator(Batch<P>& batch)
      : Propagator<P>(batch),
        series_(batch.plan.series),
        tape_(series_.tape),
        levels_(batch.plan.layout.slots),
        // An odd stride keeps the terms of one level from competing for a cache set.
        stride_(levels_ | 1),
        terms_(static_cast<std::size_t>(series_.order + 1) * stride_, {0, 0}),
        end_(levels_, {0, 0}) {}

  Step<P> attempt(const Window<P>& window, const Real& until_output, Real& hazard_left) override {
    std::copy_n(this->batch().ket(), levels_, term(0));
    const Real spent =
        series_.stored.empty() ? Real(0) : take_stored(window.lanes, min(window.limit, until_output), hazard_left);
    const Real reach = expand(window);
    Step<P> step =
        this->flow().attempt({window.lanes, window.time, window.stop, min(window.limit, origin_ + reach)}, nullptr);
    step.stalled |= window.lanes & ~(reach > 0);
    const Real survival = evaluate_end(step.length);
    if (this->plan().jumps.channels.empty()) return step;
    hazard_left.set(step.accepted, hazard_left - spent);
    const Real total = -log(survival);
    if (const Mask ending = step.accepted & (total >= hazard_left) & (total > 0)) {
      const Real length = step.length - origin_;
      const Crossing<P> crossing = find_crossing(ending, length, hazard_left, guess_jump(length, total, hazard_left),
                                                 this->tolerance(), [this](const Real& s) { return hazard_at(s); });
      step.jumps = ending;
      step.length.set(ending, min(step.length, origin_ + crossing.time));
      evaluate_end(step.length);
    }
    hazard_left.set(step.accepted, max(hazard_left - total, 0));
    return step;
  }

  void shorten(const Step<P>& step) override { evaluate_end(step.length); }

 protected:
  CQTRAJ_KERNEL void sample_ket(const Picks<P>& picks, const Real& offset, const Real& /*x*/, Sample<P>& out) override {
    const Real x = (offset - picks(origin_)) * picks(norm_);
    out.set_ket([&](auto take) {
      for_each_level(x, picks, [&](int level, const Amplitude& value, const Amplitude&) { take(level, value); });
    });
  }

  void commit_ket(const Step<P>& step, const Real& /*x*/) override {
    assign_normalised(step.accepted, end_.data(), this->batch().ket(), levels_);
  }

 private:
  struct Horner {
    int level;
    Amplitude value{0, 0};
    Amplitude slope{0, 0};
  };

  Amplitude* term(int power) { return terms_.data() + (static_cast<std::size_t>(power) * stride_); }

  /// Where the parabola with the hazard's first rate, and its `total` over the length, reaches `hazard_left`.
  CQTRAJ_KERNEL Real guess_jump(const Real& length, const Real& total, const Real& hazard_left) {
    Real overlap = 0;
    for (int level = 0; level < levels_; ++level) overlap += dot(term(0)[level], term(1)[level]);
    const Real linear = min(max(-2 * norm_ * length * overlap, 0), 2 * total);
    return 2 * length * hazard_left / (linear + sqrt(fma(4 * hazard_left, total - linear, linear * linear)));
  }

  /// Applies the longest stored propagators that reach neither `limit` nor the jump. Returns the hazard that they used.
  Real take_stored(Mask lanes, const Real& limit, const Real& hazard_left) {
    // A stored propagator is only as accurate as the ket that it starts from is long.
    const Real threshold = this->plan().jumps.channels.empty() ? Real(1e-8) : exp(-hazard_left);
    Amplitude* const ket = term(0);
    Amplitude* const trial = term(1);
    origin_ = 0;
    for (const SeriesPlan::Stored& stored : series_.stored) {
      Mask taken = lanes & (origin_ + stored.length <= limit);
      if (taken == 0) continue;
      apply<P>(stored.change, nullptr, ket, trial);
      for (int level = 0; level < levels_; ++level) trial[level] = trial[level] + ket[level];
      taken &= squared_norm(trial, levels_) > threshold;
      for (int level = 0; level < levels_; ++level) ket[level].set(taken, trial[level]);
      origin_.set(taken, origin_ + stored.length);
    }
    const Real used = select(origin_ > 0, min(hazard_left, -log(squared_norm(ket, levels_))), 0);
    assign_normalised(origin_ > 0, ket, ket, levels_);
    return used;
  }

  /// Computes the terms (A / |A|)^m ψ / m!, and returns the longest step for which they suffice.
  Real expand(const Window<P>& window) {
    tape_.run(window.time, this->batch().z());
    const Real* coefficients = tape_.from(0);
    norm_ = tape_[series_.generator.coefficients] + 1e-280;
    const Real unit = reciprocal(norm_);
    // A step that is short anyway, as between two monitor steps, may need few terms. Each lane leaves out its own.
    const Real span = (window.limit - origin_) * norm_;
    const Mask open = window.lanes & (span < 4 * series_.safe_reach);
    Mask closed = 0;
    Real square = 1;
    for (order_ = 1;; ++order_) {
      if (levels_ > 1000) this->batch().poll();
      multiply(coefficients, select(closed, 0, unit * (1.0 / order_)), term(order_ - 1), term(order_));
      square *= span * span;
      if (open != 0 && order_ > 2)
        closed |= open & (square * squared_norm(term(order_), levels_) <= series_.tolerance * series_.tolerance);
      if (order_ == series_.order || (window.lanes & ~closed) == 0) break;
    }
    Real reach = select(closed, fma(2, window.limit, unit), series_.safe_reach * unit);
    if (const Mask wants_more = window.lanes & (origin_ + reach < window.limit)) {
      // The evolution never increases a norm, so the first term that is left out bounds them all. It is at most
      // x / (order + 1) times the last one, which is also a bound.
      const Real room = log(series_.tolerance * series_.tolerance / (squared_norm(term(order_), levels_) + 1e-280));
      const double next = series_.order + 1;
      reach.set(wants_more, unit * exp(max((0.5 / series_.order) * room, fma(0.5, room, std::log(next)) * (1 / next))));
    }
    return reach;
  }

  CQTRAJ_KERNEL void multiply(const Real* coefficients, const Real& scale, const Amplitude* from, Amplitude* to) const {
    const Real factor = scale;
    for_each_row(series_.generator, coefficients, from,
                 [&](int row, const Amplitude& value) { to[row] = factor * value; });
  }

  /// Calls `take(level, value, slope)` with the series and its derivative at x. What `take` ignores is not computed.
  template <class Read, class Take>
  CQTRAJ_INLINE void for_each_level(const Real& x, const Read& read, Take take) {
    int level = 0;
    // A narrow batch sums several levels at once, so as not to wait on one chain of operations.
    for (; P == kNarrow && level + 3 <= levels_; level += 3) {
      sum_series(x, read, take, Horner{level}, Horner{level + 1}, Horner{level + 2});
    }
    for (; level < levels_; ++level) sum_series(x, read, take, Horner{level});
  }

  template <class Read, class Take, class... Sums>
  CQTRAJ_INLINE void sum_series(const Real& at, const Read& read, Take take, Sums... sums) {
    const Real x = at;
    const Amplitude* const lowest = term(0);
    const Amplitude* coefficients = term(order_);
    ((sums.value = read(coefficients[sums.level])), ...);
    do {
      coefficients -= stride_;
      ((sums.slope = fma(x, sums.slope, sums.value), sums.value = fma(x, sums.value, read(coefficients[sums.level]))),
       ...);
    } while (coefficients != lowest);
    (take(sums.level, sums.value, sums.slope), ...);
  }

  /// Leaves the ket at the end of the step in `end_`, and returns its squared norm.
  CQTRAJ_KERNEL Real evaluate_end(const Real& length) {
    Amplitude* const end = end_.data();
    Real total = 0;
    for_each_level((length - origin_) * norm_, InPlace(), [&](int level, const Amplitude& value, const Amplitude&) {
      end[level] = value;
      total += norm(value);
    });
    return total;
  }

  CQTRAJ_KERNEL Hazard<P> hazard_at(const Real& s) {
    Real survival = 0;
    Real change = 0;
    for_each_level(s * norm_, InPlace(), [&](int, const Amplitude& value, const Amplitude& slope) {
      survival += norm(value);
      change += dot(value, slope);
    });
    return {-log(survival), -2 * norm_ * change * reciprocal(survival)};
  }

  const SeriesPlan& series_;
  Evaluator<Real> tape_;
  int levels_;
  int stride_;
  int order_ = 1;    ///< of the last term that any lane needs
  Real norm_ = 1;    ///< a bound on the generator's norm
  Real origin_ = 0;  ///< how far into the step the series starts
  std::vector<Amplitude> terms_;
  std::vector<Amplitude> end_;
};

}  // namespace cqtraj::detail
