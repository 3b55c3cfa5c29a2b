// The error that one step may make in each classical variable. It does not depend on units or offsets.
// It follows how far the variable moves, unless the equations read a much finer detail of it: a phase, or its distance
// from another variable that moves along with it.
#pragma once

#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/plan/field_plan.hpp"
#include "cqtraj/plan/method.hpp"

namespace cqtraj::detail {

template <Packs P>
class Tolerance {
 public:
  using Real = Lanes<P>;

  /// `shortest` is the shortest step that time resolves up to the horizon. The owner keeps both up to date.
  Tolerance(const Adaptive& accuracy, const Readers& readers, const Real& horizon, const Real& shortest)
      : rtol_(accuracy.rtol),
        atol_(accuracy.atol),
        readers_(readers),
        horizon_(horizon),
        shortest_(shortest),
        sensitivities_(readers.sensitivities),
        history_(atol_.size()),
        separations_(readers.differences.size(), Real(0)) {}

  void restart(Mask lanes, const Real* z) {
    for (std::size_t i = 0; i < history_.size(); ++i) {
      history_[i].origin.set(lanes, z[i]);
      for (Real* value : {&history_[i].excursion, &history_[i].magnitude, &history_[i].age, &history_[i].noise})
        value->set(lanes, 0);
    }
    for (Real& separation : separations_) separation.set(lanes, 0);
    follow_differences(lanes, z);
  }

  /// For a step of variable i, from its values and rates at the two ends.
  [[nodiscard]] CQTRAJ_INLINE Real of(int i, const Real& start, const Real& end, const Real& first_rate,
                                      const Real& last_rate) const {
    const History& past = history_[i];
    const Real size = max(abs(start), abs(end));
    const Real moved = max(past.excursion, max(abs(start - past.origin), abs(end - past.origin)));
    const Real scale = min(min(moved, max(size, past.magnitude)), min(past.detail, kDetails * readers_.radians[i]));
    // A variable that sets off from rest has no scale yet. It may be off by what a tiny shift in time would do.
    const Real speed = abs(last_rate);
    const Mask sets_off = (speed > 1e3 * abs(first_rate)) | past.is_at_rest(start);
    // For a while, its rate may then be mostly the rounding of z.
    const Real onset =
        (1e3 * shortest_) * select(sets_off, speed, select(past.age < 1e-4 * horizon_, min(speed, abs(first_rate)), 0));
    return fma(rtol_, scale, fma(4 * kEpsilon, size, (onset + past.noise) + (atol_[i] + 1e-290)));
  }

  /// Notes a step that was accepted, from z and its rates at the start. The memory of a size fades by a factor.
  void remember(Mask lanes, const Real& time, const Real& h, const Real* z, const Real* rates, double fading = 0.9) {
    Mask faded = 0;
    Mask rounded = 0;  // the lanes in which a variable moves so little that its rounding exceeds its tolerance
    for (std::size_t i = 0; i < history_.size(); ++i) {
      History& past = history_[i];
      const Mask has_rested = past.is_at_rest(z[i]) & (past.age < kInfinity);
      past.age.set(lanes, select(has_rested, select(rates[i] == 0, h, kInfinity), past.age + h));
      past.excursion.set(lanes, max(past.excursion, abs(z[i] - past.origin)));
      past.magnitude.set(lanes, max(fading * past.magnitude, abs(z[i])));
      faded |= past.has_faded();
      const Real moved = fma(h, abs(rates[i]), past.excursion);
      rounded |= (moved > 0) & (rtol_ * moved < kEpsilon * abs(z[i]));
    }
    if (((faded | rounded | noisy_) & lanes) != 0) note_noise(lanes, rounded, time, h, z);
    if (!separations_.empty()) follow_differences(lanes, z);
  }

 private:
  /// A variable's scale is at most so many radians of a phase, or so many times its distance from another. Ordinary
  /// motions stay below that, and take the steps that their sizes allow.
  static constexpr double kDetails = 30;

  /// Near a fixed point away from the origin, the velocities are all rounding, which no step resolves. A motion may
  /// come to rest there, or start there.
  [[gnu::noinline]] void note_noise(Mask lanes, Mask rounded, const Real& time, const Real& h, const Real* z) {
    noisy_ &= ~lanes;
    sensitivities_.run(time, z);
    for (int i = 0; i < readers_.sensitivities.outputs(); ++i) {
      History& past = history_[i];
      const Mask matters = lanes & (rounded | past.has_faded());
      past.noise.set(lanes, select(matters, (16 * kEpsilon) * h * sensitivities_[i], 0));
      noisy_ |= matters;
    }
  }

  [[gnu::noinline]] void follow_differences(Mask lanes, const Real* z) {
    for (const auto& [i, j] : readers_.differences) {
      for (const int k : {i, j}) history_[k].detail.set(lanes, kInfinity);
    }
    for (std::size_t k = 0; k < separations_.size(); ++k) {
      const auto [i, j] = readers_.differences[k];
      separations_[k].set(lanes, max(separations_[k], abs(z[i] - z[j])));
      // Two variables that differ by rounding alone show no detail.
      const Mask apart = lanes & (separations_[k] > 1e-12 * abs(z[i]));
      for (const int one : {i, j})
        history_[one].detail.set(apart, min(history_[one].detail, kDetails * separations_[k]));
    }
  }

  /// What a variable has done so far. Its tolerance scales with the smaller of its excursion and its magnitude.
  struct History {
    Real origin = 0;
    Real excursion = 0;       ///< the furthest that it has been from its origin
    Real magnitude = 0;       ///< its recent size
    Real detail = kInfinity;  ///< the limit on its scale, from its distances to other variables
    Real age = 0;             ///< the time since it set off from rest; infinite if it was moving at the start
    Real noise = 0;           ///< what the rounding of its velocity adds up to in a step, where that matters

    /// So far that rounding may begin to matter beside the tolerance.
    [[nodiscard]] CQTRAJ_INLINE Mask has_faded() const { return magnitude < 1e-4 * excursion; }

    [[nodiscard]] CQTRAJ_INLINE Mask is_at_rest(const Real& value) const {
      return (excursion == 0) & (value == origin);
    }
  };

  double rtol_;
  std::vector<double> atol_;
  const Readers& readers_;
  const Real& horizon_;
  const Real& shortest_;
  Evaluator<Real> sensitivities_;
  Mask noisy_ = 0;  ///< the lanes in which any variable has a noise
  std::vector<History> history_;
  std::vector<Real> separations_;  ///< the largest that each difference has been
};

}  // namespace cqtraj::detail
