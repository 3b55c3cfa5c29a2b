// Picks the way to take the exponential of a generator, within a step under noise.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/series.hpp"
#include "cqtraj/planner/structure.hpp"

namespace cqtraj::detail {

/// The Pauli components of a qubit's H, from its generator A = -iH.
inline std::vector<Expr> components_of(const OperatorSum& generator) {
  std::vector<Expr> components(3);
  for (const auto& [coefficient, matrix] : generator.parts()) {
    components[0] += -matrix.coeff(0, 1).imag() * coefficient;
    components[1] += -matrix.coeff(0, 1).real() * coefficient;
    components[2] += 0.5 * (matrix.coeff(1, 1) - matrix.coeff(0, 0)).imag() * coefficient;
  }
  return components;
}

inline ExponentialPlan plan_exponential(const OperatorSum& generator, const Plan& run) {
  ExponentialPlan plan;
  std::vector<Expr> outputs = generator.varying_coefficients();
  plan.is_constant = std::ranges::all_of(outputs, &Expr::is_fixed);
  plan.rounds_switch = std::ranges::any_of(outputs, [](const Expr& e) { return e.uses(kUsesExtra); });
  if (generator.dim() == 2 && !run.few_levels && generator.transformed(hermitian_part).empty()) {
    plan.kind = ExponentialPlan::kRotation;
    outputs = components_of(generator);
  } else if (generator.all_of(is_diagonal)) {
    int varying = 0;
    for (const auto& [coefficient, matrix] : generator.parts()) {
      const int index = coefficient.is_constant() ? -1 : varying++;
      for (const bool is_imaginary : {false, true}) {
        const Matrix part = is_imaginary ? skew_part(matrix) : hermitian_part(matrix);
        if (part.nonZeros() > 0) plan.diagonals.push_back({index, is_imaginary, real_diagonal(part)});
      }
    }
  } else {
    plan.kind = ExponentialPlan::kSeries;
    const double longest = 0.5 * std::min(run.dt, run.widest_gap());
    SeriesPlan series = plan_series(generator, run.model.size(), run.accuracy.rtol, longest, longest);
    plan.generator = std::move(series.generator);
    outputs.push_back(generator.norm_bound());
    for (SeriesPlan::Stored& stored : series.stored) {
      // A series takes about three terms for each radian that the fastest level turns, so keep only what is cheaper.
      if (stored.change.cost() < 3 * stored.length * outputs.back().value() * plan.generator.cost())
        plan.stored.push_back(std::move(stored));
    }
  }
  plan.tape = Tape(outputs, run.model.size(), 1);
  return plan;
}

/// The factors into which a step splits the exponential. A series has to follow the fastest level, so a diagonal part
/// that is eight times the rest or more becomes a factor of its own, which is exact. A small constant generator needs
/// no such split, because it has stored propagators.
inline std::vector<OperatorSum> factors_of(const OperatorSum& generator) {
  constexpr int kLargestStored = 64;
  if (generator.empty()) return {};
  if (generator.dim() <= (generator.varying_coefficients().empty() ? kLargestStored : 2)) return {generator};
  const OperatorSum diagonal = generator.transformed(diagonal_part);
  OperatorSum rest = generator;
  rest.add(-1.0, diagonal);
  const auto size = [](const OperatorSum& op) {
    double total = 0;
    for (const auto& [coefficient, matrix] : op.parts()) total += bound_or_one(coefficient) * norm_bound(matrix);
    return total;
  };
  if (rest.empty() || size(diagonal) < 8 * size(rest)) return {generator};
  return {diagonal, rest};
}

}  // namespace cqtraj::detail
