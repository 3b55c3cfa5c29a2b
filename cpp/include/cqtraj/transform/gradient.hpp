// Rewrites a model so that the derivatives of its means by its parameters are means themselves.
//
// With the record held fixed, the unnormalised ket is a smooth function of a parameter θ, and
//
//     ∂<O> = E[ ∂(<ψ|O|ψ>) / <ψ|ψ> ].
//
// The norm is the probability of the record, so this includes how θ changes the chances of jumps. The new model has the
// tangents of z as further variables, and one more copy of the ket for each parameter. On that copy, every operator A
// is A + ε ∂A. The engine normalises all copies together, so they keep their relative norms, and the copy less the
// first one is ε times the tangent of the ket. The copies do not mix, so what was diagonal or constant stays so.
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

/// The variables that it has gained start at zero.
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

  /// The rewritings below need a model in which no parameter has a gap.
  [[nodiscard]] TangentGap gap(int parameter) const { return tangents_.at(parameter).gap_in(roots_); }

  /// Whether every expression has a real value there. The root of a negative number is complex only to the builder.
  [[nodiscard]] bool is_defined_at(const std::vector<double>& values) const {
    return std::ranges::none_of(with_parameters(roots_, values), [](const Expr& e) { return e.uses(kUsesNonFinite); });
  }

  /// A model that shows how small each ε has to be, for a run over these times. Its observables are the quantities, and
  /// then for each parameter about the largest that the squared norm of the ket's tangent can be.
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
      for (int k = 0; k < 2; ++k) growth += (last - first) * squared_size(*change++);
      for (const MonitorChannel& monitor : out.model.monitors)
        growth += squared_size(*change++) * (1 + ((last - first) * squared_size(monitor.op)));
      for (JumpChannel* jump : out.model.all_jumps()) {
        const Expr size = squared_size(jump->op);
        // A flow would multiply a velocity by its duration. An update is added once.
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
    std::vector<std::size_t> blocks;  // of each parameter, or 0 for one that leaves the ket alone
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
    // The run itself watches those.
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

  /// About the squared norm. Unlike a bound from absolute values, it has no kinks to slow the steps.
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

  /// The norm of a ket that depends on a parameter is no part of any probability.
  void normalise_start() {
    amplitudes_ = start_.formulas();
    const Expr square = sum_of_squares(amplitudes_);
    // It is zero only where the run itself fails. With a bound above zero, its root does not count as a gap.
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

  /// In the order of `operators_in`.
  [[nodiscard]] std::vector<OperatorSum> changes_of_operators(const Tangent& tangent) {
    // A multiple of the identity only turns the phase of a copy.
    const auto without_phase = [&](const Matrix& one) { return is_uniform(one) ? Matrix(open_.dim, open_.dim) : one; };
    std::vector<OperatorSum> out = {tangent.of(open_.hamiltonian.transformed(without_phase)), tangent.of(open_.decay)};
    for (const MonitorChannel& monitor : open_.monitors) out.push_back(tangent.of(monitor.op));
    for (const JumpChannel* jump : open_.all_jumps()) out.push_back(tangent.of(*jump));
    return out;
  }

  /// On the first copy, and on one more for each tangent with its ε.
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

  /// `weights` turn the copies of the ket into its tangent.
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

  Model open_;
  QuantumState start_;
  std::vector<Operator> quantities_;
  Model classical_;               ///< with numbers for its parameters, and with the tangents of z
  std::vector<Expr> amplitudes_;  ///< the real and imaginary parts of a starting ket that has formulas, normalised
  std::vector<Expr> roots_;       ///< every expression, with its leaves
  std::vector<Tangent> tangents_;
};

}  // namespace cqtraj::detail
