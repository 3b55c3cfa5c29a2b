// One vector register of doubles. Every instruction that differs between processors is in this file.
// Each instruction set has a namespace of its own, so that a linker never takes one's code for another's.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#include "cqtraj/lanes/format.hpp"

#ifdef __SSE2__
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define CQTRAJ_AVX512
#define CQTRAJ_ISA avx512
#elif defined(__AVX2__) && defined(__FMA__)
#define CQTRAJ_AVX2
#define CQTRAJ_ISA avx2
#else
#define CQTRAJ_ISA baseline
#endif

#ifdef __OPTIMIZE__
#define CQTRAJ_INLINE [[gnu::always_inline]] inline
/// A function that is compiled whole and on its own, so that its lanes stay in registers.
#define CQTRAJ_KERNEL [[gnu::flatten, gnu::noinline]]
#else
#define CQTRAJ_INLINE inline
#define CQTRAJ_KERNEL
#endif

#if defined(CQTRAJ_AVX512) && !defined(__clang__)
/// For code that loads what it has just stored. On Zen 5, whole AVX-512 registers take twice as long for that as
/// halves.
#define CQTRAJ_IN_HALVES [[gnu::target("prefer-vector-width=256")]]
#else
#define CQTRAJ_IN_HALVES
#endif

namespace cqtraj::detail {

/// An instruction set, as the code that is compiled once for all of them sees it.
struct Target {
  const char* name;
  int width;         ///< doubles in a vector register
  bool has_fma;      ///< without it, a product is rounded before it is added
  bool has_guesses;  ///< whether reciprocals and their roots are refined from the processor's estimates
};

}  // namespace cqtraj::detail

