// The model as an observer follows it, who has only the variables that the records hold.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/filter/interface.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

struct ObservedModel {
  Model model;                    ///< with the variables of its observer, if an estimate acts
  std::vector<bool> is_recorded;  ///< whether the records give each variable at their samples
  /// Whether noise that no record shows has moved each variable. Its values at events are then not used either.
  std::vector<bool> is_hidden;
  std::vector<int> read;  ///< the variables that act on the state, or on a variable that the records show

  ObservedModel(Model described, std::span<const Record> records) : model(std::move(described)) {
    if (!model.acting.empty() && model.acting.back() >= model.first_expectation()) {
      throw InputError(
          "this needs dynamics that are linear in the state, but here an expectation value acts on the motion");
    }
    if (model.acting.empty()) model.estimates.clear();
    model = with_observer(std::move(model), *records[0].start, false);
    model.hamiltonian = without_offsets(model.hamiltonian);
    // At an event, the observer takes the entries of the state itself.
    for (JumpChannel* jump : model.all_jumps()) jump->move.update.clear();
    is_recorded.resize(model.declared());
    for (const Record& record : records) {
      for (int i = 0; const double value : record.z.last(model.named()))
        is_recorded[i] = is_recorded[i] || !std::isnan(value), ++i;
    }
    find_read_variables();
    find_hidden_variables();
  }

 private:
  /// The formulas that move one variable between jumps.
  [[nodiscard]] std::vector<Expr> motion_of(int variable) const {
    std::vector<Expr> out = {model.velocity[variable]};
    for (const MonitorChannel& monitor : model.monitors) out.push_back(component(monitor.gain, variable));
    return out;
  }

  /// The formulas that decide whether a trigger fires, and how a jump moves z.
  [[nodiscard]] std::vector<Expr> event_formulas() const {
    std::vector<Expr> out;
    out.reserve(model.triggers.size());
    for (const TriggerChannel& trigger : model.triggers) out.push_back(trigger.when);
    for (const JumpChannel* jump : model.all_jumps()) {
      append(out, values_of(jump->move.change));
      out.push_back(jump->move.duration.value_or(0));
    }
    return out;
  }

  void find_read_variables() {
    std::vector<Expr> formulas = model.hamiltonian.varying_coefficients();
    for (const MonitorChannel& monitor : model.monitors) append(formulas, monitor.op.varying_coefficients());
    for (const JumpChannel* jump : model.all_jumps())
      append(formulas, jump->op.varying_coefficients()), formulas.push_back(jump->rate);
    for (int i = 0; i < model.declared(); ++i) append(formulas, is_recorded[i] ? motion_of(i) : std::vector<Expr>());
    for (const int i : variables_in(event_formulas())) append(formulas, motion_of(i));
    while (std::exchange(read, variables_in(formulas)) != read) {
      for (const int i : read) append(formulas, motion_of(i));
    }
  }

  void find_hidden_variables() {
    std::vector<Expr> unrecorded(model.declared());
    is_hidden.resize(model.declared());
    for (int i = 0; i < model.named(); ++i) {
      if (is_recorded[i]) continue;
      unrecorded[i] = model.velocity[i];
      for (const MonitorChannel& monitor : model.monitors) is_hidden[i] = is_hidden[i] || monitor.gain.contains(i);
    }
    is_hidden = downstream_of(is_hidden, unrecorded);
    const std::vector<int> tested = variables_in(event_formulas());
    const bool shows_anything = !model.all_jumps().empty() || std::ranges::count(is_recorded, true) > 0;
    for (int i = 0; i < model.named(); ++i) {
      if (!is_hidden[i]) continue;
      if (std::ranges::binary_search(tested, i) || model.declared() > model.named() || !shows_anything) {
        throw InputError(
            text("the record needs '", model.variables[i], "' at all of its times, since noise drives it and ",
                 shows_anything ? "a trigger, a shift or an estimate depends on it" : "nothing else is recorded"));
      }
      // A monitor whose signal goes nowhere is an ordinary Lindblad term, which is exact for any gap.
      for (MonitorChannel& monitor : model.monitors) {
        if (!std::ranges::binary_search(read, i)) monitor.gain.erase(i);
      }
    }
  }
};

}  // namespace cqtraj::detail
