// Reduces each channel that acts continuously to plain monitors, terms of the Hamiltonian, and drift.
#pragma once

#include <algorithm>
#include <map>
#include <numbers>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/model/draft.hpp"
#include "cqtraj/model/expectations.hpp"

namespace cqtraj::detail {

class ContinuousReduction {
 public:
  /// `source` is the index of the channel.
  ContinuousReduction(Draft& draft, int source) : draft_(draft), model_(draft.model()), source_(source) {}

  /// The equation is completely positive where [[2 D2, D1], [D1†, D0 transposed]] is positive semidefinite.
  /// Each column of that matrix's Cholesky factor holds the gains and the operator of one perfect monitor.
  void add(const Diffusion& diffusion, const std::string& label) {
    const auto earlier = std::ssize(model_.written);
    const std::vector<OperatorSum> ops = draft_.operators_of(diffusion.ops, label);
    const std::size_t driven = diffusion.variables.size();
    bool constant = draft_.check_hermitian_coefficients(diffusion.d0, ops.size(), label + ".D0");
    constant &= draft_.check_coefficients(diffusion.d1, driven, ops.size(), label + ".D1");
    constant &= draft_.check_hermitian_coefficients(diffusion.d2, driven, label + ".D2");
    const double rounding = std::max({rounding_of(diffusion.d0), rounding_of(diffusion.d1), rounding_of(diffusion.d2)});
    draft_.positive_modes(diffusion.d0, label + ".D0 is not positive semidefinite", rounding);
    draft_.positive_modes(diffusion.d2, label + ".D2 is not positive semidefinite", rounding);
    RateMatrix block(driven + ops.size(), std::vector<ComplexExpr>(driven + ops.size()));
    for (std::size_t a = 0; a < ops.size(); ++a) {
      for (std::size_t i = 0; i < driven; ++i) block[driven + a][i] = conj(diffusion.d1[i][a]);
      for (std::size_t b = 0; b < ops.size(); ++b) block[driven + a][driven + b] = diffusion.d0[b][a];
    }
    for (std::size_t i = 0; i < driven; ++i) {
      for (std::size_t j = 0; j < driven; ++j) block[i][j] = 2 * check_.real(diffusion.d2[i][j], label + ".D2");
    }
    std::string complaint = label + " breaks the decoherence-diffusion trade-off, 2 D2 >= D1 D0^-1 D1†";
    if (constant) {
      const double factor = least_factor(block, driven);
      complaint += std::isinf(factor) ? ", by an infinite factor: D1 acts where D0 or D2 is zero"
                                      : text(": D2, or else D0, must be at least ", factor, " times as large");
    }
    const std::vector<RateMode> modes = draft_.positive_modes(block, complaint, rounding);
    const std::vector<Labelled> written(model_.written.begin() + earlier, model_.written.end());
    for (std::size_t k = 0; k < modes.size(); ++k) {
      // If the trade-off is saturated, the last modes have rates that are only rounding, and need no monitor.
      if (modes[k].rate.is_constant() && modes[k].rate.value() <= 1e-10 * block[k][k].re.value()) continue;
      const Expr root = sqrt(max(modes[k].rate, 0));
      MonitorChannel channel{source_, OperatorSum(model_.dim), {}, 1, written};
      for (std::size_t i = 0; i < driven; ++i) {
        add_to(channel.gain, check_.variable_index(diffusion.variables[i], label + ".variables"),
               root * modes[k].mix[i].re);
      }
      for (std::size_t a = 0; a < ops.size(); ++a) {
        channel.op.add(ComplexExpr(root) * conj(modes[k].mix[driven + a]), ops[a]);
      }
      model_.monitors.push_back(std::move(channel));
    }
  }

  void add(const Monitor& monitor, const std::string& label) {
    MonitorChannel channel;
    Checker check(model_, channel.written);
    channel.source = source_;
    channel.efficiency = efficiency_of(monitor.efficiency, label);
    channel.op = check.op(monitor.op, label + ".operator");
    channel.gain = check.components(monitor.gain, label + ".gain");
    if (monitor.feedback.empty()) {
      model_.monitors.push_back(std::move(channel));
    } else {
      add_feedback(channel, draft_.hermitian_op(monitor.feedback, label + ".feedback").transformed(hermitian_part));
    }
  }

