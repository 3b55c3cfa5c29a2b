// Rewrites a model so that the derivatives of its means by its parameters are means themselves.
//
// With the record held fixed, the unnormalised ket is a smooth function of a parameter θ, and
//
//     ∂<O> = E[ ∂(<ψ|O|ψ>) / <ψ|ψ> ].
//
// The squared norm is the probability of the record, so this includes how θ changes the chances of jumps. The new model
// has the tangents of z as further variables, and one more copy of the ket for each parameter. On that copy, every
// operator A is A + ε ∂A. The engine normalises all copies together, so they keep their relative norms, and the
// difference between a copy and the first one is ε times the tangent of the ket. The copies do not mix, so an operator
// that was diagonal or constant stays so.
#pragma once

#include <algorithm>
#include <limits>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/model/description.hpp"
#include "cqtraj/model/state.hpp"
#include "cqtraj/transform/copies.hpp"
#include "cqtraj/transform/tangent.hpp"

namespace cqtraj::detail {

/// A rewritten model with its start and its observables. The variables that the model has gained start at zero.
struct Rewritten {
  Model model;
  QuantumState start;
  std::vector<Operator> observables;
};

class GradientRewriter {
 public:
  /// The model, the start and the quantities have the parameters as leaves.
  GradientRewriter(Model model, QuantumState start, std::vector<Operator> quantities)
      : open_(std::move(model)), start_(std::move(start)), quantities_(std::move(quantities)), classical_(open_) {
    classical_.rewrite([&](const std::vector<Expr>& all) { return with_parameters(roots_ = all, open_.parameters); });
    classical_.parameters.clear();
    normalise_start();
    append(roots_, amplitudes_);
    for (const Operator& quantity : quantities_) {
      for (const Term& term : quantity) append(roots_, {term.coefficient.re, term.coefficient.im});
    }
    for (int parameter = 0; parameter < std::ssize(open_.parameters); ++parameter)
      add_variables(tangents_.emplace_back(open_, parameter, classical_.named()));
  }
  GradientRewriter(const GradientRewriter&) = delete;
  GradientRewriter& operator=(const GradientRewriter&) = delete;
  ~GradientRewriter() = default;

  /// Why tangents would miss part of a derivative, if they would. The rewritings below need kNone for every parameter.
  [[nodiscard]] TangentGap gap(int parameter) const { return tangents_.at(parameter).gap_in(roots_); }

  /// Whether every expression is real and finite at these values of the parameters. The root of a negative parameter is
  /// NaN here, although a model that was built with that number would take the complex root.
  [[nodiscard]] bool is_defined_at(const std::vector<double>& values) const {
    return std::ranges::none_of(with_parameters(roots_, values), [](const Expr& e) { return e.uses(kUsesNonFinite); });
  }

  /// A model whose run from `first` to `last` shows how small each ε has to be. Its observables are the quantities, and
  /// then for each parameter a rough bound on the squared norm of the ket's tangent.
  [[nodiscard]] Rewritten survey(double first, double last) {
    Rewritten out{classical_, start_with({}), {}};
    for (Operator quantity : quantities_) {
      for (Term& term : quantity) term.coefficient = value_of(term.coefficient);
      out.observables.push_back(std::move(quantity));
    }
    for (const Tangent& tangent : tangents_) {
      const Expr square = add_variable(out.model, "that measures a tangent");
      const std::vector<OperatorSum> changes = changes_of_operators(tangent);
      auto change = changes.begin();
      Expr& growth = out.model.velocity[square.index()];
      // The Hamiltonian and the decay come first. By Cauchy and Schwarz, (∫ |∂A| dt)² <= T ∫ |∂A|² dt.
      for (int k = 0; k < 2; ++k) growth += (last - first) * squared_size(*change++);
      for (const MonitorChannel& monitor : out.model.monitors)
        growth += squared_size(*change++) * (1 + ((last - first) * squared_size(monitor.op)));
      for (JumpChannel* jump : out.model.all_jumps()) {
        const Expr size = squared_size(jump->op);
        // This goes into the update, which is added once. In `change`, a flow would multiply it by its duration.
        add_to(jump->move.update, square.index(), where(size > 0, squared_size(*change++) / size, 0));
      }
      const Expr at_start = sum_of_squares(tangent.of_all(amplitudes_));
      out.observables.push_back({Term(square + where(Expr::time() <= first, at_start, 0))});
    }
    return out;
  }

  /// `steps` has the ε of each parameter. The observables are the derivatives of all quantities by the first
  /// parameter, then those by the second, and so on. Then comes each parameter's score, the derivative of the number 1.
  [[nodiscard]] Rewritten differentiated(const std::vector<double>& steps) {
    std::vector<std::vector<OperatorSum>> changes;
    std::vector<std::pair<const Tangent*, double>> copies;
    std::vector<std::size_t> blocks;  // each parameter's copy, or 0 if the parameter leaves the ket alone
    for (const Tangent& tangent : tangents_) {
      changes.push_back(changes_of_operators(tangent));
      const bool is_classical =
          std::ranges::all_of(changes.back(), &OperatorSum::empty) && sum_of_squares(tangent.of_all(amplitudes_)).is(0);
      if (!is_classical) copies.emplace_back(&tangent, steps.at(blocks.size()));
      blocks.push_back(is_classical ? 0 : copies.size());
    }
    const std::size_t count = 1 + copies.size();
    Rewritten out{on_copies(classical_, static_cast<int>(count)), start_with(copies), {}};
    out.model.compares_copies = !copies.empty();
    // The main run already watches the truncation.
    out.model.top_levels.clear();
    const std::vector<OperatorSum*> operators = operators_in(out.model);
    std::vector<Operator> scores;
    for (std::size_t j = 0; j < tangents_.size(); ++j) {
      std::vector<double> weights(count);
      weights[blocks[j]] = steps[j];
      for (std::size_t k = 0; k < operators.size(); ++k) operators[k]->add(1, in_blocks(changes[j][k], weights));
      // Each copy has the share 1 / count of the norm.
      weights[blocks[j]] = static_cast<double>(count) / steps[j];
      weights[0] -= weights[blocks[j]];
      for (const Operator& quantity : quantities_)
        out.observables.push_back(derivative(quantity, tangents_[j], weights));
      scores.push_back(derivative({Term(1)}, tangents_[j], weights));
    }
    append(out.observables, scores);
    return out;
  }

