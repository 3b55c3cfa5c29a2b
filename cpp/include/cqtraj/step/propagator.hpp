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

/// The time s in (0, length] at which `hazard_at(s)` reaches the target, by Newton's method inside a bracket.
/// Each lane stops on its own, so its answer does not depend on the others.
template <int P, class HazardAt>
Lanes<P> find_crossing(Mask lanes, const Lanes<P>& length, const Lanes<P>& total, const Lanes<P>& target,
                       HazardAt hazard_at) {
  Lanes<P> low = 0;
  Lanes<P> high = length;
  Lanes<P> s = select(lanes, length * (target / total), length);
  for (int round = 0; round < 400 && lanes != 0; ++round) {
    const Hazard<P> hazard = hazard_at(s);
    const Mask early = hazard.total < target;
    low.set(early, s);
    high.set(~early, s);
    const Lanes<P> newton = s + ((target - hazard.total) / hazard.rate);
    const Mask inside = (newton >= low) & (newton <= high);
    const Mask done = (inside & (abs(newton - s) <= 1e-6 * s)) | (high - low <= 1e-13 * high);
    s.set(lanes, select(inside, newton, select(low > 0, 0.5, 0.125) * (low + high)));
    lanes &= ~done;
  }
  return s;
}

/// Moves z and the ket of a batch to the next jump, or as far towards it as one step goes.
template <int P>
class Propagator {
 public:
  using Real = Lanes<P>;

  explicit Propagator(Batch<P>& batch) : batch_(batch), flow_(make_flow(batch)) {}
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

  /// Ends the steps whose `total` hazard reaches the budget at their jumps, which come after `start`.
  template <class HazardAt>
  static void spend(Step<P>& step, const Real& total, Real& budget, HazardAt hazard_at, const Real& start = 0) {
    step.jumps = step.accepted & (total >= budget) & (total > 0);
    if (step.jumps != 0) {
      step.length.set(step.jumps, min(step.length, start + find_crossing(step.jumps, step.length - start, total, budget,
                                                                         hazard_at)));
    }
    budget.set(step.accepted, max(budget - total, 0));
  }

 private:
  Batch<P>& batch_;
  std::unique_ptr<Flow<P>> flow_;
};

}  // namespace cqtraj::detail
