// Many WeightedMoments, with neighbours in the lanes of a vector.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail::inline CQTRAJ_ISA {

class WeightedSums {
 public:
  WeightedSums() = default;
  explicit WeightedSums(std::size_t size) : cells_((size + kWidth - 1) / kWidth) {}

  void clear() { std::fill(cells_.begin(), cells_.end(), Cell{}); }

  /// Adds one sample to each of the moments from kWidth * index on, in the given lanes.
  CQTRAJ_INLINE void add(std::size_t index, Mask lanes, Pack weight, Pack value) {
    Pack* const sums = cells_[index].numbers;
    sums[0] = pack::select(lanes & pack::equal(pack::abs(sums[1]) + sums[4], Pack{}), value, sums[0]);
    const Pack w = pack::select(lanes, weight, Pack{});
    const Pack distance = pack::select(lanes, value - sums[0], Pack{});
    const Pack first = w * distance;
    const Pack second = first * distance;
    sums[1] += w;
    sums[2] += first;
    sums[3] += second;
    sums[4] = pack::fma(w, w, sums[4]);
    sums[5] = pack::fma(w, first, sums[5]);
    sums[6] = pack::fma(first, first, sums[6]);
    sums[7] = pack::fma(first, second, sums[7]);
    sums[8] = pack::fma(second, second, sums[8]);
  }

  /// Appends the numbers of one moment.
  void read(std::size_t place, std::vector<double>& out) const {
    for (const Pack& numbers : cells_[place / kWidth].numbers) out.push_back(numbers[place % kWidth]);
  }

 private:
  struct Cell {
    /// In the order of a WeightedMoment: the centre, three sums with w, and five with w².
    Pack numbers[9];
  };

  std::vector<Cell> cells_;
};

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
