// The Taylor series of e^{As} ψ, for a generator A that is constant between jumps.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/plan/exponential.hpp"
#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

/// The propagator over the usual distance between two monitor stops, for a small and constant generator.
struct StridePlan {
  static constexpr int kLargestDimension = 8;

  double length = 0;  ///< 0 if there is none
  double slack = 0;   ///< by which rounding makes that distance vary
  bool moves_z = false;
  RowOperator propagator;

  StridePlan() = default;

  StridePlan(const OperatorSum& generator, double step, double latest_time, bool has_flow) {
    if (generator.dim() > kLargestDimension || !generator.varying_coefficients().empty()) return;
    const Matrix& matrix = generator.parts().front().matrix;
    if (norm_bound(matrix) * step > 10) return;
    OperatorSum stored(generator.dim());
    stored.add(1, Term(1, exp_minus_one(Eigen::MatrixXcd(matrix) * step)).matrix);
    stored.add(1, identity(generator.dim()));
    propagator = RowOperator(stored, RowOperator::Rows::kAll);
    length = step;
    slack = 4 * kEpsilon * latest_time;
    moves_z = has_flow;
  }
};

struct SeriesPlan {
  static constexpr int kHighestOrder = 16;
  /// Stored propagators are dense, so only small systems get them.
  static constexpr int kLargestLadderDimension = 64;

  /// A stored propagator, e^{A length} - 1.
  struct Rung {
    double length;
    RowOperator change;
  };

  RowOperator generator;
  Tape tape;  ///< its coefficients, and then a bound on its norm
  int order = kHighestOrder;
  double tolerance = 0;
  double safe_reach = 0;     ///< norm * step up to which the series is accurate for every ket
  std::vector<Rung> ladder;  ///< longest first, each twice the next; empty unless the system is stiff

  SeriesPlan() = default;

  /// `longest_step` bounds the steps. `longest_leap` is the widest gap between outputs, or 0 to rule out a ladder.
  SeriesPlan(const OperatorSum& op, int variables, double rtol, double longest_step, double longest_leap)
      // The norm doubles as the clock of the jumps, and its error must stay far below the slowest rate.
      : generator(op, RowOperator::Rows::kAll), tolerance(std::max(rtol / 10, 1e-15)) {
    std::vector<Expr> outputs = op.varying_coefficients();
    const Expr norm = op.norm_bound();
    outputs.push_back(norm);
    tape = Tape(outputs, variables);
    const auto reach = [&](int terms) { return std::pow(tolerance * std::tgamma(terms + 1.0), 1.0 / terms); };
    if (norm.is_constant()) {
      while (order > 2 && reach(order - 1) >= norm.value() * longest_step) --order;
      build_ladder(op, norm.value(), std::min(longest_leap, longest_step));
    }
    safe_reach = reach(order);
  }

 private:
  void build_ladder(const OperatorSum& op, double norm, double longest) {
    const double reach = norm * longest;
    if (op.dim() > kLargestLadderDimension || reach < 32) return;
    const int rungs = static_cast<int>(std::log2(reach)) + 1;
    const double ladder_cost = 2.0 * rungs * op.dim() * op.dim();
    const double series_cost = 4 * reach * static_cast<double>(generator.entries.size());
    if (4 * ladder_cost > series_cost) return;
    Eigen::MatrixXcd change = exp_minus_one(Eigen::MatrixXcd(op.parts().front().matrix) * (1 / norm));
    for (int rung = 0; rung < rungs; ++rung) {
      OperatorSum stored(op.dim());
      stored.add(1, Term(1, change).matrix);
      ladder.insert(ladder.begin(), {std::ldexp(1 / norm, rung), RowOperator(stored, RowOperator::Rows::kAll)});
      change = doubled(change);
    }
  }
};

}  // namespace cqtraj::detail
