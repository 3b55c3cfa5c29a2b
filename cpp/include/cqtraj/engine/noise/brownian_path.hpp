// Each lane's next step, with its Wiener increments. A step that ends early divides its increments by a Brownian
// bridge, and keeps the remainder for later. So the path has the same values at the planned times, however steps are
// cut.
#pragma once

#include <vector>

#include "cqtraj/engine/noise/planned_steps.hpp"

namespace cqtraj::detail {

template <Packs P>
class BrownianPath {
 public:
  using Real = Lanes<P>;

  explicit BrownianPath(Batch<P>& batch)
      : batch_(batch),
        substeps_(batch.plan.monitors.substeps),
        planned_(batch),
        bridges_(batch, kBridgeStream, 1),
        row_(StepRow::increment(static_cast<int>(substeps_.size())), Real(0.5)),
        other_(row_),
        rest_(row_.size()) {}

  void restart(Mask lanes) {
    planned_.restart(lanes);
    bridges_.restart(lanes);
    rest_.clear(lanes);
  }

  [[nodiscard]] const Real& length() const { return row_[StepRow::kLength]; }
  [[nodiscard]] const Real& end() const { return row_[StepRow::kEnd]; }
  [[nodiscard]] const Real& increment(int substep) const { return row_[StepRow::increment(substep)]; }
  [[nodiscard]] const Real& uniform(int substep) const { return row_[StepRow::uniform(substep)]; }

  template <class Visit>
  void for_each_slot(Visit& visit) {
    visit(row_[StepRow::kLength], Slot::kSteady);
    visit(planned_length_, Slot::kSteady);
    for (int k = 0; k < std::ssize(substeps_); ++k) {
      visit(row_[StepRow::increment(k)], Slot::kRounded);
      visit(row_[StepRow::uniform(k)], Slot::kExact);
    }
  }

  /// The length of the planned step that this one is a part of.
  [[nodiscard]] const Real& planned_length() const { return planned_length_; }

  [[nodiscard]] Real refinement() const {
    return batch_.plan.timeline.is_merged ? planned_.refinement() * (1 / Timeline::kLonger) : planned_.refinement();
  }

  [[nodiscard]] const Real& unwatched_step() const { return planned_.unwatched_step(); }
  [[nodiscard]] const Real& usual_rate() const { return planned_.usual_rate(); }

  /// Goes on to what is left of the planned step, or else to the next one.
  void advance(Mask lanes) {
    if (lanes == batch_.active && (lanes & rest_.filled()) == 0 && !batch_.plan.timeline.is_merged) {
      planned_.take(lanes, row_.data());
      planned_length_ = length();
    } else {
      advance_some(lanes);
    }
  }

  /// Ends the step after the length `wanted`, which must be less than its present length.
  [[gnu::noinline]] void shorten(Mask lanes, const Real& wanted) {
    const Real share = wanted / length();
    const Real left = length() - wanted;
    const Real spread = sqrt(share * left);
    other_[StepRow::kLength] = left;
    other_[StepRow::kEnd] = end();
    for (int k = 0; k < std::ssize(substeps_); ++k) {
      Real normal;
      bridges_.next(lanes, normal, other_[StepRow::uniform(k)]);
      const Real earlier = fma(std::sqrt(substeps_[k].share) * spread, normal, share * increment(k));
      other_[StepRow::increment(k)] = increment(k) - earlier;
      row_[StepRow::increment(k)].set(lanes, earlier);
    }
    rest_.push(lanes, other_.data());
    row_[StepRow::kLength].set(lanes, wanted);
    end_at(lanes, min(batch_.time + wanted, end()));
  }

  /// Sets the step's end exactly, where adding up lengths may have missed that time by rounding.
  void end_at(Mask lanes, const Real& time) { row_[StepRow::kEnd].set(lanes, time); }

  /// Adds `change` to the increment of a shortened step, and takes it from the remainder, so that their sum is kept.
  void steer(Mask lanes, int substep, const Real& change) {
    rest_.pop(lanes, other_.data());
    other_[StepRow::increment(substep)] -= change;
    rest_.push(lanes, other_.data());
    row_[StepRow::increment(substep)].set(lanes, increment(substep) + change);
  }

  /// Draws further random numbers, which nothing else uses.
  void next_numbers(Mask lanes, Real& normal, Real& uniform) {
    if constexpr (P != kSymbolic) bridges_.next(lanes, normal, uniform);
  }

 private:
  [[gnu::noinline]] void advance_some(Mask lanes) {
    const Mask fresh = lanes & ~rest_.filled();
    if (fresh != lanes) rest_.pop(lanes & ~fresh, row_.data());
    if (fresh == 0) return;
    Real steps = 1;
    if (batch_.plan.timeline.is_merged) {
      const Real left = planned_.until_compared(fresh);
      steps = left / merged_count(left);
    }
    planned_.take(fresh, other_.data());
    for (std::size_t i = 0; i < row_.size(); ++i) row_[i].set(fresh, other_[i]);
    for (Mask more = fresh & (steps > 1); more != 0; more &= (steps -= 1) > 1) {
      planned_.take(more, other_.data());
      row_[StepRow::kLength].set(more, length() + other_[StepRow::kLength]);
      end_at(more, other_[StepRow::kEnd]);
      for (int k = 0; k < std::ssize(substeps_); ++k) {
        row_[StepRow::increment(k)].set(more, increment(k) + other_[StepRow::increment(k)]);
      }
    }
    planned_length_.set(fresh, length());
  }

  Batch<P>& batch_;
  const std::vector<MonitorPlan::Substep>& substeps_;
  PlannedSteps<P> planned_;
  NoiseStream<P> bridges_;
  std::vector<Real> row_;
  std::vector<Real> other_;
  LaneStack<P> rest_;
  Real planned_length_ = 0;
};

}  // namespace cqtraj::detail
