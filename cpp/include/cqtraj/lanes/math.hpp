// Elementary functions on lanes, good to a few units in the last place.
// A lane's value never depends on the other lanes.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <numbers>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail::inline CQTRAJ_ISA {
namespace pack {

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

/// Single precision needs only the first `single_terms` coefficients.
/// Even and odd terms are summed apart, which halves the chain of dependent operations.
template <std::size_t N, class V>
CQTRAJ_INLINE V polynomial(const std::array<double, N>& coefficients, int single_terms, V x) {
  const int terms = format_of(x).is_single ? single_terms : static_cast<int>(N);
  const V square = x * x;
  V sums[2] = {};
  sums[(terms - 1) % 2] = broadcast<V>(coefficients[terms - 1]);
  sums[terms % 2] = broadcast<V>(coefficients[terms - 2]);
#pragma GCC unroll 20
  for (int i = terms - 3; i >= 0; --i) sums[i % 2] = fma(sums[i % 2], square, broadcast<V>(coefficients[i]));
  return fma(sums[1], x, sums[0]);
}

/// e^r - 1 for |r| <= ln(2)/2.
template <class V>
CQTRAJ_INLINE V expm1_reduced(V r) {
  static constexpr auto kSeries = inverse_factorials<12>(2, 1, 1);
  return fma(r * r, pack::polynomial(kSeries, 6, r), r);
}

template <class V>
CQTRAJ_INLINE V exp(V x) {
  const Format& format = format_of(x);
  x = max(broadcast<V>(-format.largest_exponent), min(broadcast<V>(format.largest_exponent), x));
  const V k = fma(x, broadcast<V>(std::numbers::log2e), broadcast<V>(format.rounder())) - format.rounder();
  const V r = fma(k, broadcast<V>(-format.ln2[1]), fma(k, broadcast<V>(-format.ln2[0]), x));
  return times_power_of_two(expm1_reduced(r) + 1, k);
}

template <class V>
CQTRAJ_INLINE V expm1(V x) {
  return select(less(abs(x), broadcast<V>(0.34)), expm1_reduced(x), pack::exp(x) - 1);
}

/// For an x that is positive, finite and not subnormal.
template <class V>
CQTRAJ_INLINE V log_of_usual(V x) {
  static constexpr std::array<double, 10> kAtanh = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                                    2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
  const Format& format = format_of(x);
  // x = 2^k m, with m between the square roots of 1/2 and 2.
  const auto bits_of = [&](double value) {
    return static_cast<std::conditional_t<std::is_same_v<V, Singles>, std::uint32_t, std::uint64_t>>(
        format.bits_of(value));
  };
  const auto biased = (to_bits(x) + (bits_of(1) - bits_of(std::numbers::sqrt2 / 2))) >> format.fraction;
  const V m = from_bits(to_bits(x) + bits_of(1) - (biased << format.fraction));
  const V k =
      from_bits(biased | bits_of(format.whole())) - broadcast<V>(format.whole() + static_cast<double>(format.bias));
  const V s = (m - 1) * reciprocal(m + 1);
  const V square = s * s;
  const V log_m = fma(s * square, pack::polynomial(kAtanh, 4, square), s + s);
  return fma(k, broadcast<V>(format.ln2[0]), fma(k, broadcast<V>(format.ln2[1]), log_m));
}

template <class V>
CQTRAJ_INLINE V log(V x) {
  V out = log_of_usual(x);
  const auto usual = less_equal(broadcast<V>(format_of(x).least_normal), x) & less(x, broadcast<V>(kInfinity));
  if (const Mask unusual = ~usual & kWholePack) [[unlikely]] {
    for (const int lane : LanesOf(unusual)) out[lane] = std::log(x[lane]);
  }
  return out;
}

/// Up to the format's largest angle.
template <class V>
CQTRAJ_INLINE void sincos_of_usual(V x, V& sine, V& cosine) {
  static constexpr auto kSine = inverse_factorials<7>(3, 2, -1);
  static constexpr auto kCosine = inverse_factorials<8>(2, 2, -1);
  const Format& format = format_of(x);
  const V rounded = fma(x, broadcast<V>(2 / std::numbers::pi), broadcast<V>(format.rounder()));
  const V k = rounded - broadcast<V>(format.rounder());
  V r = x;
#pragma GCC unroll 3
  for (const double part : format.half_pi) r = fma(k, broadcast<V>(-part), r);
  const V square = r * r;
  const auto s = to_bits(fnma(r * square, pack::polynomial(kSine, 4, square), r));
  const auto c = to_bits(fnma(square, pack::polynomial(kCosine, 4, square), broadcast<V>(1)));
  const auto quadrant = to_bits(rounded);
  const auto swap = (s ^ c) & (0 - (quadrant & 1));
  sine = from_bits(s ^ swap ^ ((quadrant & 2) << (format.sign_bit() - 1)));
  cosine = from_bits(c ^ swap ^ (((quadrant + 1) & 2) << (format.sign_bit() - 1)));
}

template <class V>
CQTRAJ_INLINE void sincos(V x, V& sine, V& cosine) {
  sincos_of_usual(x, sine, cosine);
  if (const Mask large = less(broadcast<V>(format_of(x).largest_angle), abs(x))) [[unlikely]] {
    for (const int lane : LanesOf(large)) {
      sine[lane] = std::sin(x[lane]);
      cosine[lane] = std::cos(x[lane]);
    }
  }
}

template <class V>
CQTRAJ_INLINE V atan(V x) {
  static constexpr auto kSeries = [] {
    std::array<double, 20> out{};
    for (int i = 0; i < 20; ++i) out[i] = (i % 2 == 0 ? -1.0 : 1.0) / ((2 * i) + 3);
    return out;
  }();
  // Turned back by the nearest of 0, 45 and 90 degrees.
  const V size = abs(x);
  const auto low = less(size, broadcast<V>(std::numbers::sqrt2 - 1));
  const auto high = less(broadcast<V>(std::numbers::sqrt2 + 1), size);
  const V r = select(low, size, select(high, broadcast<V>(-1), size - 1) / select(high, size, size + 1));
  const V turn = select(low, V{}, select(high, broadcast<V>(std::numbers::pi / 2), broadcast<V>(std::numbers::pi / 4)));
  const V angle = turn + fma(r * (r * r), pack::polynomial(kSeries, 7, r * r), r);
  return from_bits(to_bits(angle) ^ to_bits(size) ^ to_bits(x));
}

}  // namespace pack

