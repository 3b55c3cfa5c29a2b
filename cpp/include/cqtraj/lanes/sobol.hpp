// Scrambled Sobol points, for randomised quasi-Monte Carlo. Trajectory i is point i / 32 of scramble i % 32.
// Stored runs are replayed and extended through this layout, so it must never change.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <vector>

#include "cqtraj/lanes/hash.hpp"
#include "cqtraj/lanes/math.hpp"

namespace cqtraj::detail {

/// Error bars come from the spread between so many independent scrambles, and so have 31 degrees of freedom.
inline constexpr std::uint64_t kScrambles = 32;

/// Which random numbers are coordinates of the points.
struct SobolPlan {
  /// What each value of each byte of a point's index adds to a coordinate, whose leading digit is the lowest bit.
  using ByBytes = std::array<std::array<std::uint32_t, 256>, 4>;

  int coordinates = 0;
  std::vector<ByBytes> digits;  ///< of each coordinate
  /// For twice a stream, plus 1 for its second number: the coordinate in each of the first events, or -1.
  std::map<int, std::vector<int>> of_stream;
  /// The run is cut into stretches, over each of which the noise has its increment from the points.
  std::vector<double> first_intervals;
  std::vector<double> stretches;  ///< their lengths
  int steered_noises = 0;
};

inline namespace CQTRAJ_ISA {

/// The points of one seed.
class SobolPoints {
 public:
  SobolPoints(const SobolPlan& plan, std::uint64_t seed) : plan_(plan), keys_(plan.coordinates * kScrambles) {
    for (std::size_t k = 0; k < keys_.size(); ++k) keys_[k] = mix_bits(mix_bits(seed) + ((k + 1) * 0x9E3779B97F4A7C15));
  }

  /// Gives uniform numbers their leading 32 bits from the points, in the lanes whose event has a coordinate.
  template <Packs P>
  [[gnu::noinline]] void overlay(int number, const Lanes<P>& event, const std::uint64_t* trajectory,
                                 Lanes<P>& unit) const {
    const auto found = plan_.of_stream.find(number);
    if (found == plan_.of_stream.end()) return;
    const std::vector<int>& coordinates = found->second;
    const IndexLanes<P> events = IndexLanes<P>::of(min(event, static_cast<double>(coordinates.size())));
    alignas(Pack) std::uint32_t digits[Lanes<P>::kCount] = {};
    alignas(Pack) std::uint32_t low[Lanes<P>::kCount] = {};
    alignas(Pack) std::uint32_t high[Lanes<P>::kCount] = {};
    Mask covered = 0;
    for (const int lane : LanesOf(event < static_cast<double>(coordinates.size()))) {
      const int coordinate = coordinates[events[lane]];
      if (coordinate < 0) continue;
      covered |= only(lane);
      const SobolPlan::ByBytes& table = plan_.digits[coordinate];
      const std::uint64_t point = trajectory[lane] / kScrambles;
      std::uint64_t key = keys_[(coordinate * kScrambles) + (trajectory[lane] % kScrambles)];
      digits[lane] = table[0][point & 255] ^ table[1][(point >> 8) & 255];
      if (point >> 16 != 0) {
        digits[lane] ^= table[2][(point >> 16) & 255] ^ table[3][(point >> 24) & 255];
        // Each 2^32 points begin the sequence again, under another scramble.
        if (point >> 32 != 0) key = mix_bits(key + (point >> 32));
      }
      low[lane] = static_cast<std::uint32_t>(key);
      high[lane] = static_cast<std::uint32_t>(key >> 32);
    }
    Lanes<P> leading;
    CQTRAJ_EACH_PACK(i) {
      const Bits whole = __builtin_convertvector(scrambled(load(digits, i), load(low, i), load(high, i)), Bits);
      leading.packs[i] = pack::from_bits(whole | pack::to_bits(pack::broadcast(0x1p52))) - 0x1p52;
    }
    unit.set(covered, min((leading + unit) * 0x1p-32, 1 - 0x1p-53));
  }

 private:
  CQTRAJ_INLINE static Indices load(const std::uint32_t* numbers, int pack) {
    Indices out;
    std::memcpy(&out, numbers + (pack * kWidth), sizeof out);
    return out;
  }

  /// Owen's nested scrambling by a hash, after Laine and Karras (2011). Sums, odd multiples, and the exclusive or with
  /// an even multiple each flip a bit according to the lower ones alone. The first sum makes the result uniform.
  CQTRAJ_INLINE static Indices scrambled(Indices x, Indices shift, Indices factor) {
    x += shift;
    x ^= x * 0x9E3779B6U;
    x *= factor | 1U;
    x ^= x * 0x85EBCA6AU;
    x += factor >> 11;
    x ^= x * ((shift >> 7) << 1);
    x *= (factor >> 16) | 1U;
    x ^= x * 0xC2B2AE36U;
    for (const auto& [width, mask] :
         {std::pair(1, 0x55555555U), {2, 0x33333333U}, {4, 0x0F0F0F0FU}, {8, 0x00FF00FFU}}) {
      x = ((x >> width) & mask) | ((x & mask) << width);
    }
    return (x >> 16) | (x << 16);
  }

  const SobolPlan& plan_;
  std::vector<std::uint64_t> keys_;  ///< of each coordinate and scramble
};

/// The normal number that so much of the law lies below, to about 1e-10. Unlike Box and Muller's method, it takes one
/// coordinate and keeps its order. It is a step of Halley's method from Hastings's approximation (Abramowitz and
/// Stegun, 26.2.23).
template <Packs P>
[[gnu::noinline]] Lanes<P> normal_quantile(const Lanes<P>& unit) {
  const Lanes<P> tail = min(unit, 1 - unit);
  const Lanes<P> t = sqrt(-2 * log(tail));
  const Lanes<P> x =
      t - (fma(fma(0.010328, t, 0.802853), t, 2.515517) / fma(fma(fma(0.001308, t, 0.189269), t, 1.432788), t, 1));
  const Lanes<P> newton = fma(0.5, erfc(x * (std::numbers::sqrt2 / 2)), -tail) * exp(0.5 * x * x) *
                          (std::numbers::sqrt2 / std::numbers::inv_sqrtpi);
  const Lanes<P> size = x + (newton / fma(-0.5 * x, newton, 1));
  return select(unit < 0.5, -size, size);
}

}  // namespace CQTRAJ_ISA
}  // namespace cqtraj::detail