  void add(const Heterodyne& detector, const std::string& label) {
    const auto add_quadrature = [&](Complex phase, const Components& gain, const std::string& gain_label) {
      MonitorChannel channel{source_, OperatorSum(model_.dim), {}, efficiency_of(detector.efficiency, label), {}};
      Checker check(model_, channel.written);
      channel.op.add(phase / std::numbers::sqrt2, check.op(detector.op, label + ".operator"));
      channel.gain = check.components(gain, gain_label);
      model_.monitors.push_back(std::move(channel));
    };
    add_quadrature(1, detector.gain_i, label + ".gain_i");
    add_quadrature(Complex(0, -1), detector.gain_q, label + ".gain_q");
  }

  /// A monitor of F / (2σ√η) with the gain σ makes dz = <F> dt + σ dW.
  void add(const BackReaction& reaction, const std::string& label) {
    draft_.require_pairs(label + " is a BackReaction");
    std::vector<Labelled> written;
    const std::map<int, OperatorSum> forces = interact(reaction.op, label + ".h", written);
    const SparseVector noise = Checker(model_, written).components(reaction.noise, label + ".noise");
    const double efficiency = efficiency_of(reaction.efficiency, label);
    if (efficiency == 0) throw InputError(label + ".efficiency is 0, for which the decoherence would be infinite");
    for (const auto& [variable, force] : forces) {
      if (noise.contains(variable)) continue;
      const std::string& name = model_.variables[variable];
      throw InputError(text(label, ".h exerts a force on '", name,
                            "', which has no noise, so the decoherence would be infinite; ",
                            "give it some, as in noise={'", name, "': 0.1}"));
    }
    for (const auto& [variable, strength] : noise) {
      MonitorChannel channel{source_, OperatorSum(model_.dim), {{variable, strength}}, efficiency, written};
      if (const auto force = forces.find(variable); force != forces.end()) {
        channel.written.push_back(
            {text("the reciprocal of ", label, ".noise['", model_.variables[variable], "']"), 1 / strength});
        channel.op.add(1 / (2 * std::sqrt(efficiency) * strength), force->second);
      }
      model_.monitors.push_back(std::move(channel));
    }
  }

  void add(const MeanField& field, const std::string& label) {
    draft_.require_pairs(label + " is a MeanField");
    for (const auto& [variable, force] : interact(field.op, label + ".h", model_.written)) {
      for (const auto& [slope, matrix] : force.parts()) {
        model_.velocity[variable] += slope * expectation_among(model_.expectations, model_.first_expectation(), matrix);
      }
    }
  }

 private:
  double efficiency_of(const ComplexExpr& given, const std::string& label) {
    const Expr efficiency = check_.real(given, label + ".efficiency");
    if (!efficiency.is_constant() || efficiency.value() < 0 || efficiency.value() > 1) {
      throw InputError(text(quote(label + ".efficiency", given), " must be a constant from 0 to 1"));
    }
    return efficiency.value();
  }

  /// After Wiseman and Milburn: the same record comes from a perfect monitor of √η c - iF, beside an unread one of
  /// √(1 - η) c, and the Hamiltonian gains the Hermitian part of √η F c.
  void add_feedback(const MonitorChannel& monitor, const OperatorSum& feedback) {
    MonitorChannel read{source_, OperatorSum(model_.dim), monitor.gain, 1, monitor.written};
    MonitorChannel unread{source_, OperatorSum(model_.dim), {}, 1, monitor.written};
    read.op.add(std::sqrt(monitor.efficiency), monitor.op);
    unread.op.add(std::sqrt(1 - monitor.efficiency), monitor.op);
    model_.hamiltonian.add(1, feedback.adjoint_times(read.op));
    read.op.add(Complex(0, -1), feedback);
    model_.monitors.push_back(std::move(read));
    if (!unread.op.empty()) model_.monitors.push_back(std::move(unread));
  }

  /// Adds h to the Hamiltonian, and returns the force operator {z, h} on each variable.
  std::map<int, OperatorSum> interact(const Operator& terms, const std::string& label, std::vector<Labelled>& written) {
    const OperatorSum h = draft_.hermitian_op(terms, label).transformed(hermitian_part);
    model_.hamiltonian.add(1, h);
    std::map<int, OperatorSum> forces;
    for (const auto& [coefficient, matrix] : h.parts()) {
      for (const auto& [variable, slope] : draft_.hamiltonian_flow(coefficient, label, written)) {
        forces.try_emplace(variable, model_.dim).first->second.add(slope, matrix);
      }
    }
    std::erase_if(forces, [](const auto& force) { return force.second.empty(); });
    return forces;
  }

  Draft& draft_;
  Model& model_;
  Checker check_{model_, model_.written};
  int source_;
};

}  // namespace cqtraj::detail
