// An evolution in the first lane of a batch.
#pragma once

#include <atomic>
#include <memory>
#include <utility>

#include "cqtraj/channels/trigger_watch.hpp"
#include "cqtraj/filter/evolution.hpp"
#include "cqtraj/propagators/propagator.hpp"
#include "cqtraj/step_control/progress.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneEvolution final : public Evolution, private Listener<P> {
 public:
  using Real = Lanes<P>;

  LaneEvolution(const Plan& plan, std::function<void()> poll)
      : plan_(plan),
        poll_(std::move(poll)),
        batch_(plan, 0, cancelled_),
        propagator_(make_propagator(batch_)),
        triggers_(plan.triggers.triggers.empty() ? nullptr : make_trigger_watch<P>(batch_, *this)),
        progress_(batch_) {}

  bool advance(Waypoint& at, double end) override {
    load(at);
    while (!triggers_ || triggers_->due(kLane) == 0) {
      if (!(at.time < end)) return false;
      while (!take_step(end)) {
      }
      store(at);
      load(at);
    }
    return true;
  }

  void fire(Waypoint& at, const std::function<void(int)>& act) override {
    load(at);
    firing_ = {&at, &act};
    triggers_->fire(triggers_->due(kLane), 0);
    at.z = batch_.point(0);
    at.is_stopped = batch_[Scalar::kStopped][0] > 0;
  }

 private:
  static constexpr Mask kLane = 1;
  /// The last level is too small to take any of the tolerance from the others.
  static constexpr double kStill = 1e-3;
  /// The hazard after which the others are scaled up again, while they still outweigh it.
  static constexpr double kLargestFall = 7;

  /// Returns whether it has ended where the batch's ket is up to date, and a trigger could be due.
  bool take_step(double end) {
    if (++steps_ % 1024 == 0) poll_();
    const Real stop = triggers_ ? min(triggers_->next_time(), end) : Real(end);
    const Real until_stop = select(kLane, stop - batch_.time, 0);
    Step<P> step = propagator_->attempt({kLane, batch_.time, stop, until_stop}, until_stop, hazard_left_);
    if (step.stalled != 0) batch_.fail(0, explain_stall(plan_.model, batch_.time[0], batch_.point(0), step.length[0]));
    if (!plan_.triggers.watched.empty()) {
      triggers_->shorten(step, propagator_->segment());
      if (step.shortened != 0) propagator_->shorten(step);
    }
    const Mask arrived = step.accepted & (step.length >= until_stop);
    propagator_->commit(step);
    batch_.time.set(step.accepted, select(arrived, stop, min(batch_.time + step.length, stop)));
    if (arrived == 0) progress_.count(kLane, step.length);
    return (arrived | step.shortened | step.jumps) != 0;
  }

  void load(Waypoint& at) {
    batch_.time = at.time;
    std::copy(at.z.begin(), at.z.end(), batch_.z());
    size_ = at.state.norm();
    const double factor = std::sqrt(1 - (kStill * kStill)) / size_;
    for (Eigen::Index k = 0; k < at.state.size(); ++k)
      batch_.ket()[k] = {factor * at.state[k].real(), factor * at.state[k].imag()};
    batch_.ket()[at.state.size()] = {at.state.size() > 0 ? kStill : 1, 0};
    hazard_left_ = kLargestFall;
    if (std::exchange(batch_.active, kLane) != 0) return propagator_->disturb(kLane);
    propagator_->restart(kLane);
    progress_.restart(kLane);
    if (triggers_) triggers_->restart(kLane);
  }

  void store(Waypoint& at) {
    at.time = batch_.time[0];
    for (std::size_t i = 0; i < at.z.size(); ++i) at.z[i] = batch_.z()[i][0];
    const auto entry = [&](Eigen::Index k) { return Complex(batch_.ket()[k].re[0], batch_.ket()[k].im[0]); };
    const Complex still = entry(at.state.size());
    const Complex phase = std::conj(still) / std::abs(still);
    for (Eigen::Index k = 0; k < at.state.size(); ++k) at.state[k] = phase * entry(k);
    if (at.state.size() > 0)
      at.log_scale += std::log(size_ * kStill / (std::abs(still) * std::sqrt(1 - (kStill * kStill))));
  }

  [[nodiscard]] Detail detail() const override { return Detail::kNothing; }
  Mask on_steps(Batch<P>& /*batch*/, Mask /*lanes*/, const Passed<P>& /*passed*/) override { return 0; }
  void on_output(Batch<P>& /*batch*/, const Sample<P>& /*sample*/) override {}
  void on_finish(Batch<P>& /*batch*/, Mask /*lanes*/) override {}

  /// What the engine has drawn gives way to what the record says.
  void on_jumps(Batch<P>& /*batch*/, const Jumps<P>& jumps) override {
    std::vector<double>& z = firing_.first->z;
    for (std::size_t i = 0; i < z.size(); ++i) z[i] = jumps.before[i][0];
    (*firing_.second)(static_cast<int>(jumps.source[0]));
    std::copy(z.begin(), z.end(), batch_.z());
  }

  const Plan& plan_;
  std::function<void()> poll_;
  std::atomic<bool> cancelled_ = false;
  Batch<P> batch_;
  std::unique_ptr<Propagator<P>> propagator_;
  std::unique_ptr<TriggerWatch<P>> triggers_;
  Progress<P> progress_;
  std::pair<Waypoint*, const std::function<void(int)>*> firing_;
  Real hazard_left_ = 0;
  double size_ = 1;  ///< of the state that was loaded
  std::uint64_t steps_ = 0;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::unique_ptr<Evolution> make_evolution(const Plan& plan, const std::function<void()>& poll) {
  return std::make_unique<LaneEvolution<kNarrow>>(plan, poll);
}

}  // namespace cqtraj::detail
