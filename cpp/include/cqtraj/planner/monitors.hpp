// Splits the monitors into equations that each have one noise, and orders them.
#pragma once

#include <algorithm>
#include <array>
#include <numbers>
#include <optional>
#include <vector>

#include "cqtraj/model/expectation_variables.hpp"
#include "cqtraj/plan/monitor_plan.hpp"
#include "cqtraj/planner/exponential.hpp"
#include "cqtraj/structure/closed_form.hpp"
#include "cqtraj/structure/eigenbasis.hpp"

namespace cqtraj::detail {

/// The basis in which every part of an operator is diagonal, if there is one and the change of basis is cheap.
inline std::optional<Matrix> common_eigenbasis(const OperatorSum& op) {
  constexpr std::size_t kLargestBlock = 16;  // for a larger block, a dense product costs more than a series
  Matrix mixed(op.dim(), op.dim());
  double phase = 1;
  for (const OperatorSum::Part& part : op.parts()) {
    // Phases spaced by the golden ratio keep the eigenvalues of the mixture from coinciding by accident.
    phase += 2 * std::numbers::pi * std::numbers::phi;
    mixed = combine(1, mixed, 1, hermitian_part(scaled(std::polar(1 / norm_bound(part.matrix), phase), part.matrix)));
  }
  std::optional<Matrix> basis = eigenbasis_of(mixed, kLargestBlock);
  if (!basis) return std::nullopt;
  for (const OperatorSum::Part& part : op.parts()) {
    const Matrix turned = multiply(adjoint(*basis), multiply(part.matrix, *basis));
    // 1e-12 allows for the rounding of the eigenvectors and of the two products.
    if (largest_entry(combine(1, turned, -1, diagonal_part(turned))) > 1e-12 * largest_entry(turned))
      return std::nullopt;
  }
  return basis;
}

/// Picks the kind of step for a quantum monitor, and returns the operators that this step applies to the ket.
inline std::vector<OperatorSum> plan_measurement(const OperatorSum& op, const Plan& plan, NoisePlan& noise) {
  OperatorSum square = op.adjoint_times(op);
  if (noise.kind == NoisePlan::kPlaten) return {op, square};
  const bool shortcuts = plan.accuracy.shortcuts;
  const std::optional<Matrix> basis = !shortcuts || op.all_of(is_diagonal) ? std::nullopt : common_eigenbasis(op);
  if (basis) {
    noise.into_basis = by_rows(adjoint(*basis));
    noise.out_of_basis = by_rows(*basis);
  }
  if (basis || (shortcuts && op.all_of(is_diagonal))) {
    noise.kind = NoisePlan::kDiagonal;
    const OperatorSum diagonal = op.transformed([&](const Matrix& matrix) {
      if (!basis) return matrix;
      const Matrix turned = diagonal_part(multiply(adjoint(*basis), multiply(matrix, *basis)));
      return largest_entry(skew_part(turned)) > 1e-12 * largest_entry(turned) ? turned : hermitian_part(turned);
    });
    noise.is_complex = !diagonal.transformed(skew_part).empty();
    return {diagonal};
  }
  noise.kind = NoisePlan::kSeries;
  noise.loss = plan_exponential(generator_of(OperatorSum(op.dim()), square), plan);
  const OperatorSum twice = op.transformed(adjoint).adjoint_times(op);
  OperatorSum commutator_term = op.adjoint_times(twice);
  commutator_term.add(-1.0, op.transformed(adjoint).adjoint_times(square));
  square.add(1, twice);
  return {op, square, commutator_term};
}

inline NoisePlan plan_noise(const MonitorChannel& part, const Plan& plan, const Splitting& method) {
  NoisePlan noise;
  noise.source = part.source;
  noise.written = part.written;
  noise.is_quantum = !part.op.empty();
  for (const auto& [variable, gain] : part.gain) noise.driven.push_back(variable);
  noise.damping.resize(noise.driven.size());
  std::vector<Expr> outputs = values_of(part.gain);
  std::vector<Expr> read = outputs;
  append(read, part.op.varying_coefficients());
  const bool is_steady = Motion{part.gain, 0}.conserves(read);
  const bool feels_ket = noise.is_quantum && !expectations_in(read, plan.model).empty();
  if (!is_steady || feels_ket) noise.kind = NoisePlan::kPlaten;
  const Expr bound = part.op.adjoint_times(part.op).norm_bound();
  outputs.push_back(bound);
  // Two eigenvalues of c differ by at most 2|c|. The extra 0.01 covers the different rounding in the step itself.
  if (bound.is_constant()) noise.most_squared_gap = 4.01 * bound.value();
  if (noise.is_quantum) {
    const std::array targets = {&noise.op, &noise.square, &noise.commutator_term};
    std::size_t place = 0;
    for (const OperatorSum& op : plan_measurement(part.op, plan, noise)) {
      *targets.at(place++) = RowOperator(op, RowOperator::Rows::kAll);
      append(outputs, op.varying_coefficients());
    }
    // Platen's scheme makes empty levels grow once |c - <c>|² h exceeds about 3, and in a collapsed ket that can be
    // four times |c|² h. A series stays stable, and only loses digits.
    const double stable = noise.kind == NoisePlan::kPlaten ? 0.5 : 16;
    if (noise.kind != NoisePlan::kDiagonal)
      noise.most_strength = method.is_measured() ? stable : MonitorPlan::kFixedStrength;
    // The Cornish-Fisher expansion errs by about 0.03 times the cube of this threshold, which is a third of rtol.
    noise.weak_threshold =
        std::ldexp(2.2 * std::cbrt(method.rtol.value_or(Splitting::kDefaultTolerance)), -method.halvings);
  }
  noise.is_constant = std::ranges::all_of(outputs, &Expr::is_fixed);
  noise.tape = Tape(outputs, plan.model.size());
  return noise;
}

/// Splits each monitor of efficiency η into √η times a perfect monitor and √(1 - η) times classical noise. The last
/// part takes one whole substep where the others take two halves, so the costly quantum parts come last.
inline std::vector<MonitorChannel> perfect_parts(const Model& model) {
  std::vector<MonitorChannel> classical;
  std::vector<MonitorChannel> quantum;
  for (const MonitorChannel& monitor : model.monitors) {
    for (const bool is_perfect : {true, false}) {
      MonitorChannel part = monitor;
      part.gain.clear();
      const double share = std::sqrt(is_perfect ? monitor.efficiency : 1 - monitor.efficiency);
      for (const auto& [variable, gain] : monitor.gain) add_to(part.gain, variable, share * gain);
      if (!is_perfect) part.op = OperatorSum(model.dim);
      if (!is_perfect) part.expectation_gain.clear();
      if (!part.op.empty() || !part.gain.empty()) (part.op.empty() ? classical : quantum).push_back(std::move(part));
    }
  }
  std::reverse(classical.begin(), classical.end());
  append(classical, quantum);
  return classical;
}

/// The order of the substeps decides which random numbers each one gets. Stored runs rely on it, so it must not change.
inline MonitorPlan plan_monitors(const std::vector<MonitorChannel>& parts, const Plan& run) {
  MonitorPlan plan;
  std::vector<Expr> expressions;
  for (const MonitorChannel& part : parts) {
    append(expressions, values_of(part.gain));
    append(expressions, part.op.varying_coefficients());
  }
  const std::vector<int> read = variables_in(expressions);
  std::vector<int> ordered;
  for (const MonitorChannel& part : parts) {
    const int index = static_cast<int>(plan.noises.size());
    plan.noises.push_back(plan_noise(part, run, std::get<Splitting>(run.method)));
    plan.is_quantum |= plan.noises.back().is_quantum;
    const auto is_felt = [&](const auto& gain) {
      return gain.second.uses(kUsesVariable) || std::binary_search(read.begin(), read.end(), gain.first);
    };
    // Additive classical noise on variables that no monitor reads commutes with all monitors, and needs no splitting.
    if (part.op.empty() && std::none_of(part.gain.begin(), part.gain.end(), is_felt)) {
      plan.substeps.push_back({index, 1});
    } else {
      ordered.push_back(index);
    }
  }
  for (const int index : ordered) plan.substeps.push_back({index, index == ordered.back() ? 1 : 0.5});
  for (auto i = std::ssize(ordered) - 2; i >= 0; --i) plan.substeps.push_back({ordered[i], 0.5});
  return plan;
}

}  // namespace cqtraj::detail
