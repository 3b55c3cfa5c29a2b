// Checks a description, and puts its model together.
#pragma once

#include <algorithm>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/model/builder.hpp"
#include "cqtraj/model/continuous_reduction.hpp"
#include "cqtraj/model/jump_reduction.hpp"
#include "cqtraj/model/truncation.hpp"

namespace cqtraj::detail {

class Assembly {
 public:
  explicit Assembly(const Description& description) {
    const ParameterValues values(description.parameters);
    model_.variables = description.variables;
    model_.parameters = description.parameters;
    model_.dim = dimension_of(description);
    model_.decay = OperatorSum(model_.dim);
    model_.estimates = description.estimates;
    model_.expectations = description.expectations;
    model_.named_expectations = static_cast<int>(model_.expectations.size());
    for (const Matrix& matrix : model_.estimates) check_.check_matrix(matrix, "an estimate");
    for (const Matrix& matrix : model_.expectations) check_.check_matrix(matrix, "an expectation");
    for (const auto& [q, p] : description.pairs) draft_.pair(q, p);
    model_.velocity =
        dense(draft_.hamiltonian_flow(description.classical_hamiltonian, "classical_hamiltonian", model_.written),
              model_.size());
    for (const auto& [i, drift] : check_.components(description.drift, "drift")) model_.velocity[i] += drift;
    for (Labelled& written : model_.written) written.is_flow = true;
    model_.hamiltonian = draft_.hermitian_op(description.hamiltonian, "hamiltonian");
    for (const auto& channel : description.channels) {
      add_channel(channel);
      ++source_;
    }
    model_.hamiltonian = model_.hamiltonian.transformed(hermitian_part);
    model_.decay = model_.decay.transformed(hermitian_part);
    Checker::check_finite(model_.hamiltonian, "the Hamiltonian with its couplings");
    Checker::check_finite(model_.decay, "the total jump rate");
    model_.acting = acting_expectations(model_);
    model_.velocity.resize(model_.size());
    for (const TriggerChannel& trigger : model_.triggers) refuse_exact_hits(trigger);
    const std::vector<int> dims = description.dims.empty() ? std::vector{model_.dim} : description.dims;
    set_top_levels(description.top_levels == std::vector{-1} ? top_of_subsystems(model_, dims)
                                                             : description.top_levels);
  }

  Model take() { return std::move(model_); }

 private:
  static int dimension_of(const Description& description) {
    std::optional<Eigen::Index> dim = description.dim;
    double product = 1;
    for (const int size : description.dims) product *= std::max(size, 0);
    if (!description.dims.empty()) {
      if (product < 1 || product > kMaxDimension || (dim && static_cast<double>(*dim) != product)) {
        throw InputError(text("the product of dims is ", product, ", but must be ",
                              dim ? text("dim, which is ", *dim) : text("from 1 to ", kMaxDimension)));
      }
      dim = static_cast<Eigen::Index>(product);
    }
    const auto look_at = [&](const Operator& op) {
      for (const Term& term : op) {
        if (!dim && term.matrix.rows() > 0) dim = term.matrix.rows();
      }
    };
    look_at(description.hamiltonian);
    for (const auto& channel : description.channels) {
      std::visit(
          [&](const auto& kind) {
            if constexpr (requires { kind.ops; }) {
              std::for_each(kind.ops.begin(), kind.ops.end(), look_at);
            } else if constexpr (requires { kind.jumps; }) {
              for (const Jump& jump : kind.jumps) look_at(jump.op);
            } else {
              if constexpr (requires { kind.feedback; }) look_at(kind.feedback);
              look_at(kind.op);
            }
          },
          channel);
    }
    const Eigen::Index found = dim.value_or(1);
    if (found < 1 || found > kMaxDimension) {
      throw InputError(text("dim is ", found, ", but must be from 1 to ", kMaxDimension));
    }
    return static_cast<int>(found);
  }

  /// Reduces one channel. Everything that this adds to the model, and any error, is marked with the channel's index.
  void add_channel(const Channel& channel) {
    const std::size_t written = model_.written.size();
    const std::size_t requirements = model_.requirements.size();
    const std::size_t continuities = model_.continuities.size();
    const std::size_t jumps = model_.jumps.size();
    const std::size_t monitors = model_.monitors.size();
    try {
      std::visit([this](const auto& kind) { reduce(kind, text("channels[", source_, "]")); }, channel);
    } catch (InputError& error) {
      error.channel = source_;
      throw;
    }
    const auto mark = [this](std::span<Labelled> items) {
      for (Labelled& item : items) item.channel = source_;
    };
    mark(std::span(model_.written).subspan(written));
    for (JumpChannel& jump : std::span(model_.jumps).subspan(jumps)) mark(jump.move.written);
    for (MonitorChannel& monitor : std::span(model_.monitors).subspan(monitors)) mark(monitor.written);
    for (Requirement& item : std::span(model_.requirements).subspan(requirements)) item.complaint.channel = source_;
    for (Continuity& item : std::span(model_.continuities).subspan(continuities)) item.complaint.channel = source_;
  }

  template <class Kind>
  void reduce(const Kind& kind, const std::string& label) {
    if constexpr (requires(JumpReduction reduction) { reduction.add(kind, label); }) {
      JumpReduction(draft_, source_).add(kind, label);
    } else {
      ContinuousReduction(draft_, source_).add(kind, label);
    }
  }

  void set_top_levels(std::vector<int> levels) {
    for (int& level : levels) {
      if (level < -model_.dim || level >= model_.dim) {
        throw InputError(text("truncated names level ", level, ", but the model's dimension is ", model_.dim));
      }
      level = (level + model_.dim) % model_.dim;
    }
    std::sort(levels.begin(), levels.end());
    levels.erase(std::unique(levels.begin(), levels.end()), levels.end());
    model_.top_levels = std::move(levels);
  }

  /// Refuses a trigger that tests a continuously moving quantity for equality, which it would pass between two steps,
  /// or for being nonzero, which it is at almost all times.
  void refuse_exact_hits(const TriggerChannel& trigger) const {
    const auto moves = [&](const Expr& e) {
      const auto along = [&](const SparseVector& velocity, double time_rate) {
        return !derivatives_along({e}, velocity, time_rate)[0].is(0);
      };
      return along(sparse(model_.velocity), 1) || !expectations_in({e}, model_).empty() ||
             std::ranges::any_of(model_.monitors, [&](const MonitorChannel& one) { return along(one.gain, 0); });
    };
    const auto refuse = [&](const char* cause) {
      InputError error(trigger.written.front().label + cause);
      error.channel = trigger.source;
      throw std::move(error);
    };
    const std::vector<Expr> parts = subexpressions({trigger.when});
    for (const Expr& e : parts) {
      if (e.op() == Op::kEqual && moves(switch_of(e)))
        refuse(" tests something that moves for equality, which it would pass unseen; use >= or <=");
    }
    const auto branches =
        std::ranges::count_if(parts, [](const Expr& e) { return e.op() != Op::kAbs && !switch_of(e).is(0); });
    if (trigger.when.op() == Op::kWhere && branches == 1 && moves(trigger.when[0]))
      refuse(" is not a comparison, and would hold wherever it is not zero; to fire at its root, add >= 0 or <= 0");
  }

  Model model_;
  Checker check_{model_, model_.written};
  Draft draft_{model_};
  int source_ = 0;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Model assemble(const Description& description) { return Assembly(description).take(); }

}  // namespace cqtraj::detail
