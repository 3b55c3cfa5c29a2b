// One vector register of doubles. Every instruction that differs between processors is in this file.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#ifdef __SSE2__
// GCC 12 warns of the undefined values that its own AVX-512 intrinsics start from.
#pragma GCC diagnostic push
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define CQTRAJ_AVX512
#elif defined(__AVX2__) && defined(__FMA__)
#define CQTRAJ_AVX2
#endif

#define CQTRAJ_INLINE [[gnu::always_inline]] inline

namespace cqtraj::detail {

#ifdef CQTRAJ_AVX512
inline constexpr int kWidth = 8;
inline constexpr const char* kInstructionSet = "avx512";
#elif defined(CQTRAJ_AVX2)
inline constexpr int kWidth = 4;
inline constexpr const char* kInstructionSet = "avx2";
#else
inline constexpr int kWidth = 2;
inline constexpr const char* kInstructionSet = "baseline";
#endif

using Pack = double __attribute__((vector_size(8 * kWidth)));
using Bits = std::uint64_t __attribute__((vector_size(8 * kWidth)));

/// One bit for each lane, with lane 0 lowest.
using Mask = std::uint32_t;
inline constexpr Mask kWholePack = (Mask{1} << kWidth) - 1;

namespace pack {

CQTRAJ_INLINE Pack broadcast(double value) { return value - Pack{}; }
CQTRAJ_INLINE Bits to_bits(Pack value) { return reinterpret_cast<Bits>(value); }
CQTRAJ_INLINE Pack from_bits(Bits bits) { return reinterpret_cast<Pack>(bits); }

CQTRAJ_INLINE Pack load(const double* from) {
  Pack value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

CQTRAJ_INLINE void store(double* to, Pack value) { std::memcpy(to, &value, sizeof value); }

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

CQTRAJ_INLINE Pack sqrt(Pack x) {
#ifdef CQTRAJ_AVX512
  return _mm512_maskz_sqrt_pd(kWholePack, x);
#elif defined(CQTRAJ_AVX2)
  return _mm256_sqrt_pd(x);
#elif defined(__SSE2__)
  return _mm_sqrt_pd(x);
#else
  return Pack{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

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
#else
  return (a & 0xFFFFFFFF) * b;
#endif
}

/// Whole numbers below 2^52, as integers.
CQTRAJ_INLINE Bits to_integer(Pack whole) { return to_bits(whole + 0x1p52) ^ to_bits(broadcast(0x1p52)); }

/// table[index] in each lane.
CQTRAJ_INLINE Pack gather(const double* table, Bits index) {
#ifdef CQTRAJ_AVX512
  return _mm512_mask_i64gather_pd(Pack{}, kWholePack, reinterpret_cast<__m512i>(index), table, 8);
#elif defined(CQTRAJ_AVX2)
  return Pack{table[index[0]], table[index[1]], table[index[2]], table[index[3]]};
#else
  return Pack{table[index[0]], table[index[1]]};
#endif
}

/// Turns lane numbers into the form that `permute` takes.
CQTRAJ_INLINE Bits permutation(Bits lane) {
#ifdef CQTRAJ_AVX2
  return (lane << 1) | (lane << 33) | (std::uint64_t{1} << 32);
#elif defined(CQTRAJ_AVX512)
  return lane;
#else
  return Bits{} - lane;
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

/// The values that one lane has in a few packs.
inline constexpr int kRowWidth = kWidth == 2 ? 2 : 4;
using Row = double __attribute__((vector_size(8 * kRowWidth)));

/// rows[lane][i] = columns[i][lane].
CQTRAJ_INLINE void transpose(const Pack (&columns)[kRowWidth], Row* rows) {
#ifdef CQTRAJ_AVX512
  const auto mix = [](Pack a, Bits order, Pack b) {
    return _mm512_permutex2var_pd(a, reinterpret_cast<__m512i>(order), b);
  };
  auto* const out = reinterpret_cast<double*>(rows);
  for (std::uint64_t half = 0; half < 2; ++half) {
    const Bits zip = Bits{0, 8, 1, 9, 2, 10, 3, 11} + (4 * half);
    const Pack left = mix(columns[0], zip, columns[1]);
    const Pack right = mix(columns[2], zip, columns[3]);
    store(out + (16 * half), mix(left, Bits{0, 1, 8, 9, 2, 3, 10, 11}, right));
    store(out + (16 * half) + 8, mix(left, Bits{4, 5, 12, 13, 6, 7, 14, 15}, right));
  }
#elif defined(CQTRAJ_AVX2)
  const Pack even[] = {_mm256_unpacklo_pd(columns[0], columns[1]), _mm256_unpacklo_pd(columns[2], columns[3])};
  const Pack odd[] = {_mm256_unpackhi_pd(columns[0], columns[1]), _mm256_unpackhi_pd(columns[2], columns[3])};
  rows[0] = _mm256_permute2f128_pd(even[0], even[1], 0x20);
  rows[1] = _mm256_permute2f128_pd(odd[0], odd[1], 0x20);
  rows[2] = _mm256_permute2f128_pd(even[0], even[1], 0x31);
  rows[3] = _mm256_permute2f128_pd(odd[0], odd[1], 0x31);
#else
  rows[0] = Row{columns[0][0], columns[1][0]};
  rows[1] = Row{columns[0][1], columns[1][1]};
#endif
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

}  // namespace cqtraj::detail
