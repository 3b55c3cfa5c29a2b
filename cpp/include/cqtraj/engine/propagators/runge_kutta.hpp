// Runge-Kutta steps of order five, with dense output. Each is accurate, and resolves every function that it uses.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/engine/propagators/dormand_prince.hpp"
#include "cqtraj/engine/propagators/field.hpp"
#include "cqtraj/engine/propagators/flow.hpp"
#include "cqtraj/engine/step_control/approach.hpp"
#include "cqtraj/engine/step_control/resolution.hpp"
#include "cqtraj/engine/step_control/tolerance.hpp"

namespace cqtraj::detail {

template <Packs P>
class RungeKutta final : public Flow<P> {
 public:
  using Real = Lanes<P>;

  RungeKutta(const FieldPlan& plan, const Real* state, const Adaptive& accuracy, Extent extent)
      : Flow<P>(state, plan.interpolant_degrees()),
        plan_(plan),
        field_(plan),
        surfaces_(plan.surfaces),
        state_(state),
        y_(state),
        size_(plan.layout.moving()),
        rtol_(accuracy.rtol),
        extent_(extent),
        horizon_(extent.least_horizon),
        shortest_(4 * kEpsilon * std::max(extent.largest, extent.span)),
        trial_(size_, Real(0)),
        rates_(static_cast<std::size_t>(size_) * kStages, Real(0)),
        per_tolerance_(plan.layout.variables, Real(0)),
        sliding_(plan.surfaces.outputs()),
        tolerance_(accuracy, plan.readers, horizon_, shortest_),
        resolution_(plan.resolution),
        approach_(horizon_) {
    if (plan.frame) frame_.emplace(*plan.frame, plan.layout.slots);
    if (!plan.frame || !plan.frame->has_basis()) return;
    turned_.resize(size_, Real(0));
    y_ = turned_.data();
    this->writable_segment().start_from(y_);
  }

  Frame<P>* frame() override { return frame_ ? &*frame_ : nullptr; }

  void set_extra(int index, const Real& value) override {
    field_.extra(index) = surfaces_.extra(index) = value;
    resolution_.set_extra(index, value);
  }

  void restart(Mask lanes) override {
    proposal_.set(lanes, extent_.span * (extent_.time_rate == 0 ? 0.5 : 0.02));
    tolerance_.restart(lanes, state_);
    approach_.restart(lanes, kCrossing * 4 * kEpsilon *
                                 (grows() ? std::abs(extent_.start) + extent_.least_horizon
                                          : std::max(extent_.largest, extent_.span)));
    disturb(lanes);
  }

  void disturb(Mask lanes) override {
    for (Mask& on_surface : sliding_) on_surface &= ~lanes;
  }

  /// For a flow that takes some of the steps itself.
  Tolerance<P>& tolerance_at(const Real& time) {
    follow_horizon(time);
    return tolerance_;
  }

