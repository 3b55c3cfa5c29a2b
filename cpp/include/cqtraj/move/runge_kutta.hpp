// The Dormand-Prince 5(4) pair with dense output, and error control that does not depend on units.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "cqtraj/control/step_guards.hpp"
#include "cqtraj/lanes/math.hpp"
#include "cqtraj/move/field.hpp"
#include "cqtraj/move/flow.hpp"
#include "cqtraj/plan/method.hpp"

namespace cqtraj::detail {
namespace dormand_prince {

inline constexpr int kStages = 7;
using Weights = std::array<double, kStages>;

inline constexpr Weights kNodes = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
/// The last stage is evaluated at the solution.
inline constexpr std::array<Weights, kStages> kStageWeights = {{
    {},
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
}};
inline constexpr Weights kError = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};
/// The quartic term of the interpolant. The others follow from the values and slopes at the ends.
inline constexpr Weights kQuartic = {-12715105075. / 11282082432,  0,
                                     87487479700. / 32700410799,   -10690763975. / 1880347072,
                                     701980252875. / 199316789632, -1453857185. / 822651844,
                                     69997945. / 29380423};

}  // namespace dormand_prince

template <int P>
class RungeKutta final : public Flow<P> {
 public:
  using Real = Lanes<P>;

  RungeKutta(const FieldPlan& plan, const Real* state, const Adaptive& accuracy, Extent extent)
      : Flow<P>(state, std::vector<int>(plan.layout.moving(), 4)),
        plan_(plan),
        field_(plan),
        y_(state),
        size_(plan.layout.moving()),
        rtol_(accuracy.rtol),
        atol_(accuracy.atol),
        extent_(extent),
        shortest_(4 * kEpsilon * std::max(extent.largest, extent.span)),
        trial_(size_, Real(0)),
        rates_(static_cast<std::size_t>(size_) * dormand_prince::kStages, Real(0)),
        history_(plan.layout.variables),
        guards_(plan, extent.span, shortest_) {}

  void set_extra(int index, const Real& value) override {
    field_.extra(index) = value;
    guards_.set_extra(index, value);
  }

  void restart(Mask lanes) override {
    proposal_.set(lanes, extent_.span * (extent_.time_rate == 0 ? 0.5 : 0.02));
    guards_.restart(lanes);
    for (int i = 0; i < plan_.layout.variables; ++i) {
      history_[i].origin.set(lanes, y_[i]);
      history_[i].excursion.set(lanes, 0);
      history_[i].magnitude.set(lanes, 0);
      history_[i].age.set(lanes, 0);
    }
  }

  Step<P> attempt(const Window<P>& window, const Real* weights) override {
    Real h = min(min(proposal_, guards_.limit()), window.limit);
    // A step that time can take exactly, so that the two never drift apart.
    if (extent_.time_rate != 0) h.set(h < window.limit, min((window.time + h) - window.time, window.limit));
    field_.evaluate(window.time, y_, rate(0));
    health_ = field_.health();

    stages(window, h, std::make_integer_sequence<int, dormand_prince::kStages - 1>());
    Real error = finish(h, weights) + health_;
    const auto [cut, hopped] = guards_.judge(window.lanes, h, {window.time, y_}, {time_at(window, h), trial_.data()},
                                             rate(dormand_prince::kStages - 1));
    // No shorter step would do better, even for a variable that has hardly moved and so tolerates nothing.
    error.set(hopped & is_finite(error), 0);
    const Mask accurate = window.lanes & (error <= 1);
    const Mask accepted = accurate & ~cut;
    remember(accepted, h);

    // `error` is a square, and goes as h^10.
    Real factor = min(5, max(0.1, 0.85 * rough_power(error + 1e-30, -0.1)));
    factor.set(~is_finite(error), 0.25);
    const Mask was_held_back = accurate & (factor >= 1);
    proposal_.set(window.lanes,
                  max(shortest_, min(extent_.span, max(h * factor, select(was_held_back, proposal_, 0)))));
    this->writable_segment().scale = select(h > 0, reciprocal(h), 0);
    return {.length = h, .accepted = accepted, .stalled = window.lanes & ~accurate & (h <= 2 * shortest_), .jumps = 0};
  }

 private:
  /// What a variable has done so far. Its tolerance scales with the smaller of its excursion and its magnitude.
  struct History {
    Real origin = 0;
    Real excursion = 0;  ///< the furthest that it has been from its origin
    Real magnitude = 0;  ///< its recent size
    Real age = 0;        ///< the time since it set off from rest; infinite if it was moving at the start
  };

  Real* rate(int stage) { return rates_.data() + (static_cast<std::size_t>(stage) * size_); }

