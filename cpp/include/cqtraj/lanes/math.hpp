// Elementary functions on lanes, good to a few units in the last place.
// A lane's value never depends on the other lanes.
#pragma once

#include <array>
#include <cmath>
#include <numbers>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail::inline CQTRAJ_ISA {
namespace pack {

// Constants in parts. The leading parts are short, so their products with whole numbers are exact.
inline constexpr double kLn2High = 0x1.62e42feep-1;
inline constexpr double kLn2Low = 0x1.a39ef35793c76p-33;
inline constexpr std::array<double, 3> kHalfPi = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69};
/// The angle up to which those products are exact.
inline constexpr double kLargestAngle = 1e6;

/// sign^i / (first + stride i)! for i = 0, 1, ...
template <int N>
constexpr std::array<double, N> inverse_factorials(int first, int stride, double sign) {
  std::array<double, N> out{};
  double term_sign = 1;
  for (int i = 0; i < N; ++i, term_sign *= sign) {
    double factorial = 1;
    for (int k = 2; k <= first + (stride * i); ++k) factorial *= k;
    out[i] = term_sign / factorial;
  }
  return out;
}

/// Even and odd terms are summed apart, which halves the chain of dependent operations.
template <std::size_t N>
CQTRAJ_INLINE Pack polynomial(const std::array<double, N>& coefficients, Pack x) {
  const Pack square = x * x;
  Pack sums[2] = {};
  sums[(N - 1) % 2] = broadcast(coefficients[N - 1]);
  sums[N % 2] = broadcast(coefficients[N - 2]);
#pragma GCC unroll 20
  for (int i = static_cast<int>(N) - 3; i >= 0; --i) sums[i % 2] = fma(sums[i % 2], square, broadcast(coefficients[i]));
  return fma(sums[1], x, sums[0]);
}

/// e^r - 1 for |r| <= ln(2)/2.
CQTRAJ_INLINE Pack expm1_reduced(Pack r) {
  static constexpr auto kSeries = inverse_factorials<12>(2, 1, 1);
  return fma(r * r, polynomial(kSeries, r), r);
}

CQTRAJ_INLINE Pack exp(Pack x) {
  x = max(broadcast(-750), min(broadcast(750), x));
  const Pack k = fma(x, broadcast(std::numbers::log2e), broadcast(kRounder)) - kRounder;
  const Pack r = fma(k, broadcast(-kLn2Low), fma(k, broadcast(-kLn2High), x));
  return times_power_of_two(expm1_reduced(r) + 1, k);
}

CQTRAJ_INLINE Pack expm1(Pack x) { return select(less(abs(x), broadcast(0.34)), expm1_reduced(x), exp(x) - 1); }

CQTRAJ_INLINE Pack log(Pack x) {
  static constexpr std::array<double, 10> kAtanh = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                                    2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
  // x = 2^k m, with m between the square roots of 1/2 and 2.
  const Bits one = to_bits(broadcast(1));
  const Bits biased = (to_bits(x) + (one - to_bits(broadcast(std::numbers::sqrt2 / 2)))) >> 52;
  const Pack m = from_bits(to_bits(x) + one - (biased << 52));
  const Pack k = from_bits(biased | to_bits(broadcast(0x1p52))) - (0x1p52 + 1023);
  const Pack s = (m - 1) * reciprocal(m + 1);
  const Pack square = s * s;
  const Pack log_m = fma(s * square, polynomial(kAtanh, square), s + s);
  Pack out = fma(k, broadcast(kLn2High), fma(k, broadcast(kLn2Low), log_m));
  const Mask usual = less_equal(broadcast(std::numeric_limits<double>::min()), x) & less(x, broadcast(kInfinity));
  if (usual != kWholePack) [[unlikely]] {
    for (const int lane : LanesOf(~usual & kWholePack)) out[lane] = std::log(x[lane]);
  }
  return out;
}