namespace cqtraj::detail::inline CQTRAJ_ISA {

#ifdef CQTRAJ_AVX512
inline constexpr Target kTarget = {"avx512", 8, true, true};
#elif defined(CQTRAJ_AVX2)
inline constexpr Target kTarget = {"avx2", 4, true, false};
#elif defined(__aarch64__)
inline constexpr Target kTarget = {"baseline", 2, true, false};
#else
inline constexpr Target kTarget = {"baseline", 2, false, false};
#endif
inline constexpr int kWidth = kTarget.width;

using Pack = double __attribute__((vector_size(8 * kWidth)));
using Bits = std::uint64_t __attribute__((vector_size(8 * kWidth)));

/// The same register in single precision, with the lanes of two packs. Only normal random numbers are made in it.
using Singles = float __attribute__((vector_size(8 * kWidth)));
using SingleBits = std::uint32_t __attribute__((vector_size(8 * kWidth)));

using Indices = std::uint32_t __attribute__((vector_size(4 * kWidth)));

/// One bit for each lane, with lane 0 lowest.
using Mask = std::uint32_t;
inline constexpr Mask kWholePack = (Mask{1} << kWidth) - 1;

namespace pack {

// The functions with a parameter V also run on symbolic lanes, which have their own versions of all the others.

inline constexpr double kRounder = kDoubleFormat.rounder();

CQTRAJ_INLINE constexpr const Format& format_of(Pack /*x*/) { return kDoubleFormat; }

template <class V = Pack>
CQTRAJ_INLINE V broadcast(double value) {
  if constexpr (std::is_same_v<V, Singles>) {
    return static_cast<float>(value) - V{};
  } else {
    return value - V{};
  }
}

CQTRAJ_INLINE Bits to_bits(Pack value) { return reinterpret_cast<Bits>(value); }
CQTRAJ_INLINE Pack from_bits(Bits bits) { return reinterpret_cast<Pack>(bits); }

CQTRAJ_INLINE Pack load(const double* from) {
  Pack value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

CQTRAJ_INLINE void store(double* to, Pack value) { std::memcpy(to, &value, sizeof value); }
CQTRAJ_INLINE void store(std::uint32_t* to, Indices value) { std::memcpy(to, &value, sizeof value); }

/// 0, 1, 2, ...
CQTRAJ_INLINE Indices ascending() {
  static constexpr std::uint32_t kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7};
  Indices out;
  std::memcpy(&out, kNumbers, sizeof out);
  return out;
}

/// a * b + c. The compiler fuses nothing itself, so that every lane rounds in the same way.
CQTRAJ_INLINE Pack fma(Pack a, Pack b, Pack c) {
#ifdef CQTRAJ_AVX512
  return _mm512_fmadd_pd(a, b, c);
#elif defined(CQTRAJ_AVX2)
  return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
  return vfmaq_f64(c, a, b);
#else
  return a * b + c;
#endif
}

/// c - a * b. Left to itself, the compiler negates a constant factor in three instructions of its own.
CQTRAJ_INLINE Pack fnma(Pack a, Pack b, Pack c) {
#ifdef CQTRAJ_AVX512
  return _mm512_fnmadd_pd(a, b, c);
#elif defined(CQTRAJ_AVX2)
  return _mm256_fnmadd_pd(a, b, c);
#elif defined(__aarch64__)
  return vfmsq_f64(c, a, b);
#else
  return c - a * b;
#endif
}

/// Rounds as the lanes do.
CQTRAJ_INLINE double fma(double a, double b, double c) {
#if defined(CQTRAJ_AVX512) || defined(CQTRAJ_AVX2) || defined(__aarch64__)
  return std::fma(a, b, c);
#else
  return (a * b) + c;
#endif
}

CQTRAJ_INLINE Pack sqrt(Pack x) {
#ifdef CQTRAJ_AVX512
  return _mm512_maskz_sqrt_pd(kWholePack, x);
#elif defined(CQTRAJ_AVX2)
  return _mm256_sqrt_pd(x);
#elif defined(__SSE2__)
  return _mm_sqrt_pd(x);
#elif defined(__aarch64__)
  return vsqrtq_f64(x);
#else
  return Pack{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

CQTRAJ_INLINE constexpr const Format& format_of(Singles /*x*/) { return kSingleFormat; }
CQTRAJ_INLINE SingleBits to_bits(Singles value) { return reinterpret_cast<SingleBits>(value); }
CQTRAJ_INLINE Singles from_bits(SingleBits bits) { return reinterpret_cast<Singles>(bits); }

CQTRAJ_INLINE Singles fma(Singles a, Singles b, Singles c) {
#ifdef CQTRAJ_AVX512
  return _mm512_fmadd_ps(a, b, c);
#elif defined(CQTRAJ_AVX2)
  return _mm256_fmadd_ps(a, b, c);
#elif defined(__aarch64__)
  return vfmaq_f32(c, a, b);
#else
  return a * b + c;
#endif
}

CQTRAJ_INLINE Singles fnma(Singles a, Singles b, Singles c) { return fma(-a, b, c); }
CQTRAJ_INLINE Singles reciprocal(Singles x) { return 1 / x; }

CQTRAJ_INLINE Singles sqrt(Singles x) {
#ifdef CQTRAJ_AVX512
  return _mm512_maskz_sqrt_ps(0xFFFF, x);
#elif defined(CQTRAJ_AVX2)
  return _mm256_sqrt_ps(x);
#else
  return Singles{std::sqrt(x[0]), std::sqrt(x[1]), std::sqrt(x[2]), std::sqrt(x[3])};
#endif
}

CQTRAJ_INLINE Singles to_singles(Pack low, Pack high) {
#ifdef CQTRAJ_AVX512
  return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(low)), _mm512_cvtpd_ps(high), 1);
#elif defined(CQTRAJ_AVX2)
  return _mm256_set_m128(_mm256_cvtpd_ps(high), _mm256_cvtpd_ps(low));
#else
  return Singles{static_cast<float>(low[0]), static_cast<float>(low[1]), static_cast<float>(high[0]),
                 static_cast<float>(high[1])};
#endif
}

/// The low or the high pack.
CQTRAJ_INLINE Pack from_singles(Singles both, bool is_high) {
#ifdef CQTRAJ_AVX512
  return _mm512_cvtps_pd(is_high ? _mm512_extractf32x8_ps(both, 1) : _mm512_castps512_ps256(both));
#elif defined(CQTRAJ_AVX2)
  return _mm256_cvtps_pd(is_high ? _mm256_extractf128_ps(both, 1) : _mm256_castps256_ps128(both));
#else
  return is_high ? Pack{both[2], both[3]} : Pack{both[0], both[1]};
#endif
}

// Estimates with 14 bits, where the target has them.
CQTRAJ_INLINE Pack guess_reciprocal(Pack x) {
#ifdef CQTRAJ_AVX512
  return _mm512_maskz_rcp14_pd(kWholePack, x);
#else
  return 1 / x;
#endif
}

CQTRAJ_INLINE Pack guess_inverse_sqrt(Pack x) {
#ifdef CQTRAJ_AVX512
  return _mm512_maskz_rsqrt14_pd(kWholePack, x);
#else
  return 1 / sqrt(x);
#endif
}

// The next two are for finite x that is not zero, and good to a unit or two in the last place.
// With AVX-512, refining an estimate is several times faster than the divider.
template <class V>
CQTRAJ_INLINE V reciprocal(V x, bool has_guesses = kTarget.has_guesses) {
  if (!has_guesses) return 1 / x;
  const V guess = guess_reciprocal(x);
  const V miss = fnma(x, guess, broadcast<V>(1));
  const V better = fma(guess, miss, guess);
  return fma(better, miss * miss, better);
}

template <class V>
CQTRAJ_INLINE V inverse_sqrt(V x, bool has_guesses = kTarget.has_guesses) {
  if (!has_guesses) return 1 / sqrt(x);
  const V guess = guess_inverse_sqrt(x);
  const V miss = fnma(x * guess, guess, broadcast<V>(1));
  const V series = fma(fma(miss, broadcast<V>(5. / 16), broadcast<V>(3. / 8)), miss, broadcast<V>(0.5));
  return fma(guess * miss, series, guess);
}

/// x 2^k, for whole k up to twice the largest exponent in size.
template <class V>
CQTRAJ_INLINE V times_power_of_two(V x, V k) {
  const Format& format = format_of(k);
  // In two factors, because 2^k may lie outside the format's range.
  const V half = fma(k, broadcast<V>(0.5), broadcast<V>(format.rounder()));
  const V rest = (k - (half - format.rounder())) + format.rounder();
  return x * from_bits((to_bits(half) + format.bias) << format.fraction) *
         from_bits((to_bits(rest) + format.bias) << format.fraction);
}

#ifdef CQTRAJ_AVX512
CQTRAJ_INLINE Pack times_power_of_two(Pack x, Pack k) { return _mm512_maskz_scalef_pd(kWholePack, x, k); }
#endif

CQTRAJ_INLINE Pack abs(Pack x) { return from_bits(to_bits(x) & ~(std::uint64_t{1} << 63)); }

// Both give b when either is NaN.
CQTRAJ_INLINE Pack min(Pack a, Pack b) { return a < b ? a : b; }
CQTRAJ_INLINE Pack max(Pack a, Pack b) { return a > b ? a : b; }

#ifdef CQTRAJ_AVX512
CQTRAJ_INLINE Mask less(Pack a, Pack b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
CQTRAJ_INLINE Mask less_equal(Pack a, Pack b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
CQTRAJ_INLINE Mask equal(Pack a, Pack b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
CQTRAJ_INLINE Pack select(Mask mask, Pack yes, Pack no) {
  return _mm512_mask_blend_pd(static_cast<__mmask8>(mask), no, yes);
}
#else
template <class Comparison>
CQTRAJ_INLINE Mask to_mask(Comparison outcome) {
#ifdef CQTRAJ_AVX2
  return _mm256_movemask_pd(reinterpret_cast<Pack>(outcome));
#elif defined(__SSE2__)
  return _mm_movemask_pd(reinterpret_cast<Pack>(outcome));
#else
  return static_cast<Mask>((outcome[0] & 1) | (outcome[1] & 2));
#endif
}
CQTRAJ_INLINE Mask less(Pack a, Pack b) { return to_mask(a < b); }
CQTRAJ_INLINE Mask less_equal(Pack a, Pack b) { return to_mask(a <= b); }
CQTRAJ_INLINE Mask equal(Pack a, Pack b) { return to_mask(a == b); }
CQTRAJ_INLINE Pack select(Mask mask, Pack yes, Pack no) {
#ifdef CQTRAJ_AVX2
  return _mm256_blendv_pd(no, yes, from_bits((Bits{} + mask) << Bits{63, 62, 61, 60}));
#else
  constexpr std::uint64_t kOn = ~std::uint64_t{0};
  static constexpr Bits kPatterns[] = {{0, 0}, {kOn, 0}, {0, kOn}, {kOn, kOn}};
  const Bits chosen = kPatterns[mask & kWholePack];
  return from_bits((to_bits(yes) & chosen) | (to_bits(no) & ~chosen));
#endif
}
#endif

/// The 64-bit products of the low 32 bits of each lane.
CQTRAJ_INLINE Bits multiply_low(Bits a, std::uint32_t factor) {
  const Bits b = Bits{} + factor;
#ifdef CQTRAJ_AVX512
  return reinterpret_cast<Bits>(
      _mm512_maskz_mul_epu32(kWholePack, reinterpret_cast<__m512i>(a), reinterpret_cast<__m512i>(b)));
#elif defined(CQTRAJ_AVX2)
  return reinterpret_cast<Bits>(_mm256_mul_epu32(reinterpret_cast<__m256i>(a), reinterpret_cast<__m256i>(b)));
#elif defined(__SSE2__)
  return reinterpret_cast<Bits>(_mm_mul_epu32(reinterpret_cast<__m128i>(a), reinterpret_cast<__m128i>(b)));
#elif defined(__aarch64__)
  return reinterpret_cast<Bits>(
      vmull_u32(vmovn_u64(reinterpret_cast<uint64x2_t>(a)), vmovn_u64(reinterpret_cast<uint64x2_t>(b))));
#else
  return (a & 0xFFFFFFFF) * b;
#endif
}

/// Whole numbers below 2^52, as integers.
CQTRAJ_INLINE Bits to_integer(Pack whole) { return to_bits(whole + 0x1p52) ^ to_bits(broadcast(0x1p52)); }

/// Whole numbers below 2^32, as indices.
CQTRAJ_INLINE Indices to_indices(Pack whole) { return __builtin_convertvector(to_integer(whole), Indices); }

/// table[index] in each lane. Plain loads beat the gather instructions on most processors.
CQTRAJ_INLINE Pack gather(const double* table, const std::uint32_t* index) {
#ifdef CQTRAJ_AVX512
  return Pack{table[index[0]], table[index[1]], table[index[2]], table[index[3]],
              table[index[4]], table[index[5]], table[index[6]], table[index[7]]};
#elif defined(CQTRAJ_AVX2)
  return Pack{table[index[0]], table[index[1]], table[index[2]], table[index[3]]};
#else
  return Pack{table[index[0]], table[index[1]]};
#endif
}

/// Turns lane numbers, taken modulo kWidth, into the form that `permute` takes.
CQTRAJ_INLINE Bits permutation(const std::uint32_t* lanes) {
  Indices narrow;
  std::memcpy(&narrow, lanes, sizeof narrow);
#ifdef CQTRAJ_AVX512
  return reinterpret_cast<Bits>(_mm512_maskz_cvtepu32_epi64(kWholePack, reinterpret_cast<__m256i>(narrow)));
#elif defined(CQTRAJ_AVX2)
  const auto lane = reinterpret_cast<Bits>(_mm256_cvtepu32_epi64(reinterpret_cast<__m128i>(narrow)));
  return (lane << 1) | (lane << 33) | (std::uint64_t{1} << 32);
#else
  return Bits{} - (Bits{narrow[0], narrow[1]} & 1);
#endif
}

/// Rearranges the lanes of one pack.
CQTRAJ_INLINE Pack permute(Pack value, Bits order) {
#ifdef CQTRAJ_AVX512
  return _mm512_maskz_permutexvar_pd(kWholePack, reinterpret_cast<__m512i>(order), value);
#elif defined(CQTRAJ_AVX2)
  return _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(value), reinterpret_cast<__m256i>(order)));
#else
  return from_bits((to_bits(broadcast(value[1])) & order) | (to_bits(broadcast(value[0])) & ~order));
#endif
}

/// The given lanes of a and b, with those of b counted from kWidth.
template <int... Lane>
CQTRAJ_INLINE Pack shuffle(Pack a, Pack b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Lane...);
#else
  return __builtin_shuffle(a, b, Bits{Lane...});
#endif
}

/// Swaps the blocks of `Size` lanes that lie off the diagonal of the matrix with rows a and b.
template <int Size, int... Lane>
CQTRAJ_INLINE void swap_blocks(Pack& a, Pack& b, std::integer_sequence<int, Lane...> /*unused*/) {
  const Pack upper = shuffle<((Lane & Size) != 0 ? kWidth + Lane - Size : Lane)...>(a, b);
  b = shuffle<((Lane & Size) != 0 ? kWidth + Lane : Lane + Size)...>(a, b);
  a = upper;
}

/// Leaves the sum over the lanes in each of them.
template <int Size = kWidth / 2, int... Lane>
CQTRAJ_INLINE Pack add_lanes(Pack x, std::integer_sequence<int, Lane...> lanes) {
  x += shuffle<(Lane ^ Size)...>(x, x);
  if constexpr (Size > 1) x = add_lanes<Size / 2>(x, lanes);
  return x;
}

template <int Size = 1>
CQTRAJ_INLINE void transpose(Pack (&rows)[kWidth]) {
#pragma GCC unroll 8
  for (int i = 0; i < kWidth; ++i) {
    if ((i & Size) == 0) swap_blocks<Size>(rows[i], rows[i | Size], std::make_integer_sequence<int, kWidth>());
  }
  if constexpr (2 * Size < kWidth) transpose<2 * Size>(rows);
}

}  // namespace pack

/// While it lives, this thread treats subnormal numbers as zero.
/// The far tail of a wave function reaches them, and x86 computes with them a hundred times more slowly.
class FlushSubnormals {
 public:
#ifdef __SSE2__
  FlushSubnormals() { _mm_setcsr(saved_ | kFlushInputsAndResults); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
#else
  FlushSubnormals() = default;
  ~FlushSubnormals() = default;
#endif
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;

#ifdef __SSE2__
 private:
  static constexpr unsigned kFlushInputsAndResults = 0x8040;
  unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
