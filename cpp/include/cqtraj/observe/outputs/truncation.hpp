// The population of the top levels of a truncated space: each trajectory's peak, over the run and over parts of it.
#pragma once

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct TruncationOutput {
  static constexpr std::string_view kKind = "truncation";

  /// In a long thermal run, every trajectory may visit the top once while the ensemble hardly populates it. The mean
  /// peak within one of so many equal windows of time is a much closer upper bound on the ensemble's population.
  static constexpr int kWindows = 256;

  int array;  ///< of the peak over the run, and then of the peak in each window

  template <class Compiler>
  static std::vector<TruncationOutput> plan(const Request& /*request*/, Compiler& compiler) {
    if (compiler.model().top_levels.empty()) return {};
    return {{compiler.array({kKind, "", Merge::kSum, {1 + kWindows}})}};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class TruncationOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  using Real = Lanes<P>;

  Accumulator(const TruncationOutput& output, const OutputContext<P>& context)
      : array_(output.array), plan_(context.plan), windows_per_time_(plan_.span() > 0 ? kWindows / plan_.span() : 0) {}

  bool begin(const BlockStart& /*block*/) override {
    sums_.assign(1 + kWindows, 0);
    restart(Real::kAll);
    return true;
  }

  Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& /*passed*/) override {
    // The spectral propagator looks ahead to the next jump, so there only a jump can end an interval.
    if (!plan_.modes) end_interval(batch, lanes);
    return 0;
  }

  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override { end_interval(batch, jumps.lanes); }

  void on_finish(Batch<P>& batch, Mask lanes) override {
    end_interval(batch, lanes, /*is_last=*/true);
    for (const int lane : LanesOf(lanes)) sums_[0] += peak_[lane];
    restart(lanes);
  }

  bool end(BlockSums& sums) override {
    sums.arrays[array_].values = std::exchange(sums_, {});
    return true;
  }

 private:
  /// A hundredth of the least population that Python warns of. Below it, the windows cost nothing.
  static constexpr double kNegligible = 1e-6;

  /// The last window that a trajectory has added to, and how much it has added.
  struct Entry {
    int window = 0;
    double peak = 0;
  };

  void restart(Mask lanes) {
    peak_.set(lanes, 0);
    interval_start_.set(lanes, plan_.times.front());
    for (const int lane : LanesOf(lanes)) latest_[lane] = {};
  }

  [[nodiscard]] int window_of(double time) const {
    return std::clamp(static_cast<int>((time - plan_.times.front()) * windows_per_time_), 0, kWindows - 1);
  }

  /// Counts the batch's peak since the last call in every window that this interval touches, and resets that peak.
  void end_interval(Batch<P>& batch, Mask lanes, bool is_last = false) {
    Real& most = batch[Scalar::kTopPopulation];
    for (const int lane : LanesOf(lanes & (most > kNegligible))) {
      // A trajectory that a trigger has stopped keeps its state to the end.
      const int last = is_last ? kWindows - 1 : window_of(batch.time[lane]);
      for (int window = window_of(interval_start_[lane]); window <= last; ++window) {
        const double added = window == latest_[lane].window ? latest_[lane].peak : 0;
        latest_[lane] = {window, std::max(added, most[lane])};
        sums_[1 + window] += latest_[lane].peak - added;
      }
    }
    peak_.set(lanes, max(peak_, most));
    most.set(lanes, 0);
    interval_start_.set(lanes, batch.time);
  }

  int array_;
  const Plan& plan_;
  double windows_per_time_;
  std::vector<double> sums_;
  Real peak_ = 0;
  Real interval_start_ = 0;
  std::array<Entry, Real::kCount> latest_{};
};

}  // namespace cqtraj::detail
