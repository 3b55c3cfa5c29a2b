// The probes: operators whose expectation values a pilot compares, beside the classical variables.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// Operators of norm 1 that stand for the ket. For a qubit they give the Bloch vector. Otherwise they are the level
/// number, the coherence of neighbouring levels, the projector on the initial ket, the model's own operators, and the
/// commutators [H, c] with the monitors. The Hermitian and anti-Hermitian parts of `wanted` come first.
inline std::vector<Matrix> probes_of(const Plan& plan, const std::vector<Matrix>& wanted) {
  // These limits keep the probes cheap beside the pilot's steps. A projector on n levels has n² entries.
  constexpr std::size_t kMostProbes = 24;
  constexpr std::size_t kWidestKet = 32;
  const Model& model = plan.model;
  std::vector<Matrix> forms;
  Fingerprints known;
  const auto add = [&](const Matrix& matrix) {
    for (const Matrix& part : {hermitian_part(matrix), skew_part(matrix)}) {
      if (forms.size() == kMostProbes || !(largest_entry(part) > 1e-9 * largest_entry(matrix)) || is_uniform(part))
        continue;
      const Matrix unit = scaled(1 / norm_bound(part), part);
      if (known.insert(fingerprint_of(unit)).second) forms.push_back(unit);
    }
  };
  for (const Matrix& matrix : wanted) add(matrix);
  std::vector<Eigen::Triplet<Complex>> number;
  std::vector<Eigen::Triplet<Complex>> neighbours;
  for (int level = 0; level < model.dim; ++level) {
    number.emplace_back(level, level, model.dim == 2 ? 1 - (2 * level) : level);
    if (level > 0) neighbours.emplace_back(level - 1, level, 1);
  }
  add(from_triplets(model.dim, number));
  add(from_triplets(model.dim, neighbours));
  if (model.dim <= 2) return forms;

  const auto& ket = plan.start.kets.front();
  std::vector<Eigen::Triplet<Complex>> projector;
  for (const auto& [row, left] : std::span(ket).first(std::min(ket.size(), kWidestKet))) {
    for (const auto& [column, right] : std::span(ket).first(std::min(ket.size(), kWidestKet)))
      projector.emplace_back(row, column, left * std::conj(right));
  }
  add(from_triplets(model.dim, projector));
  for (const MonitorChannel& monitor : model.monitors) {
    for (const auto& [coefficient, c] : monitor.op.parts()) {
      if (forms.size() == kMostProbes) break;
      add(c);
      add(multiply(adjoint(c), c));
      // Only for a c with up to eight entries per row: the product of two dense matrices could cost more than the run.
      for (const auto& [unused, h] : model.hamiltonian.parts()) {
        if (c.nonZeros() <= 8L * model.dim) add(combine(1, multiply(h, c), -1, multiply(c, h)));
      }
    }
  }
  for (const OperatorSum* op : {&model.hamiltonian, &model.decay}) {
    for (const OperatorSum::Part& part : op->parts()) add(part.matrix);
  }
  return forms;
}

}  // namespace cqtraj::detail
