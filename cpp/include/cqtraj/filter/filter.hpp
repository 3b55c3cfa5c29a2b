// Sets up the walk along a record, with a ket where that will do.
#pragma once

#include <vector>

#include "cqtraj/filter/flow_replay.hpp"
#include "cqtraj/filter/noisy_replay.hpp"

namespace cqtraj::detail {

/// As a ket, or as a density matrix row after row.
inline Eigen::VectorXcd starting_state(const QuantumState& start, double time, const std::vector<double>& z,
                                       bool is_ket) {
  const std::vector<double> parts = evaluate(start.formulas(), time, z);
  Eigen::VectorXcd rho = Eigen::VectorXcd::Zero(is_ket ? 0 : Eigen::Index{start.dim()} * start.dim());
  for (std::size_t k = 0; k < start.kets().size(); ++k) {
    Eigen::VectorXcd ket = Eigen::VectorXcd::Zero(start.dim());
    for (std::size_t place = 0; const auto& [level, amplitude] : start.kets()[k]) {
      ket[level] = parts.empty() ? amplitude : Complex(parts[place], parts[place + 1]);
      place += 2;
    }
    const double size = ket.stableNorm();
    if (!(size > 0 && size < kInfinity))
      throw InputError("the initial ket is zero or not finite where the record starts");
    ket *= 1 / size;
    if (is_ket) return ket;
    for (Eigen::Index i = 0; i < rho.size(); ++i)
      rho[i] += start.weight(k) * (ket[i / ket.size()] * std::conj(ket[i % ket.size()]));
  }
  return rho;
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Replayed replay_record(const Model& described, const QuantumState& start, const Record& record,
                                     const ReplayServices& services, bool keeps_states) {
  // Up to this dimension a density matrix is as quick under noise, and has an exact map.
  constexpr int kLargestMixed = 4;
  check_state({start, {described.variables.size(), 0.0}}, described);
  Model model = described;
  if (!model.acting.empty() && model.acting.back() >= model.first_expectation()) {
    throw InputError(
        "this needs dynamics that are linear in the state, but here an expectation value acts on the motion");
  }
  if (model.acting.empty()) model.estimates.clear();
  model = with_observer(std::move(model), start, false);
  model.hamiltonian = without_offsets(model.hamiltonian);
  // At an event, the observer takes the entries of the state itself.
  for (JumpChannel& jump : model.jumps) jump.move.update.clear();
  for (TriggerChannel& trigger : model.triggers) {
    for (JumpChannel& jump : trigger.jumps) jump.move.update.clear();
  }
  std::vector<double> z(record.z.begin(), record.z.begin() + model.named());
  append(z, evaluate(model.observer.start, record.times.front(), z));

  const HiddenSearch hidden(model, true);
  const bool can_be_ket = model.dim > (model.monitors.empty() ? 1 : kLargestMixed) && start.kets().size() == 1 &&
                          model.observer.start.empty() && !hidden.in_unseen_jumps() && !hidden.in_monitors();
  const auto walk = [&](bool is_ket) {
    // Before anything that large is allocated.
    if (!is_ket) require_room_for_mixed_state(model.dim, 0);
    const ReplayTask task{model,        record, services,
                          keeps_states, z,      starting_state(start, record.times.front(), z, is_ket)};
    return model.monitors.empty() ? FlowReplay(task).walk() : NoisyReplay(task).walk();
  };
  try {
    try {
      return walk(can_be_ket);
    } catch (const NeedsDensityMatrix&) {
      return walk(false);
    }
  } catch (const ImpossibleRecord& error) {
    return {.states = {}, .log_likelihood = -kInfinity, .impossible = error.what()};
  } catch (const SimulationError& error) {
    throw InputError("the model cannot follow this record: it " + error.failure);
  }
}

}  // namespace cqtraj::detail
