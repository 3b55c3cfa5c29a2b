// The entries of the operations that branch. All those that a user can write return NaN if what they test is NaN.
#pragma once

#include "cqtraj/expr/operations/entry.hpp"

namespace cqtraj {

inline Expr min(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kMin, {a, b}); }
inline Expr max(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kMax, {a, b}); }

// A comparison is 1 where it holds and 0 elsewhere.
inline Expr operator<(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kLess, {a, b}); }
inline Expr operator<=(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kLessEqual, {a, b}); }
inline Expr operator>(const Expr& a, const Expr& b) { return b < a; }
inline Expr operator>=(const Expr& a, const Expr& b) { return b <= a; }
inline Expr equal(const Expr& a, const Expr& b) { return Expr::make(detail::Op::kEqual, {a, b}); }

/// `yes` where the condition is not zero. The branch that is not taken may be undefined.
inline Expr where(const Expr& condition, const Expr& yes, const Expr& no) {
  if (condition.is_constant() && !std::isnan(condition.value())) return condition.is(0) ? no : yes;
  if (yes.same_as(no) && !condition.uses(detail::kUsesNonFinite)) return yes;
  return Expr::make(detail::Op::kWhere, {condition, yes, no});
}

inline Expr sign(const Expr& x) { return detail::Function<detail::Op::kSign, detail::Parity::kOdd>::of(x); }
inline Expr floor(const Expr& x) { return Expr::make(detail::Op::kFloor, {x}); }
inline Expr abs(const Expr& x) { return detail::Function<detail::Op::kAbs, detail::Parity::kEven>::of(x); }

namespace detail {

/// `less`, `equal` or `greater`, as `left` compares with `right`. It is NaN if they are unordered.
template <class T>
CQTRAJ_INLINE T by_order(const T& left, const T& right, const T& less, const T& equal, const T& greater) {
  if constexpr (requires { left.packs; }) {
    T out;
    for (std::size_t i = 0; i < std::size(out.packs); ++i)
      out.packs[i] = by_order(left.packs[i], right.packs[i], less.packs[i], equal.packs[i], greater.packs[i]);
    return out;
  } else {
    // This line serves doubles and vector registers alike, and needs no Mask.
    return left < right ? less : left > right ? greater : left == right ? equal : kNaN - T{};
  }
}

/// The enclosure of a step function of x, which has one value below zero, one at zero and one above.
template <class T>
[[gnu::noinline]] Enclosure<T> enclose_step(const Enclosure<T>& x, double below, double at, double above) {
  using Range = Interval<T>;
  const auto at_end = [&](const T& end) { return by_order<T>(end, 0.0, below, at, above); };
  Range range = Range::between(at_end(x.range.low), at_end(x.range.high));
  range = Range::choose(x.range.has_zero(), hull(range, Range(at)), range);
  const auto switches = range.low < range.high;
  return {at_end(x.start), Range::choose(switches, Range::everything(), 0.0), range,
          x.switching(switches, range.width())};
}

template <class T>
[[gnu::noinline]] Enclosure<T> enclose_max(const Enclosure<T>& a, const Enclosure<T>& b) {
  using E = Enclosure<T>;
  const E gap = a - b;
  const Interval<T> range(max(a.range.low, b.range.low), max(a.range.high, b.range.high));
  const E either(max(a.start, b.start), hull(a.slope, b.slope), range,
                 a.unresolved + b.unresolved + gap.switching(gap.range.has_zero(), range.width()));
  return E::choose(gap.range.low >= 0.0, a, E::choose(gap.range.high <= 0.0, b, either));
}

template <class T>
Enclosure<T> negated(const Enclosure<T>& x) {
  return {-x.start, -x.slope, -x.range, x.unresolved};
}

template <>
struct Operation<Op::kAbs> {
  static constexpr std::string_view kName = "abs";
  static constexpr bool kTakesComplex = true;
  static constexpr int kArity = 1;
  template <class T>
  CQTRAJ_INLINE static T value(const T& x) {
    return abs(x);
  }
  static Expr change(const Expr& e, const Changes& d) { return sign(e[0]) * d[0]; }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& x) {
    Enclosure<T> out = enclose_max(x, negated(x));
    out.range.low = max(out.range.low, T(0.0));
    return out;
  }
  static Expr switch_of(const Expr& e) { return e[0]; }
};

template <>
struct Operation<Op::kSign> {
  static constexpr std::string_view kName = "sign";
  static constexpr int kArity = 1;
  /// The values where the switch is negative, zero and positive.
  static constexpr std::array<double, 3> kSides = {-1, 0, 1};
  template <class T>
  static T value(const T& x) {
    return by_order<T>(x, 0.0, -1.0, 0.0, 1.0);
  }
  static Expr of(const Expr& x) { return sign(x); }
  static Expr change(const Expr& /*e*/, const Changes& /*d*/) { return 0; }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& x) {
    return enclose_step(x, -1, 0, 1);
  }
  static Expr switch_of(const Expr& e) { return e[0]; }
};