  Step<P> attempt(const Window<P>& window, const Real* weights) override {
    follow_horizon(window.time);
    Real h = min(max(min(proposal_, approach_.limit()), approach_.least()), window.limit);
    if (frame_) h = min(enter(*frame_, window), h);
    if (!sliding_.empty()) h = min(find_surfaces(window), h);
    // A step that time can take exactly, so that the two never drift apart.
    if (extent_.time_rate != 0) h.set(h < window.limit, min((window.time + h) - window.time, window.limit));
    if (frame_) frame_->set_step(h);
    const Mask is_stuck = window.lanes & (h < 1.5 * approach_.least());
    const Mask is_tiny = is_stuck | (window.lanes & approach_.must_cross(h));
    Real error = take_stages(window, h, is_tiny, weights);

    const auto along = [&](int i) { return along_quartic(y_[i], this->segment().terms_of(i)); };
    const Unresolved<Real> missed = resolution_.judge(window.lanes, window.time, extent_.time_rate * h, h, along,
                                                      {per_tolerance_.data(), weights, rtol_});
    const Real finest = finest_step(window.time);
    const Mask has_feature = window.lanes & is_finite(error) & (missed.size > 0);
    Mask cut = 0;
    Mask aimed = 0;
    Mask forced = 0;
    if ((has_feature | is_stuck) != 0) {
      cut = has_feature & ~is_tiny & (missed.size > 1);
      forced = has_feature & is_tiny;
      if (forced != 0) forced = cross(forced, h, finest, error);
      error.set(is_stuck & ~has_feature & is_finite(error), 0);
      if (cut != 0) aimed = approach_.cut(cut, h, missed);
    }
    const Mask accurate = window.lanes & (error <= 1);
    const Mask accepted = accurate & ~cut;
    const Mask crossed = accepted & (forced | (has_feature & (missed.to <= 1)));
    approach_.watch_rounding(window.lanes, accepted, h, [this] { return swallowed(); });
    tolerance_.remember(accepted, window.time, h, y_, rate(0));
    approach_.advance(accepted, h, crossed, forced, kCrossing * finest);

    // `error` is a square, and goes as h^10.
    Real factor = min(5, max(0.1, 0.85 * rough_power(error + 1e-30, -0.1)));
    factor.set(~is_finite(error), 0.25);
    const Mask was_held_back = accurate & (factor >= 1);
    // The error of a step across an edge says nothing of the steps on either side.
    const Mask informative = window.lanes & ~crossed & ~aimed;
    proposal_.set(informative, max(finest, min(extent_.span, max(h * factor, select(was_held_back, proposal_, 0)))));
    this->writable_segment().scale = select(h > 0, reciprocal(h), 0);
    const Mask stalled = window.lanes & ~accurate & ~cut & (h <= 2 * select(is_finite(error), finest, shortest_));
    return {.length = h, .accepted = accepted, .stalled = stalled, .jumps = 0};
  }

 private:
  static constexpr int kStages = dormand_prince::kStages;
  /// A step across an edge spans so many of the shortest, which keeps its stages apart.
  static constexpr double kCrossing = 8;

  [[nodiscard]] bool grows() const { return extent_.least_horizon < extent_.span; }

  void follow_horizon(const Real& time) {
    if (!grows()) return;
    horizon_ = min(fma(1e4, time - extent_.start, extent_.least_horizon), extent_.span);
    shortest_ = 4 * kEpsilon * max(abs(time), horizon_);
  }

  Real* rate(int stage) { return rates_.data() + (static_cast<std::size_t>(stage) * size_); }

  /// Time is resolved far more finely near zero, which a rate such as t^-0.9 needs.
  [[nodiscard]] CQTRAJ_INLINE Real finest_step(const Real& time) const {
    return extent_.time_rate == 0 ? shortest_ : fma(4 * kEpsilon, abs(time), 1e-120 * extent_.least_horizon);
  }

  /// Returns the longest step that the frame allows.
  Real enter(Frame<P>& frame, const Window<P>& window) {
    if (plan_.frame && !turned_.empty()) {
      const int ket = plan_.layout.ket();
      std::copy_n(state_, ket, turned_.begin());
      apply<P>(plan_.frame->into_basis, nullptr, reinterpret_cast<const ComplexLanes<P>*>(state_ + ket),
               reinterpret_cast<ComplexLanes<P>*>(&turned_[ket]));
    }
    const Real longest = frame.begin(window.time, y_);
    for (int k = 0; k < frame.coefficients(); ++k) set_extra(k, frame.coefficient(k));
    return longest;
  }

  void evaluate(int stage, const Real& time, const Real* y) {
    if (Frame<P>* const picture = RungeKutta::frame()) {
      field_.evaluate(time, y, rate(stage), *picture, stage);
    } else {
      field_.evaluate(time, y, rate(stage));
    }
  }

