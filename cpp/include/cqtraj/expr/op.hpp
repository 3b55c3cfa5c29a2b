// The operations that an expression is made of. Each has one entry, `Operation<op>`, in the folder operations/.
#pragma once

#include <cstdint>
#include <type_traits>
#include <utility>

#include "cqtraj/lanes/pack.hpp"

namespace cqtraj::detail {

/// Add new operations just before kEnd. These numbers enter the fingerprints, which order the terms of a sum, and so
/// decide how it rounds.
enum class Op : std::uint8_t {
  // Leaves, which have no entry.
  kConstant,
  kTime,
  kVariable,
  kExtra,  ///< a further input: a random draw, or the expectation of a matrix

  kSqrt,
  kExp,
  kExpm1,
  kLog,
  kSin,
  kCos,
  kTan,
  kSinh,
  kCosh,
  kTanh,
  kAtan,
  kAbs,
  kSign,
  kTable,
  kAdd,
  kSub,
  kMul,
  kDiv,
  kPow,
  kMin,
  kMax,
  kLess,
  kLessEqual,
  kEqual,
  kWhere,
  kMulAdd,
  kReciprocal,
  kHighPower,
  kFloor,
  kErf,
  kErfc,
  kLog1p,
  kAsinh,
  kStandIn,
  kFiniteOrZero,
  kEnd,

  kParameter = 255  ///< one more leaf: a number that is not known until a run starts
};

inline constexpr int kFirstOperation = static_cast<int>(Op::kSqrt);
using AllOperations = std::make_integer_sequence<int, static_cast<int>(Op::kEnd) - kFirstOperation>;

template <Op>
struct Operation;

template <class Visitor, int... Index>
CQTRAJ_INLINE void visit_among(Op op, Visitor& visitor, std::integer_sequence<int, Index...> /*unused*/) {
  // Compilers turn this chain into a jump table.
  (void)((op == static_cast<Op>(kFirstOperation + Index) &&
          (visitor(Operation<static_cast<Op>(kFirstOperation + Index)>()), true)) ||
         ...);
}

/// Calls `visitor(entry)` with the entry of an operation that is not a leaf.
template <class Visitor>
CQTRAJ_INLINE void visit(Op op, Visitor visitor) {
  visit_among(op, visitor, AllOperations());
}

}  // namespace cqtraj::detail
