// One step under noise, by Strang splitting: half a step of all else, the monitors for a whole step, and the other
// half. This is the code that is compiled, by running it on symbolic lanes.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/channels/edge_watch.hpp"
#include "cqtraj/engine/channels/monitors.hpp"
#include "cqtraj/engine/channels/observer.hpp"
#include "cqtraj/engine/propagators/half_steps.hpp"

namespace cqtraj::detail {

template <Packs P>
class SplitStep {
 public:
  using Real = Lanes<P>;

  /// `edges` and `solver` may be null.
  SplitStep(Batch<P>& batch, BrownianPath<P>& path, EdgeWatch<P>* edges, Propagator<P>* solver)
      : batch_(batch),
        plan_(batch.plan),
        path_(path),
        edges_(edges),
        half_steps_(batch, solver),
        monitors_(batch, path, half_steps_.flow()),
        validity_(plan_.splitting.validity, batch.z()) {}

  [[nodiscard]] const HalfSteps<P>& half_steps() const { return half_steps_; }

  /// All that the step reads or writes and that other code does too.
  template <class Visit>
  void for_each_slot(Visit visit) {
    for (int i = 0; i < plan_.layout.moving(); ++i) {
      const bool is_noisy = i < plan_.layout.variables ? plan_.splitting.is_noisy[i] : plan_.monitors.is_quantum;
      visit(batch_.y[i], is_noisy ? Slot::kRounded : Slot::kExact);
    }
    visit(batch_.time, Slot::kExact);
    path_.for_each_slot(visit);
    half_steps_.for_each_slot(visit);
    if (edges_ != nullptr) edges_->for_each_slot(visit);
  }

  /// Over the path's step.
  [[gnu::noinline]] void take() {
    const bool lands = edges_ != nullptr && edges_->landing() != 0;
    if (lands) {
      half_steps_.take_first(path_.length(), edges_->lead());
    } else {
      half_steps_.take_first(path_.length());
    }
    if (plan_.splitting.validity.outputs() > 0) check_requirements();
    if (edges_ != nullptr) edges_->note_point();
    monitors_.act();
    if (!plan_.model.observer.start.empty()) confine_observer(batch_);
    if (edges_ != nullptr) edges_->reflect();
    half_steps_.take_second(path_.end());
    if (lands) half_steps_.balance();
  }

 private:
  void check_requirements() {
    validity_.run(batch_.time);
    if (const Mask broken = batch_.active & ~is_finite(validity_[0])) {
      const int lane = first_lane(broken);
      const double time = batch_.time[lane];
      std::vector<double> z = batch_.point(lane);
      batch_.time[lane] -=
          trace_fault_back(plan_.model, time, z, std::min(path_.length()[lane], time - plan_.times[0]));
      for (std::size_t i = 0; i < z.size(); ++i) batch_.z()[i][lane] = z[i];
      batch_.fail(lane, find_fault(plan_.model, batch_.time[lane], z).value_or("a requirement of the model fails"));
    }
  }

  Batch<P>& batch_;
  const Plan& plan_;
  BrownianPath<P>& path_;
  EdgeWatch<P>* edges_;
  HalfSteps<P> half_steps_;
  Monitors<P> monitors_;
  Evaluator<Real> validity_;
};

}  // namespace cqtraj::detail
