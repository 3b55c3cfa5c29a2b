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

/// Marks each chunk that is touched, so that `take` reads only one byte for an untouched chunk.
class Tally {
 public:
  explicit Tally(std::size_t size) : touched_((size + kChunk - 1) / kChunk), sums_(touched_.size() * kChunk) {}

  /// `count` consecutive sums, to add to.
  double* at(std::size_t first, std::size_t count) {
    for (std::size_t chunk = first / kChunk; chunk * kChunk < first + count; ++chunk) touched_[chunk] = 1;
    return sums_.data() + first;
  }

  /// Adds each value to the sum at 2 × its index, and its square to the sum after that.
  CQTRAJ_INLINE void add_with_squares(const std::uint64_t* indices, const double* values, int count) {
    static_assert(kChunk % 2 == 0);
    double* const sums = sums_.data();
    std::uint8_t* const touched = touched_.data();
    for (int k = 0; k < count; ++k) {
      const std::uint64_t first = 2 * indices[k];
      const double value = values[k];
      Eigen::Map<Eigen::Array2d>(sums + first) += Eigen::Array2d(value, value * value);
      touched[first / kChunk] = 1;
    }
  }

  void prefetch(std::size_t index) const { __builtin_prefetch(sums_.data() + index, 1); }

  Increments take() {
    Increments out{.is_chunked = true};
    const std::uint8_t* const end = touched_.data() + touched_.size();
    for (std::uint8_t* mark = touched_.data(); mark != end;) {
      mark = static_cast<std::uint8_t*>(std::memchr(mark, 1, end - mark));
      if (mark == nullptr) break;
      for (; mark != end && *mark != 0; *mark++ = 0) out.chunks.push_back(mark - touched_.data());
    }
    out.values.reserve(out.chunks.size() * kChunk);
    for (const std::size_t chunk : out.chunks) {
      double* const start = sums_.data() + (chunk * kChunk);
      out.values.insert(out.values.end(), start, start + kChunk);
      std::fill_n(start, kChunk, 0.0);
    }
    return out;
  }

 private:
  static constexpr std::size_t kChunk = Increments::kChunk;

  std::vector<std::uint8_t> touched_;
  std::vector<double> sums_;
};

}  // namespace cqtraj::detail
