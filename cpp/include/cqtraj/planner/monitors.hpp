// Splits the monitors into equations that each have one noise, and orders them.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/plan/monitor_plan.hpp"
#include "cqtraj/planner/closed_form.hpp"

namespace cqtraj::detail {

inline NoisePlan plan_noise(const MonitorChannel& part, int variables, bool shortcuts) {
  NoisePlan noise;
  std::vector<Expr> outputs = values_of(part.gain);
  for (const auto& [variable, gain] : part.gain) noise.driven.push_back(variable);
  const OperatorSum square = part.op.adjoint_times(part.op);
  append(outputs, part.op.varying_coefficients());
  noise.is_steady = Motion{part.gain, 0}.conserves(outputs);
  append(outputs, square.varying_coefficients());
  outputs.push_back(square.norm_bound());
  noise.tape = Tape(outputs, variables);
  noise.is_quantum = !part.op.empty();
  noise.is_solvable = shortcuts && noise.is_quantum && noise.is_steady && part.op.all_of(is_diagonal);
  if (noise.is_quantum) {
    noise.op = RowOperator(part.op, RowOperator::Rows::kAll);
    noise.square = RowOperator(square, RowOperator::Rows::kAll);
    for (const OperatorSum::Part& term : part.op.parts()) {
      for_each_entry(term.matrix, [&](int, int, Complex value) { noise.is_complex |= value.imag() != 0; });
    }
  }
  noise.source = part.source;
  noise.written = part.written;
  return noise;
}

/// With efficiency η, the record is √η times a perfect one plus √(1 - η) times independent noise.
/// The last takes one whole turn where the others take two halves, so the costly ones come last.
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
      if (!part.op.empty() || !part.gain.empty()) (part.op.empty() ? classical : quantum).push_back(std::move(part));
    }
  }
  std::reverse(classical.begin(), classical.end());
  append(classical, quantum);
  return classical;
}

inline MonitorPlan plan_monitors(const Model& model, bool shortcuts) {
  MonitorPlan plan;
  const std::vector<MonitorChannel> parts = perfect_parts(model);
  std::vector<Expr> expressions;
  for (const MonitorChannel& part : parts) {
    append(expressions, values_of(part.gain));
    append(expressions, part.op.varying_coefficients());
  }
  const std::vector<int> read = variables_in(expressions);
  std::vector<int> ordered;
  for (const MonitorChannel& part : parts) {
    const int index = static_cast<int>(plan.noises.size());
    plan.noises.push_back(plan_noise(part, model.size(), shortcuts));
    const auto is_felt = [&](const auto& gain) {
      return gain.second.uses(kUsesVariable) || std::binary_search(read.begin(), read.end(), gain.first);
    };
    // Plain noise that no monitor feels commutes with them all.
    if (part.op.empty() && std::none_of(part.gain.begin(), part.gain.end(), is_felt)) {
      plan.turns.push_back({index, 1});
    } else {
      ordered.push_back(index);
    }
  }
  for (const int index : ordered) plan.turns.push_back({index, index == ordered.back() ? 1 : 0.5});
  for (auto i = std::ssize(ordered) - 2; i >= 0; --i) plan.turns.push_back({ordered[i], 0.5});
  return plan;
}

}  // namespace cqtraj::detail
