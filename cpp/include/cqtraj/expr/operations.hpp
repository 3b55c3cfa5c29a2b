// Gathers the entries in operations/, and dispatches to their parts by the operation's number.
#pragma once

#include <concepts>
#include <tuple>

#include "cqtraj/expr/operations/arithmetic.hpp"  // IWYU pragma: export
#include "cqtraj/expr/operations/lookup.hpp"      // IWYU pragma: export
#include "cqtraj/expr/operations/special.hpp"     // IWYU pragma: export

namespace cqtraj::detail {

/// Calls `call` with as many of the arguments as the entry takes.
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

/// The differential of the node e, from the differentials of its arguments.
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

/// For a comparison or a sign: its three values where its switch is negative, zero and positive. Otherwise null.
inline const std::array<double, 3>* sides_of(Op op) {
  const std::array<double, 3>* out = nullptr;
  visit(op, [&]<class Entry>(Entry) {
    if constexpr (requires { Entry::kSides; }) out = &Entry::kSides;
  });
  return out;
}

/// Whether the operation can turn a zero into an infinity, which is how forms such as 0/0 arise.
inline bool can_be_singular(const Expr& e) {
  return (e.op() == Op::kDiv && !e[1].is_constant()) || e.op() == Op::kLog || e.op() == Op::kPow;
}

/// Whether the operation's value can jump while its arguments change continuously.
inline bool can_jump(const Expr& e) {
  if (e.op() == Op::kTable) return e.table()->pieces().smoothness() < 0 || !e.table()->steps().empty();
  return sides_of(e.op()) != nullptr || e.op() == Op::kWhere || e.op() == Op::kFloor;
}

/// Whether an entry has a `window`: it is then a smooth function of one argument. See operations/entry.hpp.
template <class Entry>
concept HasWindow = requires { Entry::window(0.0); };

template <class Entry>
concept IsNamed = requires {
  { Entry::kName } -> std::convertible_to<std::string_view>;
  { Entry::kArity } -> std::convertible_to<int>;
};

// The functions above use all the other parts of every entry, so an entry that lacks any part does not compile.
static_assert([]<int... Index>(std::integer_sequence<int, Index...>) {
  return (IsNamed<Operation<static_cast<Op>(kFirstOperation + Index)>> && ...);
}(AllOperations()));

}  // namespace cqtraj::detail
