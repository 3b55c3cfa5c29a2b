// The table of operations: checks that every entry is whole, and looks up its parts.
#pragma once

#include <concepts>
#include <tuple>

#include "cqtraj/expr/operations/arithmetic.hpp"  // IWYU pragma: export
#include "cqtraj/expr/operations/lookup.hpp"      // IWYU pragma: export
#include "cqtraj/expr/operations/special.hpp"     // IWYU pragma: export

namespace cqtraj::detail {

/// `call` with as many of the arguments as an entry takes.
template <class Entry, class Call, class T>
CQTRAJ_INLINE T with_operands(Call call, const T& a, const T& b, const T& c, const Table* table) {
  if constexpr (std::same_as<Entry, Operation<Op::kTable>>) {
    return call(a, *table);
  } else if constexpr (Entry::kArity == 1) {
    return call(a);
  } else if constexpr (Entry::kArity == 2) {
    return call(a, b);
  } else {
    return call(a, b, c);
  }
}

/// One operation on doubles or lanes. Arguments beyond its arity are ignored.
template <class T>
CQTRAJ_INLINE void compute(Op op, T& out, const T& a, const T& b, const T& c, const Table* table) {
  visit(op, [&]<class Entry>(Entry) __attribute__((always_inline)) {
    const auto value = [](const auto&... x) __attribute__((always_inline)) { return Entry::value(x...); };
    out = with_operands<Entry>(value, a, b, c, table);
  });
}

template <class T>
void compute(Op op, Enclosure<T>& out, const Enclosure<T>& a, const Enclosure<T>& b, const Enclosure<T>& c,
             const Table* table) {
  visit(op, [&]<class Entry>(Entry) {
    out = with_operands<Entry>([](const auto&... x) { return Entry::enclose(x...); }, a, b, c, table);
  });
}

inline double fold(Op op, const std::array<double, 3>& arguments, const Table* table) {
  double out = 0;
  compute(op, out, arguments[0], arguments[1], arguments[2], table);
  return out;
}

/// The change of e, from the changes of its arguments.
[[gnu::noinline]] inline Expr chain_rule(const Expr& e, const Changes& change) {
  Expr out;
  if (change[0].is(0) && change[1].is(0) && change[2].is(0)) return out;
  visit(e.op(), [&]<class Entry>(Entry) { out = Entry::change(e, change); });
  return out;
}

/// The quantity whose sign decides which branch e takes, or 0 if e has no branches.
[[gnu::noinline]] inline Expr switch_of(const Expr& e) {
  Expr out;
  visit(e.op(), [&]<class Entry>(Entry) { out = Entry::switch_of(e); });
  return out;
}

inline bool is_comparison(const Expr& e) { return e.op() == Op::kLess || e.op() == Op::kLessEqual; }

/// The values of an operation that is constant on either side of its switch: below, at and above zero.
inline const std::array<double, 3>* sides_of(Op op) {
  const std::array<double, 3>* out = nullptr;
  visit(op, [&]<class Entry>(Entry) {
    if constexpr (requires { Entry::kSides; }) out = &Entry::kSides;
  });
  return out;
}

/// Whether the operation can make an infinity of a zero, from which 0/0 and the like come.
inline bool can_be_singular(const Expr& e) {
  return (e.op() == Op::kDiv && !e[1].is_constant()) || e.op() == Op::kLog || e.op() == Op::kPow;
}

/// Whether the operation's value can jump while its arguments change continuously.
inline bool can_jump(const Expr& e) {
  if (e.op() == Op::kTable) return e.table()->pieces().smoothness() < 0 || !e.table()->steps().empty();
  return sides_of(e.op()) != nullptr || e.op() == Op::kWhere || e.op() == Op::kFloor;
}

/// Whether an entry is a function of one argument that is resolved wherever that stays in a window.
template <class Entry>
concept HasWindow = requires { Entry::window(0.0); };

template <class Entry>
concept IsNamed = requires {
  { Entry::kName } -> std::convertible_to<std::string_view>;
  { Entry::kArity } -> std::convertible_to<int>;
};

// The functions above use each other part of every entry, so a missing one does not compile.
static_assert([]<int... Index>(std::integer_sequence<int, Index...>) {
  return (IsNamed<Operation<static_cast<Op>(kFirstOperation + Index)>> && ...);
}(AllOperations()));

}  // namespace cqtraj::detail
