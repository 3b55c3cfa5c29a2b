// Chooses each trajectory's splitting steps.
//
// A step is one of the plan's intervals, or a half, quarter and so on of it. That keeps lanes together, lets stored
// propagators serve, and gives a run with shorter steps the same Brownian path.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/channels/brownian_path.hpp"
#include "cqtraj/step_control/look_ahead.hpp"
#include "cqtraj/step_control/pace.hpp"

namespace cqtraj::detail {

template <int P>
class SplittingSteps {
 public:
  using Real = Lanes<P>;

  /// `budget` is the hazard that is left before each lane's next jump.
  SplittingSteps(Batch<P>& batch, const Real& budget)
      : batch_(batch),
        plan_(batch.plan.splitting),
        budget_(budget),
        look_ahead_(batch),
        pace_(batch),
        shortest_(std::max(64 * kEpsilon * batch.plan.latest_time(), 1e-290)) {}

  /// The step whose monitors are still to act.
  [[nodiscard]] const SplittingStep<P>& step() const { return step_; }
  /// When they do, or the end of the run once no step is left.
  [[nodiscard]] const Real& stop() const { return stop_; }
  [[nodiscard]] Mask is_finished() const { return length_ == 0; }

  void restart(Mask lanes) {
    step_.interval.set(lanes, 0);
    step_.position.set(lanes, 0);
    step_.duration.set(lanes, 0);
    step_.fraction.set(lanes, 1);
    collapse_.set(lanes, 0);
    until_measurement_.set(lanes, 0);
    jump_rate_.set(lanes, kInfinity);
    mark(lanes);
    look_ahead_.restart(lanes);
    load_intervals(lanes);
    choose(lanes);
  }

  /// After the monitors have acted.
  void advance(Mask lanes) {
    const Real position = step_.position + step_.fraction;
    const Mask closed = lanes & (position >= 1);
    step_.position.set(lanes, select(closed, 0, position));
    if (closed != 0) {
      step_.interval.set(closed, step_.interval + 1);
      load_intervals(closed);
    }
    if (plan_.jumps_matter) {
      jump_rate_.set(lanes & (batch_.time > marked_time_), (marked_budget_ - budget_) / (batch_.time - marked_time_));
      mark(lanes);
    }
    choose(lanes);
  }

  /// After a jump, which may call for another step if the coming one has not begun.
  void reconsider(Mask lanes) {
    if (!plan_.jumps_matter) return;
    mark(lanes);
    choose(lanes & (batch_.time <= step_.begin));
  }

 private:
  /// Halving can go on only while the position within an interval stays exact.
  static constexpr double kLeastFraction = 0x1p-50;
  /// A kick may call for any step, so the one that holds a jump is this share of the usual.
  static constexpr double kAroundKicks = 1.0 / 1024;

  void mark(Mask lanes) {
    marked_time_.set(lanes, batch_.time);
    marked_budget_.set(lanes, budget_);
  }

  void load_intervals(Mask lanes) {
    // Lanes that never jump keep in step, and are then done as one.
    const double common = step_.interval[first_lane(lanes)];
    const Mask together = lanes & (step_.interval == common);
    start_.set(together, plan_.intervals[static_cast<std::size_t>(common)].start);
    length_.set(together, plan_.intervals[static_cast<std::size_t>(common)].length);
    for (const int lane : LanesOf(lanes & ~together)) {
      const SplittingPlan::Interval& own = plan_.intervals[static_cast<std::size_t>(step_.interval[lane])];
      start_[lane] = own.start;
      length_[lane] = own.length;
    }
  }

  void choose(Mask lanes) {
    const Mask going_on = lanes & ~is_finished();
    step_.begin.set(lanes, fma(step_.position, length_, start_));
    Real fraction = 1;
    if (going_on != 0 && (plan_.is_adaptive || look_ahead_.exists() || batch_.plan.is_refined))
      fraction = choose_fraction(going_on);
    step_.fraction.set(lanes, fraction);
    step_.duration.set(lanes, fraction * length_);
    stop_.set(lanes, min(max(fma(0.5, step_.duration, step_.begin), batch_.time), batch_.plan.times.back()));
  }

  [[gnu::noinline]] Real choose_fraction(Mask lanes) {
    // A refined run judges the step of which it takes a half.
    const double refinement = batch_.plan.is_refined ? 2 : 1;
    const Real horizon = max(step_.begin - batch_.plan.times.front(), plan_.first_gap);
    const Real least = max(power_of_two_below(shortest_ / length_), kLeastFraction);
    Real longest = 4 * refinement * step_.fraction * length_;
    const Real usual = plan_.is_adaptive ? min(accurate_step(lanes, horizon), length_) : length_;
    longest = min(usual, longest);
    Real fraction = min(max(power_of_two_below(longest / length_), least),
                        min(refinement * power_of_two_dividing(step_.position), 1));
    if (look_ahead_.exists()) {
      look_ahead_.prepare();
      for (Mask open = lanes; open != 0;) {
        batch_.poll();
        const Real excess =
            look_ahead_.excess(step_.begin, min(fraction, 1 - step_.position) * length_, horizon, usual);
        open &= (excess > 1) & (fraction > least);
        fraction.set(open, max(select(excess > 64, 0.25, Real(0.5)) * fraction, least));
      }
      look_ahead_.accept(lanes, fraction * length_ / refinement);
    }
    return fraction / refinement;
  }

  Real accurate_step(Mask lanes, const Real& horizon) {
    const Mask due = lanes & (until_measurement_ == 0);
    until_measurement_.set(lanes, select(due, plan_.steps_per_measurement, until_measurement_) - 1);
    if (due != 0) rates_.set(due, pace_.measure());
    const typename Pace<P>::Rates& rates = rates_;
    // Errors are judged against the spread between kets, as standard errors are, and that starts from nothing.
    collapse_.set(lanes, fma(rates.collapse, step_.duration, collapse_) / fma(rates.forgetting, step_.duration, 1));
    const Real spread = min(max(sqrt(collapse_), kLeastSpread), 1);
    const Real ket_rate = select(rates.bound > 0, rates.ket * inverse_sqrt(spread), 0);
    // The spread of a variable grows as a power of the time, which takes steps in proportion to that.
    const Real usual = plan_.angle / max(max(rates.flow, ket_rate), plan_.power_of_age / horizon);
    if (!plan_.jumps_matter) return usual;
    // The threshold of the next jump is known, and has nothing to do with the noise. So steps close in on the jump,
    // until they suit any state that may follow it.
    const Real safe = max(plan_.kicks_matter ? Real(0) : plan_.angle / (rates.bound + 1e-300), kAroundKicks * usual);
    const Real until_jump = (budget_ / (1.25 * jump_rate_ + 1e-300)) - (step_.begin - batch_.time);
    return min(max(until_jump, safe), usual);
  }

  static constexpr double kLeastSpread = 1.0 / 16;

  Batch<P>& batch_;
  const SplittingPlan& plan_;
  const Real& budget_;
  LookAhead<P> look_ahead_;
  Pace<P> pace_;
  typename Pace<P>::Rates rates_{0, 0, 0, 0, 0};
  Real until_measurement_ = 0;
  double shortest_;
  SplittingStep<P> step_;
  Real stop_ = 0;
  Real start_ = 0;  ///< of the step's interval
  Real length_ = 0;
  Real collapse_ = 0;   ///< the integral of Rates::collapse, less what is forgotten
  Real jump_rate_ = 0;  ///< as seen since the marks
  Real marked_time_ = 0;
  Real marked_budget_ = 0;
};

}  // namespace cqtraj::detail
