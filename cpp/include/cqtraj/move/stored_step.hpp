// Goes from one monitor stop to the next with a stored propagator, where nothing else happens between them.
// A full step costs several times as much, and most splitting steps are of this kind.
#pragma once

#include <vector>

#include "cqtraj/batch/kets.hpp"
#include "cqtraj/move/flow.hpp"

namespace cqtraj::detail {

template <int P>
class StoredStep {
 public:
  using Real = Lanes<P>;

  explicit StoredStep(Batch<P>& batch)
      : batch_(batch), plan_(batch.plan.stored_step), after_(plan_.length > 0 ? batch.plan.layout.slots : 0, {0, 0}) {
    if (plan_.length > 0 && plan_.moves_z) flow_ = make_flow(batch);
  }

  [[nodiscard]] bool exists() const { return plan_.length > 0; }

  /// The lanes whose next stop lies one such step ahead, up to the rounding of time.
  [[nodiscard]] Mask fits(const Real& until_stop) const { return abs(until_stop - plan_.length) <= plan_.slack; }

  /// Moves z and the ket, but not the time, in those of the lanes that do not jump on the way. Returns them.
  CQTRAJ_KERNEL Mask take(Mask lanes, Real& budget) {
    ComplexLanes<P>* const ket = batch_.ket();
    ComplexLanes<P>* const after = after_.data();
    const int levels = batch_.plan.layout.slots;
    for_each_row<P>(plan_.propagator, nullptr, ket, [&](int row, const ComplexLanes<P>& value) { after[row] = value; });
    if (flow_) lanes = flow_->attempt({lanes, batch_.time, batch_.time, plan_.length}, nullptr).accepted;
    if (batch_.plan.jumps.channels.empty()) {
      for (int level = 0; level < levels; ++level) ket[level].set(lanes, after[level]);
    } else {
      const Real left = budget + log(squared_norm(after, levels));
      lanes &= left > 0;
      budget.set(lanes, left);
      assign_normalised(lanes, after, ket, levels);
    }
    for (int i = 0; flow_ && i < batch_.plan.model.size(); ++i)
      batch_.z()[i].set(lanes, flow_->segment().value(i, plan_.length));
    return lanes;
  }

 private:
  Batch<P>& batch_;
  const StoredStepPlan& plan_;
  std::vector<ComplexLanes<P>> after_;
  std::unique_ptr<Flow<P>> flow_;
};

}  // namespace cqtraj::detail
