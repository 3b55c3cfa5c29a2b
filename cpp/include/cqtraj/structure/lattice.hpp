// The variables that only jumps move. Such a variable lands exactly on a threshold or on the edge of a bin with a
// finite probability, so rounding must not decide on which side it lies.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

class Lattice {
 public:
  explicit Lattice(const Model& model)
      : is_still_(model.inputs()), is_member_(is_still_), rounds_(is_still_), least_step_(model.inputs(), kInfinity) {
    for (int i = 0; i < model.named(); ++i) is_still_[i] = model.velocity[i].is(0);
    for (const MonitorChannel& monitor : model.monitors) {
      for (const auto& [variable, gain] : monitor.gain) is_still_[variable] = false;
    }
    for (const JumpChannel* jump : model.all_jumps()) {
      for (const auto& [variable, change] : jump->move.change) {
        if (is_still_[variable] && jump->move.draws.empty())
          add_step(variable, change * jump->move.duration.value_or(1));
      }
    }
  }

  /// Whether each variable is a sum of steps that recur.
  [[nodiscard]] const std::vector<bool>& members() const { return is_member_; }

  /// Whether any such sum is inexact in binary.
  [[nodiscard]] bool rounds() const { return std::ranges::count(rounds_, true) > 0; }

  /// The expressions with each switch on such sums taking a difference of a few roundings for none.
  [[nodiscard]] std::vector<Expr> with_exact_ties(const std::vector<Expr>& expressions) const {
    return rewritten(expressions, [&](const Expr& written, const std::vector<Expr>& of) {
      Expr e = with_arguments(written, of);
      if (!can_jump(e) || e.op() == Op::kWhere || !reads_only_sums(e)) return e;
      const Expr g = switch_of(e);
      const Expr slack = finite_or_zero(kTie * magnitude(g));
      if (e.op() == Op::kLess) return e[0] + slack < e[1];
      if (e.op() == Op::kLessEqual) return e[0] - slack <= e[1];
      if (e.op() == Op::kEqual) return abs(g) <= slack;
      return e.op() == Op::kSign ? e * (abs(g) > slack) : with_arguments(e, {g + slack});
    });
  }

  /// The edges of a variable's bins, moved so that each bin holds its lower edge, and the last its upper edge too.
  [[nodiscard]] std::vector<double> with_exact_ties(int variable, std::vector<double> edges) const {
    if (!is_member_[variable]) return edges;
    const std::vector<double> given = edges;
    // Edges that come of `arange` or `linspace` have the rounding of the largest among them, many times over.
    const double largest = std::max(std::abs(given.front()), std::abs(given.back()));
    const double step = least_step_[variable] < kInfinity ? least_step_[variable] : given[1] - given[0];
    const double common = std::min(1024 * kEpsilon * largest, 1e-10 * step);
    for (std::size_t k = 0; k < edges.size(); ++k) {
      const double width = k == 0 ? kInfinity : given[k] - given[k - 1];
      const double slack = std::min(common + (kTie * std::abs(given[k])), 0.25 * width);
      if (std::isfinite(slack)) edges[k] += k + 1 < edges.size() ? -slack : slack;
    }
    return edges;
  }

 private:
  /// A sum, a threshold such as 3*dx, and a few operations between them each round once.
  static constexpr double kTie = 8 * kEpsilon;

  void add_step(int variable, const Expr& step) {
    const auto is_still = [&](const auto& slope) { return is_still_[slope.first]; };
    if (step.is(0) || !std::ranges::all_of(gradient(step), is_still)) return;
    is_member_[variable] = true;
    // Steps with up to 20 binary places add up exactly.
    rounds_[variable] = rounds_[variable] || !step.is_constant() || std::fmod(step.value(), 0x1p-20) != 0;
    if (step.is_constant()) least_step_[variable] = std::min(least_step_[variable], std::abs(step.value()));
  }

  [[nodiscard]] bool reads_only_sums(const Expr& e) const {
    const std::vector<int> read = variables_in({e});
    return !e.uses(kUsesTime | kUsesExtra) && std::ranges::all_of(read, [&](int i) { return is_still_[i]; }) &&
           std::ranges::any_of(read, [&](int i) { return rounds_[i]; });
  }

  std::vector<bool> is_still_;  ///< between jumps
  std::vector<bool> is_member_;
  std::vector<bool> rounds_;
  std::vector<double> least_step_;  ///< among the constant ones
};

}  // namespace cqtraj::detail
