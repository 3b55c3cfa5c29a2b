// Takes each lane along the timeline, and gives the noise of its steps.
//
// The intervals draw their increments one after the other. A shorter step gets its part by Lévy's midpoint
// construction, with random numbers that are keyed by the time at which the part begins. So the path is the same
// whichever steps are planned along it: a virtual Brownian tree. Replaying a stored run relies on this layout.
#pragma once

#include <algorithm>
#include <numbers>
#include <optional>
#include <vector>

#include "cqtraj/engine/noise/lane_stack.hpp"
#include "cqtraj/engine/noise/noise_stream.hpp"
#include "cqtraj/engine/noise/sobol_bridge.hpp"

namespace cqtraj::detail {

/// The numbers of one step, in a row: its length, its end, and for each substep of the monitors the increment of its
/// Wiener process and a uniform number.
struct StepRow {
  static constexpr int kLength = 0;
  static constexpr int kEnd = 1;
  static constexpr int increment(int substep) { return 2 + (2 * substep); }
  static constexpr int uniform(int substep) { return 3 + (2 * substep); }
};

template <Packs P>
class PlannedSteps {
 public:
  using Real = Lanes<P>;

  explicit PlannedSteps(Batch<P>& batch)
      : batch_(batch),
        plan_(batch.plan.monitors),
        pieces_(batch.plan.timeline.pieces),
        substeps_(static_cast<int>(plan_.substeps.size())),
        stream_(batch, kNoiseStream, kMostEvents),
        normals_(substeps_, Real(0)),
        later_(normals_),
        numbers_(substeps_),
        waiting_(substeps_) {
    for (const Timeline::Piece& piece : pieces_) {
      if (piece.fraction < 1 || batch.plan.sobol) longest_step_ = std::max(longest_step_, piece.step);
    }
    if (batch.plan.timeline.is_merged) longest_step_ = kInfinity;
    if (batch.plan.sobol) bridge_.emplace(batch, *batch.plan.sobol);
  }

  void restart(Mask lanes) {
    piece_.set(lanes, -1);
    taken_.set(lanes, count_);
    at_end_ |= lanes;
    stream_.restart(lanes);
    waiting_.clear(lanes);
    if (bridge_) bridge_->restart(lanes);
  }

  [[nodiscard]] const Real& refinement() const { return refinement_; }
  [[nodiscard]] const Real& unwatched_step() const { return unwatched_step_; }
  [[nodiscard]] const Real& usual_rate() const { return usual_rate_; }

  /// The number of planned steps up to the next output at which the run with longer steps is compared.
  Real until_compared(Mask lanes) {
    load_pieces(lanes & at_end_);
    return (count_ - taken_) + beyond_;
  }

  /// Writes the next step of `lanes` to a StepRow. The row's other lanes are then meaningless.
  CQTRAJ_KERNEL void take(Mask lanes, Real* row) {
    if ((lanes & at_end_) != 0) load_pieces(lanes & at_end_);
    if (((lanes & is_halved_) != 0) || bridge_) {
      generate_by_bridges(lanes, row);
    } else {
      for (int k = 0; k < substeps_; ++k) {
        Real& increment = row[StepRow::increment(k)];
        stream_.next(lanes, increment, row[StepRow::uniform(k)]);
        increment *= root_of(k);
      }
    }
    taken_ = lanes == batch_.active ? taken_ + 1 : select(lanes, taken_ + 1, taken_);
    at_end_ = taken_ == count_;
    row[StepRow::kLength] = step_;
    row[StepRow::kEnd] = fma(taken_, step_, start_);
    if (at_end_ != 0) row[StepRow::kEnd].set(at_end_, end_);
  }

 private:
  static constexpr double kRootHalf = std::numbers::sqrt2 / 2;

  static std::uint64_t purpose(std::uint64_t substep, std::uint64_t kind, std::uint64_t count) {
    return (substep << 33) | (kind << 32) | count;
  }

  [[nodiscard]] CQTRAJ_INLINE Real root_of(int substep) const {
    return plan_.substeps[substep].share == 1 ? root_ : kRootHalf * root_;
  }

