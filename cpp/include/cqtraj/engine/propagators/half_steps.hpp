// All but the monitors and the jumps, over each half of a step under noise.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/propagators/exponential.hpp"
#include "cqtraj/engine/propagators/propagator.hpp"
#include "cqtraj/engine/propagators/split_flow.hpp"

namespace cqtraj::detail {

/// The flow is outermost. The ket moves between its halves, with z as it stands there.
template <Packs P>
class HalfSteps {
 public:
  using Real = Lanes<P>;

  /// A solver, if there is one, takes the place of the flow and the factors.
  HalfSteps(Batch<P>& batch, Propagator<P>* solver)
      : batch_(batch),
        plan_(batch.plan.splitting),
        solver_(solver),
        flow_(batch),
        uniform_rate_(plan_.uniform_rate, batch.z()),
        has_jumps_(!batch.plan.jumps.channels.empty()),
        is_deferred_(plan_.factors.size() == 1 && !batch.plan.monitors.is_quantum && batch.plan.model.acting.empty()) {
    factors_.reserve(plan_.factors.size());
    for (const ExponentialPlan& factor : plan_.factors) factors_.emplace_back(batch, factor);
  }

  [[nodiscard]] const SplitFlow<P>& flow() const { return flow_; }

  /// -log of the chance that the step had no jump.
  [[nodiscard]] Real hazard() const { return plan_.loses_norm ? hazard_ - log(survival_) : hazard_; }

  /// The squared norm that the ket would have kept.
  [[nodiscard]] const Real& survival() const { return survival_; }

  template <class Visit>
  void for_each_slot(Visit& visit) {
    if (!has_jumps_) return;
    visit(hazard_, Slot::kExact);
    visit(survival_, Slot::kExact);
  }

  /// Moves the batch's time to the middle of the step.
  void take_first(const Real& h) {
    if (has_jumps_) {
      hazard_ = 0;
      survival_ = 1;
    }
    if (differs(h, length_)) set_length(h, h);
    if (solver_ != nullptr) return solve(fma(0.5, h, batch_.time));
    batch_.time = fma(0.5, h, batch_.time);
    flow_.take_half(false);
    move_ket(false);
  }

  /// The same for unequal parts, of which the first has the share `lead`. Call `balance` after the second.
  [[gnu::noinline]] void take_first(const Real& h, const Real& lead) {
    set_length(2 * lead * h, h);
    take_first(length_);
    set_length(2 * (1 - lead) * h, h);
    if (is_deferred_) factors_[0].set_length(h);
    lead_ = lead;
  }

  /// Goes back to equal halves.
  void balance() {
    lead_ = 0.5;
    length_ = kNaN;
  }

  void take_second(const Real& end) {
    if (solver_ != nullptr) return solve(max(end, batch_.time));
    move_ket(true);
    flow_.take_half(true);
    batch_.time = end;
  }

 private:
  /// `doubled` is twice the part that comes next.
  [[gnu::noinline]] void set_length(const Real& doubled, const Real& step) {
    length_ = doubled;
    flow_.set_step(doubled);
    for (Exponential<P>& factor : factors_) factor.set_step(step);
    set_share(is_deferred_ ? 1 : 0.5);
  }

  void set_share(double share) {
    for (Exponential<P>& factor : factors_) factor.set_length(share * length_);
  }

  CQTRAJ_INLINE void move_ket(bool is_second) {
    if (plan_.uniform_rate.outputs() > 0) {
      uniform_rate_.run(batch_.time);
      require_finite(batch_, uniform_rate_.from(0), 1);
      hazard_ = fma(0.5 * length_, uniform_rate_[0], hazard_);
    }
    if (is_deferred_) {
      // No monitor comes between the two halves, so they are one.
      if (!is_second) return factors_[0].load();
      if (plan_.factors[0].feels_noise) factors_[0].blend(lead_);
      factors_[0].apply();
    } else if (plan_.reads_expectations) {
      take_midpoint_rule(is_second);
    } else {
      apply_factors(is_second, !is_second);
    }
    if (plan_.loses_norm) survival_ *= normalise(batch_.ket(), batch_.plan.layout.slots);
    batch_.update_expectations();
  }

  /// Unless `reads_all`, nothing but the monitors has changed the state since the factors were last read.
  CQTRAJ_INLINE void apply_factors(bool is_reversed, bool reads_all) {
    for (std::size_t turn = 0; turn < factors_.size(); ++turn) {
      const std::size_t k = is_reversed ? factors_.size() - 1 - turn : turn;
      if (reads_all || plan_.factors[k].feels_noise) factors_[k].load();
      factors_[k].apply();
    }
  }

  /// For a generator that reads the ket's own expectations.
  [[gnu::noinline]] void take_midpoint_rule(bool is_second) {
    start_.assign(batch_.ket(), batch_.ket() + batch_.plan.layout.slots);
    set_share(0.25);
    apply_factors(is_second, true);
    batch_.update_expectations();
    std::copy(start_.begin(), start_.end(), batch_.ket());
    set_share(0.5);
    apply_factors(is_second, true);
  }

  /// With the error control that `between` asks for.
  [[gnu::noinline]] void solve(const Real& stop)
    requires(P != kSymbolic)
  {
    // The propagators end a step where its hazard reaches this, long before the norm could underflow.
    constexpr double kMostHazard = 32;
    const Plan& plan = batch_.plan;
    solver_->disturb(batch_.active);
    double attempts = 0;
    for (Mask lanes = batch_.active; (lanes &= batch_.time < stop) != 0;) {
      batch_.poll();
      const Real left = select(lanes, stop - batch_.time, 0);
      Real hazard_left = kMostHazard;
      const Step<P> step =
          solver_->attempt({lanes, batch_.time, stop, min(left, plan.accuracy.max_step)}, kInfinity, hazard_left);
      if (const Mask stalled = ++attempts > plan.accuracy.max_steps ? lanes : step.stalled) {
        const int lane = first_lane(stalled);
        batch_.fail(lane, explain_stall(plan.model, batch_.time[lane], batch_.point(lane), step.length[lane]));
      }
      solver_->commit(step);
      if (step.jumps != 0) solver_->disturb(step.jumps);
      hazard_.set(step.accepted, hazard_ + select(step.jumps, kMostHazard, kMostHazard - hazard_left));
      batch_.time.set(step.accepted, select(step.length >= left, stop, min(batch_.time + step.length, stop)));
    }
  }

  static void solve(const Real& /*stop*/)
    requires(P == kSymbolic)
  {}

  Batch<P>& batch_;
  const SplittingPlan& plan_;
  Propagator<P>* solver_;
  SplitFlow<P> flow_;
  std::vector<Exponential<P>> factors_;
  Evaluator<Real> uniform_rate_;
  bool has_jumps_;
  bool is_deferred_;
  Real length_ = 0;
  Real lead_ = 0.5;
  Real hazard_ = 0;
  Real survival_ = 1;
  std::vector<ComplexLanes<P>> start_;
};

}  // namespace cqtraj::detail
