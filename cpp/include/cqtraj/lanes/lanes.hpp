// One number for each trajectory of a batch, with the arithmetic of a plain double.
#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <limits>
#include <type_traits>
#include <utility>
#include <vector>

#include "cqtraj/lanes/pack.hpp"

#define CQTRAJ_EACH_PACK(i) _Pragma("GCC unroll 4") for (int i = 0; i < P; ++i)  // NOLINT(*-parentheses)

namespace cqtraj::detail::inline CQTRAJ_ISA {

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

/// In a batch. The type belongs to the instruction set's namespace, and so does every template that takes it.
enum Packs : int {  // NOLINT(performance-enum-size)
  kNarrow = 1,      ///< for large systems, whose kets have to stay in cache
  kWide = 4,        ///< for small ones: enough to hide latency and the cost of interpreting a tape
  kSymbolic = 2     ///< no packs at all, whatever the number: lanes that write a program, in program/symbolic.hpp
};

/// P packs side by side. A comparison gives a Mask.
template <Packs P>
struct Lanes {
  static constexpr int kCount = P * kWidth;
  static constexpr Mask kAll = static_cast<Mask>((std::uint64_t{1} << kCount) - 1);

  Pack packs[P];

  Lanes() = default;
  CQTRAJ_INLINE Lanes(double value) {
    CQTRAJ_EACH_PACK(i) packs[i] = pack::broadcast(value);
  }

  // Left to itself, GCC copies in halves of a register, and the next whole load then waits for both to be stored.
  CQTRAJ_INLINE Lanes(const Lanes& other) {
    CQTRAJ_EACH_PACK(i) packs[i] = other.packs[i];
  }
  CQTRAJ_INLINE Lanes& operator=(const Lanes& other) {  // NOLINT(bugprone-unhandled-self-assignment)
    CQTRAJ_EACH_PACK(i) packs[i] = other.packs[i];
    return *this;
  }
  ~Lanes() = default;

  double& operator[](int lane) { return reinterpret_cast<double*>(packs)[lane]; }
  double operator[](int lane) const { return reinterpret_cast<const double*>(packs)[lane]; }

#define CQTRAJ_LANEWISE(signature, value) \
  CQTRAJ_INLINE friend Lanes signature {  \
    Lanes out;                            \
    CQTRAJ_EACH_PACK(i) {                 \
      out.packs[i] = value;               \
    }                                     \
    return out;                           \
  }
  CQTRAJ_LANEWISE(operator+(const Lanes & a, const Lanes & b), a.packs[i] + b.packs[i])
  CQTRAJ_LANEWISE(operator-(const Lanes & a, const Lanes & b), a.packs[i] - b.packs[i])
  CQTRAJ_LANEWISE(operator*(const Lanes & a, const Lanes & b), a.packs[i] * b.packs[i])
  CQTRAJ_LANEWISE(operator/(const Lanes & a, const Lanes & b), a.packs[i] / b.packs[i])
  CQTRAJ_LANEWISE(operator-(const Lanes & a), -a.packs[i])
  CQTRAJ_LANEWISE(fma(const Lanes& a, const Lanes& b, const Lanes& c), pack::fma(a.packs[i], b.packs[i], c.packs[i]))
  CQTRAJ_LANEWISE(fnma(const Lanes& a, const Lanes& b, const Lanes& c), pack::fnma(a.packs[i], b.packs[i], c.packs[i]))
  CQTRAJ_LANEWISE(min(const Lanes& a, const Lanes& b), pack::min(a.packs[i], b.packs[i]))
  CQTRAJ_LANEWISE(max(const Lanes& a, const Lanes& b), pack::max(a.packs[i], b.packs[i]))
  CQTRAJ_LANEWISE(abs(const Lanes& a), pack::abs(a.packs[i]))
  CQTRAJ_LANEWISE(sqrt(const Lanes& a), pack::sqrt(a.packs[i]))
  CQTRAJ_LANEWISE(reciprocal(const Lanes& a), pack::reciprocal(a.packs[i]))
  CQTRAJ_LANEWISE(inverse_sqrt(const Lanes& a), pack::inverse_sqrt(a.packs[i]))
  CQTRAJ_LANEWISE(select(Mask mask, const Lanes& yes, const Lanes& no),
                  pack::select(mask >> (i * kWidth), yes.packs[i], no.packs[i]))
#undef CQTRAJ_LANEWISE

#define CQTRAJ_COMPARISON(symbol, test, left, right)                          \
  CQTRAJ_INLINE friend Mask operator symbol(const Lanes& a, const Lanes& b) { \
    Mask out = 0;                                                             \
    CQTRAJ_EACH_PACK(i) {                                                     \
      out |= pack::test((left).packs[i], (right).packs[i]) << (i * kWidth);   \
    }                                                                         \
    return out;                                                               \
  }
  CQTRAJ_COMPARISON(<, less, a, b)
  CQTRAJ_COMPARISON(>, less, b, a)
  CQTRAJ_COMPARISON(<=, less_equal, a, b)
  CQTRAJ_COMPARISON(>=, less_equal, b, a)
  CQTRAJ_COMPARISON(==, equal, a, b)
#undef CQTRAJ_COMPARISON

