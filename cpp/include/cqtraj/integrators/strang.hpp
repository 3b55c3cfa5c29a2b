// Strang splitting: half a step of all else, the monitors for a whole step, and the other half.
#pragma once

#include <memory>

#include "cqtraj/channels/monitors.hpp"
#include "cqtraj/integrators/splitter.hpp"
#include "cqtraj/step_control/splitting_steps.hpp"

namespace cqtraj::detail {

template <int P>
class StrangSplitter final : public Splitter<P> {
 public:
  using Real = Lanes<P>;

  StrangSplitter(Batch<P>& batch, const Real& budget) : steps_(batch, budget), monitors_(batch) {}

  void restart(Mask lanes, Real& stop) override {
    monitors_.restart(lanes);
    steps_.restart(lanes);
    stop.set(lanes, steps_.stop());
  }

  void after_jump(Mask lanes, Real& stop) override {
    steps_.reconsider(lanes);
    stop.set(lanes, steps_.stop());
  }

  [[nodiscard]] const SplittingStep<P>& step() const override { return steps_.step(); }

  Mask act(Mask lanes, Real& stop) override {
    const Mask finished = lanes & steps_.is_finished();
    if (const Mask going_on = lanes & ~finished) {
      monitors_.act(going_on, steps_.step());
      steps_.advance(going_on);
      stop.set(going_on, steps_.stop());
    }
    return finished;
  }

 private:
  SplittingSteps<P> steps_;
  Monitors<P> monitors_;
};

template <int P>
std::unique_ptr<Splitter<P>> make_splitter(Batch<P>& batch, const Lanes<P>& budget) {
  return std::make_unique<StrangSplitter<P>>(batch, budget);
}

}  // namespace cqtraj::detail