  /// A motion joins a surface once it is a negligible time away, and stays for as long as that attracts it.
  /// Returns a step that stops just short of the others. Stages on both sides could hold the motion off one for ever.
  Real find_surfaces(const Window<P>& window) {
    const int first_flag = plan_.surfaces.extras() - plan_.surfaces.outputs();
    const auto set_flags = [&] {
      for (int k = 0; k < std::ssize(sliding_); ++k) set_extra(first_flag + k, select(sliding_[k], Real(1), 0));
    };
    set_flags();
    surfaces_.run(window.time, y_);
    const Real negligible = max(1e-11 * horizon_, 8 * kCrossing * shortest_);
    Real longest = kInfinity;
    for (int k = 0; k < std::ssize(sliding_); ++k) {
      const Mask on_surface = (surfaces_[k] <= negligible) | (sliding_[k] & is_finite(surfaces_[k]));
      sliding_[k] = (sliding_[k] & ~window.lanes) | (on_surface & window.lanes);
      longest.set(~on_surface, min(0.999 * surfaces_[k], longest));
    }
    set_flags();
    return longest;
  }

  /// The secant slope from the start is a cubic, which lies between its Bernstein coefficients.
  CQTRAJ_INLINE static Enclosure<Real> along_quartic(const Real& start, const Real* c) {
    const Real second = fma(1.0 / 3, c[1], c[0]);
    const Real third = fma(1.0 / 3, c[1] + c[2], second);
    const Real last = (c[0] + c[1]) + (c[2] + c[3]);
    return Enclosure<Real>::along(start,
                                  {min(min(c[0], second), min(third, last)), max(max(c[0], second), max(third, last))});
  }

  /// Among the variables that the resolved functions read.
  [[gnu::noinline]] Mask swallowed() {
    Mask found = 0;
    for (const int i : plan_.resolution.variables) found |= (trial_[i] == y_[i]) & ~(rate(kStages - 1)[i] == 0);
    return found;
  }

  /// Forgives the error of steps that cannot be shorter, even in a variable that has hardly moved and so tolerates
  /// nothing. At a pole that holds only if the error is small all the same. Returns the lanes that cross.
  [[gnu::cold]] Mask cross(Mask lanes, const Real& h, const Real& finest, Real& error) {
    constexpr double kAtPoles = 10 * 10;  // squared tolerances
    // A step from a pole misses most of its integral, far more than its error shows. So it is as short as can be.
    const Real shortest = (8 * kCrossing) * finest;
    const Mask too_long = singular_ & (h > shortest);
    const Mask refused = lanes & resolution_.unbounded() & ((error > kAtPoles) | diverges_ | too_long);
    approach_.refuse(refused, select(too_long, shortest, h));
    error.set(refused, max(error, kAtPoles));
    error.set(lanes & ~refused, 0);
    return lanes & ~refused;
  }

  /// Returns the squared error in units of the tolerance.
  Real take_stages(const Window<P>& window, const Real& h, Mask is_tiny, const Real* weights) {
    validity_ = 0;
    diverges_ = 0;
    stages(window, h, is_tiny, std::make_integer_sequence<int, kStages>());
    return finish(h, weights) + validity_;
  }

  template <int Stages>
  CQTRAJ_INLINE Real weighted(const dormand_prince::Weights& weights, int component) {
    Real total = weights[0] * rate(0)[component];
#pragma GCC unroll 6
    for (int stage = 1; stage < Stages; ++stage) {
      if (weights[stage] != 0) total = fma(weights[stage], rate(stage)[component], total);
    }
    return total;
  }

  template <int... Stage>
  void stages(const Window<P>& window, const Real& h, Mask is_tiny, std::integer_sequence<int, Stage...> /*unused*/) {
    (stage<Stage>(window, h, is_tiny), ...);
  }

  template <int Stage>
  void stage(const Window<P>& window, const Real& step, Mask is_tiny) {
    constexpr double kNode = dormand_prince::kNodes[Stage];
    const Real h = step;
    if constexpr (Stage == 0) {
      evaluate(0, window.time, y_);
    } else {
      for (int j = 0; j < size_; ++j)
        trial_[j] = fma(h, weighted<Stage>(dormand_prince::kStageWeights[Stage], j), y_[j]);
      evaluate(Stage, min(fma(extent_.time_rate, kNode * h, window.time), window.stop), trial_.data());
    }
    if ((kNode == 0 || kNode == 1) && is_tiny != 0) [[unlikely]] {
      skip_singular_end(Stage, is_tiny);
    } else {
      validity_ += field_.validity();
    }
  }

