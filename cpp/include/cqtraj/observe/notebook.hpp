// What the outputs have noted of the checked trajectories in one of their runs. Each trajectory has a page.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "cqtraj/observe/check_plan.hpp"

namespace cqtraj::detail {

class Notebook {
 public:
  using Entries = std::vector<std::pair<std::size_t, double>>;  ///< the (cell, value) pairs of a sparse table

  /// Where a table lies on a page.
  struct Shape {
    std::size_t stride;
    std::size_t rows;
    std::size_t columns;
    std::size_t offset;
    std::size_t row_size;  ///< the numbers in a row, including any weights
  };

  Notebook(const Plan& plan, const CheckPlan& check, bool is_pilot)
      : share_(CheckedShare::widest(plan, is_pilot)), groups_(plan.groups()), last_time_(plan.times.size() - 1) {
    constexpr std::size_t kWidestPack = 8;
    for (const CheckedTable& table : check.tables) {
      const std::size_t rows = table.rows(plan.times.size());
      const std::size_t size = table.dense_size(plan.times.size());
      shapes_.push_back({table.stride(plan.times.size()), rows, table.columns(), size_, size / rows});
      size_ += (size + kWidestPack - 1) / kWidestPack * kWidestPack;
    }
  }

  /// Makes blank pages for those of the given trajectories that are checked.
  void open(std::uint64_t first, std::uint64_t count) {
    ranges_ = share_.within(first, shapes_.empty() ? 0 : count);
    pages_.clear();
    std::size_t pages = 0;
    for (const auto& [from, length] : ranges_) pages_.push_back(std::exchange(pages, pages + length));
    dense_.assign(pages * size_, 0);
    sparse_.assign(pages * shapes_.size(), {});
  }

  [[nodiscard]] bool is_empty() const { return ranges_.empty(); }
  [[nodiscard]] const Shape& shape(std::size_t table) const { return shapes_[table]; }

  template <Packs P>
  [[nodiscard]] CQTRAJ_INLINE Mask lanes_of(const Batch<P>& batch) const {
    return ranges_.empty() ? 0 : share_.lanes_of(batch);
  }

  /// The page of a trajectory, or nothing if that trajectory is not checked.
  [[nodiscard]] std::optional<std::size_t> page_of(std::uint64_t trajectory) const {
    const auto later = std::ranges::upper_bound(ranges_, trajectory, {}, &CheckedShare::Ranges::value_type::first);
    if (later == ranges_.begin()) return std::nullopt;
    const std::uint64_t place = (trajectory - (later - 1)->first) >> std::countr_zero(groups_);
    return place < (later - 1)->second ? std::optional(pages_[later - 1 - ranges_.begin()] + place) : std::nullopt;
  }

  /// The row of an output time, if that time is checked.
  [[nodiscard]] std::optional<std::size_t> row_at(std::size_t table, std::size_t time) const {
    const Shape& own = shapes_[table];
    const std::size_t back = (last_time_ - time) >> std::countr_zero(own.stride);
    const bool is_checked = back * own.stride == last_time_ - time && back < own.rows;
    return is_checked ? std::optional(own.rows - 1 - back) : std::nullopt;
  }

  [[nodiscard]] std::size_t time_of(std::size_t table, std::size_t row) const {
    return last_time_ - ((shapes_[table].rows - 1 - row) * shapes_[table].stride);
  }

  /// A row of a dense table. The later rows follow it, and then padding up to a whole pack.
  double* row(std::size_t page, std::size_t table, std::size_t row = 0) {
    return dense_.data() + (page * size_) + shapes_[table].offset + (row * shapes_[table].row_size);
  }

  Entries& entries(std::size_t page, std::size_t table) { return sparse_[(page * shapes_.size()) + table]; }

  /// Adds a value to a cell of a sparse table.
  void add(std::size_t page, std::size_t table, std::size_t row, std::size_t column, double value) {
    Entries& own = entries(page, table);
    // An average over time visits the same cells again and again, so a long list is compacted before it grows further.
    if (own.size() == own.capacity() && own.size() >= 1024) gather(own);
    own.emplace_back((row * shapes_[table].columns) + column, value);
  }

  /// Sorts the entries, and adds up those of one cell.
  static void gather(Entries& entries) {
    std::ranges::sort(entries);
    Entries gathered;
    for (const auto& [cell, value] : entries) {
      if (gathered.empty() || gathered.back().first != cell) gathered.emplace_back(cell, 0);
      gathered.back().second += value;
    }
    gathered.reserve(2 * gathered.size());
    entries = std::move(gathered);
  }

 private:
  CheckedShare share_;
  std::uint64_t groups_;
  std::size_t last_time_;
  std::vector<Shape> shapes_;
  std::size_t size_ = 0;  ///< the numbers in the dense tables of one page
  CheckedShare::Ranges ranges_;
  std::vector<std::size_t> pages_;  ///< the first page of each range
  std::vector<double> dense_;
  std::vector<Entries> sparse_;
};

/// The lanes of a sample that belong to checked trajectories.
template <Packs P>
struct CheckedLanes {
  Notebook& notebook;
  Mask lanes;
  std::array<std::size_t, Lanes<P>::kCount> pages;

  /// Calls `note(lane, page, row)` for each lane whose output time is checked in the table.
  template <class Note>
  void for_each(std::size_t table, const std::uint32_t* times, Note note) const {
    for (const int lane : LanesOf(lanes)) {
      if (const std::optional<std::size_t> row = notebook.row_at(table, times[lane])) note(lane, pages[lane], *row);
    }
  }
};

}  // namespace cqtraj::detail
