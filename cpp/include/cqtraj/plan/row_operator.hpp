// Operators laid out for the kernels.
#pragma once

#include <algorithm>
#include <array>
#include <tuple>
#include <utility>
#include <vector>

#include "cqtraj/model/operator_sum.hpp"
#include "cqtraj/plan/dense_matrix.hpp"

namespace cqtraj::detail {

/// An operator by rows. Real and imaginary parts are separate entries, so a real matrix costs half.
struct RowOperator {
  enum Kind : std::uint8_t { kReal, kImaginary, kVaryingReal, kVaryingImaginary };

  struct Entry {
    int column;
    int coefficient;  ///< among the operator's varying coefficients
    double value;
  };

  struct Row {
    int index;
    std::array<int, 4> end;  ///< where its entries of each kind end
  };

  /// A term that is held whole.
  struct Dense {
    DenseMatrix matrix;
    int coefficient;  ///< as for an entry, or -1 if it is constant
  };
  enum class Rows : std::uint8_t { kAll, kNonEmpty };

  std::vector<Row> rows;
  std::vector<Entry> entries;
  std::vector<Dense> dense;
  int coefficients = 0;

  RowOperator() = default;

  RowOperator(const OperatorSum& op, Rows which) : coefficients(static_cast<int>(op.varying_coefficients().size())) {
    // Sorting the entries costs less than visiting every row of every term.
    std::vector<std::pair<std::int64_t, Entry>> placed;
    int coefficient = -1;
    for (const OperatorSum::Part& part : op.parts()) {
      const int kind = part.coefficient.is_constant() ? kReal : kVaryingReal;
      coefficient += kind == kReal ? 0 : 1;
      if (DenseMatrix::suits(part.matrix)) {
        dense.push_back({DenseMatrix(part.matrix), kind == kReal ? -1 : coefficient});
        continue;
      }
      for_each_entry(part.matrix, [&](std::int64_t row, int column, Complex value) {
        if (value.real() != 0) placed.push_back({(4 * row) + kind, {column, coefficient, value.real()}});
        if (value.imag() != 0) placed.push_back({(4 * row) + kind + 1, {column, coefficient, value.imag()}});
      });
    }
    std::sort(placed.begin(), placed.end(), [](const auto& a, const auto& b) {
      return std::tie(a.first, a.second.coefficient, a.second.column) <
             std::tie(b.first, b.second.coefficient, b.second.column);
    });
    entries.reserve(placed.size());
    for (int index = 0; index < op.dim(); ++index) {
      const std::size_t before = entries.size();
      Row row{index, {}};
      for (int kind = 0; kind < 4; ++kind) {
        while (entries.size() < placed.size() && placed[entries.size()].first == (4L * index) + kind) {
          entries.push_back(placed[entries.size()].second);
        }
        row.end.at(kind) = static_cast<int>(entries.size());
      }
      if (which == Rows::kAll || !dense.empty() || entries.size() > before) rows.push_back(row);
    }
  }

  /// Whether a row adds up several amplitudes, so that their phases matter to its size.
  [[nodiscard]] bool mixes_columns() const {
    int first = 0;
    for (const Row& row : rows) {
      for (int k = first + 1; k < row.end.back(); ++k) {
        if (entries[k].column != entries[first].column) return true;
      }
      first = row.end.back();
    }
    return !dense.empty();
  }

  /// Roughly the cycles that a product takes for one pack of lanes.
  [[nodiscard]] double cost() const {
    double total = (2.0 * static_cast<double>(entries.size())) + (8.0 * static_cast<double>(rows.size()));
    for (const Dense& term : dense) total += 2.5 * static_cast<double>(term.matrix.values.size());
    return total;
  }
};

/// An operator that takes each level to one other, and no two levels to the same.
struct LevelMap {
  struct Part {
    int coefficient;  ///< among the operator's varying coefficients, or -1 for a constant
    bool imaginary;
    std::vector<double> of;  ///< the factor for each level
  };

  std::vector<int> target;  ///< of each level
  std::vector<Part> parts;

  LevelMap() = default;

  explicit LevelMap(const OperatorSum& op) : target(op.dim()) {
    for (int level = 0; level < op.dim(); ++level) target[level] = level;
    int coefficient = 0;
    for (const OperatorSum::Part& part : op.parts()) {
      const int index = part.coefficient.is_constant() ? -1 : coefficient++;
      for (const bool imaginary : {false, true}) {
        Part factors{index, imaginary, std::vector<double>(op.dim())};
        bool any = false;
        for_each_entry(part.matrix, [&](int row, int column, Complex value) {
          target[column] = row;
          factors.of[column] = imaginary ? value.imag() : value.real();
          any = any || factors.of[column] != 0;
        });
        if (any) parts.push_back(std::move(factors));
      }
    }
  }

  static bool fits(const OperatorSum& op) {
    std::vector<int> row_of(op.dim(), -1);
    std::vector<int> column_of(op.dim(), -1);
    bool fits = true;
    for (const OperatorSum::Part& part : op.parts()) {
      for_each_entry(part.matrix, [&](int row, int column, Complex) {
        fits =
            fits && (row_of[column] < 0 || row_of[column] == row) && (column_of[row] < 0 || column_of[row] == column);
        row_of[column] = row;
        column_of[row] = column;
      });
    }
    return fits;
  }
};

}  // namespace cqtraj::detail
