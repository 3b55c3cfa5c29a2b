// A separate stack for each lane, whose entries are rows of `width` numbers.
#pragma once

#include <cstddef>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneStack {
 public:
  using Real = Lanes<P>;

  explicit LaneStack(std::size_t width) : width_(width) {}

  /// The lanes whose stack is not empty.
  [[nodiscard]] Mask filled() const { return filled_; }

  void clear(Mask lanes) {
    depth_.set(lanes, 0);
    filled_ &= ~lanes;
  }

  [[gnu::noinline]] void push(Mask lanes, const Real* row) {
    for_each_depth(lanes, [&](Mask alike, Real* stored) {
      for (std::size_t i = 0; i < width_; ++i) stored[i].set(alike, row[i]);
    });
    depth_.set(lanes, depth_ + 1);
    filled_ |= lanes;
  }

  [[gnu::noinline]] void pop(Mask lanes, Real* row) {
    depth_.set(lanes, depth_ - 1);
    filled_ = depth_ > 0;
    for_each_depth(lanes, [&](Mask alike, const Real* stored) {
      for (std::size_t i = 0; i < width_; ++i) row[i].set(alike, stored[i]);
    });
  }

 private:
  template <class Visit>
  void for_each_depth(Mask lanes, Visit visit) {
    while (lanes != 0) {
      const double depth = depth_[first_lane(lanes)];
      const Mask alike = lanes & (depth_ == depth);
      const std::size_t first = static_cast<std::size_t>(depth) * width_;
      if (rows_.size() < first + width_) rows_.resize(first + width_, Real(0));
      visit(alike, &rows_[first]);
      lanes &= ~alike;
    }
  }

  std::size_t width_;
  std::vector<Real> rows_;
  Real depth_ = 0;
  Mask filled_ = 0;
};

}  // namespace cqtraj::detail
