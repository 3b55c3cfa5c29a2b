// Hands out blocks of trajectories and merges them in order, so that a result never depends on the threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <map>
#include <mutex>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/observe/result.hpp"

namespace cqtraj::detail {

/// A range of trajectories, counted from the first of the run.
struct Block {
  std::uint64_t offset;
  std::uint64_t count;
};

/// The block that starts at `offset`. Blocks start small, so that a run that stops early has something to show, and
/// grow until the idle lanes at their ends no longer matter. They shrink again at the end, so that many threads finish
/// together. The sizes fix the order of summation, and so the last bits of a result.
inline Block block_at(std::uint64_t offset, std::uint64_t total, std::uint64_t lanes, std::uint64_t groups = 1) {
  constexpr std::uint64_t kLargest = 4096;
  // Each group ends with idle lanes of its own, so blocks of several groups grow and shrink more quickly.
  const std::uint64_t wanted = groups == 1
                                   ? std::min({offset / 16, total / 96, (total - offset) / 32, kLargest})
                                   : std::min({offset / 2, total / 16, (total - offset) / 4, kLargest * groups});
  const std::uint64_t unit = lanes * groups;
  return {offset, std::min(total - offset, unit * std::max<std::uint64_t>(1, wanted / unit))};
}

/// The state that the threads of a run share. A run takes `each` trajectories at each point of a sweep, one point after
/// the other. The results always hold the trajectories up to some offset, without a gap.
class Ledger {
 public:
  struct Limits {
    int threads;
    int lanes;
    std::uint64_t largest_block;
    std::size_t backlog;  ///< the most finished blocks that wait for their turn
  };

  Ledger(std::vector<Result> empty, std::uint64_t each, const Limits& limits)
      : each_(each),
        total_(each * empty.size()),
        limits_(limits),
        groups_(std::max<std::size_t>(1, empty.front().scrambles().size())),
        wanted_(total_),
        results_(std::move(empty)),
        threads_(limits.threads) {}

  [[nodiscard]] const std::atomic<bool>& cancelled(int thread) const { return threads_[thread].cancelled; }

  /// Where the threads write the paths of a point. It never changes, and so needs no lock.
  [[nodiscard]] const Recording* recording(std::size_t point) const { return results_[point].recording().get(); }

  /// The next block, once few enough finished ones are waiting for their turn.
  std::optional<Block> take(int thread) {
    std::unique_lock lock(mutex_);
    room_.wait(lock, [&] { return next_ >= wanted_ || waiting_.size() < limits_.backlog; });
    if (next_ >= wanted_) return std::nullopt;
    Block block = block_at(next_, total_, limits_.lanes, groups_);
    const std::uint64_t unit = limits_.lanes * groups_;
    const std::uint64_t largest = unit * std::max<std::uint64_t>(1, limits_.largest_block / unit);
    block.count = std::min({block.count, largest, each_ - (next_ % each_)});
    next_ += block.count;
    threads_[thread].offset = block.offset;
    return block;
  }

  void finish(const Block& block, std::vector<BlockSums> sums) {
    const std::scoped_lock lock(mutex_);
    waiting_.emplace(block.offset, std::move(sums));
    while (!waiting_.empty() && waiting_.begin()->first == done_) {
      const std::uint64_t point = done_ / each_;
      results_[point].add(std::move(waiting_.begin()->second));
      done_ = (point * each_) + results_[point].ntraj();
      waiting_.erase(waiting_.begin());
    }
    room_.notify_all();
  }

  /// Cancels the blocks from `offset` on. Earlier blocks go on, so the error that is kept is always the earliest.
  void stop_at(std::uint64_t offset, std::exception_ptr error) {
    const std::scoped_lock lock(mutex_);
    if (offset < wanted_ && error) error_ = std::move(error);
    wanted_ = std::min(wanted_, offset);
    for (Thread& thread : threads_) {
      if (thread.offset >= offset) thread.cancelled = true;
    }
    room_.notify_all();
  }

  void close() {
    const std::scoped_lock lock(mutex_);
    closed_ = true;
    closing_.notify_all();
  }

  /// Whether every thread has ended, after waiting at most so long.
  bool wait(double seconds) {
    std::unique_lock lock(mutex_);
    return closing_.wait_for(lock, std::chrono::duration<double>(seconds), [&] { return closed_; });
  }

  std::uint64_t done() {
    const std::scoped_lock lock(mutex_);
    return done_;
  }

  Result snapshot(std::size_t point) {
    const std::scoped_lock lock(mutex_);
    return results_.at(point);
  }

  void rethrow() {
    const std::scoped_lock lock(mutex_);
    if (error_) std::rethrow_exception(error_);
  }

 private:
  /// Each has its own cache line, because the flag is read at every step.
  struct alignas(64) Thread {
    std::atomic<bool> cancelled = false;
    std::uint64_t offset = 0;  ///< the offset of the thread's current block
  };

  std::uint64_t each_;
  std::uint64_t total_;
  Limits limits_;
  std::uint64_t groups_;
  std::uint64_t next_ = 0;
  std::uint64_t done_ = 0;
  std::uint64_t wanted_;  ///< no block at or after this offset is needed
  bool closed_ = false;
  std::vector<Result> results_;
  std::map<std::uint64_t, std::vector<BlockSums>> waiting_;
  std::exception_ptr error_;
  std::vector<Thread> threads_;
  std::mutex mutex_;
  std::condition_variable room_;
  std::condition_variable closing_;
};

}  // namespace cqtraj::detail
