// Judges a splitting step before its noise is drawn, from bounds on the functions over all that the step may reach.
// Rejecting a step by its noise would bias the law of the trajectories.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/batch/batch.hpp"

namespace cqtraj::detail {

template <int P>
class LookAhead {
 public:
  using Real = Lanes<P>;
  using Bounds = Enclosure<Real>;
  using Range = Interval<Real>;

  explicit LookAhead(Batch<P>& batch)
      : batch_(batch),
        splitting_(batch.plan.splitting),
        plan_(splitting_.look_ahead),
        functions_(plan_.functions),
        of_monitors_(plan_.of_monitors),
        velocities_(plan_.velocities),
        conditions_(plan_.conditions),
        motion_(plan_.motion),
        drift_(plan_.upstream.size(), 0.0),
        z_(batch.plan.model.size(), Bounds(0.0)),
        spread_(z_.size(), Real(0)),
        past_(plan_.terms.size()) {}

  [[nodiscard]] bool exists() const { return !plan_.terms.empty() || plan_.conditions.outputs() > 0; }

  void restart(Mask lanes) {
    for (std::size_t k = 0; k < past_.size(); ++k) {
      past_[k].scale.set(lanes, 0);
      if (plan_.terms[k].kind == LookAheadPlan::kVelocity)
        past_[k].origin.set(lanes, batch_.z()[plan_.terms[k].variable]);
    }
  }

  /// Reads the state that the next steps are judged from.
  void prepare() {
    motion_.run(batch_.time, batch_.z());
    for (const int i : plan_.still) z_[i] = Bounds::along(batch_.z()[i], 0.0);
  }

  /// How far a step is from acceptable: above 1 it is too long. `horizon` is the time over which errors count, and
  /// `usual` the step that would do if no function varied.
  Real excess(const Real& begin, const Real& h, const Real& horizon, const Real& usual) {
    // An edge at either end of the step is no concern of it.
    const Real inset = min(4 * kEpsilon * (abs(begin) + h), 0.25 * h);
    const Bounds clock = Bounds::along(begin + inset, Range(h - (2 * inset), h - (2 * inset)));
    for (std::size_t k = 0; k < plan_.upstream.size(); ++k) {
      spread_[plan_.upstream[k]] = sqrt(motion_[static_cast<int>((2 * k) + 1)] * h);
    }
    const Mask unsure = find_tube(max(begin - batch_.time, 0) + h);
    const auto run = [&](Evaluator<Bounds>& tape, double deviations) {
      place(deviations);
      tape.run(clock, z_.data());
    };
    if (splitting_.is_adaptive && plan_.of_monitors.outputs() > 0) run(of_monitors_, 0);
    if (!plan_.terms.empty()) run(functions_, splitting_.is_adaptive ? kDeviations : 0);
    Real worst = select(unsure, 2, Real(0));
    if (plan_.conditions.outputs() > 0) {
      run(conditions_, plan_.has_bridges && !plan_.is_bent ? kBridgedDeviations : kDeviations);
      Mask may_fire = 0;
      for (int k = 0; k < plan_.conditions.outputs(); ++k) may_fire |= conditions_[k].range.width() > 0;
      worst.set(may_fire, max(h / step_at_triggers(begin, usual), worst));
    }
    for (int k = 0; k < std::ssize(plan_.terms); ++k) worst = max(excess_of(k, h, begin, horizon), worst);
    return worst;
  }

  /// Notes the step that was judged last.
  void accept(Mask lanes, const Real& h) {
    for (int k = 0; k < std::ssize(plan_.terms); ++k) {
      Past& past = past_[k];
      if (plan_.terms[k].kind == LookAheadPlan::kVelocity) {
        past.scale.set(lanes, max(abs(batch_.z()[plan_.terms[k].variable] - past.origin), past.scale));
      } else {
        past.scale.set(lanes, max(fma(functions_[k].start * functions_[k].start, h, past.scale), past.scale));
      }
    }
  }

 private:
  /// The noise goes further than this within one step in 16,000.
  static constexpr double kDeviations = 4;
  /// Bridges give the chance of touching a straight edge from further off, but put the touch in the middle of its step.
  /// This keeps those touches few.
  static constexpr double kBridgedDeviations = 3;

  struct Past {
    Real scale = 0;  ///< the integral of a function's square, or the furthest that a variable has moved
    Real origin = 0;
  };

