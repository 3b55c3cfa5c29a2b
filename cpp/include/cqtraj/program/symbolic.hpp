// Lanes that write a program in place of computing. The templates of the engine run on them once.
//
// A comparison gives a Condition. Code that turns one into a plain Mask gets an empty mask, and the program then leaves
// every lane in which the condition does hold to the real code. So a program is right whatever the code tests, and
// only its speed depends on those tests being rare.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "cqtraj/lanes/math.hpp"
#include "cqtraj/program/assembly.hpp"

namespace cqtraj::detail::inline CQTRAJ_ISA {

// The engine's kernels inline all that they call. With the builder inside them, they would take minutes to compile.
#define CQTRAJ_APART [[gnu::noinline, gnu::cold]]

CQTRAJ_APART inline Symbol emit(Code code, Symbol::Kind kind, std::initializer_list<Symbol> in, int number = 0) {
  return ProgramBuilder::current().apply(code, kind, in, number);
}

struct Condition {
  Symbol symbol;

  Condition(const Symbol& given) : symbol(given) {}
  Condition(Mask lanes) : symbol(Symbol::condition((lanes & 1) != 0)) {}

  CQTRAJ_APART operator Mask() const {
    if (symbol.is_constant()) return symbol.bits & 1;
    ProgramBuilder::current().leave_if(symbol);
    return 0;
  }

  CQTRAJ_APART Condition operator~() const { return ProgramBuilder::current().negated(symbol); }

// With a Mask on either side, so that the built-in operator is not taken.
#define CQTRAJ_LOGIC(op, code)                                                           \
  friend Condition operator op(const Condition& a, const Condition& b) {                 \
    return emit(Code::code, Symbol::kCondition, {a.symbol, b.symbol});                   \
  }                                                                                      \
  friend Condition operator op(const Condition& a, Mask b) { return a op Condition(b); } \
  friend Condition operator op(Mask a, const Condition& b) { return Condition(a) op b; } \
  Condition& operator op## = (const Condition& other) { return *this = *this op other; }
  CQTRAJ_LOGIC(&, kAnd)
  CQTRAJ_LOGIC(|, kOr)
  CQTRAJ_LOGIC(^, kXor)
#undef CQTRAJ_LOGIC
};

/// The bits of symbolic lanes, as whole numbers of the same width.
struct SymbolicBits {
  Symbol symbol;

  SymbolicBits(const Symbol& given) : symbol(given) {}
  SymbolicBits(std::uint64_t bits) : symbol{-1, bits, Symbol::kBits} {}

#define CQTRAJ_BITWISE(op, code)                                                  \
  friend SymbolicBits operator op(const SymbolicBits& a, const SymbolicBits& b) { \
    return emit(Code::code, Symbol::kBits, {a.symbol, b.symbol});                 \
  }
  CQTRAJ_BITWISE(&, kAnd)
  CQTRAJ_BITWISE(|, kOr)
  CQTRAJ_BITWISE(^, kXor)
  CQTRAJ_BITWISE(+, kAddBits)
  CQTRAJ_BITWISE(-, kSubBits)
#undef CQTRAJ_BITWISE
  SymbolicBits operator<<(int places) const { return emit(Code::kShiftLeft, Symbol::kBits, {symbol}, places); }
  SymbolicBits operator>>(int places) const { return emit(Code::kShiftRight, Symbol::kBits, {symbol}, places); }
};

template <>
struct Lanes<kSymbolic> {
  static constexpr int kCount = 1;
  static constexpr Mask kAll = 1;

  Symbol symbol;

  Lanes() = default;
  Lanes(double value) : symbol(Symbol::number(value)) {}
  explicit Lanes(const Symbol& given) : symbol(given) {}

  CQTRAJ_APART static Lanes deferred(std::function<double()> value) {
    return Lanes(ProgramBuilder::current().parameter(std::move(value)));
  }

  /// Only rare branches read single lanes, and those are never entered.
  CQTRAJ_APART double& operator[](int /*lane*/) const { throw NotCompiled("it fails for every trajectory"); }

  template <class... Arguments>
  CQTRAJ_APART static Lanes of(Code code, const Arguments&... in) {
    return Lanes(emit(code, Symbol::kNumber, {in.symbol...}));
  }

