// Kernels on the kets of a batch.
#pragma once

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/plan/row_operator.hpp"

namespace cqtraj::detail {

/// Calls `take(row, value)` with each row of op * ket that the operator stores.
template <int P, class Take>
CQTRAJ_INLINE void for_each_row(const RowOperator& op, const Lanes<P>* coefficients, const ComplexLanes<P>* ket,
                                Take take) {
  const RowOperator::Entry* const entries = op.entries.data();
  const RowOperator::Entry* entry = entries;
  for (const RowOperator::Row& row : op.rows) {
    ComplexLanes<P> sum{0, 0};
    const auto add_imaginary = [&](const Lanes<P>& factor) {
      sum = {fnma(factor, ket[entry->column].im, sum.re), fma(factor, ket[entry->column].re, sum.im)};
    };
    for (; entry != entries + row.end[RowOperator::kReal]; ++entry)
      sum = fma(Lanes<P>(entry->value), ket[entry->column], sum);
    for (; entry != entries + row.end[RowOperator::kImaginary]; ++entry) add_imaginary(entry->value);
    if (op.coefficients != 0) {
      for (; entry != entries + row.end[RowOperator::kVaryingReal]; ++entry) {
        sum = fma(entry->value * coefficients[entry->coefficient], ket[entry->column], sum);
      }
      for (; entry != entries + row.end[RowOperator::kVaryingImaginary]; ++entry) {
        add_imaginary(entry->value * coefficients[entry->coefficient]);
      }
    }
    take(row.index, sum);
  }
}

/// out = op * ket, for an operator that stores all its rows. Returns Re <ket|out>.
template <int P>
CQTRAJ_KERNEL Lanes<P> apply(const RowOperator& op, const Lanes<P>* coefficients, const ComplexLanes<P>* ket,
                             ComplexLanes<P>* out) {
  Lanes<P> overlap = 0;
  for_each_row(op, coefficients, ket, [&](int row, const ComplexLanes<P>& value) {
    overlap += dot(ket[row], value);
    out[row] = value;
  });
  return overlap;
}

template <int P>
Lanes<P> squared_norm(const ComplexLanes<P>* ket, int slots) {
  Lanes<P> total = 0;
  for (int slot = 0; slot < slots; ++slot) total += norm(ket[slot]);
  return total;
}

/// Sets the given lanes of `to` to `from`, normalised. The two may be the same.
template <int P>
CQTRAJ_KERNEL void assign_normalised(Mask lanes, const ComplexLanes<P>* from, ComplexLanes<P>* to, int slots) {
  const Lanes<P> scale = inverse_sqrt(squared_norm(from, slots));
  for (int slot = 0; slot < slots; ++slot) to[slot].set(lanes, scale * from[slot]);
}

}  // namespace cqtraj::detail
