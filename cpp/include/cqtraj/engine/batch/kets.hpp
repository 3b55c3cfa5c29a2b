// Kernels on the kets of a batch.
#pragma once

#include <vector>

#include "cqtraj/engine/batch/dense_product.hpp"
#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/plan/row_operator.hpp"

namespace cqtraj::detail {

/// The dense terms of op * ket. They stay until this thread's next call.
template <Packs P>
[[gnu::noinline]] const ComplexLanes<P>* dense_terms(const RowOperator& op, const Lanes<P>* coefficients,
                                                     const ComplexLanes<P>* ket) {
  thread_local std::vector<ComplexLanes<P>> scratch;
  const std::size_t rows = op.rows.size();
  scratch.resize(std::max(scratch.size(), 2 * rows));
  std::fill_n(scratch.begin(), rows, ComplexLanes<P>{0, 0});
  for (const RowOperator::Dense& term : op.dense) {
    multiply_dense(term.matrix, ket, &scratch[rows]);
    const Lanes<P> factor = term.coefficient < 0 ? Lanes<P>(1) : coefficients[term.coefficient];
    for (std::size_t row = 0; row < rows; ++row) scratch[row] = fma(factor, scratch[rows + row], scratch[row]);
  }
  return scratch.data();
}

/// Calls `take(row, value)` with each row of op * ket that the operator stores.
template <Packs P, class Take>
CQTRAJ_INLINE void for_each_row(const RowOperator& op, const Lanes<P>* coefficients, const ComplexLanes<P>* ket,
                                Take take) {
  const RowOperator::Entry* const entries = op.entries.data();
  const RowOperator::Entry* entry = entries;
  // Only large kets have dense terms, and they run in narrow batches.
  const ComplexLanes<P>* dense = nullptr;
  if constexpr (P == kNarrow) dense = op.dense.empty() ? nullptr : dense_terms(op, coefficients, ket);
  for (const RowOperator::Row& row : op.rows) {
    ComplexLanes<P> sum = dense == nullptr ? ComplexLanes<P>{0, 0} : dense[row.index];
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
template <Packs P>
CQTRAJ_KERNEL Lanes<P> apply(const RowOperator& op, const Lanes<P>* coefficients, const ComplexLanes<P>* ket,
                             ComplexLanes<P>* out) {
  Lanes<P> overlap = 0;
  for_each_row(op, coefficients, ket, [&](int row, const ComplexLanes<P>& value) {
    overlap += dot(ket[row], value);
    out[row] = value;
  });
  return overlap;
}

template <Packs P>
Lanes<P> squared_norm(const ComplexLanes<P>* ket, int slots) {
  Lanes<P> total = 0;
  for (int slot = 0; slot < slots; ++slot) total += norm(ket[slot]);
  return total;
}

/// In every lane. Returns the squared norm that it had.
template <Packs P>
CQTRAJ_KERNEL Lanes<P> normalise(ComplexLanes<P>* ket, int slots) {
  const Lanes<P> square = squared_norm(ket, slots);
  const Lanes<P> scale = inverse_sqrt(square);
  for (int slot = 0; slot < slots; ++slot) ket[slot] = scale * ket[slot];
  return square;
}

/// Sets the given lanes of `to` to `from`, normalised. The two may be the same.
template <Packs P>
CQTRAJ_KERNEL void assign_normalised(MaskOf<P> lanes, const ComplexLanes<P>* from, ComplexLanes<P>* to, int slots) {
  const Lanes<P> scale = inverse_sqrt(squared_norm(from, slots));
  for (int slot = 0; slot < slots; ++slot) to[slot].set(lanes, scale * from[slot]);
}

}  // namespace cqtraj::detail
