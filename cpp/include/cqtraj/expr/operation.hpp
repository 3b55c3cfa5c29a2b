// The operations of an expression, and their values on plain numbers and on lanes.
#pragma once

#include <cmath>
#include <cstdint>

#include "cqtraj/expr/table.hpp"
#include "cqtraj/lanes/math.hpp"

namespace cqtraj::detail {

enum class Op : std::uint8_t {
  // Leaves.
  kConstant,
  kTime,
  kVariable,
  kExtra,  ///< a further input: a random draw, or the expectation of a matrix
  // One argument.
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
  // Two arguments.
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
  // Three arguments.
  kWhere,
  kMulAdd  ///< only on tapes
};

constexpr int arity(Op op) {
  if (op < Op::kSqrt) return 0;
  if (op < Op::kAdd) return 1;
  return op < Op::kWhere ? 2 : 3;
}

// The names that `compute` uses on lanes, for plain numbers.
inline double select(bool test, double yes, double no) { return test ? yes : no; }
inline double look_up(const Table& table, double x) { return table(x); }
inline double multiply_add(double a, double b, double c) { return (a * b) + c; }

template <int P>
Lanes<P> look_up(const Table& table, const Lanes<P>& x) {
  Lanes<P> out;
  for (int lane = 0; lane < Lanes<P>::kCount; ++lane) out[lane] = table(x[lane]);
  return out;
}

template <int P>
CQTRAJ_INLINE Lanes<P> multiply_add(const Lanes<P>& a, const Lanes<P>& b, const Lanes<P>& c) {
  return fma(a, b, c);
}

/// The operations that branch. None of them hides a NaN in what it tests.
template <class T>
[[gnu::noinline]] T choose(Op op, const T& a, const T& b, const T& c) {
  const T zero = 0.0;
  const T one = 1.0;
  const auto order = [&](const T& left, const T& right, const T& less, const T& equal, const T& greater) {
    return select(left < right, less, select(left > right, greater, select(left == right, equal, T(kNaN))));
  };
  switch (op) {
    case Op::kSign: return order(a, zero, T(-1.0), zero, one);
    case Op::kMin: return order(a, b, a, a, b);
    case Op::kMax: return order(a, b, b, a, a);
    case Op::kLess: return order(a, b, one, zero, zero);
    case Op::kLessEqual: return order(a, b, one, one, zero);
    case Op::kEqual: return order(a, b, zero, one, zero);
    default: return order(a, zero, b, c, b);
  }
}

/// One operation on doubles or lanes. Arguments beyond its arity are ignored.
template <class T>
CQTRAJ_INLINE void compute(Op op, T& out, const T& a, const T& b, const T& c, const Table* table) {
  using std::abs, std::atan, std::cos, std::cosh, std::exp, std::expm1, std::log, std::pow, std::sin, std::sinh,
      std::sqrt, std::tan, std::tanh;
  switch (op) {
    case Op::kAdd: out = a + b; break;
    case Op::kSub: out = a - b; break;
    case Op::kMul: out = a * b; break;
    case Op::kDiv: out = a / b; break;
    case Op::kMulAdd: out = multiply_add(a, b, c); break;
    case Op::kSqrt: out = sqrt(a); break;
    case Op::kExp: out = exp(a); break;
    case Op::kExpm1: out = expm1(a); break;
    case Op::kLog: out = log(a); break;
    case Op::kSin: out = sin(a); break;
    case Op::kCos: out = cos(a); break;
    case Op::kTan: out = tan(a); break;
    case Op::kSinh: out = sinh(a); break;
    case Op::kCosh: out = cosh(a); break;
    case Op::kTanh: out = tanh(a); break;
    case Op::kAtan: out = atan(a); break;
    case Op::kAbs: out = abs(a); break;
    case Op::kPow: out = pow(a, b); break;
    case Op::kTable: out = look_up(*table, a); break;
    default: out = choose(op, a, b, c);
  }
}

}  // namespace cqtraj::detail
