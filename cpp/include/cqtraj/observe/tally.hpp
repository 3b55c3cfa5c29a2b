// A large array of sums, of which one block of trajectories may touch only a little.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "cqtraj/observe/sums.hpp"

namespace cqtraj::detail {

/// Remembers the pages that were touched, so that emptying it costs no more than filling it did.
class Tally {
 public:
  explicit Tally(std::size_t size) : touched_((size + kPage - 1) / kPage), sums_(touched_.size() * kPage) {}

  /// `count` consecutive sums, to add to.
  double* at(std::size_t first, std::size_t count) {
    for (std::size_t page = first / kPage; page * kPage < first + count; ++page) {
      if (touched_[page] == 0) touch(page);
    }
    return sums_.data() + first;
  }

  /// The sums 2 index and 2 index + 1, which share a page.
  CQTRAJ_INLINE double* pair(std::size_t index) {
    static_assert(kPage % 2 == 0);
    if (touched_[2 * index / kPage] == 0) touch(2 * index / kPage);
    return sums_.data() + (2 * index);
  }

  CQTRAJ_INLINE void prefetch(std::size_t pair) const { __builtin_prefetch(sums_.data() + (2 * pair), 1); }

  Increments take() {
    Increments out{.is_paged = true};
    out.pages.swap(pages_);
    out.values.reserve(out.pages.size() * kPage);
    for (const std::size_t page : out.pages) {
      double* const start = sums_.data() + (page * kPage);
      out.values.insert(out.values.end(), start, start + kPage);
      std::fill_n(start, kPage, 0.0);
      touched_[page] = 0;
    }
    return out;
  }

 private:
  static constexpr std::size_t kPage = Increments::kPage;

  [[gnu::noinline]] void touch(std::size_t page) {
    pages_.push_back(page);
    touched_[page] = 1;
  }

  std::vector<std::uint8_t> touched_;
  std::vector<double> sums_;
  std::vector<std::size_t> pages_;
};

}  // namespace cqtraj::detail
