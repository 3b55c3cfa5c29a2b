// Finds the time of a jump within a step.
#pragma once

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

/// The cumulative hazard, -log of the probability that no jump has come, and its rate, at some time within a step.
template <Packs P>
struct Hazard {
  Lanes<P> total;
  Lanes<P> rate;
};

template <Packs P>
struct Crossing {
  MaskOf<P> lanes;  ///< those whose hazard reaches its target
  Lanes<P> time;    ///< the time into the step at which it does, or else the step's length
  Lanes<P> hazard;  ///< the hazard of the whole step, in the other lanes
};

/// For `find_crossing`, which then errs by about a hundredth of rtol.
inline double crossing_tolerance(double rtol) { return 0.1 * std::sqrt(rtol); }

/// Finds where `hazard_at(s)` reaches the target, if it does by `length`, with Newton's method inside a bracket.
/// It stops after a relative change below `tolerance`, which leaves an error of about its square.
/// Each lane stops on its own, so its answer does not depend on the others. `hazard_at` may also take the lanes that
/// are still open.
template <Packs P, class HazardAt>
Crossing<P> find_crossing(MaskOf<P> lanes, const Lanes<P>& length, const Lanes<P>& target, const Lanes<P>& guess,
                          double tolerance, HazardAt hazard_at) {
  // Far more than halving the bracket down to rounding takes.
  constexpr double kMostRounds = 400;
  Crossing<P> out{lanes, select(lanes & (guess >= 0), min(guess, length), length), 0};
  Lanes<P>& s = out.time;
  Lanes<P> low = 0;
  Lanes<P> high = length;
  MaskOf<P> bracketed = Mask{0};
  Lanes<P> rounds = 0;
  const auto refine = [&] {
    const Hazard<P> hazard = [&] {
      if constexpr (requires { hazard_at(s, lanes); }) {
        return hazard_at(s, lanes);
      } else {
        return hazard_at(s);
      }
    }();
    const auto late = (hazard.total >= target) & (hazard.total > 0);
    const auto never = lanes & ~late & (s >= length);
    out.hazard.set(never, hazard.total);
    out.lanes &= ~never;
    lanes &= ~never;
    if (!may_have_any(lanes)) return;
    bracketed |= late;
    low.set(~late, s);
    high.set(late, s);
    const Lanes<P> change = (target - hazard.total) * reciprocal(hazard.rate);
    const Lanes<P> newton = s + change;
    const auto inside = (newton >= low) & (newton <= high);
    auto done = inside & (abs(change) <= tolerance * s);
    s.set(lanes & inside, newton);
    if (const auto outside = lanes & ~inside; may_have_any(outside)) {
      s.set(outside, select(bracketed, select(low > 0, Lanes<P>(0.5), 0.125) * (low + high), length));
      done |= outside & bracketed & (high - low <= 1e-13 * high);
    }
    lanes &= ~done & ((rounds += 1) < kMostRounds);
  };
  while_any(lanes, refine, s, low, high, bracketed, rounds, out.lanes, out.hazard);
  return out;
}

}  // namespace cqtraj::detail
