// Samples each step at the output times and ticks that it spans. The samples fill vector lanes of their own.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <optional>
#include <vector>

#include "cqtraj/engine/batch/listener.hpp"
#include "cqtraj/engine/propagators/sampler.hpp"
#include "cqtraj/lanes/grid.hpp"

namespace cqtraj::detail {

/// If a step spans many outputs, each pack of a sample holds consecutive times of one trajectory (Layout::kRuns), which
/// can be added up as vectors. If it spans few, a pack is filled with the outputs of several trajectories. Every number
/// comes out the same either way.
template <Packs P>
class TimedSamples {
 public:
  using Real = Lanes<P>;

  TimedSamples(Batch<P>& batch, Listener<P>& listener, bool are_ticks)
      : batch_(batch),
        listener_(listener),
        are_ticks_(are_ticks),
        grid_(are_ticks ? batch.plan.ticks : batch.plan.times),
        times_(grid_.points()),
        sample_(batch.plan, listener.detail()) {
    times_.resize(times_.size() + kWidth, kInfinity);
  }

  void restart(Mask lanes) {
    for (const int lane : LanesOf(lanes)) next_[lane] = 0;
    next_time_.set(lanes, times_.front());
  }

  [[nodiscard]] const Real& next_time() const { return next_time_; }

  /// Reports every output that is due by `end`, in the lanes whose step from the batch's time reaches it.
  void emit(Mask lanes, const Real& end, Sampler<P>& sampler) {
    lanes &= next_time_ <= end;
    if (lanes == 0) return;
    sampler_ = &sampler;
    const Real count = grid_.count_up_to(end);
    const IndexLanes<P> stops = IndexLanes<P>::of(count);
    const Mask due = are_ticks_ ? lanes : listener_.on_steps(batch_, lanes, {next_, stops});
    if (due != lanes) {
      move_on(lanes & ~due, stops);
      // A lower bound on the next time saves a look-up. It does no harm if a step then passes no output after all.
      next_time_.set(lanes & ~due, grid_.just_below(count));
      if (due == 0) return;
    }
    if (emit_together(due, end)) return;
    sample_.layout = surplus_ > 0 ? Layout::kRuns : Layout::kAny;
    const std::int64_t outputs = surplus_ > 0 ? emit_runs(due, stops) : emit_packed(due, end);
    // Layout::kRuns leaves lanes empty, which costs more for larger kets.
    const std::int64_t break_even = std::popcount(due) * (P == kWide ? (kWidth + 2) / 3 : 4 * kWidth);
    surplus_ = (surplus_ / 2) + outputs - break_even;
  }

  [[gnu::noinline]] void report_progress(Mask lanes) {
    StillSampler<P>(batch_).sample(lanes, sample_);
    listener_.on_progress(sample_);
  }

 private:
  static constexpr int kCount = Real::kCount;
  static constexpr int kCapacity = 8 * P;  ///< packs in the queue

  struct Request {
    int source;  ///< a lane of the batch, in the pack that all of this request's lanes are read from
    Mask valid;
  };

  /// The fast case of lanes in lockstep, as under noise without jumps. They share one output time and stay in place.
  bool emit_together(Mask due, const Real& end) {
    const std::uint32_t next = next_[first_lane(due)];
    const Mask alike = (next_time_ == times_[next]) & (end < times_[next + 1]);
    if ((due & ~alike) != 0 || (due != Real::kAll && !batch_.plan.has_noise())) return false;
    CQTRAJ_EACH_PACK(i) {
      requests_[i] = {i * kWidth, (due >> (i * kWidth)) & kWholePack};
      pack::store(&time_[i * kWidth], next_time_.packs[i]);
      pack::store(&output_[i * kWidth], Indices{} + next);
      pack::store(&source_[i * kWidth], pack::ascending() + static_cast<std::uint32_t>(i * kWidth));
    }
    sample_.layout = Layout::kOneTime;
    flush(P);
    for (int lane = 0; lane < kCount; ++lane) next_[lane] += (due >> lane) & 1;
    next_time_.set(due, times_[next + 1]);
    return true;
  }

  /// Queues packs of one trajectory each. Every pack begins at an output whose index is a multiple of kWidth.
  std::int64_t emit_runs(Mask due, const IndexLanes<P>& stops) {
    std::int64_t outputs = 0;
    int queued = 0;
    for (const int lane : LanesOf(due)) {
      const std::uint32_t stop = stops[lane];
      std::uint32_t first = next_[lane] & ~(kWidth - 1);
      for (Mask valid = kWholePack << (next_[lane] - first); first < stop; first += kWidth, valid = kWholePack) {
        requests_[queued] = {lane, valid & (kWholePack >> (std::max(first + kWidth, stop) - stop))};
        write(queued * kWidth, pack::load(&times_[first]), first, lane);
        if (++queued == kCapacity) queued = flush(queued);
      }
      outputs += move_on(lane, stop);
    }
    flush(queued);
    return outputs;
  }

  /// Queues the outputs without gaps. It writes a whole pack of times at once, and keeps only the times that are due.
  std::int64_t emit_packed(Mask due, const Real& end) {
    std::int64_t outputs = 0;
    int queued = 0;
    for (int source = 0; source < kCount; source += kWidth) {
      int filled = queued * kWidth;
      const auto close = [&] {
        for (; queued * kWidth < filled; ++queued) {
          requests_[queued] = {source, kWholePack >> std::max(0, ((queued + 1) * kWidth) - filled)};
        }
        if (queued > kCapacity - 2) queued = flush(queued);
        filled = queued * kWidth;
      };
      for (const int lane : LanesOf(due & (kWholePack << source))) {
        std::uint32_t next = next_[lane];
        for (int count = kWidth; count == kWidth;) {
          const Pack times = pack::load(&times_[next]);
          count = std::popcount(pack::less_equal(times, pack::broadcast(end[lane])));
          write(filled, times, next, lane);
          next += count;
          filled += count;
          if (filled > (kCapacity - 1) * kWidth) close();
        }
        outputs += move_on(lane, next);
      }
      close();
    }
    flush(queued);
    return outputs;
  }

