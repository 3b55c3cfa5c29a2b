// The first-order rule of arXiv:2011.06009, Appendix B. A step either jumps or moves, never both.
// The paper draws a random number at every step. Here the product of the probabilities not to jump is compared with one
// random threshold, which gives the trajectories the same distribution.
#pragma once

#include <numeric>
#include <vector>

#include "cqtraj/engine/channels/jumper.hpp"
#include "cqtraj/engine/channels/trigger_watch.hpp"
#include "cqtraj/engine/integrators/outputs.hpp"
#include "cqtraj/engine/integrators/start.hpp"
#include "cqtraj/engine/integrators/stepper.hpp"
#include "cqtraj/engine/propagators/field.hpp"
#include "cqtraj/engine/propagators/sampler.hpp"

namespace cqtraj::detail {

template <Packs P>
class EulerStepper final : public Stepper<P> {
 public:
  using Real = Lanes<P>;

  EulerStepper(Batch<P>& batch, Listener<P>& listener)
      : batch_(batch),
        plan_(batch.plan),
        listener_(listener),
        field_(plan_.field),
        jumper_(batch, listener, plan_.jumps),
        triggers_(plan_.triggers.triggers.empty() ? nullptr : make_trigger_watch(batch, listener)),
        still_(batch),
        outputs_(batch, listener),
        sample_(plan_, listener.detail()),
        rate_(plan_.layout.moving(), Real(0)) {
    std::iota(source_.begin(), source_.end(), 0);
    sample_.layout = Layout::kOneTime;
    sample_.source = source_.data();
    sample_.output = output_.data();
  }

  void run(std::uint64_t first, std::uint64_t count) override {
    const std::vector<double>& times = plan_.times;
    for (const std::uint64_t end = first + (count * plan_.groups()); first != end;) {
      batch_.active = 0;
      start_trajectories(batch_, first, end);
      if (triggers_) triggers_->restart(batch_.active);
      outputs_.restart(batch_.active);
      survival_ = 1;
      std::int64_t steps_taken = 0;
      report(0);
      for (std::size_t output = 1; output < times.size(); ++output) {
        const auto steps =
            static_cast<std::int64_t>(steps_in(times[output - 1], times[output], plan_.dt)) * plan_.step_parts;
        const double dt = (times[output] - times[output - 1]) / static_cast<double>(steps);
        for (std::int64_t k = 0; k < steps; ++k) {
          batch_.time = times[output - 1] + (static_cast<double>(k) * dt);
          outputs_.emit_ticks(batch_.active, batch_.time, still_);
          take_step(dt);
          if (++steps_taken % kStepsPerNormalisation == 0) normalise();
        }
        report(output);
      }
      outputs_.emit_ticks(batch_.active, times.back(), still_);
      listener_.on_finish(batch_, batch_.active);
    }
  }

 private:
  /// Nothing in a step depends on the ket's norm, which only has to stay within range.
  static constexpr int kStepsPerNormalisation = 16;

  void normalise() { assign_normalised(Real::kAll, batch_.ket(), batch_.ket(), plan_.layout.slots); }

  /// Returns the lanes that have not been stopped.
  Mask fire_triggers() {
    if (const Mask due = triggers_->due(batch_.active)) {
      assign_normalised(due, batch_.ket(), batch_.ket(), plan_.layout.slots);
      triggers_->fire(due, 0);
      survival_.set(due, 1);
    }
    return batch_.active & (batch_[Scalar::kStopped] == 0);
  }

  void take_step(double dt) {
    batch_.poll();
    const int hazard = plan_.layout.integral(0);
    Real* const y = batch_.y.data();
    const Mask running = triggers_ ? fire_triggers() : batch_.active;
    field_.evaluate(batch_.time, y, rate_.data());
    if (triggers_) {
      for (Real& rate : rate_) rate.set(~running, 0);
    }
    Real chance = fma(dt, rate_[hazard], field_.validity());
    // Since 0 × inf is NaN, any rate or coefficient that is not finite makes `chance` NaN.
    for (int i = 0; i < hazard; ++i) chance = fma(0, rate_[i], chance);
    for (int i = 0; i < plan_.field.generator.coefficients; ++i) chance = fma(0, field_.coefficient(i), chance);
    if (const Mask broken = running & ~(chance <= 1 + 1e-12)) fail(first_lane(broken), chance);
    survival_ *= 1 - chance;
    const Mask jumps = running & (survival_ <= batch_.threshold);
    const Real h = select(jumps, 0, Real(dt));
    const Real* const rate = rate_.data();
    for (int j = 0; j < hazard; ++j) y[j] = fma(h, rate[j], y[j]);
    for (int j = hazard + 1, size = static_cast<int>(rate_.size()); j < size; ++j) y[j] = fma(h, rate[j], y[j]);
    batch_.update_expectations();
    if (jumps != 0) {
      jumper_.jump(jumps);
      survival_.set(jumps, 1);
    }
    if (!plan_.is_top_level.empty()) {
      normalise();
      batch_.note_top_population();
    }
  }

  [[noreturn, gnu::cold]] void fail(int lane, const Real& chance) {
    const std::vector<double> z = batch_.point(lane);
    const std::string too_likely =
        std::isnan(chance[lane])
            ? "the Euler steps blow up"
            : text("the jump probabilities of one Euler step add up to ", chance[lane], ", which is above one");
    batch_.fail(lane, find_fault(plan_.model, batch_.time[lane], z)
                          .value_or(blame_largest(too_likely + "; use a smaller dt, or Adaptive", plan_.model,
                                                  batch_.time[lane], z)));
  }

  void report(std::size_t output) {
    batch_.note_top_population();
    still_.sample(batch_.active, sample_);
    sample_.time = plan_.times[output];
    output_.fill(output);
    listener_.on_output(batch_, sample_);
  }

  Batch<P>& batch_;
  const Plan& plan_;
  Listener<P>& listener_;
  Field<P> field_;
  Jumper<P> jumper_;
  std::unique_ptr<TriggerWatch<P>> triggers_;
  StillSampler<P> still_;
  Outputs<P> outputs_;  ///< for the ticks, each of which is sampled at the first step that has reached it
  Sample<P> sample_;
  IndexLanes<P> source_{};
  IndexLanes<P> output_{};
  Real survival_ = 1;  ///< the chance of no jump since the last one
  std::vector<Real> rate_;
};

}  // namespace cqtraj::detail