  friend Lanes operator+(const Lanes& a, const Lanes& b) { return of(Code::kAdd, a, b); }
  friend Lanes operator-(const Lanes& a, const Lanes& b) { return of(Code::kSub, a, b); }
  friend Lanes operator*(const Lanes& a, const Lanes& b) { return of(Code::kMul, a, b); }
  friend Lanes operator/(const Lanes& a, const Lanes& b) { return of(Code::kDiv, a, b); }
  friend Lanes operator-(const Lanes& a) { return of(Code::kNegate, a); }
  friend Lanes fma(const Lanes& a, const Lanes& b, const Lanes& c) { return of(Code::kFma, a, b, c); }
  friend Lanes fnma(const Lanes& a, const Lanes& b, const Lanes& c) { return of(Code::kFnma, a, b, c); }
  friend Lanes min(const Lanes& a, const Lanes& b) { return of(Code::kMin, a, b); }
  friend Lanes max(const Lanes& a, const Lanes& b) { return of(Code::kMax, a, b); }
  friend Lanes abs(const Lanes& a) { return of(Code::kAbs, a); }
  friend Lanes sqrt(const Lanes& a) { return of(Code::kSqrt, a); }
  friend Lanes guess_reciprocal(const Lanes& a) { return of(Code::kGuessReciprocal, a); }
  friend Lanes guess_inverse_sqrt(const Lanes& a) { return of(Code::kGuessInverseSqrt, a); }
  friend Lanes select(const Condition& test, const Lanes& yes, const Lanes& no) {
    return of(Code::kSelect, test, yes, no);
  }

  friend Condition less(const Lanes& a, const Lanes& b) { return a.compare(Code::kLess, b); }
  friend Condition less_equal(const Lanes& a, const Lanes& b) { return a.compare(Code::kLessEqual, b); }
  friend Condition operator<(const Lanes& a, const Lanes& b) { return less(a, b); }
  friend Condition operator>(const Lanes& a, const Lanes& b) { return less(b, a); }
  friend Condition operator<=(const Lanes& a, const Lanes& b) { return less_equal(a, b); }
  friend Condition operator>=(const Lanes& a, const Lanes& b) { return less_equal(b, a); }
  friend Condition operator==(const Lanes& a, const Lanes& b) { return a.compare(Code::kEqual, b); }
  friend Condition is_finite(const Lanes& a) { return abs(a) < kInfinity; }

  Lanes& operator+=(const Lanes& other) { return *this = *this + other; }
  Lanes& operator-=(const Lanes& other) { return *this = *this - other; }
  Lanes& operator*=(const Lanes& other) { return *this = *this * other; }
  void set(const Condition& test, const Lanes& value) { *this = select(test, value, *this); }

