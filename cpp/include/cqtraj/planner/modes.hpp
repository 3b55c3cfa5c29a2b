// Diagonalises a constant generator where that pays, and is accurate.
#pragma once

#include <algorithm>
#include <list>
#include <memory>
#include <mutex>

#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

inline Modes diagonalise(const Matrix& generator, std::vector<std::vector<int>> sets) {
  Modes out;
  for (std::vector<int>& levels : sets) {
    const Eigensystem system = eigensystem(block_of(generator, levels));
    if (!(system.condition < 1e12)) return {{}, {}, kInfinity};
    out.condition = std::max(out.condition, system.condition);
    out.blocks.push_back({std::move(levels), static_cast<int>(out.values.size()),
                          DenseMatrix(to_sparse(system.vectors)), DenseMatrix(to_sparse(system.inverse)),
                          DenseMatrix(to_sparse(system.triangle))});
    for (const Complex value : system.values) {
      out.values.emplace_back(std::min(value.real(), 0.0), value.imag());
      out.radius = std::max(out.radius, std::abs(value));
    }
  }
  return out;
}

/// The last few are kept, since a program often runs one model again and again.
inline std::shared_ptr<const Modes> modes_of(const Matrix& generator, std::vector<std::vector<int>> sets) {
  constexpr std::size_t kKept = 4;
  static std::mutex mutex;
  static std::list<std::pair<Fingerprint, std::shared_ptr<const Modes>>> recent;
  Fingerprint key = fingerprint_of(generator);
  {
    const std::scoped_lock lock(mutex);
    const auto found = std::find_if(recent.begin(), recent.end(), [&](const auto& item) { return item.first == key; });
    if (found != recent.end()) return found->second;
  }
  auto made = std::make_shared<const Modes>(diagonalise(generator, std::move(sets)));
  const std::scoped_lock lock(mutex);
  recent.emplace_front(key, made);
  recent.resize(std::min(recent.size(), kKept));
  return made;
}

/// What one pack of trajectories is expected to do. Every cost is in cycles, as measured with AVX-512.
struct Workload {
  /// A set-up counts as shared by a thousand trajectories. The choice may not depend on their true number.
  static constexpr double kPacks = 125;
  /// A larger one would take over a minute to diagonalise.
  static constexpr std::size_t kLargestBlock = 1024;

  double levels;
  double outputs;
  double jumps;
  double stops;    ///< for monitors
  double radians;  ///< that the fastest level turns through

  Workload(const Plan& plan, const Matrix& generator)
      : levels(static_cast<double>(generator.rows())),
        outputs(static_cast<double>(plan.times.size())),
        stops(plan.monitors.turns.empty() ? 0 : std::max(200.0, static_cast<double>(plan.splitting.intervals.size()))),
        radians(largest_rate(generator) * plan.span()) {
    // The median, since a few levels that decay at once are hardly ever occupied.
    std::vector<double> rates = real_diagonal(generator);
    std::sort(rates.begin(), rates.end(), std::greater());
    jumps = -rates[(rates.size() - 1) / 2] * plan.span();
  }

  [[nodiscard]] double by_series(double product) const {
    const double sum = 60 * levels;
    // Between monitor steps it needs about a quarter of its terms.
    const double steps = (radians / 4) + jumps + (stops / 4) + 1;
    return (steps * ((SeriesPlan::kHighestOrder * product) + sum)) + (((4 * jumps) + outputs) * sum);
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

/// Null if the series would be quicker, or if rounding would show.
inline std::shared_ptr<const Modes> plan_modes(const OperatorSum& generator, Plan& plan) {
  // Without jumps to end it, a decay could leave nothing of the ket but rounding.
  const bool decays_for_ever = plan.jumps.channels.empty() && !plan.model.decay.empty();
  if (!generator.varying_coefficients().empty() || decays_for_ever) return nullptr;
  const Matrix& matrix = generator.parts().front().matrix;
  std::vector<std::vector<int>> sets = connected_levels(matrix);
  if (std::any_of(sets.begin(), sets.end(), [](const auto& set) { return set.size() > Workload::kLargestBlock; }))
    return nullptr;
  const Workload work(plan, matrix);
  if (work.by_modes(sets) >= work.by_series(RowOperator(generator, RowOperator::Rows::kAll).cost())) return nullptr;
  std::shared_ptr<const Modes> modes = modes_of(matrix, std::move(sets));
  // The factors give A to within its condition times the rounding of its size, and that error acts all through the run.
  const double error = modes->condition * kEpsilon * (10 + (modes->radius * plan.span()));
  if (error <= std::max(plan.accuracy.rtol, 1e-11)) return modes;
  plan.obstacles.push_back({Obstacle::kIllConditioned});
  return nullptr;
}

}  // namespace cqtraj::detail
