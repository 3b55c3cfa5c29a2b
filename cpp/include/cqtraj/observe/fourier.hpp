// Weighted Fourier sums over the output times, at any frequencies. For several trajectories they are one matrix
// product.
#pragma once

#include <cmath>
#include <span>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

class FourierTable {
 public:
  /// Frequencies come in blocks that fill the widest vector.
  static constexpr std::size_t kBlock = 8;
  /// The sums for one series, padded to whole blocks.
  struct Sums {
    std::vector<double> cosine;
    std::vector<double> sine;
  };

  FourierTable() = default;
  FourierTable(std::span<const double> delays, std::span<const double> weights, std::span<const double> frequencies)
      : times_(delays.size()),
        blocks_((frequencies.size() + kBlock - 1) / kBlock),
        table_(blocks_ * times_ * 2 * kBlock) {
    for (std::size_t f = 0; f < frequencies.size(); ++f) {
      for (std::size_t t = 0; t < times_; ++t) {
        double* const entry = &table_[((((f / kBlock) * times_) + t) * 2 * kBlock) + (f % kBlock)];
        entry[0] = weights[t] * std::cos(frequencies[f] * delays[t]);
        entry[kBlock] = weights[t] * std::sin(frequencies[f] * delays[t]);
      }
    }
  }

  /// `Rows` series are summed at once, in twice as many registers. A block stays in cache for all of them.
  template <int Rows = kWidth>
  [[nodiscard]] CQTRAJ_KERNEL std::vector<Sums> transform(const std::vector<const double*>& series) const {
    const std::vector<double> zeros(blocks_ * kBlock);
    std::vector<Sums> out(series.size(), {zeros, zeros});
    for (std::size_t f = 0; f < zeros.size(); f += kWidth) {
      for (std::size_t first = 0; first < series.size(); first += Rows) {
        const double* rows[Rows];
        for (int r = 0; r < Rows; ++r) rows[r] = series[std::min(first + r, series.size() - 1)];
        Pack cosine[Rows] = {};
        Pack sine[Rows] = {};
        const double* entry = &table_[((f / kBlock) * times_ * 2 * kBlock) + (f % kBlock)];
        for (std::size_t t = 0; t < times_; ++t, entry += 2 * kBlock) {
          const Pack c = pack::load(entry);
          const Pack s = pack::load(entry + kBlock);
#pragma GCC unroll 8
          for (int r = 0; r < Rows; ++r) {
            cosine[r] = pack::fma(pack::broadcast(rows[r][t]), c, cosine[r]);
            sine[r] = pack::fma(pack::broadcast(rows[r][t]), s, sine[r]);
          }
        }
#pragma GCC unroll 8
        for (int r = 0; r < Rows; ++r) {
          if (first + r >= series.size()) break;
          pack::store(&out[first + r].cosine[f], cosine[r]);
          pack::store(&out[first + r].sine[f], sine[r]);
        }
      }
    }
    return out;
  }

 private:
  std::size_t times_ = 0;
  std::size_t blocks_ = 0;
  std::vector<double> table_;  ///< [block, time, cosine or sine, frequency]
};

}  // namespace cqtraj::detail
