// Increasing points, such as output times, knots or edges of bins, searched without a loop if they are even.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

class Grid {
 public:
  explicit Grid(std::vector<double> points) : points_(std::move(points)) {
    const double spacing = (points_.back() - points_.front()) / static_cast<double>(points_.size() - 1);
    for (std::size_t i = 1; i < points_.size(); ++i) {
      unevenness_ =
          std::max(unevenness_, 1e-7 + std::abs(((points_[i] - points_.front()) / spacing) - static_cast<double>(i)));
    }
    if (std::isnormal(spacing) && unevenness_ < 0.25) per_unit_ = 1 / spacing;
  }

  [[nodiscard]] const std::vector<double>& points() const { return points_; }
  [[nodiscard]] double front() const { return points_.front(); }
  [[nodiscard]] double back() const { return points_.back(); }
  double operator[](std::size_t index) const { return points_[index]; }

  /// How many points are at or below x, which must lie between the first and the last.
  [[nodiscard]] std::uint32_t count_up_to(double x) const {
    if (per_unit_ == 0) return std::upper_bound(points_.begin(), points_.end(), x) - points_.begin();
    const double place = ((x - points_.front()) * per_unit_) + 0.5;
    const auto nearest = static_cast<std::uint32_t>(place);
    return nearest + (points_[nearest] <= x ? 1 : 0);
  }

  /// The same in each lane. What lies outside the points counts as the nearer end, and NaN as the first.
  template <Packs P>
  [[nodiscard]] CQTRAJ_INLINE Lanes<P> count_up_to(const Lanes<P>& anywhere) const {
    Lanes<P> x = min(max(anywhere, points_.front()), points_.back());
    if (per_unit_ == 0) {
      for (int lane = 0; lane < Lanes<P>::kCount; ++lane) x[lane] = count_up_to(x[lane]);
      return x;
    }
    const Lanes<P> nearest = fma(x - points_.front(), per_unit_, pack::kRounder) - pack::kRounder;
    // Only next to a point does its exact value matter.
    const Lanes<P> beyond = fma(x - points_.front(), per_unit_, -nearest);
    const Mask is_outside = (x <= points_.front()) | (x >= points_.back());
    if (((abs(beyond) <= unevenness_) & ~is_outside) == 0)
      return select((beyond > 0) | is_outside, nearest + 1, nearest);
    return select(gather(points_, IndexLanes<P>::of(nearest)) <= x, nearest + 1, nearest);
  }

  /// Hardly less than the point with each index, and never more. The index after the last gives more than the last.
  template <Packs P>
  [[nodiscard]] CQTRAJ_INLINE Lanes<P> just_below(const Lanes<P>& index) const {
    if (per_unit_ != 0) return fma(index - (2 * unevenness_), 1 / per_unit_, points_.front());
    const auto last = static_cast<double>(points_.size() - 1);
    return select(index > last, kInfinity, gather(points_, IndexLanes<P>::of(min(index, last))));
  }

 private:
  std::vector<double> points_;
  double unevenness_ = 0;  ///< the furthest that a point lies from its even place, in spacings and with rounding
  double per_unit_ = 0;    ///< the reciprocal of the spacing, or 0 if it is uneven
};

}  // namespace cqtraj::detail
