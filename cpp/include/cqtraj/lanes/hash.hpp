// Mixes the bits of a word, for fingerprints and for the keys of scrambles.
#pragma once

#include <cstdint>

namespace cqtraj::detail {

/// The finaliser of SplitMix64.
constexpr std::uint64_t mix_bits(std::uint64_t x) {
  x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9;
  x = (x ^ (x >> 27)) * 0x94D049BB133111EB;
  return x ^ (x >> 31);
}

}  // namespace cqtraj::detail
