// Counter-based random numbers: each is a function of (seed, trajectory, event, stream) alone.
// Stored runs are replayed and extended through this layout, so it must never change.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <span>

#include "cqtraj/lanes/math.hpp"
#include "cqtraj/lanes/sobol.hpp"

namespace cqtraj::detail::inline CQTRAJ_ISA {

/// Philox4x32-10 (Salmon et al., 2011) on P packs at once. Each word is the low half of a 64-bit lane.
template <Packs P>
CQTRAJ_INLINE void philox(std::array<Bits, 4> (&words)[P], std::uint64_t key) {
  auto key_low = static_cast<std::uint32_t>(key);
  auto key_high = static_cast<std::uint32_t>(key >> 32);
#pragma GCC unroll 10
  for (int round = 0; round < 10; ++round) {
    CQTRAJ_EACH_PACK(i) {
      const Bits first = pack::multiply_low(words[i][0], 0xD2511F53);
      const Bits second = pack::multiply_low(words[i][2], 0xCD9E8D57);
      words[i] = {(second >> 32) ^ words[i][1] ^ key_low, second, (first >> 32) ^ words[i][3] ^ key_high, first};
    }
    key_low += 0x9E3779B9;
    key_high += 0xBB67AE85;
  }
}

/// Two independent numbers in each lane.
template <Packs P>
struct RandomPair {
  Lanes<P> first;
  Lanes<P> second;
};

/// The streams of one event. Event 0 is the start of a trajectory, and event n its n-th jump.
enum Stream : std::uint16_t {
  kChoiceStream = 0,           ///< which ket or channel, and how long until the next jump
  kRowStream = 1,              ///< which row of the initial samples
  kFirstDrawStream = 2,        ///< one for each initial variable, or each draw of a jump
  kFirstShapeStream = 0x8000,  ///< under Sobol sampling, the coarse shape of each noise
  kBridgeStream = 0xFFFE,      ///< where a trajectory divides a step; it counts events of its own
  kNoiseStream = 0xFFFF        ///< the monitors' noise, likewise
};

/// The most events whose noise is drawn in one call. So many keep the processor busy, and waste few at the end of a
/// run.
inline constexpr int kMostEvents = 4;

/// The generator of one thread, with a trajectory in each lane.
template <Packs P>
class Generator {
 public:
  /// `is_single` concerns only the normal numbers of the steps under noise.
  explicit Generator(std::uint64_t seed, const SobolPlan* sobol = nullptr, bool is_single = false)
      : seed_(seed), is_single_(is_single) {
    if (sobol != nullptr) points_.emplace(*sobol, seed);
  }

  [[nodiscard]] std::uint64_t seed() const { return seed_; }
  void assign(int lane, std::uint64_t trajectory) { trajectory_[lane] = trajectory; }
  [[nodiscard]] std::uint64_t trajectory(int lane) const { return trajectory_[lane]; }

  /// The lanes whose trajectory's index has none of the given bits.
  [[nodiscard]] CQTRAJ_INLINE Mask lanes_without(std::uint64_t bits) const {
    Lanes<P> rest;
    CQTRAJ_EACH_PACK(i) {
      Bits index;
      std::memcpy(&index, &trajectory_[i * kWidth], sizeof index);
      index &= bits;
      rest.packs[i] = pack::from_bits(((index | (index >> 32)) & 0xFFFFFFFF) | pack::to_bits(pack::broadcast(1)));
    }
    return rest == 1;
  }

  /// Strictly between 0 and 1. Events are whole numbers below 2^48.
  [[nodiscard]] CQTRAJ_KERNEL RandomPair<P> uniform(const Lanes<P>& event, int stream) const {
    std::array<Bits, 4> words[P];
    generate_words(event, stream, words);
    RandomPair<P> out;
    CQTRAJ_EACH_PACK(i) {
      out.first.packs[i] = to_unit_interval(words[i][0], words[i][1]);
      out.second.packs[i] = to_unit_interval(words[i][2], words[i][3]);
    }
    if (points_) {
      points_->overlay(2 * stream, event, trajectory_.data(), out.first);
      points_->overlay((2 * stream) + 1, event, trajectory_.data(), out.second);
    }
    return out;
  }

  [[nodiscard]] Lanes<P> normal(const Lanes<P>& event, int stream) const {
    const RandomPair<P> unit = uniform(event, stream);
    return points_ ? normal_quantile(unit.first) : to_normal(unit).first;
  }

  /// For each of some consecutive events, two normal and two uniform numbers of 32 bits, which is plenty for the steps
  /// of a weak scheme.
  CQTRAJ_KERNEL void noise(const Lanes<P>& first_event, Stream stream, std::span<RandomPair<P>> normals,
                           RandomPair<P>* uniforms) const {
    for (int k = 0; k < std::ssize(normals); ++k) {
      std::array<Bits, 4> words[P];
      generate_words(first_event + k, stream, words);
      to_unit_intervals(words, normals[k], uniforms[k]);
    }
    to_normal_for_steps(normals);
  }

  /// As `noise`, for a trajectory that runs alone in the first lane. Its events can then be drawn side by side.
  [[gnu::noinline]] void noise_of_first_lane(double first_event, Stream stream, std::span<RandomPair<P>> normals,
                                             RandomPair<P>* uniforms) const {
    Generator alone(seed_, nullptr, is_single_);
    alone.trajectory_.fill(trajectory_[0]);
    Lanes<P> events;
    for (int lane = 0; lane < Lanes<P>::kCount; ++lane) events[lane] = first_event + lane;
    RandomPair<P> normal;
    RandomPair<P> uniform;
    alone.noise(events, stream, {&normal, 1}, &uniform);
    for (int k = 0; k < std::ssize(normals); ++k) {
      normals[k] = {normal.first[k], normal.second[k]};
      uniforms[k] = {uniform.first[k], uniform.second[k]};
    }
  }

