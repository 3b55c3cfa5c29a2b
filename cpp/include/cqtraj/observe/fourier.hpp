// Weighted Fourier sums over any times, at any frequencies. For several trajectories they are one matrix product.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>
#include <span>
#include <vector>

#include "cqtraj/lanes/math.hpp"

namespace cqtraj::detail::inline CQTRAJ_ISA {

/// The weights of the trapezoidal rule.
inline std::vector<double> trapezoid_weights(std::span<const double> times) {
  std::vector<double> weights(times.size());
  for (std::size_t t = 1; t < times.size(); ++t) {
    for (const std::size_t end : {t - 1, t}) weights[end] += 0.5 * (times[t] - times[t - 1]);
  }
  return weights;
}

/// Σ weight x(τ) cos ωτ and Σ weight x(τ) sin ωτ, for each frequency. Both are padded to whole packs.
struct FourierSums {
  std::vector<double> cosine;
  std::vector<double> sine;
};

/// A quadrature rule for a Fourier integral over part of a list of times. τ counts from the first time of the list.
class FourierRule {
 public:
  enum Window : std::uint8_t {
    kFlat,
    kHann,             ///< normalised so that the mean square of a sum is a spectrum
    kHannOfIncrements  ///< the same for a rate of change, from a series of the increments over each gap
  };

  /// The part runs from the fraction `from_share` of the times' span to the fraction `to_share`.
  FourierRule(std::span<const double> times, Window window, double from_share, double to_share) {
    const double from = std::lerp(times.front(), times.back(), from_share);
    const double to = std::lerp(times.front(), times.back(), to_share);
    // A flat window ends on one of the times, so that the integrals over two halves add up to the whole.
    const auto place = [&](double time) { return std::ranges::lower_bound(times, time) - times.begin(); };
    first_ = window == kFlat ? place(from) : std::max<std::ptrdiff_t>(place(from) - 1, 0);
    const std::span<const double> part = times.subspan(first_, place(to) + 1 - first_);
    const bool is_of_gaps = window == kHannOfIncrements;
    if (!is_of_gaps) weights_ = trapezoid_weights(part);
    for (std::size_t t = 0; t + (is_of_gaps ? 1 : 0) < part.size(); ++t) {
      delays_.push_back((is_of_gaps ? std::midpoint(part[t], part[t + 1]) : part[t]) - times.front());
      if (is_of_gaps) weights_.push_back(part[t + 1] - part[t]);
    }
    if (window == kFlat) return;
    double power = 0;
    for (std::size_t t = 0; t < weights_.size(); ++t) {
      const double share = std::clamp((delays_[t] - (from - times.front())) / (to - from), 0.0, 1.0);
      const double height = std::pow(std::sin(std::numbers::pi * share), 2);
      power += weights_[t] * height * height;
      // An increment already contains the length of its gap.
      weights_[t] = is_of_gaps ? height : weights_[t] * height;
    }
    for (double& weight : weights_) weight = power > 0 ? weight / std::sqrt(power) : 0;
  }

  /// Each series has a value for each of the times.
  [[nodiscard]] std::vector<FourierSums> transform(const std::vector<const double*>& series,
                                                   std::vector<double> frequencies) const {
    frequencies.resize((frequencies.size() + kWidth - 1) / kWidth * kWidth);
    const std::vector<double> zeros(frequencies.size());
    std::vector<FourierSums> sums(series.size(), {zeros, zeros});
    std::vector<ComplexLanes<kNarrow>> phases;
    for (std::size_t f = 0; f < frequencies.size(); f += kWidth) {
      Lanes<kNarrow> frequency;
      frequency.packs[0] = pack::load(&frequencies[f]);
      for (std::size_t begin = 0; begin < weights_.size(); begin += kChunk) {
        phases.clear();
        for (std::size_t t = begin; t < std::min(begin + kChunk, weights_.size()); ++t)
          phases.push_back(Lanes<kNarrow>(weights_[t]) * cis(frequency * delays_[t]));
        for (std::size_t first = 0; first < series.size(); first += kWidth)
          add_chunk(std::span(series).subspan(first), first_ + begin, phases, &sums[first], f);
      }
    }
    return sums;
  }

 private:
  /// The phases of so many times stay in the L1 cache while all series use them. A full table could outgrow memory.
  static constexpr std::size_t kChunk = 128;

  /// Sums the first kWidth series at once, in 2 kWidth registers.
  CQTRAJ_KERNEL static void add_chunk(std::span<const double* const> series, std::size_t start,
                                      const std::vector<ComplexLanes<kNarrow>>& phases, FourierSums* sums,
                                      std::size_t f) {
    const double* rows[kWidth];
    for (std::size_t r = 0; r < kWidth; ++r) rows[r] = series[std::min(r, series.size() - 1)] + start;
    Pack cosine[kWidth] = {};
    Pack sine[kWidth] = {};
    for (std::size_t t = 0; t < phases.size(); ++t) {
#pragma GCC unroll 8
      for (int r = 0; r < kWidth; ++r) {
        cosine[r] = pack::fma(pack::broadcast(rows[r][t]), phases[t].re.packs[0], cosine[r]);
        sine[r] = pack::fma(pack::broadcast(rows[r][t]), phases[t].im.packs[0], sine[r]);
      }
    }
#pragma GCC unroll 8
    for (std::size_t r = 0; r < kWidth; ++r) {
      if (r >= series.size()) break;
      pack::store(&sums[r].cosine[f], pack::load(&sums[r].cosine[f]) + cosine[r]);
      pack::store(&sums[r].sine[f], pack::load(&sums[r].sine[f]) + sine[r]);
    }
  }

  std::size_t first_ = 0;  ///< the index of the time that has the first weight
  std::vector<double> weights_;
  std::vector<double> delays_;  ///< τ, for each weight
};

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
