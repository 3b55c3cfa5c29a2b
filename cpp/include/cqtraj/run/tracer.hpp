// Runs the trajectories of a pilot, and keeps their values at every output time.
#pragma once

#include <utility>

#include "cqtraj/integrators/stepper.hpp"
#include "cqtraj/observe/forms.hpp"
#include "cqtraj/run/kernels.hpp"

namespace cqtraj::detail {

template <Packs P>
class Tracer final : private Listener<P> {
 public:
  explicit Tracer(const Trial& trial)
      : trial_(trial),
        batch_(trial.plan, trial.seed, trial.cancelled),
        scratch_(trial.plan.model.dim),
        width_(trial.plan.model.declared() + trial.forms.size()),
        times_(trial.plan.times.size()) {}

  Paths run() {
    [[maybe_unused]] const FlushSubnormals guard;
    paths_.values.resize(trial_.count * times_ * width_);
    for (std::vector<Continuation>& states : paths_.states) states.resize(trial_.keeps_states ? trial_.count : 0);
    batch_.continuations = trial_.starts;
    batch_.survey = &paths_.survey;
    make_stepper<P>(batch_, *this)->run(trial_.first, trial_.count);
    return std::move(paths_);
  }

 private:
  [[nodiscard]] Detail detail() const override { return Detail::kAmplitudes; }
  Mask on_steps(Batch<P>& /*batch*/, Mask lanes, const Passed<P>& /*passed*/) override { return lanes; }
  void on_jumps(Batch<P>& /*batch*/, const Jumps<P>& /*jumps*/) override {}
  void on_finish(Batch<P>& /*batch*/, Mask /*lanes*/) override {}

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const std::size_t variables = width_ - trial_.forms.size();
    const auto index = [&](int lane) { return batch.place[sample.source[lane]] - trial_.first; };
    for (std::size_t k = 0; k < width_; ++k) {
      const Lanes<P> value = k < variables ? sample.z[k] : expectation(trial_.forms[k - variables], sample, scratch_);
      for (const int lane : LanesOf(sample.valid))
        paths_.values[(((index(lane) * times_) + sample.output[lane]) * width_) + k] = value[lane];
    }
    for (const int lane : LanesOf(trial_.keeps_states ? sample.valid : 0)) {
      const std::size_t back = times_ - 1 - sample.output[lane];
      if (back >= paths_.states.size()) continue;
      Continuation& state = paths_.states.at(back)[index(lane)];
      state.trajectory = index(lane);
      state.is_stopped = batch[Scalar::kStopped][static_cast<int>(sample.source[lane])] > 0;
      state.has_begun = sample.time[lane] > trial_.plan.splitting.features.from;
      for (const Lanes<P>& z : sample.z) state.z.push_back(z[lane]);
      for (const ComplexLanes<P>& amplitude : sample.amplitude)
        state.ket.emplace_back(amplitude.re[lane], amplitude.im[lane]);
      for (const IndexLanes<P>& level : sample.level) state.levels.push_back(level[lane]);
    }
  }

  const Trial& trial_;
  Batch<P> batch_;
  LaneKet scratch_;
  std::size_t width_;
  std::size_t times_;
  Paths paths_;
};

}  // namespace cqtraj::detail