  /// An end of the shortest step may lie on a pole whose integral is finite, as that of 1 / sqrt(t) is.
  [[gnu::cold]] void skip_singular_end(int stage, Mask is_tiny) {
    Mask singular = 0;
    for (int j = 0; j < size_; ++j) {
      const Mask undefined = is_tiny & ~is_finite(rate(stage)[j]);
      rate(stage)[j].set(undefined, 0);
      singular |= undefined;
    }
    validity_ += select(singular, 0, field_.validity());
    if (stage == 0) singular_ = singular;
    // A variable at rest has no scale to judge such a start by. So its rate may rise no faster than t^-0.7,
    // which is a factor of three from the end of the step back to the first stage, at a fifth.
    for (int j = 0; stage == kStages - 1 && j < plan_.layout.variables; ++j) {
      diverges_ |= singular_ & (abs(rate(1)[j]) > 3 * abs(rate(stage)[j]));
    }
  }

  /// Writes the interpolant, and returns the squared error in units of the tolerance.
  Real finish(const Real& step, const Real* weights) {
    const Real h = step;
    const StateLayout& layout = plan_.layout;
    Real* terms = this->writable_segment().terms();
    Real of_variables = 0;
    Real of_rest = 0;
    for (int j = 0; j < size_; ++j) {
      // A variable's change may be below its rounding. The difference would then give the interpolant false slopes.
      const Real change =
          j < layout.variables ? h * weighted<kStages - 1>(dormand_prince::kStageWeights.back(), j) : trial_[j] - y_[j];
      const Real first = h * rate(0)[j];
      const Real last = h * rate(kStages - 1)[j];
      const Real quartic = h * weighted<kStages>(dormand_prince::kQuartic, j);
      const Real cubic = fma(-2, change + quartic, first + last);
      *terms++ = first;
      *terms++ = (change - first) - (cubic + quartic);
      *terms++ = cubic;
      *terms++ = quartic;
      Real error = h * weighted<kStages>(dormand_prince::kError, j);
      if (j < layout.variables) {
        per_tolerance_[j] = reciprocal(tolerance_.of(j, y_[j], trial_[j], rate(0)[j], rate(kStages - 1)[j]));
        // Capped, so that its square stays finite. An infinite variable may have no error, so make it NaN.
        error = min(1e100, abs(error * per_tolerance_[j]));
        of_variables = fma(error, error, fma(0, trial_[j], of_variables));
      } else {
        if (j < layout.ket()) error *= weights[j - layout.variables];
        of_rest = fma(error, error, of_rest);
      }
    }
    return fma(1 / (rtol_ * rtol_), of_rest, of_variables);
  }

  const FieldPlan& plan_;
  Field<P> field_;
  Evaluator<Real> surfaces_;
  const Real* state_;
  const Real* y_;  ///< the same, or its copy in the frame's basis
  int size_;
  double rtol_;
  Extent extent_;
  Real horizon_;
  Real shortest_;  ///< that time resolves up to there
  Real proposal_ = 0;

  Real validity_ = 0;
  Mask singular_ = 0;  ///< lanes whose step starts on a pole
  Mask diverges_ = 0;  ///< and on one that may have no integral
  std::optional<Frame<P>> frame_;
  std::vector<Real> turned_;
  std::vector<Real> trial_;
  std::vector<Real> rates_;
  std::vector<Real> per_tolerance_;  ///< of each variable, in the last step
  std::vector<Mask> sliding_;        ///< the lanes on each surface
  Tolerance<P> tolerance_;
  Resolution<P> resolution_;
  Approach<P> approach_;
};

}  // namespace cqtraj::detail
