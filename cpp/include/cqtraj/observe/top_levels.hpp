// Watches the top levels of a truncated space: each trajectory's peak population there, over the run and parts of it.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

/// In a long thermal run, every trajectory may visit the top once while the ensemble hardly populates it. The mean peak
/// within one of so many equal windows of time is a much closer upper bound on the ensemble's population.
inline constexpr int kTopWindows = 256;

/// The listener that owns a watch forwards the batch's steps, jumps and endings to it.
template <Packs P>
class TopLevelWatch {
 public:
  using Real = Lanes<P>;

  explicit TopLevelWatch(const Plan& plan)
      : plan_(plan), windows_per_time_(plan_.span() > 0 ? kTopWindows / plan_.span() : 0) {}

  /// A run from given states may have a weight for each of them.
  void begin(std::span<const double> weights = {}) {
    weights_ = weights;
    sums_.assign(1 + kTopWindows, 0);
    restart(Real::kAll);
  }

  void on_steps(Batch<P>& batch, Mask lanes) {
    // The spectral propagator's peak already covers the time up to the next jump, so there only a jump ends a period.
    if (!plan_.modes) end_period(batch, lanes);
  }

  void on_jumps(Batch<P>& batch, Mask lanes) { end_period(batch, lanes); }

  void on_finish(Batch<P>& batch, Mask lanes) {
    end_period(batch, lanes, /*is_last=*/true);
    for (const int lane : LanesOf(lanes)) sums_[0] += weight_of(batch, lane) * peak_[lane];
    restart(lanes);
  }

  /// The sums of the peak over the run, and then of the peak in each window.
  std::vector<double> end() { return std::exchange(sums_, {}); }

 private:
  /// A hundredth of the population that Python warns of by default. Smaller peaks skip the windows, and cost nothing.
  static constexpr double kNegligible = 1e-6;

  /// The last window that a trajectory has added to, and how much it has added.
  struct Entry {
    int window = 0;
    double peak = 0;
  };

  void restart(Mask lanes) {
    peak_.set(lanes, 0);
    period_start_.set(lanes, plan_.times.front());
    for (const int lane : LanesOf(lanes)) latest_[lane] = {};
  }

  [[nodiscard]] double weight_of(const Batch<P>& batch, int lane) const {
    return weights_.empty() ? 1 : weights_[batch.place[lane]];
  }

  [[nodiscard]] int window_of(double time) const {
    return std::clamp(static_cast<int>((time - plan_.times.front()) * windows_per_time_), 0, kTopWindows - 1);
  }

  /// Counts the batch's peak since the last call in every window that this period touches, and resets that peak.
  void end_period(Batch<P>& batch, Mask lanes, bool is_last = false) {
    Real& most = batch[Scalar::kTopPopulation];
    for (const int lane : LanesOf(lanes & (most > kNegligible))) {
      // A trajectory that a trigger has stopped keeps its state to the end.
      const int last = is_last ? kTopWindows - 1 : window_of(batch.time[lane]);
      for (int window = window_of(period_start_[lane]); window <= last; ++window) {
        const double added = window == latest_[lane].window ? latest_[lane].peak : 0;
        latest_[lane] = {window, std::max(added, most[lane])};
        sums_[1 + window] += weight_of(batch, lane) * (latest_[lane].peak - added);
      }
    }
    peak_.set(lanes, max(peak_, most));
    most.set(lanes, 0);
    period_start_.set(lanes, batch.time);
  }

  const Plan& plan_;
  double windows_per_time_;
  std::span<const double> weights_;
  std::vector<double> sums_;
  Real peak_ = 0;
  Real period_start_ = 0;
  std::array<Entry, Real::kCount> latest_{};
};

}  // namespace cqtraj::detail
