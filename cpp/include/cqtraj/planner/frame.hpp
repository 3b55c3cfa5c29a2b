// Looks for an interaction picture: a fast part of the generator that is diagonal or constant, and can be solved
// exactly, so that the steps need only follow the rest.
#pragma once

#include <optional>
#include <vector>

#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/field.hpp"
#include "cqtraj/planner/series.hpp"
#include "cqtraj/structure/eigenbasis.hpp"

namespace cqtraj::detail {

class FramePlanner {
 public:
  explicit FramePlanner(const Plan& plan) : plan_(plan), dim_(plan.model.dim) {}

  /// Returns a frame if one saves time, and then takes the frame's part out of the equations.
  std::optional<FramePlan> plan(Equations& equations) const {
    const OperatorSum whole = equations.generator.value_or(OperatorSum());
    const Split as_given = split(whole);
    // A frame also costs exponentials at every output and jump, so it has to win clearly.
    // Against Taylor steps the margin is larger, since those are about four times as quick as Runge-Kutta steps.
    const double margin = plan_.taylor ? 6 : 1.5;
    double least = (std::max(as_given.fast, 2 * as_given.frequency) + as_given.slow) * step_cost(whole) / margin;
    std::optional<FramePlan> frame;
    if (cost_of(as_given) < least) {
      least = cost_of(as_given);
      frame = adopt(as_given, equations);
    }
    if (const std::optional<Matrix> basis = eigenbasis(whole, as_given)) {
      const Matrix inverse = adjoint(*basis);
      const Split turned = split(whole.transformed([&](const Matrix& matrix) {
        Matrix out = multiply(inverse, multiply(matrix, *basis));
        const double rounding = 4 * kEpsilon * largest_entry(out);
        out.prune([&](Eigen::Index, Eigen::Index, const Complex& value) { return std::abs(value) > rounding; });
        return out;
      }));
      const RowOperator into_basis = by_rows(inverse);
      if (cost_of(turned) + (2 * step_rate_of(turned) * into_basis.cost()) < least) {
        frame = adopt(turned, equations);
        frame->into_basis = into_basis;
        frame->out_of_basis = by_rows(*basis);
      }
    }
    return frame;
  }

 private:
  /// A generator split into its diagonal and the rest. `fast` and `slow` are the typical rates of the two.
  struct Split {
    OperatorSum diagonal;
    OperatorSum rest;
    double fast = 0;
    double slow = 0;
    double constant = 0;   ///< the part of `slow` that does not vary
    double frequency = 0;  ///< the root mean square frequency of the rest's entries in the frame
  };

  /// The largest magnitude of each coefficient at 16 times and starting points. A poor guess costs time, not accuracy.
  [[nodiscard]] std::vector<double> typical_sizes(const OperatorSum& op) const {
    std::vector<Expr> coefficients;
    for (const OperatorSum::Part& part : op.parts()) coefficients.push_back(part.coefficient);
    const ParameterValues usual(plan_.model.parameters);
    const Tape tape(coefficients, plan_.model.size());
    Evaluator<double> values(tape);
    std::vector<double> sizes(coefficients.size());
    for (int k = 0; k < 16; ++k) {
      std::vector<double> z;
      z.reserve(plan_.start.classical.size());
      const double share = std::fmod(k * std::numbers::phi, 1);
      for (const Distribution& law : plan_.start.classical) z.push_back(typical_value(law, share));
      append(z, evaluate(plan_.model.observer.start, plan_.times.front(), z));
      values.run(plan_.times.front() + (share * plan_.span()), z.data());
      for (int i = 0; i < tape.outputs(); ++i)
        sizes[i] = std::isfinite(values[i]) ? std::max(sizes[i], std::abs(values[i])) : sizes[i];
    }
    return sizes;
  }

  static double typical_value(const Distribution& law, double share) {
    if (const auto* normal = std::get_if<Normal>(&law)) return normal->mean + (normal->std * ((2 * share) - 1));
    if (const auto* uniform = std::get_if<Uniform>(&law)) return std::lerp(uniform->low, uniform->high, share);
    if (const auto* samples = std::get_if<Samples>(&law)) return samples->pick(share);
    if (const auto* choice = std::get_if<Choice>(&law)) return choice->pick(share);
    return std::get<double>(law);
  }

