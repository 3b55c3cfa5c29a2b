// Steps along the Taylor series of a smooth motion. They are several times as long as Runge-Kutta steps.
//
// The last two terms give the length. Terms can vanish by accident, as most of those of cos(t²) do at zero, so the
// step also has to satisfy the equations at its end.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/propagators/runge_kutta.hpp"
#include "cqtraj/engine/propagators/taylor_series.hpp"
#include "cqtraj/program/runner.hpp"

namespace cqtraj::detail {

template <Packs P>
class TaylorFlow final : public Flow<P> {
 public:
  using Real = Lanes<P>;

  TaylorFlow(const Plan& whole, const TaylorPlan& plan, const Real* state, Extent extent)
      : Flow<P>(state, plan.degrees),
        plan_(plan),
        layout_(whole.field.layout),
        y_(state),
        rtol_(whole.accuracy.rtol),
        span_(extent.span),
        least_horizon_(extent.least_horizon),
        series_(whole.field, plan, state, this->writable_segment()),
        routine_(
            whole.compiled.taylor_series, [&whole] { return write_taylor_series(whole); }, series_),
        field_(whole.field),
        end_(layout_.moving(), Real(0)),
        slope_(end_),
        rate_(end_),
        per_tolerance_(layout_.variables, Real(0)),
        resolution_(whole.field.resolution),
        runge_kutta_(whole.field, state, whole.accuracy, extent) {
    for (int j = 0; j < layout_.moving(); ++j) {
      if (plan.degrees[j] == plan.order) truncated_.push_back(j);
    }
  }

  void restart(Mask lanes) override {
    unit_.set(lanes, 0.02 * span_);
    growth_.set(lanes, 2);
    loss_.set(lanes, 1);
    fallback_.set(lanes, 0);
    runge_kutta_.restart(lanes);
  }

  Step<P> attempt(const Window<P>& window, const Real* weights) override {
    const Mask falling_back = window.lanes & (fallback_ > 0);
    Step<P> step =
        falling_back == window.lanes ? Step<P>() : follow_series(window, window.lanes & ~falling_back, weights);
    if (falling_back != 0) take_fallback({falling_back, window.time, window.stop, window.limit}, weights, step);
    return step;
  }

 private:
  /// A variable that decays can fall this far in one step.
  static constexpr double kFading = 0.2;
  /// Where the series has no reach, as at a pole or a kink, a lane takes so many Runge-Kutta steps before it tries
  /// again.
  static constexpr double kFallback = 100;

  Step<P> follow_series(const Window<P>& window, Mask lanes, const Real* weights) {
    Tolerance<P>& tolerance = runge_kutta_.tolerance_at(window.time);
    series_.set_origin(window.time, unit_);
    routine_.run(lanes, 0, [this] { series_.expand(); });
    Segment<P>& segment = this->writable_segment();
    segment.scale = select(unit_ > 0, reciprocal(unit_), 0);
    // As the clock of the jumps, the norm may err by only a small share of what a step loses of it.
    per_amplitude_ = plan_.has_hazard ? 1 / rtol_ : reciprocal(max(rtol_ * min(100 * loss_, 1), 1e-14));
    const Real allowed = unit_ * min(plan_.caution * reach(tolerance, weights), growth_);
    // A step that time can take exactly, so that the two never drift apart.
    const Real h =
        select(allowed < window.limit, min((window.time + allowed) - window.time, window.limit), window.limit);
    const Real x = h * segment.scale;
    const Real error = defect(tolerance, min(window.time + h, window.stop), x, weights);
    Mask accepted = lanes & (error <= 1) & ((h > 0) | (window.limit == 0));
    // `error` is a square.
    Real cut = select(is_finite(error), 0.8 * rough_power(error + 1e-30, -0.5 / (plan_.order + 1)), 0);
    if (plan_.needs_bounds) {
      const Unresolved<Real> missed = resolve(accepted, window.time, h, x, weights);
      const Mask hidden = accepted & (missed.size > 1);
      cut.set(hidden, max(0.9 * missed.from, 0.3));
      accepted &= ~hidden;
    }
    unit_.set(lanes, select(accepted, min(max(h, min(allowed, unit_)), span_), h * min(max(cut, 1e-3), 0.7)));
    // After a rejection, steps grow by degrees.
    growth_.set(lanes, select(accepted, min(max(growth_ * growth_, 1.1), 4), 1));
    fallback_.set(lanes & ~(unit_ > 1e-10 * max(abs(window.time), least_horizon_)), kFallback);
    for (int i = 0; i < layout_.variables; ++i) rate_[i] = plan_.degrees[i] > 0 ? segment.terms_of(i)[0] : 0;
    tolerance.remember(accepted, window.time, h, y_, rate_.data(), kFading);
    if (plan_.has_hazard) return {.length = h, .accepted = accepted};
    loss_.set(accepted, 1 - squared_norm(reinterpret_cast<ComplexLanes<P>*>(&end_[layout_.ket()]), layout_.slots));
    return {.length = h, .accepted = accepted, .by_norm = accepted, .loss = &loss_};
  }

  [[nodiscard]] CQTRAJ_INLINE Real weight_of(int component, const Real* weights) const {
    if (component < layout_.variables) return per_tolerance_[component];
    return component < layout_.ket() ? weights[component - layout_.variables] * (1 / rtol_) : per_amplitude_;
  }

