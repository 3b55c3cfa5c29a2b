// The error that one step may make in each classical variable. It does not depend on units or offsets.
#pragma once

#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/plan/method.hpp"

namespace cqtraj::detail {

template <Packs P>
class Tolerance {
 public:
  using Real = Lanes<P>;

  /// `shortest` is the shortest step that time resolves up to the horizon. The owner keeps both up to date.
  Tolerance(const Adaptive& accuracy, const Real& horizon, const Real& shortest)
      : rtol_(accuracy.rtol),

        atol_(accuracy.atol),
        horizon_(horizon),
        shortest_(shortest),
        history_(atol_.size()) {}

  void restart(Mask lanes, const Real* z) {
    for (std::size_t i = 0; i < history_.size(); ++i) {
      history_[i].origin.set(lanes, z[i]);
      for (Real* value : {&history_[i].excursion, &history_[i].magnitude, &history_[i].age}) value->set(lanes, 0);
    }
  }

  /// For a step of variable i, from its values and rates at the two ends.
  [[nodiscard]] CQTRAJ_INLINE Real of(int i, const Real& start, const Real& end, const Real& first_rate,
                                      const Real& last_rate) const {
    const History& past = history_[i];
    const Real size = max(abs(start), abs(end));
    const Real moved = max(past.excursion, max(abs(start - past.origin), abs(end - past.origin)));
    const Real scale = min(moved, max(size, past.magnitude));
    // A variable that sets off from rest has no scale yet. It may be off by what a tiny shift in time would do.
    const Real speed = abs(last_rate);
    const Mask sets_off = (speed > 1e3 * abs(first_rate)) | past.is_at_rest(start);
    // For a while, its rate may then be mostly the rounding of z.
    const Real onset =
        (1e3 * shortest_) * select(sets_off, speed, select(past.age < 1e-4 * horizon_, min(speed, abs(first_rate)), 0));
    return fma(rtol_, scale, fma(4 * kEpsilon, size, onset + (atol_[i] + 1e-290)));
  }

  /// Notes a step that was accepted, from z and its rates at the start. The memory of a size fades by a factor.
  void remember(Mask lanes, const Real& h, const Real* z, const Real* rates, double fading = 0.9) {
    for (std::size_t i = 0; i < history_.size(); ++i) {
      History& past = history_[i];
      const Mask has_rested = past.is_at_rest(z[i]) & (past.age < kInfinity);
      past.age.set(lanes, select(has_rested, select(rates[i] == 0, h, kInfinity), past.age + h));
      past.excursion.set(lanes, max(past.excursion, abs(z[i] - past.origin)));
      past.magnitude.set(lanes, max(fading * past.magnitude, abs(z[i])));
    }
  }

 private:
  /// What a variable has done so far. Its tolerance scales with the smaller of its excursion and its magnitude.
  struct History {
    Real origin = 0;
    Real excursion = 0;  ///< the furthest that it has been from its origin
    Real magnitude = 0;  ///< its recent size
    Real age = 0;        ///< the time since it set off from rest; infinite if it was moving at the start

    [[nodiscard]] CQTRAJ_INLINE Mask is_at_rest(const Real& value) const {
      return (excursion == 0) & (value == origin);
    }
  };

  double rtol_;
  std::vector<double> atol_;
  const Real& horizon_;
  const Real& shortest_;
  std::vector<History> history_;
};

}  // namespace cqtraj::detail
