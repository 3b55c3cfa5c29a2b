// Under Sobol sampling, the coarse shape of each Brownian path comes from the Sobol point, by the Brownian bridge
// construction: first the increment over the whole run, then its split between the two halves, and so on down to the
// plan's stretches. Within a stretch, each interval's increment comes from a further, pseudo-random bridge.
#pragma once

#include <algorithm>
#include <deque>
#include <numeric>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class SobolBridge {
 public:
  using Real = Lanes<P>;

  SobolBridge(Batch<P>& batch, const SobolPlan& plan)
      : batch_(batch), plan_(plan), stretches_(plan.stretches.size()), left_(plan.steered_noises * stretches_) {}

  void restart(Mask lanes) {
    for (int noise = 0; noise < plan_.steered_noises && stretches_ > 0; ++noise) {
      int drawn = 0;
      const auto normal = [&] { return batch_.random.normal(drawn++, kFirstShapeStream + noise); };
      std::deque<Part> pending = {{0, stretches_, std::sqrt(length_of(0, stretches_)) * normal()}};
      for (; !pending.empty(); pending.pop_front()) {
        const auto [first, end, total] = pending.front();
        const double length = length_of(first, end);
        if (end - first == 1) {
          left_[(noise * stretches_) + first].increment.set(lanes, total);
          left_[(noise * stretches_) + first].length.set(lanes, length);
          continue;
        }
        const std::size_t middle = (first + end) / 2;
        const Real earlier = bridge({total, length}, length_of(first, middle), normal());
        pending.insert(pending.end(), {{first, middle, earlier}, {middle, end, total - earlier}});
      }
    }
  }

  /// Conditions a standard normal number on the increment that its stretch has left. The result is in units of √length.
  Real steer(int noise, Mask lanes, const Real& interval, const Real& length, Real normal) {
    while (lanes != 0 && noise < plan_.steered_noises) {
      const double index = interval[first_lane(lanes)];
      const Mask together = lanes & (interval == index);
      const auto later = std::ranges::upper_bound(plan_.first_intervals, index);
      Left& left = left_[(noise * stretches_) + (later - plan_.first_intervals.begin() - 1)];
      const Real increment = bridge(left, length, normal);
      left.increment.set(together, left.increment - increment);
      left.length.set(together, left.length - length);
      normal.set(together, increment * inverse_sqrt(length));
      lanes &= ~together;
    }
    return normal;
  }

 private:
  struct Part {
    std::size_t first;
    std::size_t end;
    Real increment;
  };
  /// The increment and the time that remain of one stretch.
  struct Left {
    Real increment = 0;
    Real length = 0;
  };

  static Real bridge(const Left& left, const Real& length, const Real& normal) {
    const Real share = length / max(left.length, length);
    return fma(share, left.increment, sqrt(length * (1 - share)) * normal);
  }

  [[nodiscard]] double length_of(std::size_t first, std::size_t end) const {
    return std::accumulate(&plan_.stretches[first], plan_.stretches.data() + end, 0.0);
  }

  Batch<P>& batch_;
  const SobolPlan& plan_;
  std::size_t stretches_;
  std::vector<Left> left_;  ///< for each noise and stretch
};

}  // namespace cqtraj::detail
