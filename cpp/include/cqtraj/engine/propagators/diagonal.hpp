// The path for a diagonal H_eff: the flow follows z and a few integrals, from which the ket has a closed form.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/propagators/diagonal_ket.hpp"
#include "cqtraj/engine/propagators/propagator.hpp"
#include "cqtraj/program/runner.hpp"

namespace cqtraj::detail {

template <Packs P>
class DiagonalPropagator final : public Propagator<P> {
 public:
  using Real = Lanes<P>;

  explicit DiagonalPropagator(Batch<P>& batch)
      : Propagator<P>(batch),
        ket_(batch, this->segment()),
        routine_(
            batch.plan.compiled.diagonal_step, [&batch] { return write_diagonal_step(batch.plan); }, ket_),
        weights_(batch.plan.layout.integrals, Real(0)) {}

  /// Where no jump mixes levels either, and the populations hold still, a step can leave the ket as it is.
  void neglect_phases() override {
    const Plan& plan = this->plan();
    const auto mixes_levels = [](const JumpPlan::Channel& channel) { return channel.op.mixes_columns(); };
    is_still_ = plan.diagonal.uniform_decay && plan.triggers.triggers.empty() && plan.model.expectations.empty() &&
                std::ranges::none_of(plan.jumps.channels, mixes_levels);
  }

  Step<P> attempt(const Window<P>& window, const Real& /*until_output*/, Real& hazard_left) override {
    ket_.begin();
    if (!this->plan().polynomial) ket_.weigh_integrals(weights_);
    Step<P> step = this->flow().attempt(window, weights_.data());
    const Mask lanes = step.accepted;
    ket_.length = step.length;
    ket_.hazard_left = hazard_left;
    if (is_still_) {
      ket_.follow(lanes, false);
    } else {
      routine_.run(lanes, 0, [&] { ket_.follow(lanes, true); });
    }
    this->spend(step, hazard_left,
                {lanes & (ket_.has_jump > 0), select(lanes, ket_.time, step.length), select(lanes, ket_.hazard, 0)});
    return step;
  }

  void shorten(const Step<P>& step) override { ket_.find_end(step.length); }

 protected:
  CQTRAJ_KERNEL void sample_ket(const Picks<P>& picks, const Real& /*offset*/, const Real& x, Sample<P>& out) override {
    for (std::size_t slot = 0; slot < out.level.size(); ++slot) {
      const IndexLanes<P>& level = this->batch().level[slot];
      for (int lane = 0; lane < Real::kCount; ++lane) out.level[slot][lane] = level[out.source[lane]];
    }
    ket_.sample(picks, x, out);
  }

  void commit_ket(const Step<P>& step, const Real& /*x*/) override {
    if (is_still_) return;
    ComplexLanes<P>* ket = this->batch().ket();
    for (const ComplexLanes<P>& amplitude : ket_.end) ket++->set(step.accepted, amplitude);
  }

 private:
  DiagonalKet<P> ket_;
  RoutineRunner<P> routine_;
  std::vector<Real> weights_;
  bool is_still_ = false;
};

}  // namespace cqtraj::detail
