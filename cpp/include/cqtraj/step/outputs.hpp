// Reads the output times off each step, packed into full lanes.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>
#include <vector>

#include "cqtraj/step/propagator.hpp"

namespace cqtraj::detail {

template <int P>
class Outputs {
 public:
  using Real = Lanes<P>;

  Outputs(Batch<P>& batch, Propagator<P>& propagator, Listener<P>& listener)
      : batch_(batch),
        propagator_(propagator),
        listener_(listener),
        times_(batch.plan.times),
        sample_(batch.plan, listener.detail()) {
    times_.resize(times_.size() + kWidth, kInfinity);
  }

  void restart(Mask lanes) {
    for (const int lane : LanesOf(lanes)) next_[lane] = 0;
    next_time_.set(lanes, times_.front());
  }

  [[nodiscard]] const Real& next_time() const { return next_time_; }

  /// Reports every output that is due by `end`, in the lanes whose step from the batch's time reaches it.
  void emit(Mask lanes, const Real& end) {
    const Mask due = lanes & (next_time_ <= end);
    if (due == 0) return;
    queued_ = 0;
    valid_ = 0;
    for (int source = 0; source < P; ++source) {
      for (const int lane : LanesOf(due & (kWholePack << (source * kWidth)))) enqueue(lane, end[lane]);
      // What is left of this pack already names lanes of the same source, and is not valid.
      queued_ = (queued_ + kWidth - 1) & ~(kWidth - 1);
      if (queued_ == kCount) flush();
    }
    if (queued_ > 0) flush();
  }

 private:
  static constexpr int kCount = Real::kCount;

  /// Writes a whole pack of requests at a time, and keeps those that are due.
  void enqueue(int lane, double end) {
    Bits ascending;
    for (int i = 0; i < kWidth; ++i) ascending[i] = i;
    const Bits source = Bits{} + static_cast<std::uint64_t>(lane);
    std::uint64_t next = next_[lane];
    for (int count = kWidth; count == kWidth;) {
      const Pack times = pack::load(&times_[next]);
      const Bits output = ascending + next;
      count = std::countr_one(pack::less_equal(times, pack::broadcast(end)));
      pack::store(&time_[queued_], times);
      std::memcpy(&output_[queued_], &output, sizeof output);
      std::memcpy(&source_[queued_], &source, sizeof source);
      valid_ |= ((std::uint64_t{1} << count) - 1) << queued_;
      next += count;
      queued_ += count;
      if (queued_ >= kCount) flush();
    }
    next_[lane] = next;
    next_time_[lane] = times_[next];
  }

  [[gnu::noinline]] void flush() {
    batch_.poll();
    sample_.valid = static_cast<Mask>(valid_) & Real::kAll;
    std::memcpy(&sample_.time, time_.data(), sizeof(Real));
    std::copy_n(output_.begin(), kCount, sample_.output.begin());
    std::copy_n(source_.begin(), kCount, sample_.source.begin());
    const Picks<P> picks(sample_.source.data());
    // Lanes that are not valid read the start of the step, where all is finite and quick.
    const Real start = picks(batch_.time);
    sample_.time.set(~sample_.valid, start);
    propagator_.sample(picks, max(sample_.time - start, 0), sample_);
    listener_.on_output(batch_, sample_);
    std::copy_n(&time_[kCount], kWidth, time_.begin());
    std::copy_n(&output_[kCount], kWidth, output_.begin());
    std::copy_n(&source_[kCount], kWidth, source_.begin());
    valid_ >>= kCount;
    queued_ = std::max(0, queued_ - kCount);
  }

  Batch<P>& batch_;
  Propagator<P>& propagator_;
  Listener<P>& listener_;
  std::vector<double> times_;  ///< padded, so that a pack can be read from any index
  Sample<P> sample_;
  Real next_time_ = kInfinity;
  std::array<std::uint64_t, kCount> next_{};
  // The queue of requests.
  alignas(Pack) std::array<double, kCount + kWidth> time_{};
  alignas(Pack) std::array<std::uint64_t, kCount + kWidth> output_{};
  alignas(Pack) std::array<std::uint64_t, kCount + kWidth> source_{};
  std::uint64_t valid_ = 0;
  int queued_ = 0;
};

}  // namespace cqtraj::detail
