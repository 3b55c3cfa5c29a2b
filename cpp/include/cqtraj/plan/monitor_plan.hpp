// The monitors, as a sequence of equations that each have one noise.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/plan/closed_form.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

/// One perfectly efficient monitor, or plain classical noise.
/// The tape gives the gains, then the coefficients of c, those of c†c, and a bound on |c|^2.
struct NoisePlan {
  Tape tape;
  std::vector<int> driven;  ///< the variables that have a gain
  bool is_quantum = false;
  bool is_complex = false;
  bool is_steady = false;  ///< whether its own noise leaves c and the gains as they are
  /// Whether it is steady and c is diagonal, so that the step has an exact solution.
  bool is_solvable = false;
  RowOperator op;
  RowOperator square;
  std::vector<Labelled> written;
};

struct MonitorPlan {
  struct Turn {
    int noise;
    double share;  ///< of the step
  };

  std::vector<NoisePlan> noises;
  std::vector<Turn> turns;        ///< symmetric, which makes the composition second order
  std::vector<Expr> expressions;  ///< all that the monitors evaluate

  MonitorPlan() = default;

  MonitorPlan(const Model& model, bool shortcuts) {
    // With efficiency η the record is √η times a perfect one plus √(1 - η) times independent noise.
    std::vector<MonitorChannel> parts;
    for (const MonitorChannel& monitor : model.monitors) {
      for (const bool is_perfect : {true, false}) {
        MonitorChannel part = monitor;
        for (Expr& gain : part.gain) gain = std::sqrt(is_perfect ? monitor.efficiency : 1 - monitor.efficiency) * gain;
        if (!is_perfect) part.op = OperatorSum(model.dim);
        if (part.op.empty() && all_zero(part.gain)) continue;
        append(expressions, part.gain);
        append(expressions, part.op.varying_coefficients());
        // The last takes one whole turn where the others take two halves, so it should be a costly one.
        parts.insert(part.op.empty() ? parts.begin() : parts.end(), part);
      }
    }
    std::vector<int> ordered;
    for (const MonitorChannel& part : parts) {
      const int index = static_cast<int>(noises.size());
      noises.push_back(compile(part, shortcuts));
      const bool commutes =
          part.op.empty() && Motion{part.gain, 0}.conserves(expressions) &&
          std::none_of(part.gain.begin(), part.gain.end(), [](const Expr& gain) { return gain.uses(kUsesVariable); });
      if (commutes) {
        turns.push_back({index, 1});
      } else {
        ordered.push_back(index);
      }
    }
    for (const int index : ordered) turns.push_back({index, index == ordered.back() ? 1 : 0.5});
    for (auto i = std::ssize(ordered) - 2; i >= 0; --i) turns.push_back({ordered[i], 0.5});
  }

 private:
  static NoisePlan compile(const MonitorChannel& part, bool shortcuts) {
    NoisePlan noise;
    std::vector<Expr> outputs;
    for (int i = 0; i < std::ssize(part.gain); ++i) {
      if (part.gain[i].is(0)) continue;
      noise.driven.push_back(i);
      outputs.push_back(part.gain[i]);
    }
    const OperatorSum square = part.op.adjoint_times(part.op);
    append(outputs, part.op.varying_coefficients());
    noise.is_steady = Motion{part.gain, 0}.conserves(outputs);
    append(outputs, square.varying_coefficients());
    outputs.push_back(square.norm_bound());
    noise.tape = Tape(outputs, static_cast<int>(part.gain.size()));
    noise.is_quantum = !part.op.empty();
    noise.is_solvable = shortcuts && noise.is_quantum && noise.is_steady && part.op.all_of(is_diagonal);
    if (noise.is_quantum) {
      noise.op = RowOperator(part.op, RowOperator::Rows::kAll);
      noise.square = RowOperator(square, RowOperator::Rows::kAll);
      for (const OperatorSum::Part& term : part.op.parts()) {
        for_each_entry(term.matrix, [&](int, int, Complex value) { noise.is_complex |= value.imag() != 0; });
      }
    }
    noise.written = part.written;
    return noise;
  }
};

}  // namespace cqtraj::detail
