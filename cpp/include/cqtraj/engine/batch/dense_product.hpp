// A dense matrix times the kets of a batch, which across the lanes is a product of two matrices.
#pragma once

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/plan/dense_matrix.hpp"

namespace cqtraj::detail {

/// out = matrix * in.
template <Packs P>
CQTRAJ_KERNEL void multiply_dense(const DenseMatrix& matrix, const ComplexLanes<P>* in, ComplexLanes<P>* out) {
  constexpr int kRows = DenseMatrix::kPanelRows;
  for (int i = 0; i < P; ++i) {
    const auto* value = reinterpret_cast<const double*>(matrix.values.data());
    int row = 0;
    for (const DenseMatrix::Panel& panel : matrix.panels) {
      Pack re[kRows] = {};
      Pack im[kRows] = {};
      for (int column = panel.first; column < panel.end; ++column, value += 2 * kRows) {
        // Large matrices come from the last cache, too quickly for the processor to see it coming.
        __builtin_prefetch(value + 256);
        const Pack x = in[column].re.packs[i];
        const Pack y = in[column].im.packs[i];
#pragma GCC unroll 4
        for (int k = 0; k < kRows; ++k) {
          const Pack a = pack::broadcast(value[2 * k]);
          const Pack b = pack::broadcast(value[(2 * k) + 1]);
          re[k] = pack::fnma(b, y, pack::fma(a, x, re[k]));
          im[k] = pack::fma(b, x, pack::fma(a, y, im[k]));
        }
      }
#pragma GCC unroll 4
      for (int k = 0; k < kRows; ++k) {
        if (row + k >= matrix.rows) break;
        out[row + k].re.packs[i] = re[k];
        out[row + k].im.packs[i] = im[k];
      }
      row += kRows;
    }
  }
}

}  // namespace cqtraj::detail
