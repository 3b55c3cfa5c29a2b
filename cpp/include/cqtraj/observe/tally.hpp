// A large array of sums, of which one block of trajectories may touch only a little.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <vector>

#include "cqtraj/observe/sums.hpp"

namespace cqtraj::detail {

/// Marks the pages that were touched, so that emptying it reads one byte for each of the others.
class Tally {
 public:
  explicit Tally(std::size_t size) : touched_((size + kPage - 1) / kPage), sums_(touched_.size() * kPage) {}

  /// `count` consecutive sums, to add to.
  double* at(std::size_t first, std::size_t count) {
    for (std::size_t page = first / kPage; page * kPage < first + count; ++page) touched_[page] = 1;
    return sums_.data() + first;
  }

  /// Adds each value to the sum 2 index, and its square to the next.
  CQTRAJ_INLINE void add_with_squares(const std::uint64_t* indices, const double* values, int count) {
    static_assert(kPage % 2 == 0);
    double* const sums = sums_.data();
    std::uint8_t* const touched = touched_.data();
    for (int k = 0; k < count; ++k) {
      const std::uint64_t first = 2 * indices[k];
      const double value = values[k];
      Eigen::Map<Eigen::Array2d>(sums + first) += Eigen::Array2d(value, value * value);
      touched[first / kPage] = 1;
    }
  }

  void prefetch(std::size_t index) const { __builtin_prefetch(sums_.data() + index, 1); }

  Increments take() {
    Increments out{.is_paged = true};
    const std::uint8_t* const end = touched_.data() + touched_.size();
    for (std::uint8_t* mark = touched_.data(); mark != end;) {
      mark = static_cast<std::uint8_t*>(std::memchr(mark, 1, end - mark));
      if (mark == nullptr) break;
      for (; mark != end && *mark != 0; *mark++ = 0) out.pages.push_back(mark - touched_.data());
    }
    out.values.reserve(out.pages.size() * kPage);
    for (const std::size_t page : out.pages) {
      double* const start = sums_.data() + (page * kPage);
      out.values.insert(out.values.end(), start, start + kPage);
      std::fill_n(start, kPage, 0.0);
    }
    return out;
  }

 private:
  static constexpr std::size_t kPage = Increments::kPage;

  std::vector<std::uint8_t> touched_;
  std::vector<double> sums_;
};

}  // namespace cqtraj::detail