  /// Four uniform numbers of 32 bits that belong to a moment of each trajectory, whichever steps lead there.
  /// The moment is a position within an interval. It fills the counter, so each purpose has a key of its own.
  [[nodiscard]] CQTRAJ_KERNEL std::array<RandomPair<P>, 2> at_moment(const Lanes<P>& interval, const Lanes<P>& position,
                                                                     std::uint64_t purpose) const {
    std::array<Bits, 4> words[P];
    CQTRAJ_EACH_PACK(i) {
      Bits index;
      std::memcpy(&index, &trajectory_[i * kWidth], sizeof index);
      const Bits moment =
          pack::to_bits(position.packs[i] + 1) ^ pack::multiply_low(pack::to_integer(interval.packs[i]), 0x9E3779B9);
      words[i] = {index, index >> 32, moment, moment >> 32};
    }
    philox<P>(words, seed_ + ((purpose + 1) * 0x9E3779B97F4A7C15));
    std::array<RandomPair<P>, 2> out;
    to_unit_intervals(words, out[0], out[1]);
    return out;
  }

  /// Box and Muller's method.
  [[gnu::noinline]] static RandomPair<P> to_normal(RandomPair<P> pair) {
    box_muller(pair.first.packs, pair.second.packs, P);
    return pair;
  }

  /// The same in place, and in the precision of the steps.
  [[gnu::noinline]] void to_normal_for_steps(std::span<RandomPair<P>> pairs) const {
    if (!is_single_) {
      for (RandomPair<P>& pair : pairs) pair = to_normal(pair);
      return;
    }
    // Two packs go into each register. A narrow batch has only one, which then fills both halves.
    constexpr int kHalves = (P + 1) / 2;
    constexpr int kOther = P / 2;
    Singles first[kMostEvents * kHalves];
    Singles second[kMostEvents * kHalves];
    const int count = static_cast<int>(pairs.size()) * kHalves;
    for (int k = 0; k < count; ++k) {
      const auto& [one, other] = pairs[k / kHalves];
      first[k] = pack::to_singles(one.packs[k % kHalves], one.packs[(k % kHalves) + kOther]);
      second[k] = pack::to_singles(other.packs[k % kHalves], other.packs[(k % kHalves) + kOther]);
    }
    box_muller(first, second, count);
    for (int k = 0; k < count; ++k) {
      auto& [one, other] = pairs[k / kHalves];
      for (const bool is_high : {true, false}) {
        one.packs[(k % kHalves) + (is_high ? kOther : 0)] = pack::from_singles(first[k], is_high);
        other.packs[(k % kHalves) + (is_high ? kOther : 0)] = pack::from_singles(second[k], is_high);
      }
    }
  }

 private:
  /// In short loops, of which the processor can overlap many rounds.
  template <class V>
  CQTRAJ_INLINE static void box_muller(V* first, V* second, int count) {
    for (int k = 0; k < count; ++k) first[k] = -2 * pack::log_of_usual(first[k]);
    for (int k = 0; k < count; ++k) {
      V radius;
      if constexpr (std::is_same_v<V, Pack> && kTarget.has_guesses) {
        radius = first[k] * pack::inverse_sqrt(first[k]);
      } else {
        radius = pack::sqrt(first[k]);
      }
      V sine;
      V cosine;
      pack::sincos_of_usual(pack::broadcast<V>(2 * std::numbers::pi) * second[k], sine, cosine);
      first[k] = radius * cosine;
      second[k] = radius * sine;
    }
  }

  CQTRAJ_INLINE static void to_unit_intervals(const std::array<Bits, 4> (&words)[P], RandomPair<P>& one,
                                              RandomPair<P>& other) {
    CQTRAJ_EACH_PACK(i) {
      one.first.packs[i] = to_unit_interval(words[i][0]);
      one.second.packs[i] = to_unit_interval(words[i][1]);
      other.first.packs[i] = to_unit_interval(words[i][2]);
      other.second.packs[i] = to_unit_interval(words[i][3]);
    }
  }

  CQTRAJ_INLINE void generate_words(const Lanes<P>& event, int stream, std::array<Bits, 4> (&words)[P]) const {
    CQTRAJ_EACH_PACK(i) {
      Bits index;
      std::memcpy(&index, &trajectory_[i * kWidth], sizeof index);
      const Bits count = pack::to_integer(event.packs[i]);
      words[i] = {index, index >> 32, count, (count >> 32) | (static_cast<std::uint64_t>(stream) << 16)};
    }
    philox<P>(words, seed_);
  }

  CQTRAJ_INLINE static Pack to_unit_interval(Bits word) {
    const Pack whole = pack::from_bits((word & 0xFFFFFFFF) | pack::to_bits(pack::broadcast(0x1p20)));
    return whole - (0x1p20 - 0x1p-33);
  }

  CQTRAJ_INLINE static Pack to_unit_interval(Bits high, Bits low) {
    const Bits fraction = ((high << 32) | (low & 0xFFFFFFFF)) >> 12;
    return pack::from_bits(fraction | pack::to_bits(pack::broadcast(1))) - (1 - 0x1p-53);
  }

  std::uint64_t seed_;
  bool is_single_;
  std::optional<SobolPoints> points_;
  std::array<std::uint64_t, Lanes<P>::kCount> trajectory_{};
};

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