  template <int Stages>
  CQTRAJ_INLINE Real weighted(const dormand_prince::Weights& weights, int component) {
    Real total = weights[0] * rate(0)[component];
#pragma GCC unroll 6
    for (int stage = 1; stage < Stages; ++stage) {
      if (weights[stage] != 0) total = fma(weights[stage], rate(stage)[component], total);
    }
    return total;
  }

  [[nodiscard]] CQTRAJ_INLINE Real time_at(const Window<P>& window, const Real& offset) const {
    return min(fma(extent_.time_rate, offset, window.time), window.stop);
  }

  template <int... Before>
  void stages(const Window<P>& window, const Real& h, std::integer_sequence<int, Before...> /*unused*/) {
    (stage<Before + 1>(window, h), ...);
  }

  template <int Stage>
  void stage(const Window<P>& window, const Real& step) {
    const Real h = step;
    for (int j = 0; j < size_; ++j) trial_[j] = fma(h, weighted<Stage>(dormand_prince::kStageWeights[Stage], j), y_[j]);
    field_.evaluate(time_at(window, dormand_prince::kNodes[Stage] * h), trial_.data(), rate(Stage));
    health_ += field_.health();
  }

  /// Writes the interpolant, and returns the squared error in units of the tolerance.
  Real finish(const Real& step, const Real* weights) {
    using dormand_prince::kStages;
    const Real h = step;
    Real* terms = this->writable_segment().terms();
    Real of_variables = 0;
    Real of_rest = 0;
    for (int j = 0; j < size_; ++j) {
      const Real change = trial_[j] - y_[j];
      const Real first = h * rate(0)[j];
      const Real last = h * rate(kStages - 1)[j];
      const Real quartic = h * weighted<kStages>(dormand_prince::kQuartic, j);
      const Real cubic = fma(-2, change + quartic, first + last);
      *terms++ = first;
      *terms++ = (change - first) - (cubic + quartic);
      *terms++ = cubic;
      *terms++ = quartic;
      Real error = h * weighted<kStages>(dormand_prince::kError, j);
      if (j < plan_.layout.variables) {
        error = error * reciprocal(tolerance(j));
        // An infinite variable may have no error, so make it NaN.
        of_variables = fma(error, error, fma(0, trial_[j], of_variables));
      } else {
        if (j < plan_.layout.ket()) error *= weights[j - plan_.layout.variables];
        of_rest = fma(error, error, of_rest);
      }
    }
    return fma(1 / (rtol_ * rtol_), of_rest, of_variables);
  }

  [[nodiscard]] CQTRAJ_INLINE Mask has_not_moved(int i) const {
    return (history_[i].excursion == 0) & (y_[i] == history_[i].origin);
  }

  CQTRAJ_INLINE Real tolerance(int i) {
    const History& past = history_[i];
    const Real size = max(abs(y_[i]), abs(trial_[i]));
    const Real moved = max(past.excursion, max(abs(y_[i] - past.origin), abs(trial_[i] - past.origin)));
    const Real scale = min(moved, max(size, past.magnitude));
    // A variable that sets off from rest has no scale yet. It may be off by what a tiny shift in time would do.
    const Real speed = abs(rate(dormand_prince::kStages - 1)[i]);
    const Mask sets_off = (speed > 1e3 * abs(rate(0)[i])) | has_not_moved(i);
    // For a while, its rate may then be mostly the rounding of z.
    const Real onset = (1e3 * shortest_) *
                       select(sets_off, speed, select(past.age < 1e-4 * extent_.span, min(speed, abs(rate(0)[i])), 0));
    return fma(rtol_, scale, fma(4 * kEpsilon, size, onset + (atol_[i] + 1e-290)));
  }

  void remember(Mask lanes, const Real& h) {
    for (int i = 0; i < plan_.layout.variables; ++i) {
      History& past = history_[i];
      const Mask has_rested = has_not_moved(i) & (past.age < kInfinity);
      past.age.set(lanes, select(has_rested, select(rate(0)[i] == 0, h, kInfinity), past.age + h));
      past.excursion.set(lanes, max(past.excursion, abs(y_[i] - past.origin)));
      past.magnitude.set(lanes, max(0.9 * past.magnitude, abs(y_[i])));
    }
  }

  const FieldPlan& plan_;
  Field<P> field_;
  const Real* y_;
  int size_;
  double rtol_;
  std::vector<double> atol_;
  Extent extent_;
  double shortest_;
  Real proposal_ = 0;

  Real health_ = 0;
  std::vector<Real> trial_;
  std::vector<Real> rates_;
  std::vector<History> history_;
  StepGuards<P> guards_;
};

}  // namespace cqtraj::detail