  [[nodiscard]] Condition compare(Code code, const Lanes& other) const {
    return emit(code, Symbol::kCondition, {symbol, other.symbol});
  }
};

using Symbolic = Lanes<kSymbolic>;

template <>
struct IndexLanes<kSymbolic> : std::array<std::uint32_t, 1> {
  CQTRAJ_APART friend Symbolic gather(const std::vector<double>& /*table*/, const IndexLanes& /*index*/) {
    throw NotCompiled("the ket is held as its occupied levels");
  }
};

inline SymbolicBits to_bits(const Symbolic& x) { return x.symbol.as(Symbol::kBits); }
inline Symbolic from_bits(const SymbolicBits& bits) { return Symbolic(bits.symbol.as(Symbol::kNumber)); }
inline bool differs(const Symbolic& value, const Symbolic& old) { return value.symbol != old.symbol; }
inline bool may_have_any(const Condition& lanes) { return lanes.symbol != Symbol::condition(false); }

inline const Format& format_of(const Symbolic& x) {
  return ProgramBuilder::current().is_single(x.symbol) ? kSingleFormat : kDoubleFormat;
}

CQTRAJ_APART inline Symbolic in_working_precision(const Symbolic& x) {
  return Symbolic(ProgramBuilder::current().rounded(x.symbol));
}
CQTRAJ_APART inline Symbolic reciprocal(const Symbolic& x) {
  return pack::reciprocal(x, ProgramBuilder::current().has_guesses());
}
CQTRAJ_APART inline Symbolic inverse_sqrt(const Symbolic& x) {
  return pack::inverse_sqrt(x, ProgramBuilder::current().has_guesses());
}
CQTRAJ_APART inline Symbolic exp(const Symbolic& x) { return pack::exp(x); }
CQTRAJ_APART inline Symbolic expm1(const Symbolic& x) { return pack::expm1(x); }
CQTRAJ_APART inline Symbolic log(const Symbolic& x) { return pack::log(x); }
CQTRAJ_APART inline Symbolic atan(const Symbolic& x) { return pack::atan(x); }

CQTRAJ_APART inline ComplexLanes<kSymbolic> cis(const Symbolic& x) {
  ComplexLanes<kSymbolic> out;
  pack::sincos(x, out.im, out.re);
  return out;
}

inline Symbolic sin(const Symbolic& x) { return cis(x).im; }
inline Symbolic cos(const Symbolic& x) { return cis(x).re; }

template <std::size_t N>
CQTRAJ_APART Symbolic polynomial(const std::array<double, N>& coefficients, int single_terms, const Symbolic& x) {
  return pack::polynomial(coefficients, single_terms, x);
}

CQTRAJ_APART inline Symbolic each_lane(double (*function)(double), const Symbolic& x) {
  const auto call = [](const void* context, double value) {
    return std::bit_cast<double (*)(double)>(std::bit_cast<std::uintptr_t>(context))(value);
  };
  return Symbolic(ProgramBuilder::current().call(call, reinterpret_cast<const void*>(function), x.symbol));
}

// The symbols in what a branch or a loop changes.
inline void gather_symbols(std::vector<Symbol*>& out, Symbolic& x) { out.push_back(&x.symbol); }
inline void gather_symbols(std::vector<Symbol*>& out, Condition& x) { out.push_back(&x.symbol); }
inline void gather_symbols(std::vector<Symbol*>& out, ComplexLanes<kSymbolic>& x) {
  out.insert(out.end(), {&x.re.symbol, &x.im.symbol});
}
inline void gather_symbols(std::vector<Symbol*>& out, const std::vector<Symbolic*>& many) {
  for (Symbolic* const x : many) out.push_back(&x->symbol);
}
template <class T>
void gather_symbols(std::vector<Symbol*>& out, std::span<T> many) {
  for (T& x : many) gather_symbols(out, x);
}

template <class Body, class... Changed>
CQTRAJ_APART void while_any(Condition& lanes, Body body, Changed&&... changed) {
  ProgramBuilder& builder = ProgramBuilder::current();
  if (!may_have_any(lanes)) return;
  Condition exits = Mask{0};
  // Found anew each time, since the body may swap its buffers.
  const auto for_each_symbol = [&](auto visit) {
    std::vector<Symbol*> symbols = {&lanes.symbol, &exits.symbol};
    (gather_symbols(symbols, changed), ...);
    for (std::size_t k = 0; k < symbols.size(); ++k) visit(k, *symbols[k]);
  };
  // In a lane that is going to leave, the loop might never end.
  lanes &= ~Condition(builder.exits());
  Operands carried;
  for_each_symbol([&](std::size_t /*k*/, const Symbol& x) { carried.push_back(x); });
  const int loop = builder.begin_loop(carried);
  for_each_symbol([&](std::size_t k, Symbol& x) { x = carried[k]; });
  builder.begin_scope();
  body();
  exits |= builder.end_scope(carried.front());
  lanes &= ~exits;
  Operands next;
  for_each_symbol([&](std::size_t k, Symbol& x) { next.push_back(std::exchange(x, carried[k])); });
  builder.end_loop(loop, next);
  builder.leave_if(exits.symbol);
}

template <class Body, class... Changed>
CQTRAJ_APART void if_any(Condition lanes, Body body, Changed&&... changed) {
  ProgramBuilder& builder = ProgramBuilder::current();
  if (!may_have_any(lanes)) return;
  if (!builder.is_steady(lanes.symbol)) return while_any(lanes, [&] { body(), lanes = Mask{0}; }, changed...);
  // Without a branch, what is steady in the body can be computed ahead.
  builder.begin_scope();
  body();
  builder.leave_if(builder.end_scope(lanes.symbol));
}

/// Runs `code()` on symbolic lanes. `part.for_each_slot(visit)` calls `visit(lanes, Slot)` with all that the code
/// shares with its caller. Throws NotCompiled.
template <class Owner, class Body>
Routine write_routine(Owner& part, Body code) {
  ProgramBuilder& builder = ProgramBuilder::current();
  std::vector<std::pair<Symbolic*, Symbol>> slots;
  const int first = builder.slots();
  part.for_each_slot([&](Symbolic& x, Slot use) {
    x.symbol = builder.load(use);
    slots.emplace_back(&x, x.symbol);
  });
  code();
  std::vector<std::pair<int, Symbol>> results;
  for (int k = 0; k < std::ssize(slots); ++k) {
    if (slots[k].first->symbol != slots[k].second) results.emplace_back(first + k, slots[k].first->symbol);
  }
  return RoutineAssembler::assemble(builder, std::move(results));
}

#undef CQTRAJ_APART

}  // namespace cqtraj::detail::inline CQTRAJ_ISA
