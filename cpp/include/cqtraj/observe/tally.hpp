// A large array of sums, of which one block of trajectories may touch only a little.
#pragma once

#include <algorithm>
#include <bit>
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

  /// All the sums, for a block that adds to so many that a search for them afterwards costs less than notes would.
  double* whole() {
    is_whole_ = true;
    return sums_.data();
  }

  Increments take() {
    for (std::size_t page = 0; is_whole_ && page < touched_.size(); ++page) {
      std::uint64_t bits = 0;
      for (std::size_t i = 0; i < kPage; ++i) bits |= std::bit_cast<std::uint64_t>(sums_[(page * kPage) + i]);
      if (bits != 0 && touched_[page] == 0) touch(page);
    }
    is_whole_ = false;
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

  bool is_whole_ = false;
  std::vector<std::uint8_t> touched_;
  std::vector<double> sums_;
  std::vector<std::size_t> pages_;
};

}  // namespace cqtraj::detail
