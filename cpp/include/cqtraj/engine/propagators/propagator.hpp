// What the paths between jumps have in common.
#pragma once

#include <memory>

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/batch/sample.hpp"
#include "cqtraj/engine/propagators/flow.hpp"
#include "cqtraj/engine/propagators/sampler.hpp"
#include "cqtraj/engine/step_control/crossing.hpp"

namespace cqtraj::detail {

/// Moves z and the ket of a batch to the next jump, or as far towards it as one step goes.
template <Packs P>
class Propagator : public Sampler<P> {
 public:
  using Real = Lanes<P>;

  explicit Propagator(Batch<P>& batch)
      : batch_(batch), flow_(make_flow(batch)), tolerance_(crossing_tolerance(batch.plan.accuracy.rtol)) {}

  void restart(Mask lanes) {
    flow_->restart(lanes);
    disturb(lanes);
  }

  /// Notes that a jump or a monitor has changed the state of these lanes.
  virtual void disturb(Mask lanes) { flow_->disturb(lanes); }

  /// Notes that no output reads the phases of the ket.
  virtual void neglect_phases() {}

  /// Takes a step, which ends in a jump if it uses up `hazard_left`, and otherwise reduces that.
  virtual Step<P> attempt(const Window<P>& window, const Real& until_output, Real& hazard_left) = 0;

  /// After the step's `shortened` lanes have been given their new lengths.
  virtual void shorten(const Step<P>& /*step*/) {}

  [[nodiscard]] const Segment<P>& segment() const { return flow_->segment(); }

  void sample(const Picks<P>& picks, const Real& offset, Sample<P>& out) final {
    const Real x = offset * picks(segment().scale);
    for (int i = 0; i < std::ssize(out.z); ++i) out.z[i] = segment().value(i, x, picks);
    if (out.detail != Detail::kNothing) sample_ket(picks, offset, x, out);
  }

  /// Moves the accepted lanes of the batch to the end of the step.
  void commit(const Step<P>& step) {
    const Real x = step.length * segment().scale;
    commit_ket(step, x);
    for (int i = 0; i < plan().layout.variables; ++i) batch_.z()[i].set(step.accepted, segment().value(i, x));
    batch_.update_expectations();
  }

 protected:
  /// x is the offset in the units of the flow's segment.
  virtual void sample_ket(const Picks<P>& picks, const Real& offset, const Real& x, Sample<P>& out) = 0;
  virtual void commit_ket(const Step<P>& step, const Real& x) = 0;

  Batch<P>& batch() { return batch_; }
  [[nodiscard]] const Plan& plan() const { return batch_.plan; }
  Flow<P>& flow() { return *flow_; }

  /// Ends the steps that have a crossing at their jumps, and reduces `hazard_left` in the others.
  static void spend(Step<P>& step, Real& hazard_left, const Crossing<P>& crossing) {
    step.length = crossing.time;
    step.jumps = crossing.lanes;
    step.stalled |= step.accepted & ~is_finite(crossing.hazard);
    hazard_left = max(hazard_left - crossing.hazard, 0);
  }

  [[nodiscard]] double tolerance() const { return tolerance_; }

 private:
  Batch<P>& batch_;
  std::unique_ptr<Flow<P>> flow_;
  double tolerance_;  ///< of find_crossing
};

/// Defined in propagators.hpp.
template <Packs P>
std::unique_ptr<Propagator<P>> make_propagator(Batch<P>& batch);

}  // namespace cqtraj::detail
