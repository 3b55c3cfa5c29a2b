// What the entries of the operations share. operations.hpp checks that each has every part:
//
//   kName       as expressions spell it; empty if only the engine uses it
//   kArity
//   value       on doubles and lanes
//   change      the change of the node e, from the changes of its arguments. A step counts as flat.
//   enclose     its bounds along a step, and what samples could miss of it
//   switch_of   the quantity whose sign picks its branch, or 0 if it has none
//
// The `value` of an entry with `kTakesComplex` also works on complex expressions. The others need real arguments.
#pragma once

#include <array>
#include <string_view>

#include "cqtraj/expr/algebra.hpp"
#include "cqtraj/expr/enclosure.hpp"

namespace cqtraj::detail {

using Changes = std::array<Expr, 3>;

template <int Arity>
struct Unbranched {
  static constexpr int kArity = Arity;
  static Expr switch_of(const Expr& /*e*/) { return 0; }
};

enum class Parity : std::int8_t { kOdd = -1, kNone = 0, kEven = 1 };

/// The base of the entry of a continuous function of one argument. It derives `change` and `enclose` from these parts:
///
///   derivative(x, value)   for expressions and intervals alike
///   bounds(interval)
///   window(x)              the arguments that a step from x may cover, so that its samples show the function's shape
///
/// A window extends over about one unit of the function's own scale, so error control sees all that happens in it.
template <Op Which, Parity Symmetry = Parity::kNone>
struct Function : Unbranched<1> {
  using Entry = Operation<Which>;

  /// f(-x) becomes ±f(x), so that a term and its conjugate share their coefficients.
  static Expr of(const Expr& x) {
    if (Symmetry == Parity::kNone || split_factor(x).factor >= 0) return Expr::make(Which, {x});
    return static_cast<double>(Symmetry) * Expr::make(Which, {-x});
  }

  static Expr change(const Expr& e, const Changes& d) { return Entry::derivative(e[0], e) * d[0]; }

  template <class T>
  [[gnu::noinline]] static Enclosure<T> enclose(const Enclosure<T>& x) {
    const Interval<T> range = Entry::bounds(x.range);
    const Interval<T> gain = Entry::derivative(x.range, range);
    Unresolved<T> own = x.leaving(Entry::window(x.start), range.width());
    // Unlike an edge, the end of a window is no feature that a step should aim at.
    own.to = kHuge;
    return {Entry::value(x.start), gain * x.slope, range, x.unresolved.times(gain.magnitude()) + own};
  }

 protected:
  /// The range over an interval on which the function never decreases.
  template <class T>
  static Interval<T> rising(const Interval<T>& x) {
    return {Entry::value(x.low), Entry::value(x.high)};
  }

  /// The same, for a function that is undefined below zero.
  template <class T>
  static Interval<T> rising_from_zero(const Interval<T>& x) {
    return rising(Interval<T>(max(x.low, T(0.0)), max(x.high, T(0.0))));
  }

  /// The window of a function that is singular at zero and has no other scale: a factor of three either way.
  template <class T>
  static Interval<T> away_from_zero(const T& x) {
    return Interval<T>::between(x * (1.0 / 3), 3.0 * x);
  }
};

/// The base of the entry of a function that increases everywhere, and so has its bounds at the ends of an interval.
template <Op Which, Parity Symmetry = Parity::kNone>
struct Increasing : Function<Which, Symmetry> {
  template <class T>
  static Interval<T> bounds(const Interval<T>& x) {
    return Increasing::rising(x);
  }
};

}  // namespace cqtraj::detail

/// Declares an entry's function for expressions and for intervals. Use this macro in namespace cqtraj.
#define CQTRAJ_FUNCTION(name, op)                                                      \
  inline Expr name(const Expr& x) { return detail::Operation<detail::Op::op>::of(x); } \
  namespace detail {                                                                   \
  template <class T>                                                                   \
  Interval<T> name(const Interval<T>& x) {                                             \
    return Operation<Op::op>::bounds(x);                                               \
  }                                                                                    \
  }