  /// Bounds how far the flow takes each variable from the batch's state, by Picard's iteration from a straight line.
  /// Returns the lanes in which that does not settle.
  Mask find_tube(const Real& duration) {
    const auto over = [&](const Range& velocity) {
      return Range(min(duration * velocity.low, 0), max(duration * velocity.high, 0));
    };
    for (std::size_t k = 0; k < plan_.upstream.size(); ++k) {
      const Real& velocity = motion_[static_cast<int>(2 * k)];
      drift_[k] = over(Range(velocity, velocity));
    }
    Mask unsure = plan_.is_straight ? 0 : Real::kAll;
    for (int round = 0; round < 4 && unsure != 0; ++round) {
      place(splitting_.is_adaptive ? kDeviations : 0);
      velocities_.run(Bounds::along(batch_.time, Range(duration, duration)), z_.data());
      Mask grew = round == 0 ? unsure : 0;
      for (int k = 0; k < std::ssize(plan_.upstream); ++k) {
        const Range next = over(velocities_[k].range);
        // What further rounds would add is less than this one did, if that was little.
        const Range wider(min(fma(2, next.low, -drift_[k].low), next.low),
                          max(fma(2, next.high, -drift_[k].high), next.high));
        if (plan_.is_watched[k])
          grew |= unsure & (next.width() > fma(1.3, drift_[k].width(), spread_[plan_.upstream[k]]));
        drift_[k] = Range::choose(unsure, round == 0 ? next : wider, drift_[k]);
      }
      unsure = grew;
    }
    return unsure;
  }

  void place(double deviations) {
    for (std::size_t k = 0; k < plan_.upstream.size(); ++k) {
      const int i = plan_.upstream[k];
      const Real reach = deviations * spread_[i];
      z_[i] = Bounds::along(batch_.z()[i], Range(drift_[k].low - reach, drift_[k].high + reach));
    }
  }

  /// A firing anywhere within a step makes an error of first order, which therefore gets the square of the angle.
  /// Without bridges, the touches that a step misses make one of order 1/2, and the square of that again.
  [[nodiscard]] Real step_at_triggers(const Real& begin, const Real& usual) const {
    const double angle = splitting_.angle;
    const Real age = max(begin - batch_.plan.times.front(), 1e-4 * splitting_.first_gap);
    const Real until_drift_leads = max(motion_[plan_.motion.outputs() - 1], 1e-3 * min(usual, age));
    const double share = 0.25 * angle * angle;
    const Real scale = min(angle * min(until_drift_leads, age), usual);
    // A bridge takes its edge for straight, which a small target is only from close by.
    const Real until_bent = max(1 / (motion_[plan_.motion.outputs() - 2] + 1e-300), 1e-10 * scale);
    return (plan_.has_bridges ? share : share * share) * min(scale, until_bent);
  }

  [[nodiscard]] Real excess_of(int k, const Real& h, const Real& begin, const Real& horizon) const {
    const LookAheadPlan::Term& term = plan_.terms[k];
    const Bounds& f = functions_[k];
    const double angle = splitting_.angle;
    // What is not resolved makes an error of first order, which therefore gets the square of the angle.
    const double small = angle * angle;
    if (term.kind == LookAheadPlan::kCoefficient) {
      const Real turn = splitting_.is_adaptive ? f.range.width() * (0.5 / angle) : Real(0);
      return max(turn, f.unresolved.size * (1 / small)) * (term.size * h);
    }
    if (term.kind == LookAheadPlan::kVelocity) {
      const Real allowed = fma(kDeviations * angle, spread_[term.variable], small * past_[k].scale);
      // A variable that has not moved yet allows nothing, and the floor then stands in for its scale.
      return min(f.unresolved.size * h / (allowed + 1e-300), h / (0.25 * small * angle * horizon));
    }
    // The effect of a monitor or a gain is the integral of its square.
    const Real size = f.range.magnitude();
    const Real whole = term.kind == LookAheadPlan::kGain
                           ? past_[k].scale + (small * small * term.size * term.size * horizon)
                           : Real(1 / (term.size * term.size));
    const Real per_change = 2 * size * h / fma(0.1 * small * small, whole, 1e-300);
    const Real unresolved = select(f.unresolved.size > 0, f.unresolved.size * per_change, 0);
    if (!splitting_.is_adaptive) return unresolved;
    const Real age = begin - batch_.plan.times.front();
    const Real typical = max(sqrt(past_[k].scale / age), size) + 1e-300;
    const Real by_flow = of_monitors_[k].range.width() * (0.5 / angle) / typical;
    // A gain that noise raises from zero changes by its own size in any step, so this asks for three halvings at most.
    const Real by_noise =
        min(f.range.width() * (0.5 / (kDeviations * std::sqrt(angle))) / typical, 8 * h / (angle * horizon));
    const Real floor = term.kind == LookAheadPlan::kGain ? h / (small * small * horizon) : Real(kHuge);
    return max(unresolved, min(min(max(by_flow, by_noise), f.range.width() * per_change), floor));
  }

  Batch<P>& batch_;
  const SplittingPlan& splitting_;
  const LookAheadPlan& plan_;
  Evaluator<Bounds> functions_;
  Evaluator<Bounds> of_monitors_;
  Evaluator<Bounds> velocities_;
  Evaluator<Bounds> conditions_;
  Evaluator<Real> motion_;
  std::vector<Range> drift_;  ///< of each variable upstream
  std::vector<Bounds> z_;
  std::vector<Real> spread_;  ///< the standard deviation that the step's noise gives each variable
  std::vector<Past> past_;
};

}  // namespace cqtraj::detail
