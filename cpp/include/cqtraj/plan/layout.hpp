// Operators laid out for the kernels.
#pragma once

#include <array>
#include <vector>

#include "cqtraj/model/operator_sum.hpp"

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

  enum class Rows : std::uint8_t { kAll, kNonEmpty };

  std::vector<Row> rows;
  std::vector<Entry> entries;
  int coefficients = 0;

  RowOperator() = default;

  RowOperator(const OperatorSum& op, Rows which) : coefficients(static_cast<int>(op.varying_coefficients().size())) {
    for (int index = 0; index < op.dim(); ++index) {
      const std::size_t before = entries.size();
      Row row{index, {}};
      for (const Kind kind : {kReal, kImaginary, kVaryingReal, kVaryingImaginary}) {
        append(op, index, kind);
        row.end.at(kind) = static_cast<int>(entries.size());
      }
      if (which == Rows::kAll || entries.size() > before) rows.push_back(row);
    }
  }

 private:
  void append(const OperatorSum& op, int row, Kind kind) {
    int coefficient = -1;
    for (const OperatorSum::Part& part : op.parts()) {
      const bool varies = !part.coefficient.is_constant();
      coefficient += varies ? 1 : 0;
      if (varies != (kind >= kVaryingReal)) continue;
      for (Matrix::InnerIterator entry(part.matrix, row); entry; ++entry) {
        const double value = kind == kReal || kind == kVaryingReal ? entry.value().real() : entry.value().imag();
        if (value != 0) entries.push_back({static_cast<int>(entry.col()), coefficient, value});
      }
    }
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
