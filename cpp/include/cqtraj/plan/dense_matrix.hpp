// A full matrix laid out for the kernels.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/linalg/sparse.hpp"

namespace cqtraj::detail {

/// Its rows come in panels, each stored column by column, from its first column that is not zero to its last.
/// So a triangular or banded matrix costs only what it holds.
struct DenseMatrix {
  /// With eight sums under way, the multiply-add units never wait, and sixteen registers still suffice.
  static constexpr int kPanelRows = 4;
  /// Rows that have no more entries than this, on average, stay sparse.
  static constexpr int kShortestRows = 12;
  struct Panel {
    int first;
    int end;
  };

  int rows = 0;
  std::vector<Panel> panels;
  std::vector<Complex> values;

  DenseMatrix() = default;
  explicit DenseMatrix(const Matrix& matrix) : rows(static_cast<int>(matrix.rows())), panels(panels_of(matrix)) {
    std::vector<std::size_t> starts = {0};
    for (const Panel& panel : panels)
      starts.push_back(starts.back() + (kPanelRows * std::size_t(panel.end - panel.first)));
    values.resize(starts.back());
    for_each_entry(matrix, [&](int row, int column, Complex value) {
      const int panel = row / kPanelRows;
      values[starts[panel] + (kPanelRows * std::size_t(column - panels[panel].first)) + (row % kPanelRows)] = value;
    });
  }

  /// One row of a square matrix, with its zeros.
  [[nodiscard]] std::vector<Complex> row(int index) const {
    const auto own = panels.begin() + (index / kPanelRows);
    std::size_t place = index % kPanelRows;
    for (auto panel = panels.begin(); panel != own; ++panel)
      place += kPanelRows * std::size_t(panel->end - panel->first);
    std::vector<Complex> out(rows);
    for (int column = own->first; column < own->end; ++column, place += kPanelRows) out[column] = values[place];
    return out;
  }

  /// Whether its products are quicker in this form than by sparse rows, which take twice as long for each real number.
  static bool suits(const Matrix& matrix) {
    if (matrix.nonZeros() <= kShortestRows * matrix.rows()) return false;
    double stored = 0;
    for (const Panel& panel : panels_of(matrix)) stored += kPanelRows * (panel.end - panel.first);
    return stored <= 2.5 * static_cast<double>(matrix.nonZeros());
  }

 private:
  static std::vector<Panel> panels_of(const Matrix& matrix) {
    std::vector<Panel> found((matrix.rows() + kPanelRows - 1) / kPanelRows, Panel{0, 0});
    for_each_entry(matrix, [&](int row, int column, Complex) {
      Panel& panel = found[row / kPanelRows];
      panel = {panel.end == 0 ? column : std::min(panel.first, column), std::max(panel.end, column + 1)};
    });
    return found;
  }
};

}  // namespace cqtraj::detail