 private:
  static Expr sum_of_squares(std::vector<Expr> values) {
    for (Expr& value : values) value = value * value;
    return sum(values);
  }

  /// Roughly the operator's squared norm. Unlike `norm_bound`, it has no kinks from abs that would shorten the steps.
  static Expr squared_size(const OperatorSum& op) {
    std::vector<Expr> sizes;
    for (const auto& [coefficient, matrix] : op.parts()) sizes.push_back(norm_bound(matrix) * coefficient);
    return sum_of_squares(sizes);
  }

  static Expr add_variable(Model& model, const std::string& name) {
    model.variables.push_back(name);
    model.velocity.resize(model.named());
    return Expr::variable(model.named() - 1);
  }

  [[nodiscard]] ComplexExpr value_of(const ComplexExpr& e) const {
    const std::vector<Expr> parts = with_parameters({e.re, e.im}, open_.parameters);
    return {parts[0], parts[1]};
  }

  /// Normalises a starting ket that has formulas. Its norm may depend on θ, and must not count as a probability.
  void normalise_start() {
    amplitudes_ = start_.formulas();
    const Expr square = sum_of_squares(amplitudes_);
    // The norm is zero only where the main run fails. The floor keeps the root from counting as an infinite slope.
    const Expr norm = sqrt(max(square, std::numeric_limits<double>::min()));
    for (Expr& part : amplitudes_) part = part / norm;
  }

  void add_variables(const Tangent& tangent) {
    for (const auto& [variable, unused] : tangent.variables())
      add_variable(classical_, text("that is the derivative of ", open_.variables[variable]));
    for (const auto& [variable, velocity] : tangent.of(sparse(open_.velocity)))
      classical_.velocity[variable] = velocity;
    for (std::size_t k = 0; k < open_.monitors.size(); ++k)
      classical_.monitors[k].gain.merge(tangent.of(open_.monitors[k].gain));
    const std::vector<JumpChannel*> jumps = classical_.all_jumps();
    for (std::size_t k = 0; const JumpChannel* jump : open_.all_jumps())
      jumps[k++]->move.change.merge(tangent.of(jump->move.change, jump->move.duration.value_or(1)));
  }

  /// The derivative ∂A of each operator, in the order of `operators_in`.
  [[nodiscard]] std::vector<OperatorSum> changes_of_operators(const Tangent& tangent) {
    // A multiple of the identity only turns the phase of a copy.
    const auto without_phase = [&](const Matrix& one) { return is_uniform(one) ? Matrix(open_.dim, open_.dim) : one; };
    std::vector<OperatorSum> out = {tangent.of(open_.hamiltonian.transformed(without_phase)), tangent.of(open_.decay)};
    for (const MonitorChannel& monitor : open_.monitors) out.push_back(tangent.of(monitor.op));
    for (const JumpChannel* jump : open_.all_jumps()) out.push_back(tangent.of(*jump));
    return out;
  }

  /// The starting ket on the first copy, and ψ + ε ∂ψ on a further copy for each of the (tangent, ε).
  [[nodiscard]] QuantumState start_with(const std::vector<std::pair<const Tangent*, double>>& copies) const {
    if (amplitudes_.empty()) return start_.on_copies(static_cast<int>(1 + copies.size()));
    const std::vector<Expr> own = with_parameters(amplitudes_, open_.parameters);
    std::vector<ComplexExpr> ket((1 + copies.size()) * open_.dim);
    for (std::size_t block = 0; block <= copies.size(); ++block) {
      const auto part = [&](int k) {
        return block == 0 ? own[k] : own[k] + (copies[block - 1].second * copies[block - 1].first->of(amplitudes_[k]));
      };
      for (int k = 0; const auto& [level, unused] : start_.kets().front()) {
        ket[(block * open_.dim) + level] = {part(k), part(k + 1)};
        k += 2;
      }
    }
    return QuantumState(ket);
  }

  /// The observable whose mean is the derivative of the quantity's. `weights` combine the copies into the ket's
  /// tangent.
  [[nodiscard]] Operator derivative(const Operator& quantity, const Tangent& tangent,
                                    const std::vector<double>& weights) const {
    Operator out;
    for (const auto& [coefficient, given] : quantity) {
      const Matrix matrix = given.rows() == 0 ? identity(open_.dim) : given;
      out.emplace_back(value_of(coefficient), in_blocks(matrix, weights));
      out.emplace_back(ComplexExpr(tangent.of(coefficient.re), tangent.of(coefficient.im)),
                       in_blocks(matrix, std::vector(weights.size(), 1.0)));
    }
    return out;
  }

  /// With the parameters as leaves.
  Model open_;
  QuantumState start_;
  std::vector<Operator> quantities_;
  Model classical_;               ///< with numbers for the parameters, and with the tangents of z
  std::vector<Expr> amplitudes_;  ///< the real and imaginary parts of a starting ket that has formulas, normalised
  std::vector<Expr> roots_;       ///< every expression, with the parameters as leaves
  std::vector<Tangent> tangents_;
};

}  // namespace cqtraj::detail