  CQTRAJ_INLINE void write(int place, Pack times, std::uint32_t first, int lane) {
    pack::store(&time_[place], times);
    pack::store(&output_[place], pack::ascending() + first);
    pack::store(&source_[place], Indices{} + static_cast<std::uint32_t>(lane));
  }

  CQTRAJ_INLINE void move_on(Mask lanes, const IndexLanes<P>& stops) {
    CQTRAJ_EACH_PACK(i) {
      Indices own;
      Indices stop;
      std::memcpy(&own, &next_[i * kWidth], sizeof own);
      std::memcpy(&stop, &stops[i * kWidth], sizeof stop);
      const Indices chosen = ((Indices{} + (lanes >> (i * kWidth))) >> pack::ascending()) & 1;
      pack::store(&next_[i * kWidth], chosen != 0 ? stop : own);
    }
  }

  std::uint32_t move_on(int lane, std::uint32_t next) {
    const std::uint32_t reported = next - next_[lane];
    next_[lane] = next;
    next_time_[lane] = times_[next];
    return reported;
  }

  /// Samples and reports the queue, and returns its new length.
  [[gnu::noinline]] int flush(int queued) {
    batch_.poll();
    for (int first = 0; first < queued; first += P) {
      Picks<P> picks;
      Real offset;
      sample_.valid = 0;
      CQTRAJ_EACH_PACK(i) {
        const Request request = first + i < queued ? requests_[first + i] : Request{0, 0};
        picks.set(i, request.source / kWidth, &source_[(first + i) * kWidth]);
        // Unused lanes are sampled at the start of their step, where every value is finite and cheap to compute.
        const Pack start = picks.read(i, batch_.time);
        sample_.time.packs[i] = pack::select(request.valid, pack::load(&time_[(first + i) * kWidth]), start);
        offset.packs[i] = sample_.time.packs[i] - start;
        sample_.valid |= request.valid << (i * kWidth);
      }
      sample_.output = &output_[first * kWidth];
      sample_.source = &source_[first * kWidth];
      sampler_->sample(picks, offset, sample_);
      if (are_ticks_) {
        listener_.on_tick(batch_, sample_);
      } else {
        listener_.on_output(batch_, sample_);
      }
    }
    return 0;
  }

  Batch<P>& batch_;
  Sampler<P>* sampler_ = nullptr;
  Listener<P>& listener_;
  bool are_ticks_;
  Grid grid_;
  std::vector<double> times_;  ///< padded, so that a pack can be read from any index
  Sample<P> sample_;
  Real next_time_ = kInfinity;
  IndexLanes<P> next_{};
  std::int64_t surplus_ = 0;  ///< how far the recent outputs exceed the number at which Layout::kRuns pays
  // The queue.
  alignas(Pack) std::array<double, kCapacity * kWidth> time_{};
  alignas(Pack) std::array<std::uint32_t, kCapacity * kWidth> output_{};
  alignas(Pack) std::array<std::uint32_t, kCapacity * kWidth> source_{};
  std::array<Request, kCapacity> requests_{};
};

/// Reports the states along a trajectory to a stepper's listener: at outputs, at ticks, and as progress.
template <Packs P>
class Outputs {
 public:
  using Real = Lanes<P>;

  Outputs(Batch<P>& batch, Listener<P>& listener)
      : outputs_(batch, listener, false), follows_progress_(listener.follows_progress()) {
    if (!batch.plan.ticks.empty()) ticks_.emplace(batch, listener, true);
  }

  void restart(Mask lanes) {
    outputs_.restart(lanes);
    if (ticks_) ticks_->restart(lanes);
  }

  [[nodiscard]] CQTRAJ_INLINE Real next_tick() const { return ticks_ ? ticks_->next_time() : Real(kInfinity); }
  [[nodiscard]] CQTRAJ_INLINE Real next_time() const { return min(outputs_.next_time(), next_tick()); }

  /// The lanes for which `emit` may have something to report.
  [[nodiscard]] CQTRAJ_INLINE Mask due(const Real& end) const {
    return (outputs_.next_time() <= end) | (ticks_ ? ticks_->next_time() <= with_rounding(end) : 0);
  }

  /// Reports all that is due by `end`, in the lanes whose step from the batch's time reaches it.
  CQTRAJ_INLINE void emit(Mask lanes, const Real& end, Sampler<P>& sampler) {
    outputs_.emit(lanes, end, sampler);
    if (ticks_) emit_ticks(lanes, end, sampler);
  }

  void emit_ticks(Mask lanes, const Real& end, Sampler<P>& sampler) {
    if (ticks_) ticks_->emit(lanes, with_rounding(end), sampler);
  }

  /// Reports every fourth step of a lane, which is enough to show the sizes that quantities reach.
  CQTRAJ_INLINE void report_progress(Mask lanes, const Real& steps) {
    if (!follows_progress_) return;
    if (const Mask due = lanes & (floor(0.25 * steps) == 0.25 * steps)) outputs_.report_progress(due);
  }

 private:
  /// A tick that is meant to be the end of a step may have been rounded differently.
  CQTRAJ_INLINE static Real with_rounding(const Real& end) { return fma(4 * kRoundingOfTimes, abs(end), end); }

  TimedSamples<P> outputs_;
  std::optional<TimedSamples<P>> ticks_;
  bool follows_progress_;
};

}  // namespace cqtraj::detail
