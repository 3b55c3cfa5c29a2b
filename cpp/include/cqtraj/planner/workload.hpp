// The costs of the ways to propagate with a constant generator.
#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/series.hpp"

namespace cqtraj::detail {

/// What one pack of trajectories is expected to do. Every cost is in cycles, as measured with AVX-512.
struct Workload {
  /// A set-up counts as shared by a thousand trajectories, in packs of eight. The true number must not affect the path.
  static constexpr double kPacks = 125;
  /// A larger block would take over a minute to diagonalise.
  static constexpr std::size_t kLargestBlock = 1024;

  double levels;
  double outputs;
  double jumps;
  double stops;    ///< how often the propagation stops for a monitor
  double radians;  ///< the phase through which the fastest level turns in the whole run

  Workload(const Plan& plan, const Matrix& generator)
      : levels(static_cast<double>(generator.rows())),
        outputs(static_cast<double>(plan.times.size())),
        stops(plan.has_noise() ? std::max({400.0, 2 * outputs, 2 * plan.span() / plan.dt}) : 0),
        radians(largest_rate(generator) * plan.span()) {
    // The median, since a few levels that decay at once are hardly ever occupied.
    std::vector<double> rates = real_diagonal(generator);
    std::sort(rates.begin(), rates.end(), std::greater());
    jumps = -rates[(rates.size() - 1) / 2] * plan.span();
  }

  /// `product` is the cost of applying the generator once.
  [[nodiscard]] double by_series(double product, int order, double steps) const {
    const double sum = 3.75 * levels;
    return order * ((steps * (product + sum)) + (((4 * jumps) + outputs) * sum));
  }

  [[nodiscard]] double by_series(double product) const {
    // A step of the highest order covers about four radians. Between monitor steps, a quarter of its terms suffice.
    return by_series(product, SeriesPlan::kHighestOrder, (radians / 4) + jumps + (stops / 4) + 1);
  }

  /// A higher order takes fewer products in all, but makes each jump and each output more expensive.
  [[nodiscard]] int cheapest_order(const SeriesPlan& series) const {
    const auto cost = [&](int order) {
      // The ket seldom fills the fastest levels, so steps are about twice as long as is safe for any.
      return by_series(series.generator.cost(), order, (radians / (2 * reach_of(series, order))) + jumps + 1);
    };
    return std::min({12, 14, SeriesPlan::kHighestOrder}, [&](int a, int b) { return cost(a) < cost(b); });
  }

  [[nodiscard]] double by_modes(const std::vector<std::vector<int>>& sets) const {
    double product = 0;
    double set_up = 0;
    for (const std::vector<int>& set : sets) {
      const auto size = static_cast<double>(set.size());
      product += 2.5 * size * (size + 6);
      set_up += 100 * size * size * size;
    }
    const double evaluation = product + (50 * levels);
    return ((6 * (jumps + 1)) + (3 * stops) + outputs) * evaluation + (set_up / kPacks);
  }
};

}  // namespace cqtraj::detail
