// Diagonalises a constant generator where that pays, and is accurate.
#pragma once

#include <algorithm>
#include <list>
#include <memory>
#include <mutex>

#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/workload.hpp"

namespace cqtraj::detail {

inline Modes diagonalise(const Matrix& generator, std::vector<std::vector<int>> sets) {
  Modes out;
  for (std::vector<int>& levels : sets) {
    const Eigensystem system = eigensystem(block_of(generator, levels));
    // The block is defective, or so nearly that its eigenvectors would leave only four digits.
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

/// Caches the last few diagonalisations, since a program often runs one model again and again.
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

/// Null if the series would be quicker, or if rounding would show.
inline std::shared_ptr<const Modes> plan_modes(const OperatorSum& generator, Plan& plan) {
  // Without jumps to renormalise the ket, a decay could leave nothing of it but rounding.
  const bool decays_for_ever = plan.jumps.channels.empty() && !plan.model.decay.empty();
  if (!generator.varying_coefficients().empty() || decays_for_ever) return nullptr;
  const Matrix& matrix = generator.parts().front().matrix;
  std::vector<std::vector<int>> sets = connected_levels(matrix);
  if (std::any_of(sets.begin(), sets.end(), [](const auto& set) { return set.size() > Workload::kLargestBlock; }))
    return nullptr;
  const Workload work(plan, matrix);
  if (work.by_modes(sets) >= work.by_series(RowOperator(generator, RowOperator::Rows::kAll).cost())) return nullptr;
  std::shared_ptr<const Modes> modes = modes_of(matrix, std::move(sets));
  // The eigensystem reproduces A to within its condition number times the rounding of |A|, and that error acts all
  // through the run. The 10 stands for the rounding of the changes of basis themselves.
  const double error = modes->condition * kEpsilon * (10 + (modes->radius * plan.span()));
  // Each copy of a ket is diagonalised by itself, so the copies' errors do not cancel in a difference. An error of
  // 1e-11 is always accepted, because a series would round by about as much.
  if (error <= std::max(plan.model.compares_copies ? 0 : plan.accuracy.rtol, 1e-11)) return modes;
  plan.obstacles.push_back({Obstacle::kIllConditioned});
  return nullptr;
}

}  // namespace cqtraj::detail