  [[nodiscard]] Split split(const OperatorSum& generator) const {
    Split out{OperatorSum(dim_), OperatorSum(dim_)};
    const std::vector<double> sizes = typical_sizes(generator);
    std::vector<Complex> diagonal(dim_);
    for (std::size_t k = 0; k < sizes.size(); ++k) {
      const auto& [coefficient, matrix] = generator.parts()[k];
      const Matrix on = diagonal_part(matrix);
      const Matrix off = combine(1, matrix, -1, on);
      out.diagonal.add(coefficient, on);
      out.rest.add(coefficient, off);
      for_each_entry(on, [&](int level, int, Complex value) { diagonal[level] += sizes[k] * value; });
      out.slow += sizes[k] * largest_rate(off);
      if (coefficient.is_constant()) out.constant = largest_rate(off);
    }
    for (const Complex value : diagonal) out.fast = std::max(out.fast, std::abs(value));
    for (const OperatorSum::Part& part : out.rest.parts()) {
      double weight = 0;
      double square = 0;
      for_each_entry(part.matrix, [&](int row, int column, Complex value) {
        weight += std::norm(value);
        square += std::norm(value * (diagonal[row] - diagonal[column]));
      });
      out.frequency = std::max(out.frequency, std::sqrt(square / weight));
    }
    // These floors allow for a coupling that starts at zero and grows, and for the ten or more steps that z needs
    // anyway.
    out.slow = std::max({out.slow, 0.01 * out.frequency, 10 / plan_.span()});
    return out;
  }

  /// The cycles of a Runge-Kutta step for one pack: seven products with the operator, and the sums of the stages.
  [[nodiscard]] double step_cost(const OperatorSum& op) const {
    return (7 * RowOperator(op, RowOperator::Rows::kAll).cost()) + (100.0 * (dim_ + plan_.model.size()));
  }

  /// The steps per unit time in the frame. They follow the rest's rate, and its oscillation as far as a fifth-order
  /// error of that size matters.
  static double step_rate_of(const Split& parts) {
    return parts.slow + (parts.frequency * std::pow(parts.slow / (parts.slow + parts.frequency), 0.2));
  }

  /// The cycles per unit time in the frame. Its phase factors add about 120 cycles per level to a step.
  [[nodiscard]] double cost_of(const Split& parts) const {
    return step_rate_of(parts) * (step_cost(parts.rest) + (120.0 * dim_));
  }

  /// The eigenbasis of the constant Hamiltonian, if that makes up 80% or more of the rate that limits the steps.
  [[nodiscard]] std::optional<Matrix> eigenbasis(const OperatorSum& generator, const Split& as_given) const {
    // The change of basis is dense, and takes the cube of the dimension to find.
    constexpr int kLargestDimension = 512;
    if (dim_ > kLargestDimension || as_given.constant < 0.8 * as_given.slow) return std::nullopt;
    const auto constant = std::find_if(generator.parts().begin(), generator.parts().end(),
                                       [](const OperatorSum::Part& part) { return part.coefficient.is_constant(); });
    return eigenbasis_of(combine({0, 0.5}, constant->matrix, {0, -0.5}, adjoint(constant->matrix)), dim_);
  }

  FramePlan adopt(const Split& parts, Equations& equations) const {
    OperatorSum rest = parts.rest;
    std::vector<Expr> outputs;
    Expr decay;
    for (const auto& [coefficient, matrix] : parts.diagonal.parts()) {
      const std::vector<double> rates = real_diagonal(matrix);
      decay += abs(coefficient) * std::abs(*std::max_element(rates.begin(), rates.end(), [](double a, double b) {
                 return std::abs(a) < std::abs(b);
               }));
      if (coefficient.is_constant()) continue;
      rest.add(coefficient - extra_input(static_cast<int>(outputs.size())), matrix);
      outputs.push_back(coefficient);
    }
    equations.generator = rest;
    equations.extras = static_cast<int>(outputs.size());
    outputs.push_back(decay);
    return {RowOperator(parts.diagonal, RowOperator::Rows::kAll), Tape(outputs, plan_.model.size())};
  }

  const Plan& plan_;
  int dim_;
};

}  // namespace cqtraj::detail