  [[gnu::noinline]] void load_pieces(Mask lanes) {
    at_end_ &= ~lanes;
    while (lanes != 0) {
      const double last = piece_[first_lane(lanes)];
      const Mask alike = lanes & (piece_ == last);
      const Timeline::Piece& piece = pieces_[static_cast<std::size_t>(last + 1)];
      // Idle lanes may be overwritten too, which saves the masking.
      const bool is_all = alike == batch_.active;
      const auto set = [&](Real& to, double value) { to = is_all ? Real(value) : select(alike, value, to); };
      set(piece_, last + 1);
      set(taken_, 0);
      set(count_, piece.count);
      set(start_, piece.start);
      set(end_, piece.end);
      set(step_, piece.step);
      set(root_, std::sqrt(piece.step));
      set(refinement_, piece.guards.refinement);
      set(unwatched_step_, piece.guards.unwatched_step);
      set(usual_rate_, piece.guards.usual_rate);
      set(beyond_, piece.beyond);
      set(interval_, piece.interval);
      set(position_, piece.position);
      set(fraction_, piece.fraction);
      is_halved_ = piece.fraction < 1 ? is_halved_ | alike : is_halved_ & ~alike;
      lanes &= ~alike;
    }
  }

  [[gnu::noinline]] void generate_by_bridges(Mask lanes, Real* row) {
    const Real place = fma(taken_, fraction_, position_);
    const Real nearest = (place + pack::kRounder) - pack::kRounder;
    const Real whole = select(nearest > place, nearest - 1, nearest);
    const Real interval = interval_ + whole;
    const Real position = place - whole;
    const Mask opening = lanes & (position == 0);
    for (int k = 0; k < substeps_; ++k) {
      const MonitorPlan::Substep& substep = plan_.substeps[k];
      Real& uniform = row[StepRow::uniform(k)];
      if (opening != 0) stream_.next(opening, normals_[k], uniform);
      if (bridge_) {
        normals_[k] =
            bridge_->steer(substep.noise, opening, interval, substep.share * (step_ / fraction_), normals_[k]);
      }
      if (opening == lanes || !plan_.noises[substep.noise].needs_uniform(longest_step_)) continue;
      uniform.set(~opening, batch_.random.at_moment(interval, position, purpose(k, 1, 0))[0].first);
    }
    if (opening != lanes) waiting_.pop(lanes & ~opening, normals_.data());
    Real size = power_of_two_dividing(position);
    for (int split = 0; (lanes &= size > fraction_) != 0; ++split, size *= 0.5) {
      for (int k = 0; k < substeps_; ++k) {
        if (split % 4 == 0) numbers_[k] = batch_.random.at_moment(interval, position, purpose(k, 0, split / 4));
        RandomPair<P>& pair = numbers_[k][(split / 2) % 2];
        if (split % 2 == 0) batch_.random.to_normal_for_steps({&pair, 1});
        const Real& difference = split % 2 == 0 ? pair.first : pair.second;
        later_[k] = (normals_[k] - difference) * kRootHalf;
        normals_[k].set(lanes, (normals_[k] + difference) * kRootHalf);
      }
      waiting_.push(lanes, later_.data());
    }
    for (int k = 0; k < substeps_; ++k) row[StepRow::increment(k)] = normals_[k] * root_of(k);
  }

  Batch<P>& batch_;
  const MonitorPlan& plan_;
  const std::vector<Timeline::Piece>& pieces_;
  int substeps_;
  double longest_step_ = 0;  ///< the longest step whose noise comes from bridges
  NoiseStream<P> stream_;
  std::optional<SobolBridge<P>> bridge_;
  std::vector<Real> normals_;
  std::vector<Real> later_;
  std::vector<std::array<RandomPair<P>, 2>> numbers_;
  LaneStack<P> waiting_;  ///< the normal numbers of the later halves, for the steps to come

  // Each lane's piece of the timeline, and how many of its steps the lane has taken.
  Real piece_ = -1;
  Real taken_ = 0;
  Mask at_end_ = 0;
  Mask is_halved_ = 0;
  Real count_ = 0;
  Real start_ = 0;
  Real end_ = 0;
  Real step_ = 0;
  Real root_ = 0;
  Real refinement_ = 1;
  Real unwatched_step_ = 0;
  Real usual_rate_ = kInfinity;
  Real beyond_ = 0;
  Real interval_ = 0;
  Real position_ = 0;
  Real fraction_ = 1;
};

}  // namespace cqtraj::detail
