// What the elementary functions have to know of a floating-point format. Real lanes hold doubles, and a compiled step
// may also compute in single precision.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <limits>

namespace cqtraj::detail {

struct Format {
  bool is_single;
  int fraction;        ///< the bits below the exponent
  std::uint64_t bias;  ///< of the exponent
  double least_normal;
  double largest_exponent;  ///< beyond it, e^x has overflowed and e^-x has underflowed
  // Constants in parts. The leading parts are short, so their products with whole numbers are exact.
  std::array<double, 2> ln2;
  std::array<double, 3> half_pi;
  double largest_angle;  ///< up to which those products are exact

  /// From here on, every number is whole.
  [[nodiscard]] constexpr double whole() const { return static_cast<double>(std::uint64_t{1} << fraction); }
  /// Adding this rounds to a whole number, and leaves that number in the low bits.
  [[nodiscard]] constexpr double rounder() const { return 1.5 * whole(); }
  /// In units of that of a double.
  [[nodiscard]] constexpr double rounding() const { return 0x1p52 / whole(); }
  [[nodiscard]] constexpr int sign_bit() const { return is_single ? 31 : 63; }
  [[nodiscard]] constexpr std::uint64_t bits_of(double x) const {
    return is_single ? std::bit_cast<std::uint32_t>(static_cast<float>(x)) : std::bit_cast<std::uint64_t>(x);
  }
};

inline constexpr Format kDoubleFormat = {.is_single = false,
                                         .fraction = 52,
                                         .bias = 1023,
                                         .least_normal = std::numeric_limits<double>::min(),
                                         .largest_exponent = 750,
                                         .ln2 = {0x1.62e42feep-1, 0x1.a39ef35793c76p-33},
                                         .half_pi = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69},
                                         .largest_angle = 1e6};

inline constexpr Format kSingleFormat = {.is_single = true,
                                         .fraction = 23,
                                         .bias = 127,
                                         .least_normal = std::numeric_limits<float>::min(),
                                         .largest_exponent = 110,
                                         .ln2 = {0x1.62e4p-1, 0x1.7f7d1cf79abcap-20},
                                         .half_pi = {0x1.922p0, -0x1.2aep-18, -0x1.de973dcb3b39ap-31},
                                         .largest_angle = 1e3};

}  // namespace cqtraj::detail