CQTRAJ_INLINE void sincos(Pack x, Pack& sine, Pack& cosine) {
  static constexpr auto kSine = inverse_factorials<7>(3, 2, -1);
  static constexpr auto kCosine = inverse_factorials<8>(2, 2, -1);
  const Pack rounded = fma(x, broadcast(2 / std::numbers::pi), broadcast(kRounder));
  const Pack k = rounded - kRounder;
  Pack r = x;
#pragma GCC unroll 3
  for (const double part : kHalfPi) r = fma(k, broadcast(-part), r);
  const Pack square = r * r;
  const Bits s = to_bits(fma(-(r * square), polynomial(kSine, square), r));
  const Bits c = to_bits(fma(-square, polynomial(kCosine, square), broadcast(1)));
  const Bits quadrant = to_bits(rounded);
  const Bits swap = (s ^ c) & (Bits{} - (quadrant & 1));
  sine = from_bits(s ^ swap ^ ((quadrant & 2) << 62));
  cosine = from_bits(c ^ swap ^ (((quadrant + 1) & 2) << 62));
  if (const Mask large = less(broadcast(kLargestAngle), abs(x))) [[unlikely]] {
    for (const int lane : LanesOf(large)) {
      sine[lane] = std::sin(x[lane]);
      cosine[lane] = std::cos(x[lane]);
    }
  }
}

CQTRAJ_INLINE Pack atan(Pack x) {
  static constexpr auto kSeries = [] {
    std::array<double, 20> out{};
    for (int i = 0; i < 20; ++i) out[i] = (i % 2 == 0 ? -1.0 : 1.0) / ((2 * i) + 3);
    return out;
  }();
  // Turned back by the nearest of 0, 45 and 90 degrees.
  const Pack size = abs(x);
  const Mask low = less(size, broadcast(std::numbers::sqrt2 - 1));
  const Mask high = less(broadcast(std::numbers::sqrt2 + 1), size);
  const Pack r = select(low, size, select(high, broadcast(-1), size - 1) / select(high, size, size + 1));
  const Pack turn = select(low, Pack{}, select(high, broadcast(std::numbers::pi / 2), broadcast(std::numbers::pi / 4)));
  const Pack angle = turn + fma(r * (r * r), polynomial(kSeries, r * r), r);
  return from_bits(to_bits(angle) ^ to_bits(size) ^ to_bits(x));
}

}  // namespace pack

template <Packs P>
[[gnu::noinline]] Lanes<P> exp(const Lanes<P>& x) {
  Lanes<P> out;
  CQTRAJ_EACH_PACK(i) out.packs[i] = pack::exp(x.packs[i]);
  return out;
}

template <Packs P>
[[gnu::noinline]] Lanes<P> expm1(const Lanes<P>& x) {
  Lanes<P> out;
  CQTRAJ_EACH_PACK(i) out.packs[i] = pack::expm1(x.packs[i]);
  return out;
}

template <Packs P>
[[gnu::noinline]] Lanes<P> log(const Lanes<P>& x) {
  Lanes<P> out;
  CQTRAJ_EACH_PACK(i) out.packs[i] = pack::log(x.packs[i]);
  return out;
}

/// e^{ix}.
template <Packs P>
[[gnu::noinline]] ComplexLanes<P> cis(const Lanes<P>& x) {
  ComplexLanes<P> out;
  CQTRAJ_EACH_PACK(i) pack::sincos(x.packs[i], out.im.packs[i], out.re.packs[i]);
  return out;
}

template <Packs P>
[[gnu::noinline]] Lanes<P> sin(const Lanes<P>& x) {
  Lanes<P> out;
  Pack unused;
  CQTRAJ_EACH_PACK(i) pack::sincos(x.packs[i], out.packs[i], unused);
  return out;
}

template <Packs P>
[[gnu::noinline]] Lanes<P> cos(const Lanes<P>& x) {
  Lanes<P> out;
  Pack unused;
  CQTRAJ_EACH_PACK(i) pack::sincos(x.packs[i], unused, out.packs[i]);
  return out;
}

template <Packs P>
Lanes<P> tan(const Lanes<P>& x) {
  const ComplexLanes<P> point = cis(x);
  return point.im / point.re;
}

template <Packs P>
Lanes<P> sinh(const Lanes<P>& x) {
  return 0.5 * (expm1(x) - expm1(-x));
}

template <Packs P>
Lanes<P> cosh(const Lanes<P>& x) {
  const Lanes<P> grown = exp(abs(x));
  return fma(0.5, grown, 0.5 / grown);
}

template <Packs P>
Lanes<P> tanh(const Lanes<P>& x) {
  const Lanes<P> decayed = expm1(-2 * abs(x));
  return select(x < 0, decayed, -decayed) / (decayed + 2);
}

template <Packs P>
[[gnu::noinline]] Lanes<P> atan(const Lanes<P>& x) {
  Lanes<P> out;
  CQTRAJ_EACH_PACK(i) out.packs[i] = pack::atan(x.packs[i]);
  return out;
}

