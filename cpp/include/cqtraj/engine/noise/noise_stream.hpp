// Normal and uniform numbers that each trajectory takes one after the other.
//
// They are drawn some rows ahead, since the processor then works on several independent numbers at once. Each lane has
// its own place among the rows, so the numbers of a trajectory do not depend on what the other lanes take.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <utility>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class NoiseStream {
 public:
  using Real = Lanes<P>;

  /// One event of the generator fills two rows.
  NoiseStream(Batch<P>& batch, Stream stream, int events) : batch_(batch), stream_(stream), rows_(2 * events) {
    normals_.fill({0, 0});
    uniforms_.fill({0.5, 0.5});
  }

  void restart(Mask lanes) {
    first_event_.set(lanes, -0.5 * rows_);
    for (Mask& waiting : at_row_) waiting &= ~lanes;
    at_row_[rows_] |= lanes;
  }

  /// The outputs mean nothing in the other lanes.
  CQTRAJ_INLINE void next(Mask lanes, Real& normal, Real& uniform) {
    if ((lanes & at_row_[rows_]) != 0) refill();
    if (lanes == 0 || (lanes & ~at_row_[row_]) != 0) return next_from_several_rows(lanes, normal, uniform);
    normal = row_of(normals_, row_);
    uniform = row_of(uniforms_, row_);
    move_on(lanes, row_);
  }

 private:
  using Rows = std::array<RandomPair<P>, kMostEvents>;

  CQTRAJ_INLINE static const Real& row_of(const Rows& rows, int row) {
    return row % 2 == 0 ? rows[row / 2].first : rows[row / 2].second;
  }

  CQTRAJ_INLINE void move_on(Mask lanes, int row) {
    at_row_[row] &= ~lanes;
    at_row_[row + 1] |= lanes;
    row_ = row + 1;
  }

  [[gnu::noinline]] void next_from_several_rows(Mask lanes, Real& normal, Real& uniform) {
    normal = 0;
    uniform = 0.5;
    for (int row = rows_ - 1; row >= 0; --row) {
      const Mask alike = lanes & at_row_[row];
      if (alike == 0) continue;
      normal.set(alike, row_of(normals_, row));
      uniform.set(alike, row_of(uniforms_, row));
      move_on(alike, row);
    }
  }

  /// Every lane starts again in the first two rows, from the event that it has come to.
  [[gnu::noinline]] void refill() {
    for (int row = 2; row <= rows_; ++row) {
      const Mask alike = std::exchange(at_row_[row], 0);
      if (alike != 0) first_event_.set(alike, first_event_ + (row >> 1));
      at_row_[row % 2] |= alike;
    }
    row_ = 0;
    const std::span normals(normals_.data(), rows_ / 2);
    if constexpr (P == kNarrow && kWidth >= kMostEvents) {
      if (batch_.active == 1)
        return batch_.random.noise_of_first_lane(first_event_[0], stream_, normals, uniforms_.data());
    }
    batch_.random.noise(first_event_, stream_, normals, uniforms_.data());
  }

  Batch<P>& batch_;
  Stream stream_;
  int rows_;
  int row_ = 0;  ///< where the lanes are likely to be
  /// The lanes whose next number is in each row. Those that have used up all rows come last.
  std::array<Mask, (2 * kMostEvents) + 1> at_row_{};
  Real first_event_ = 0;
  Rows normals_;
  Rows uniforms_;
};

}  // namespace cqtraj::detail
