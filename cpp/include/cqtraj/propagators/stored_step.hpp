// Goes from one monitor stop to the next with a stored propagator, where nothing else happens between them.
// A full step costs several times as much, and most splitting steps are of this kind.
#pragma once

#include <vector>

#include "cqtraj/batch/kets.hpp"
#include "cqtraj/propagators/flow.hpp"

namespace cqtraj::detail {

template <int P>
class StoredStep {
 public:
  using Real = Lanes<P>;

  explicit StoredStep(Batch<P>& batch)
      : batch_(batch), plan_(batch.plan.stored_step), after_(exists() ? batch.plan.layout.slots : 0, {0, 0}) {
    if (exists() && plan_.moves_z) flow_ = make_flow(batch);
  }

  [[nodiscard]] bool exists() const { return !plan_.steps.empty(); }

  /// Moves z and the ket, but not the time, in the lanes that have a stored distance to go and no jump on the way.
  /// Returns them.
  Mask take(Mask lanes, const Real& distance, Real& budget) {
    Mask moved = 0;
    for (auto stored = plan_.steps.begin(); stored != plan_.steps.end() && lanes != 0; ++stored) {
      const Mask fitting = lanes & (abs(distance - stored->length) <= plan_.slack);
      if (fitting != 0) moved |= take(*stored, fitting, budget);
      lanes &= ~fitting;
    }
    return moved;
  }

 private:
  CQTRAJ_KERNEL Mask take(const StoredStepPlan::Stored& stored, Mask lanes, Real& budget) {
    ComplexLanes<P>* const ket = batch_.ket();
    ComplexLanes<P>* const after = after_.data();
    const int levels = batch_.plan.layout.slots;
    for_each_row<P>(stored.propagator, nullptr, ket,
                    [&](int row, const ComplexLanes<P>& value) { after[row] = value; });
    if (flow_) lanes = flow_->attempt({lanes, batch_.time, batch_.time, stored.length}, nullptr).accepted;
    if (batch_.plan.jumps.channels.empty()) {
      for (int level = 0; level < levels; ++level) ket[level].set(lanes, after[level]);
    } else {
      const Real left = budget + log(squared_norm(after, levels));
      lanes &= left > 0;
      budget.set(lanes, left);
      assign_normalised(lanes, after, ket, levels);
    }
    for (int i = 0; flow_ && i < batch_.plan.model.size(); ++i)
      batch_.z()[i].set(lanes, flow_->segment().value(i, stored.length));
    return lanes;
  }

  Batch<P>& batch_;
  const StoredStepPlan& plan_;
  std::vector<ComplexLanes<P>> after_;
  std::unique_ptr<Flow<P>> flow_;
};

}  // namespace cqtraj::detail