  /// The x at which the last two terms are 8 and 2 tolerances. Each term is about a quarter of the one before, so the
  /// error is then less than one.
  Real reach(const Tolerance<P>& tolerance, const Real* weights) {
    Real squares[2] = {1e-200, 1e-200};
    for (const int j : truncated_) {
      const Real* const terms = this->segment().terms_of(j);
      if (j < layout_.variables) {
        // The end is not known yet, so the first terms stand for how far it moves.
        const Real moved = (abs(terms[0]) + abs(terms[1])) + (abs(terms[2]) + abs(terms[3]));
        per_tolerance_[j] = reciprocal(tolerance.of(j, y_[j], y_[j] + moved, 0, 0));
      }
      const Real weight = weight_of(j, weights);
      for (int k = 0; k < 2; ++k) {
        const Real size = weight * terms[plan_.order - 1 - k];
        squares[k] = fma(size, size, squares[k]);
      }
    }
    return min(rough_power(squares[0] * (1.0 / 4), -0.5 / plan_.order),
               rough_power(squares[1] * (1.0 / 64), -0.5 / (plan_.order - 1)));
  }

  /// The squared error in units of the tolerance, from how far the slopes at the end miss the equations.
  Real defect(const Tolerance<P>& tolerance, const Real& time, const Real& x, const Real* weights) {
    const Segment<P>& segment = this->segment();
    for (int j = 0; j < layout_.moving(); ++j) segment.evaluate(j, x, end_[j], slope_[j]);
    field_.evaluate(time, end_.data(), rate_.data());
    Real total = field_.validity();
    for (int i = 0; i < layout_.ket(); ++i) {
      if (plan_.degrees[i] == 0 || (i >= layout_.variables && !plan_.has_hazard)) continue;
      total = fma(0, end_[i], total);
      if (i >= layout_.variables || (plan_.degrees[i] < plan_.order && !plan_.needs_bounds)) continue;
      const Real first_rate = segment.terms_of(i)[0] * segment.scale;
      per_tolerance_[i] = reciprocal(tolerance.of(i, y_[i], end_[i], first_rate, rate_[i]));
    }
    // The miss grows as x^order.
    const Real share = x * (1.0 / (plan_.order + 1));
    for (const int j : truncated_) {
      const Real error = share * fnma(unit_, rate_[j], slope_[j]) * weight_of(j, weights);
      total = fma(error, error, total);
    }
    return total;
  }

  Unresolved<Real> resolve(Mask lanes, const Real& time, const Real& h, const Real& x, const Real* weights) {
    // The secant slope from the start is a weighted mean of the partial sums (Abel's summation).
    const auto along = [&](int i) {
      const Real* const terms = this->segment().terms_of(i);
      Real power = x;
      Real partial = plan_.degrees[i] > 0 ? terms[0] * x : 0;
      Interval<Real> slopes(partial, partial);
      for (int m = 1; m < plan_.degrees[i]; ++m) {
        power *= x;
        partial = fma(terms[m], power, partial);
        slopes = {min(partial, slopes.low), max(partial, slopes.high)};
      }
      return Enclosure<Real>::along(y_[i], slopes);
    };
    return resolution_.judge(lanes, time, h, h, along, {per_tolerance_.data(), weights, rtol_});
  }

  [[gnu::noinline]] void take_fallback(const Window<P>& window, const Real* weights, Step<P>& step) {
    const Step<P> taken = runge_kutta_.attempt(window, weights);
    const Segment<P>& quartics = runge_kutta_.segment();
    Segment<P>& segment = this->writable_segment();
    for (int j = 0; j < layout_.moving(); ++j) {
      for (int m = 0; m < plan_.degrees[j]; ++m)
        segment.terms_of(j)[m].set(window.lanes, m < quartics.degree(j) ? quartics.terms_of(j)[m] : 0);
    }
    segment.scale.set(window.lanes, quartics.scale);
    step.length.set(window.lanes, taken.length);
    step.accepted |= taken.accepted;
    step.stalled = taken.stalled;
    unit_.set(window.lanes, taken.length);
    fallback_.set(window.lanes, fallback_ - 1);
  }

  const TaylorPlan& plan_;
  const StateLayout& layout_;
  const Real* y_;
  double rtol_;
  double span_;
  double least_horizon_;
  TaylorSeries<P> series_;
  RoutineRunner<P> routine_;
  std::vector<int> truncated_;  ///< the components whose series go on

  Real unit_ = 0;      ///< the last step that the accuracy allowed
  Real growth_ = 1;    ///< the longest step, in that unit
  Real loss_ = 1;      ///< of the squared norm, in the last step
  Real fallback_ = 0;  ///< the Runge-Kutta steps that are left

  Field<P> field_;
  std::vector<Real> end_;
  std::vector<Real> slope_;  ///< of the series at the end, in x
  std::vector<Real> rate_;
  std::vector<Real> per_tolerance_;  ///< of each variable
  Real per_amplitude_ = 0;
  Resolution<P> resolution_;
  RungeKutta<P> runge_kutta_;
};

}  // namespace cqtraj::detail