  CQTRAJ_INLINE Lanes& operator+=(const Lanes& other) { return *this = *this + other; }
  CQTRAJ_INLINE Lanes& operator-=(const Lanes& other) { return *this = *this - other; }
  CQTRAJ_INLINE Lanes& operator*=(const Lanes& other) { return *this = *this * other; }
  CQTRAJ_INLINE void set(Mask mask, const Lanes& value) { *this = select(mask, value, *this); }
  /// The sum over the lanes.
  CQTRAJ_INLINE friend double total(const Lanes& a) {
    Pack folded = a.packs[0];
    CQTRAJ_EACH_PACK(i) {
      if (i > 0) folded += a.packs[i];
    }
    return pack::add_lanes(folded, std::make_integer_sequence<int, kWidth>())[0];
  }
  CQTRAJ_INLINE friend Mask is_finite(const Lanes& a) { return abs(a) < kInfinity; }
};

template <>
struct Lanes<kSymbolic>;

/// One index for each trajectory.
template <Packs P>
struct IndexLanes : std::array<std::uint32_t, Lanes<P>::kCount> {
  CQTRAJ_INLINE static IndexLanes of(const Lanes<P>& whole) {
    IndexLanes out;
    CQTRAJ_EACH_PACK(i) pack::store(&out[i * kWidth], pack::to_indices(whole.packs[i]));
    return out;
  }

  CQTRAJ_INLINE friend Lanes<P> gather(const std::vector<double>& table, const IndexLanes& index) {
    Lanes<P> out;
    CQTRAJ_EACH_PACK(i) out.packs[i] = pack::gather(table.data(), &index[i * kWidth]);
    return out;
  }
};

/// One complex number for each trajectory.
template <Packs P>
struct ComplexLanes {
  Lanes<P> re;
  Lanes<P> im;

  CQTRAJ_INLINE friend ComplexLanes operator+(const ComplexLanes& a, const ComplexLanes& b) {
    return {a.re + b.re, a.im + b.im};
  }
  CQTRAJ_INLINE friend ComplexLanes operator-(const ComplexLanes& a, const ComplexLanes& b) {
    return {a.re - b.re, a.im - b.im};
  }
  CQTRAJ_INLINE friend ComplexLanes operator*(const Lanes<P>& a, const ComplexLanes& b) { return {a * b.re, a * b.im}; }
  CQTRAJ_INLINE friend ComplexLanes operator*(const ComplexLanes& a, const ComplexLanes& b) {
    return {fma(a.re, b.re, -(a.im * b.im)), fma(a.re, b.im, a.im * b.re)};
  }
  CQTRAJ_INLINE friend ComplexLanes fma(const Lanes<P>& a, const ComplexLanes& b, const ComplexLanes& c) {
    return {fma(a, b.re, c.re), fma(a, b.im, c.im)};
  }
  CQTRAJ_INLINE friend ComplexLanes conj(const ComplexLanes& a) { return {a.re, -a.im}; }
  /// Re(conj(a) b).
  CQTRAJ_INLINE friend Lanes<P> dot(const ComplexLanes& a, const ComplexLanes& b) {
    return fma(a.re, b.re, a.im * b.im);
  }
  CQTRAJ_INLINE friend Lanes<P> norm(const ComplexLanes& a) { return dot(a, a); }
  template <class Chosen>
  CQTRAJ_INLINE void set(const Chosen& mask, const ComplexLanes& value) {
    re.set(mask, value.re);
    im.set(mask, value.im);
  }
};

// Code that also runs on symbolic lanes has to say which of its branches are common. A plain test of a Mask is for what
// is rare: a program leaves those lanes to the real code. The functions below become part of the program. The last
// arguments of `if_any` and `while_any` name all that the body changes and that is read later.

/// What comparing two lanes gives.
template <Packs P>
using MaskOf = decltype(std::declval<Lanes<P>>() < std::declval<Lanes<P>>());

/// A number that all lanes share, but that a loop changes.
template <Packs P>
using Counter = std::conditional_t<P == kSymbolic, Lanes<P>, double>;

/// The body must leave the other lanes as they are.
template <class Body, class... Changed>
CQTRAJ_INLINE void if_any(Mask lanes, Body body, Changed&&... /*changed*/) {
  if (lanes != 0) body();
}

/// The body takes lanes out of the mask, and must leave those as they are from then on.
template <class Body, class... Changed>
CQTRAJ_INLINE void while_any(Mask& lanes, Body body, Changed&&... /*changed*/) {
  while (lanes != 0) body();
}

/// For a branch that is mostly taken. A program always takes it.
CQTRAJ_INLINE bool may_have_any(Mask lanes) { return lanes != 0; }

/// Whether what was computed from `old` has to be computed again.
template <Packs P>
CQTRAJ_INLINE bool differs(const Lanes<P>& value, const Lanes<P>& old) {
  return (value == old) != Lanes<P>::kAll;
}

/// Lets a program in single precision round x, which would stay a double until it meets a rounded number.
template <Packs P>
CQTRAJ_INLINE const Lanes<P>& in_working_precision(const Lanes<P>& x) {
  return x;  // NOLINT(bugprone-return-const-ref-from-parameter): used within one expression
}

constexpr Mask only(int lane) { return Mask{1} << lane; }
constexpr int first_lane(Mask mask) { return std::countr_zero(mask); }

/// The lanes of a mask, lowest first: `for (const int lane : LanesOf(mask))`.
class LanesOf {
 public:
  explicit LanesOf(Mask mask) : rest_(mask) {}
  [[nodiscard]] LanesOf begin() const { return *this; }
  [[nodiscard]] static LanesOf end() { return LanesOf(0); }
  int operator*() const { return first_lane(rest_); }
  void operator++() { rest_ &= rest_ - 1; }
  bool operator!=(const LanesOf& other) const { return rest_ != other.rest_; }

 private:
  Mask rest_;
};

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