template <Packs P>
CQTRAJ_INLINE constexpr const Format& format_of(const Lanes<P>& /*x*/) {
  return kDoubleFormat;
}

template <std::size_t N, Packs P>
CQTRAJ_INLINE Lanes<P> polynomial(const std::array<double, N>& coefficients, int single_terms, const Lanes<P>& x) {
  Lanes<P> out;
  CQTRAJ_EACH_PACK(i) out.packs[i] = pack::polynomial(coefficients, single_terms, x.packs[i]);
  return out;
}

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
  const double whole = format_of(size).whole();
  const auto usual = (abs(logarithm) < 700) & (size < 0.5 * whole) & ~((size + whole) - whole == size);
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
  const auto is_large = abs(x) > 0x1p30;
  const Lanes<P> size = log1p(abs(x) + select(is_large, -1, x * x / (1 + sqrt(fma(x, x, 1))))) +
                        select(is_large, std::numbers::ln2, Lanes<P>(0));
  return select(x < 0, -size, size);
}

template <Packs P>
[[gnu::noinline]] Lanes<P> floor(const Lanes<P>& x) {
  const double whole = format_of(x).whole();
  const Lanes<P> shift = select(x < 0, -whole, Lanes<P>(whole));
  const Lanes<P> nearest = select(abs(x) < whole, (x + shift) - shift, x);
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