/// Its error grows with the logarithm of the value. Whole exponents, such as a counter's, are left to the library,
/// which is exact where it can be.
template <Packs P>
[[gnu::noinline]] Lanes<P> pow(const Lanes<P>& base, const Lanes<P>& exponent) {
  const Lanes<P> logarithm = exponent * log(base);
  const Lanes<P> size = abs(exponent);
  const Mask usual = (abs(logarithm) < 700) & (size < 0x1p51) & ~((size + 0x1p52) - 0x1p52 == size);
  Lanes<P> out = exp(logarithm);
  for (const int lane : LanesOf(~usual & Lanes<P>::kAll)) out[lane] = std::pow(base[lane], exponent[lane]);
  return out;
}

/// e^{x + iy}, compiled into its loop so that neighbouring ones overlap.
template <Packs P>
CQTRAJ_INLINE ComplexLanes<P> exp_of(const Lanes<P>& x, const Lanes<P>& y) {
  if constexpr (P != kNarrow) return exp(x) * cis(y);
  ComplexLanes<P> out;
  pack::sincos(y.packs[0], out.im.packs[0], out.re.packs[0]);
  Lanes<P> size;
  size.packs[0] = pack::exp(x.packs[0]);
  return size * out;
}

/// Goldberg's form, in which the rounding of 1 + x cancels.
template <Packs P>
[[gnu::noinline]] Lanes<P> log1p(const Lanes<P>& x) {
  const Lanes<P> sum = 1 + x;
  return select(sum == 1, x, log(sum) * select(x > 0x1p60, 1, x / (sum - 1)));
}

template <Packs P>
[[gnu::noinline]] Lanes<P> asinh(const Lanes<P>& x) {
  // Beyond this, the root is the size itself, and its square might overflow.
  const Mask is_large = abs(x) > 0x1p30;
  const Lanes<P> size = log1p(abs(x) + select(is_large, -1, x * x / (1 + sqrt(fma(x, x, 1))))) +
                        select(is_large, std::numbers::ln2, Lanes<P>(0));
  return select(x < 0, -size, size);
}

template <Packs P>
[[gnu::noinline]] Lanes<P> floor(const Lanes<P>& x) {
  const Lanes<P> shift = select(x < 0, -0x1p52, Lanes<P>(0x1p52));
  const Lanes<P> nearest = select(abs(x) < 0x1p52, (x + shift) - shift, x);
  return select(nearest > x, nearest - 1, nearest);
}

/// A function of the library, lane by lane. Neighbours that are equal, as in a function of time, are done once.
template <Packs P>
[[gnu::noinline]] Lanes<P> each_lane(double (*function)(double), const Lanes<P>& x) {
  Lanes<P> out;
  for (int lane = 0; lane < Lanes<P>::kCount; ++lane) {
    out[lane] = lane > 0 && x[lane] == x[lane - 1] ? out[lane - 1] : function(x[lane]);
  }
  return out;
}

template <Packs P>
Lanes<P> erf(const Lanes<P>& x) {
  return each_lane([](double value) { return std::erf(value); }, x);
}

template <Packs P>
Lanes<P> erfc(const Lanes<P>& x) {
  return each_lane([](double value) { return std::erfc(value); }, x);
}

/// The largest power of two that x is a multiple of, for a multiple of 2^-52 from 0 to 1. It is 1 for 0.
template <Packs P>
CQTRAJ_INLINE Lanes<P> power_of_two_dividing(const Lanes<P>& x) {
  Lanes<P> out;
  const Bits one = pack::to_bits(pack::broadcast(1));
  CQTRAJ_EACH_PACK(i) {
    const Bits digits = pack::to_bits(x.packs[i] + 1) ^ one;
    out.packs[i] = pack::from_bits((digits & (Bits{} - digits)) | one) - 1;
  }
  return select(out == 0, 1, out);
}

/// x^power to within about 6%, for positive x and |power| < 1: a double's bits are nearly its logarithm.
template <Packs P>
CQTRAJ_INLINE Lanes<P> rough_power(const Lanes<P>& x, double power) {
  constexpr double kBitsOfOne = 0x3FF00000;
  Lanes<P> out;
  CQTRAJ_EACH_PACK(i) {
    const Bits high = pack::to_bits(x.packs[i]) >> 32;
    const Pack logarithm = pack::from_bits(high | pack::to_bits(pack::broadcast(0x1p52))) - (0x1p52 + kBitsOfOne);
    const Pack scaled = pack::fma(logarithm, pack::broadcast(power), pack::broadcast(0x1p52 + kBitsOfOne));
    out.packs[i] = pack::from_bits(pack::to_bits(scaled) << 32);
  }
  return out;
}

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
