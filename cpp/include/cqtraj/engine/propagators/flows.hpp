// The classical flow between jumps, for the paths that move the ket separately.
#pragma once

#include <algorithm>
#include <memory>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/propagators/runge_kutta.hpp"
#include "cqtraj/engine/propagators/taylor.hpp"

namespace cqtraj::detail {

/// Exact for a step of any length.
template <Packs P>
class PolynomialFlow final : public Flow<P> {
 public:
  using Real = Lanes<P>;

  PolynomialFlow(const PolynomialPlan& plan, const Real* state)
      : Flow<P>(state, plan.degrees), tape_(plan.tape), y_(state), terms_(plan.tape.outputs() - 1) {}

  void restart(Mask /*lanes*/) override {}

  Step<P> attempt(const Window<P>& window, const Real* /*weights*/) override {
    tape_.run(window.time, y_);
    Real validity = tape_[terms_];
    Real* const terms = this->writable_segment().terms();
    for (int i = 0; i < terms_; ++i) {
      terms[i] = tape_[i];
      validity = fma(0, tape_[i], validity);
    }
    const Mask sound = validity == 0;
    return {.length = select(sound, window.limit, 0),
            .accepted = window.lanes & sound,
            .stalled = window.lanes & ~sound,
            .jumps = 0};
  }

 private:
  Evaluator<Real> tape_;
  const Real* y_;
  int terms_;
};

template <Packs P>
std::unique_ptr<Flow<P>> make_runge_kutta(const FieldPlan& plan, const Lanes<P>* state, const Adaptive& accuracy,
                                          Extent extent) {
  return std::make_unique<RungeKutta<P>>(plan, state, accuracy, extent);
}

template <Packs P>
std::unique_ptr<Flow<P>> make_flow(Batch<P>& batch) {
  const Plan& plan = batch.plan;
  if (plan.polynomial) return std::make_unique<PolynomialFlow<P>>(*plan.polynomial, batch.y.data());
  const Extent extent{plan.span(), plan.latest_time(), 1, plan.least_horizon(), plan.times.front()};
  if (plan.taylor) return std::make_unique<TaylorFlow<P>>(plan, *plan.taylor, batch.y.data(), extent);
  return make_runge_kutta<P>(plan.field, batch.y.data(), plan.accuracy, extent);
}

}  // namespace cqtraj::detail
