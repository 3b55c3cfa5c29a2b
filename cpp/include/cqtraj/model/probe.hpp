// Numerical tests of what cannot be read off an expression's structure.
#pragma once

#include <array>
#include <cmath>
#include <random>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

/// Fixed points that cover many scales and both signs. Each holds time, and then `size` coordinates.
inline std::vector<std::vector<double>> probe_points(int size) {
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

  /// Negative where the residual does not vanish.
  [[nodiscard]] Expr margin() const { return (1e-9 * scale) - abs(value); }
};

enum class Verdict : std::uint8_t {
  kVanishes,
  kDiffers,
  kUnknown  ///< the terms were zero or undefined at every point tried, as a short pulse is
};

inline Verdict probe(const Residual& residual, int variables, int draws = 0) {
  if (residual.value.is(0)) return Verdict::kVanishes;
  const Tape tape({residual.margin(), magnitude(residual.value)}, variables, draws);
  Evaluator<double> evaluator(tape);
  Verdict verdict = Verdict::kUnknown;
  for (const std::vector<double>& point : probe_points(variables + draws)) {
    for (int i = 0; i < draws; ++i) evaluator.extra(i) = point[1 + variables + i];
    evaluator.run(point[0], point.data() + 1);
    if (!std::isfinite(evaluator[0])) continue;
    if (evaluator[0] < 0) return Verdict::kDiffers;
    if (evaluator[1] > 0) verdict = Verdict::kVanishes;
  }
  return verdict;
}

/// Whether a function jumps where `edge` changes sign, on the line from one point to another.
inline bool jumps_between(Evaluator<double>& function, Evaluator<double>& edge, const std::vector<double>& below,
                          const std::vector<double>& above) {
  std::vector<double> point(below.size());
  const auto run_at = [&](Evaluator<double>& evaluator, double along) {
    for (std::size_t i = 1; i < point.size(); ++i) point[i] = below[i] + (along * (above[i] - below[i]));
    evaluator.run(below[0], point.data() + 1);
    return evaluator[0];
  };
  double low = 0;
  double high = 1;
  if (!(run_at(edge, low) < 0) || !(run_at(edge, high) > 0)) return false;
  for (int i = 0; i < 50; ++i) (run_at(edge, (low + high) / 2) < 0 ? low : high) = (low + high) / 2;
  const auto change = [&](double gap) { return std::abs(run_at(function, high + gap) - run_at(function, low - gap)); };
  const double wide = change(1e-10);
  const double narrow = change(1e-13);
  return narrow > 0.9 * wide && narrow > 1e-9 * function[1];
}

/// Whether the function has a step along the variables that `moves` marks. Its derivative would miss that step.
inline bool has_step(const Expr& function, const std::vector<bool>& moves) {
  const int variables = static_cast<int>(moves.size());
  std::vector<Expr> edges;
  for (const Expr& e : subexpressions({function})) {
    const bool can_jump = e.op() == Op::kSign || e.op() == Op::kLess || e.op() == Op::kLessEqual;
    if (can_jump && e.uses(kUsesVariable)) edges.push_back(switch_of(e));
  }
  if (edges.empty()) return false;
  const Tape tape({function, magnitude(function)}, variables);
  Evaluator<double> evaluator(tape);
  const std::vector<std::vector<double>> points = probe_points(variables);
  for (const Expr& edge : edges) {
    const Tape edge_tape({edge}, variables);
    Evaluator<double> edge_evaluator(edge_tape);
    for (const std::vector<double>& point : points) {
      std::vector<double> mirrored = point;
      for (int i = 0; i < variables; ++i) mirrored[1 + i] *= moves[i] ? -0.7 : 1;
      if (jumps_between(evaluator, edge_evaluator, point, mirrored) ||
          jumps_between(evaluator, edge_evaluator, mirrored, point)) {
        return true;
      }
    }
  }
  return false;
}

}  // namespace cqtraj::detail
