// The time and the channel of every event in every trajectory.
#pragma once

#include <bit>
#include <cstdint>
#include <memory>
#include <numeric>
#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct EventsOutput {
  static constexpr std::string_view kKind = "events";
  /// The memory of an event in Python: its trajectory's index, its time and its channel.
  static constexpr std::uint64_t kBytesPerEvent = sizeof(std::int64_t) + sizeof(double) + sizeof(int);

  double memory_limit;

  template <class Compiler>
  static std::vector<EventsOutput> plan(const Request& request, Compiler& /*compiler*/) {
    if (!request.events) return {};
    return {{request.memory_limit}};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class EventsOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const EventsOutput& output, const OutputContext<P>& context) : output_(output), context_(context) {}

  bool begin(const BlockStart& block) override {
    // A block that runs again with another Summation replaces the events of its last attempt.
    if (block.summation != Summation::kPiecewise) context_.event_bytes -= counted_ * kBytesPerEvent;
    counted_ = 0;
    block_ = block;
    return block.recording != nullptr;
  }

  Mask on_steps(Batch<P>& /*batch*/, Mask /*lanes*/, const Passed<P>& /*passed*/) override { return 0; }

  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override {
    const int stride_bits = std::countr_zero(batch.plan.groups());
    for (const int lane : LanesOf(jumps.lanes)) {
      const auto place = static_cast<std::uint32_t>((batch.random.trajectory(lane) - block_.first) >> stride_bits);
      unordered_.push_back({batch.time[lane], place, static_cast<int>(jumps.source[lane])});
    }
    // All threads share the count, so it is updated only now and then.
    constexpr std::size_t kCountedAtOnce = 1024;
    if (unordered_.size() >= counted_ + kCountedAtOnce) count_memory();
  }

  /// Each trajectory's events came in order of time, so a counting sort by trajectory is all that is left to do.
  bool end(BlockSums& sums) override {
    if (block_.recording == nullptr) return true;
    count_memory();
    Events events{std::vector<std::int64_t>(block_.count), std::vector<double>(unordered_.size()),
                  std::vector<int>(unordered_.size())};
    for (const Event& event : unordered_) ++events.counts[event.place];
    std::vector<std::int64_t> next(block_.count);
    std::exclusive_scan(events.counts.begin(), events.counts.end(), next.begin(), std::int64_t{0});
    for (const Event& event : unordered_) {
      events.times[next[event.place]] = event.time;
      events.channels[next[event.place]++] = event.channel;
    }
    unordered_.clear();
    sums.events = std::make_shared<const BlockEvents>(BlockEvents{block_.first, std::move(events)});
    return true;
  }

 private:
  struct Event {
    double time;
    std::uint32_t place;  ///< the position of its trajectory in the block
    int channel;
  };

  void count_memory() {
    const std::uint64_t bytes = (unordered_.size() - counted_) * kBytesPerEvent;
    counted_ = unordered_.size();
    const std::uint64_t total = context_.event_bytes += bytes;
    if (static_cast<double>(total) > output_.memory_limit) {
      throw SimulationError(text("the events need more memory than the limit of ", output_.memory_limit / (1 << 30),
                                 " GiB; run fewer trajectories at a time, or shorter ones"));
    }
  }

  const EventsOutput& output_;
  const OutputContext<P>& context_;
  BlockStart block_{};
  std::vector<Event> unordered_;  ///< in the order in which the lanes met them
  std::size_t counted_ = 0;       ///< how many of them are already counted in `event_bytes`
};

}  // namespace cqtraj::detail
