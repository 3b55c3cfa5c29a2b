// Turns a function of time with many constant pieces into one lookup.
// Every piece needs steps of its own, so evaluating all pieces in each would cost the square of their number.
#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/expr/tape.hpp"
#include "cqtraj/model/model.hpp"
#include "cqtraj/structure/step_function.hpp"

namespace cqtraj::detail {

class StepTabulator {
 public:
  StepTabulator(double from, double to) : from_(from), to_(to) {}

  [[nodiscard]] int tables() const { return static_cast<int>(tabulated_.size()); }

  std::vector<Expr> tabulated(const std::vector<Expr>& roots) {
    analyse(roots);
    return rewritten(roots, [&](const Expr& e, const std::vector<Expr>& arguments) {
      const std::optional<StepFunction>& steps = known_.at(e.fingerprint());
      // A part of a larger step function is replaced with it.
      const bool is_wanted = steps && steps->edges.size() >= kFewestEdges && outermost_.contains(e.fingerprint());
      if (is_wanted) tabulated_.insert(e.fingerprint());
      return is_wanted ? as_table(*steps) : with_arguments(e, arguments);
    });
  }

  /// Pieces that are terms of their own are first gathered, by the entries that they all fill in one proportion.
  OperatorSum tabulated(const OperatorSum& op) {
    analyse(op.varying_coefficients());
    std::vector<const OperatorSum::Part*> pieces;
    std::vector<OperatorSum::Part> parts;
    for (const OperatorSum::Part& part : op.parts()) {
      if (!part.coefficient.is_constant() && known_.at(part.coefficient.fingerprint())) {
        pieces.push_back(&part);
      } else {
        parts.push_back(part);
      }
    }
    const std::vector<OperatorSum::Part> gathered = pieces.size() < kFewestEdges ? parts : gather(pieces, op.dim());
    if (pieces.size() >= kFewestEdges && 2 * gathered.size() < pieces.size()) {
      append(parts, gathered);
    } else {
      parts = op.parts();
    }
    OperatorSum out(op.dim());
    for (const OperatorSum::Part& part : parts) out.add(tabulated({part.coefficient})[0], part.matrix);
    return out;
  }

 private:
  /// Fewer comparisons cost less than a lookup, which goes one lane at a time.
  static constexpr std::size_t kFewestEdges = 16;
  /// Of one comparison. With more it is periodic, and cheap as it stands.
  static constexpr std::size_t kMostEdges = 15;

  void analyse(const std::vector<Expr>& roots) {
    for (const Expr& e : subexpressions(roots)) {
      if (known_.contains(e.fingerprint())) continue;
      const bool is_step = known_.emplace(e.fingerprint(), steps_of(e)).first->second.has_value();
      for (int i = 0; i < e.arity() && !is_step; ++i) outermost_.insert(e[i].fingerprint());
    }
    for (const Expr& root : roots) outermost_.insert(root.fingerprint());
  }

  [[nodiscard]] std::optional<StepFunction> steps_of(const Expr& e) const {
    if (e.uses(kUsesVariable | kUsesExtra | kUsesParameter | kUsesNonFinite) || e.op() == Op::kTime)
      return std::nullopt;
    if (e.is_constant()) return StepFunction{{}, {e.value()}};
    std::vector<const StepFunction*> arguments;
    for (int i = 0; i < e.arity(); ++i) {
      if (const auto& steps = known_.at(e[i].fingerprint())) arguments.push_back(&*steps);
    }
    if (std::ssize(arguments) == e.arity()) return combined(e, arguments);
    return sides_of(e.op()) != nullptr ? step_function_of(e, from_, to_, kMostEdges) : std::nullopt;
  }

  static std::optional<StepFunction> combined(const Expr& e, const std::vector<const StepFunction*>& arguments) {
    std::array<std::size_t, 3> piece{};
    const auto value = [&] {
      std::array<double, 3> values{};
      for (std::size_t i = 0; i < arguments.size(); ++i) values.at(i) = arguments[i]->values[piece.at(i)];
      return fold(e.op(), values, e.table().get());
    };
    const auto next_edge = [&](std::size_t i) {
      return piece.at(i) < arguments[i]->edges.size() ? arguments[i]->edges[piece.at(i)] : kInfinity;
    };
    StepFunction out{{}, {value()}};
    while (std::isfinite(out.values.back())) {
      double edge = kInfinity;
      for (std::size_t i = 0; i < arguments.size(); ++i) edge = std::min(edge, next_edge(i));
      if (edge == kInfinity) return out;
      for (std::size_t i = 0; i < arguments.size(); ++i) piece.at(i) += next_edge(i) == edge ? 1 : 0;
      out.extend(edge, value());
    }
    return std::nullopt;
  }

  [[nodiscard]] Expr as_table(const StepFunction& steps) const {
    std::vector<double> x = {from_ - (to_ - from_)};
    std::vector<double> y = steps.values;
    append(x, steps.edges);
    x.push_back(to_ + (to_ - from_));
    y.push_back(y.back());
    return interpolate(Table(x, y, Outside::kHold, Interpolation::kStep), Expr::time());
  }

  static std::vector<OperatorSum::Part> gather(const std::vector<const OperatorSum::Part*>& pieces, int dim) {
    using Weights = std::vector<std::pair<std::size_t, double>>;
    std::map<std::array<int, 3>, Weights> entries;  // by row, column, and whether it is the imaginary part
    for (std::size_t k = 0; k < pieces.size(); ++k) {
      for_each_entry(pieces[k]->matrix, [&](int row, int column, Complex value) {
        if (value.real() != 0) entries[{row, column, 0}].emplace_back(k, value.real());
        if (value.imag() != 0) entries[{row, column, 1}].emplace_back(k, value.imag());
      });
    }
    std::map<Weights, std::vector<Eigen::Triplet<Complex>>> groups;
    for (auto& [place, weights] : entries) {
      const double first = weights.front().second;
      for (auto& [piece, weight] : weights) {
        // To 44 bits, so that proportions that differ only by rounding are one.
        int exponent = 0;
        const double fraction = std::frexp(weight / first, &exponent);
        weight = std::ldexp(std::round(fraction * 0x1p44), exponent - 44);
      }
      groups[weights].emplace_back(place[0], place[1], place[2] == 0 ? Complex(first) : Complex(0, first));
    }
    std::vector<OperatorSum::Part> parts;
    for (const auto& [weights, triplets] : groups) {
      std::vector<Expr> terms;
      for (const auto& [piece, weight] : weights) terms.push_back(weight * pieces[piece]->coefficient);
      parts.push_back({sum(terms), from_triplets(dim, triplets)});
    }
    return parts;
  }

  double from_;
  double to_;
  ByFingerprint<std::optional<StepFunction>> known_;
  Fingerprints tabulated_;
  Fingerprints outermost_;  ///< those that are a root, or an argument of something that is no step function
};

/// All that acts between jumps. The rates of the jumps themselves are read too rarely to matter.
/// Returns the number of tables that it made.
inline int tabulate_step_functions(Model& model, double from, double to) {
  if (!(to > from)) return 0;
  StepTabulator tabulator(from, to);
  model.velocity = tabulator.tabulated(model.velocity);
  model.hamiltonian = tabulator.tabulated(model.hamiltonian);
  model.decay = tabulator.tabulated(model.decay);
  for (MonitorChannel& monitor : model.monitors) {
    monitor.op = tabulator.tabulated(monitor.op);
    for (auto& [variable, gain] : monitor.gain) gain = tabulator.tabulated({gain})[0];
  }
  return tabulator.tables();
}

}  // namespace cqtraj::detail
