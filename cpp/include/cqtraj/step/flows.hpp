// The classical flow between jumps, for the paths that move the ket separately.
#pragma once

#include <algorithm>
#include <memory>

#include "cqtraj/step/batch.hpp"
#include "cqtraj/step/runge_kutta.hpp"

namespace cqtraj::detail {

/// Exact for a step of any length.
template <int P>
class PolynomialFlow final : public Flow<P> {
 public:
  using Real = Lanes<P>;

  PolynomialFlow(const PolynomialPlan& plan, const Real* state, int size)
      : Flow<P>(state, size, plan.degree), tape_(plan.tape), y_(state), size_(size), degree_(plan.degree) {}

  void restart(Mask /*lanes*/) override {}

  Step<P> attempt(const Window<P>& window, const Real* /*weights*/) override {
    tape_.run(window.time, y_);
    Real health = tape_[degree_ * size_];
    for (int power = 1; power <= degree_; ++power) {
      for (int j = 0; j < size_; ++j) {
        const Real& term = tape_[((power - 1) * size_) + j];
        this->writable_segment().term(power, j) = term;
        health = fma(0, term, health);
      }
    }
    const Mask sound = health == 0;
    return {.length = select(sound, window.limit, 0),
            .accepted = window.lanes & sound,
            .stalled = window.lanes & ~sound,
            .jumps = 0};
  }

 private:
  Evaluator<Real> tape_;
  const Real* y_;
  int size_;
  int degree_;
};

template <int P>
std::unique_ptr<Flow<P>> make_flow(Batch<P>& batch) {
  const Plan& plan = batch.plan;
  if (plan.polynomial) return std::make_unique<PolynomialFlow<P>>(*plan.polynomial, batch.y.data(), plan.field.size());
  const Extent extent{plan.span(), std::max(std::abs(plan.times.front()), std::abs(plan.times.back())), 1};
  return std::make_unique<RungeKutta<P>>(plan.field, batch.y.data(), plan.accuracy, extent);
}

}  // namespace cqtraj::detail
