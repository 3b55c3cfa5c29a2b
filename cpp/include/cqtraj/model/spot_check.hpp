// Evaluates a condition at fixed pseudo-random points, so that a faulty model is refused early. Finding no fault proves
// nothing, so a run checks the same conditions wherever its trajectories go.
#pragma once

#include <array>
#include <cmath>
#include <random>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

/// The same 48 points at every call, of both signs and of many scales, since a model may be written in any units.
/// Each point holds the time, and then `size` coordinates.
inline std::vector<std::vector<double>> spot_check_points(int size) {
  constexpr std::array<double, 12> kScales = {1, 3, 0.3, 10, 1e-2, 1e2, 1e-4, 1e4, 1e-7, 1e-10, 1e8, 1e-25};
  std::mt19937_64 bits(1);  // NOLINT(bugprone-random-generator-seed): a model is accepted or refused every time
  std::vector<std::vector<double>> points;
  for (int round = 0; round < 4; ++round) {
    for (const double scale : kScales) {
      std::vector<double>& point = points.emplace_back(size + 1);
      for (double& x : point) {
        const double unit = static_cast<double>(bits() >> 11) * 0x1p-53;
        x = scale * (round == 0 ? unit : (2 * unit) - 1);
      }
      point[0] = std::abs(point[0]);
    }
  }
  return points;
}

/// A quantity that should vanish, with the scale below which it counts as rounding.
struct Residual {
  Expr value;
  Expr scale;
  double rounding = 0;  ///< the relative rounding of the input, where that exceeds the evaluation's own

  /// Negative where the residual does not vanish. 1e-9 allows for constants that were written to ten digits.
  [[nodiscard]] Expr margin() const { return (std::max(1e-9, rounding) * scale) - abs(value); }
};

enum class SpotCheck : std::uint8_t {
  kVanishes,
  kDiffers,
  kUnknown  ///< the terms were zero or undefined at every point tried, as a short pulse is
};

inline SpotCheck spot_check(const Residual& residual, int variables, int draws = 0) {
  if (residual.value.is(0)) return SpotCheck::kVanishes;
  const Tape tape({residual.margin(), magnitude(residual.value)}, variables, draws);
  Evaluator<double> evaluator(tape);
  SpotCheck verdict = SpotCheck::kUnknown;
  for (const std::vector<double>& point : spot_check_points(variables + draws)) {
    for (int i = 0; i < draws; ++i) evaluator.extra(i) = point[1 + variables + i];
    evaluator.run(point[0], point.data() + 1);
    if (!std::isfinite(evaluator[0])) continue;
    if (evaluator[0] < 0) return SpotCheck::kDiffers;
    if (evaluator[1] > 0) verdict = SpotCheck::kVanishes;
  }
  return verdict;
}

}  // namespace cqtraj::detail
