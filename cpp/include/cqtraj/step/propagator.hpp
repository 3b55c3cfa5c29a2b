// What the paths between jumps have in common.
#pragma once

#include <memory>

#include "cqtraj/step/flows.hpp"

namespace cqtraj::detail {

/// The hazard, -log of the chance that no jump has come, and its rate, some time into a step.
template <int P>
struct Hazard {
  Lanes<P> total;
  Lanes<P> rate;
};

template <int P>
struct Crossing {
  Mask lanes;       ///< those whose hazard reaches its target
  Lanes<P> time;    ///< when it does, or else the whole length
  Lanes<P> hazard;  ///< over the whole length, in the others
};

/// Finds where `hazard_at(s)` reaches the target, if it does by `length`, with Newton's method inside a bracket.
/// It stops after a relative change below `tolerance`, which leaves an error of about its square.
/// Each lane stops on its own, so its answer does not depend on the others.
template <int P, class HazardAt>
Crossing<P> find_crossing(Mask lanes, const Lanes<P>& length, const Lanes<P>& target, const Lanes<P>& guess,
                          double tolerance, HazardAt hazard_at) {
  Crossing<P> out{lanes, select(lanes & (guess >= 0), min(guess, length), length), 0};
  Lanes<P>& s = out.time;
  Lanes<P> low = 0;
  Lanes<P> high = length;
  Mask bracketed = 0;
  for (int round = 0; round < 400; ++round) {
    const Hazard<P> hazard = hazard_at(s);
    const Mask late = (hazard.total >= target) & (hazard.total > 0);
    const Mask never = lanes & ~late & (s >= length);
    out.hazard.set(never, hazard.total);
    out.lanes &= ~never;
    lanes &= ~never;
    if (lanes == 0) break;
    bracketed |= late;
    low.set(~late, s);
    high.set(late, s);
    const Lanes<P> change = (target - hazard.total) * reciprocal(hazard.rate);
    const Lanes<P> newton = s + change;
    const Mask inside = (newton >= low) & (newton <= high);
    Mask done = inside & (abs(change) <= tolerance * s);
    s.set(lanes & inside, newton);
    if (const Mask outside = lanes & ~inside) {
      s.set(outside, select(bracketed, select(low > 0, 0.5, 0.125) * (low + high), length));
      done |= outside & bracketed & (high - low <= 1e-13 * high);
    }
    lanes &= ~done;
    if (lanes == 0) break;
  }
  return out;
}

/// Moves z and the ket of a batch to the next jump, or as far towards it as one step goes.
template <int P>
class Propagator {
 public:
  using Real = Lanes<P>;

  explicit Propagator(Batch<P>& batch)
      : batch_(batch), flow_(make_flow(batch)), tolerance_(0.1 * std::sqrt(batch.plan.accuracy.rtol)) {}
  Propagator(const Propagator&) = delete;
  Propagator& operator=(const Propagator&) = delete;
  virtual ~Propagator() = default;

  void restart(Mask lanes) { flow_->restart(lanes); }

  /// Takes a step, which ends in a jump if it uses up `budget`, the hazard still to come. Reduces the budget.
  virtual Step<P> attempt(const Window<P>& window, const Real& until_output, Real& budget) = 0;

  /// The state at the given offsets into the step, for the picked lanes.
  void sample(const Picks<P>& picks, const Real& offset, Sample<P>& out) {
    const Real x = offset * picks(segment().scale);
    for (int i = 0; i < std::ssize(out.z); ++i) out.z[i] = segment().value(i, x, picks);
    if (out.detail != Detail::kNothing) sample_ket(picks, offset, x, out);
  }

  /// Moves the accepted lanes of the batch to the end of the step.
  void commit(const Step<P>& step) {
    const Real x = step.length * segment().scale;
    commit_ket(step, x);
    for (int i = 0; i < plan().field.variables; ++i) batch_.z()[i].set(step.accepted, segment().value(i, x));
  }

 protected:
  /// x is the offset in the units of the flow's segment.
  virtual void sample_ket(const Picks<P>& picks, const Real& offset, const Real& x, Sample<P>& out) = 0;
  virtual void commit_ket(const Step<P>& step, const Real& x) = 0;

  Batch<P>& batch() { return batch_; }
  [[nodiscard]] const Plan& plan() const { return batch_.plan; }
  Flow<P>& flow() { return *flow_; }
  [[nodiscard]] const Segment<P>& segment() const { return flow_->segment(); }

  /// Ends at their jumps the steps whose hazard reaches the budget, and reduces it in the others.
  template <class HazardAt>
  void spend(Step<P>& step, Real& budget, const Real& guess, HazardAt hazard_at) const {
    const Crossing<P> crossing = find_crossing(step.accepted, step.length, budget, guess, tolerance(), hazard_at);
    step.length = crossing.time;
    step.jumps = crossing.lanes;
    step.stalled |= step.accepted & ~is_finite(crossing.hazard);
    budget = max(budget - crossing.hazard, 0);
  }

  [[nodiscard]] double tolerance() const { return tolerance_; }

 private:
  Batch<P>& batch_;
  std::unique_ptr<Flow<P>> flow_;
  double tolerance_;  ///< of find_crossing
};

}  // namespace cqtraj::detail