template <>
struct Operation<Op::kFloor> {
  static constexpr std::string_view kName = "floor";
  static constexpr int kArity = 1;
  template <class T>
  static T value(const T& x) {
    return floor(x);
  }
  static Expr change(const Expr& /*e*/, const Changes& /*d*/) { return 0; }
  template <class T>
  [[gnu::noinline]] static Enclosure<T> enclose(const Enclosure<T>& x) {
    using Range = Interval<T>;
    const T start = floor(x.start);
    const Range range(floor(x.range.low), floor(x.range.high));
    Unresolved<T> own = x.leaving(Range(start, start + 1.0), range.width());
    own.size = range.width();
    return {start, Range::choose(range.low < range.high, Range::everything(), 0.0), range, own};
  }
  /// Unlike the other switches, this one changes the branch at every integer.
  static Expr switch_of(const Expr& e) { return e[0]; }
};

/// The base of an entry that branches on which of its two arguments is the larger.
struct Ordering {
  static constexpr int kArity = 2;
  static Expr switch_of(const Expr& e) { return e[0] - e[1]; }
};

template <>
struct Operation<Op::kMin> : Ordering {
  static constexpr std::string_view kName = "min";
  template <class T>
  static T value(const T& a, const T& b) {
    return by_order(a, b, a, a, b);
  }
  static Expr change(const Expr& e, const Changes& d) { return where(e[0] <= e[1], d[0], d[1]); }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& a, const Enclosure<T>& b) {
    return negated(enclose_max(negated(a), negated(b)));
  }
};

template <>
struct Operation<Op::kMax> : Ordering {
  static constexpr std::string_view kName = "max";
  template <class T>
  static T value(const T& a, const T& b) {
    return by_order(a, b, b, a, a);
  }
  static Expr change(const Expr& e, const Changes& d) { return where(e[0] >= e[1], d[0], d[1]); }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& a, const Enclosure<T>& b) {
    return enclose_max(a, b);
  }
};

template <int Less, int Equal>
struct Comparison : Ordering {
  static constexpr std::array<double, 3> kSides = {Less, Equal, 0};
  template <class T>
  static T value(const T& a, const T& b) {
    return by_order<T>(a, b, kSides[0], kSides[1], kSides[2]);
  }
  static Expr change(const Expr& /*e*/, const Changes& /*d*/) { return 0; }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& a, const Enclosure<T>& b) {
    // The two sides may be the same quantity, as abs(x) and x are for x > 0. Intervals of slopes would not cancel then.
    const auto is_same = (a.start == b.start) & (a.slope.low == b.slope.low) & (a.slope.high == b.slope.high) &
                         (a.slope.width() < kHuge);
    return enclose_step(Enclosure<T>::choose(is_same, 0.0, a - b), kSides[0], kSides[1], kSides[2]);
  }
};

template <>
struct Operation<Op::kLess> : Comparison<1, 0> {
  static constexpr std::string_view kName = "<";
};

template <>
struct Operation<Op::kLessEqual> : Comparison<1, 1> {
  static constexpr std::string_view kName = "<=";
};

template <>
struct Operation<Op::kEqual> : Comparison<0, 1> {
  static constexpr std::string_view kName = "==";
};

template <>
struct Operation<Op::kWhere> {
  static constexpr std::string_view kName = "";  // names.hpp has "where", which takes real and complex arguments
  static constexpr int kArity = 3;
  template <class T>
  static T value(const T& test, const T& yes, const T& no) {
    return by_order<T>(test, 0.0, yes, no, yes);
  }
  static Expr change(const Expr& e, const Changes& d) { return where(e[0], d[1], d[2]); }
  template <class T>
  [[gnu::noinline]] static Enclosure<T> enclose(const Enclosure<T>& test, const Enclosure<T>& yes,
                                                const Enclosure<T>& no) {
    using E = Enclosure<T>;
    const Interval<T> range = hull(yes.range, no.range);
    // If the condition is a comparison, its own enclosure already says where it switches.
    Unresolved<T> own = Unresolved<T>::choose(test.unresolved.size > 0.0, test.unresolved,
                                              test.switching(test.range.has_zero(), T(1.0)));
    own.size = range.width();
    const E either(value(test.start, yes.start, no.start), Interval<T>::everything(), range, own);
    return E::choose(test.range.magnitude() == 0.0, no, E::choose(test.range.has_zero(), either, yes));
  }
  static Expr switch_of(const Expr& e) { return e[0]; }
};

/// x where that is finite, and 0 elsewhere. The engine's own heuristics use it, because they may be undefined over a
/// region in which the model is not.
template <>
struct Operation<Op::kFiniteOrZero> : Unbranched<1> {
  static constexpr std::string_view kName = "";
  template <class T>
  static T value(const T& x) {
    return select(abs(x) < kInfinity, x, T(0.0));
  }
  static Expr change(const Expr& /*e*/, const Changes& d) { return d[0]; }
  template <class T>
  static Enclosure<T> enclose(const Enclosure<T>& x) {
    return Enclosure<T>::within(hull(x.range, Interval<T>(0.0)));
  }
};

inline Expr finite_or_zero(const Expr& x) { return Expr::make(Op::kFiniteOrZero, {x}); }

}  // namespace detail
}  // namespace cqtraj
