// Finds discontinuities in a classical Hamiltonian. The force there is infinite, and the derivative would miss it.
#pragma once

#include <cmath>
#include <vector>

#include "cqtraj/model/spot_check.hpp"

namespace cqtraj::detail {

/// The terms of a sum that can jump as the marked variables move.
inline Expr part_that_can_jump(const Expr& energy, const std::vector<bool>& moves) {
  ByFingerprint<bool> is_moved;
  ByFingerprint<bool> jumps;
  return rewritten({energy}, [&](const Expr& e, const std::vector<Expr>& parts) {
    bool moved = e.op() == Op::kVariable && moves[e.index()];
    bool within = false;
    for (int i = 0; i < e.arity(); ++i) {
      moved |= is_moved.at(e[i].fingerprint());
      within |= jumps.at(e[i].fingerprint());
    }
    within |= e.arity() > 0 && can_jump(e) && (e.op() == Op::kWhere ? is_moved.at(e[0].fingerprint()) : moved);
    is_moved.emplace(e.fingerprint(), moved);
    jumps.emplace(e.fingerprint(), within);
    if (e.op() == Op::kAdd || e.op() == Op::kSub) return e.op() == Op::kAdd ? parts[0] + parts[1] : parts[0] - parts[1];
    return within ? e : Expr();
  })[0];
}

/// Negative where a function changes by more than its slope explains, from z - offset to z + offset. The slopes at the
/// two ends are given four times their due, and the change is allowed a rounding of 1e-9 of the function's terms.
inline Expr continuity_margin(const Expr& function, const SparseVector& offset) {
  const Expr allowed = (4 * abs(derivatives_along({function}, offset, 0)[0])) + (1e-9 * magnitude(function));
  const auto moved = [&](double side) {
    return rewritten({function, allowed}, [&](const Expr& e, const std::vector<Expr>& arguments) {
      return e.op() == Op::kVariable ? e + (side * component(offset, e.index())) : with_arguments(e, arguments);
    });
  };
  const std::vector<Expr> ahead = moved(1);
  const std::vector<Expr> behind = moved(-1);
  return (ahead[1] + behind[1]) - abs(ahead[0] - behind[0]);
}

/// Follows four rays from the origin to where a switch changes sign, and tests the function for a discontinuity there.
class DiscontinuitySearch {
 public:
  DiscontinuitySearch(const Expr& function, const std::vector<bool>& moves)
      : moves_(moves), tape_({function, magnitude(function)}, static_cast<int>(moves.size())), function_(tape_) {
    const std::vector<std::vector<double>> points = spot_check_points(static_cast<int>(moves.size()));
    for (std::size_t k = 0; k < points.size(); k += points.size() / 4) bases_.push_back(points[k]);
  }

  bool finds_discontinuity_at(const Expr& edge) {
    const Tape tape({edge}, static_cast<int>(moves_.size()));
    Evaluator<double> side(tape);
    ray_ = variables_in({edge});
    std::erase_if(ray_, [&](int variable) { return !moves_[variable]; });
    for (const std::vector<double>& base : bases_) {
      base_ = point_ = base;
      // From -2^90 through zero to 2^90 by factors of two, which covers any system of units.
      double last = -0x1p90;
      bool was_below = run_at(side, last) < 0;
      for (int k = -360; k <= 361; k += 2) {
        const double along = std::ldexp(k < 0 ? -1.0 : 1.0, (std::abs(k + 1) / 2) - 90);
        const bool is_below = run_at(side, along) < 0;
        if (is_below != was_below && jumps_between(side, was_below ? last : along, was_below ? along : last))
          return true;
        last = along;
        was_below = is_below;
      }
    }
    return false;
  }

 private:
  double run_at(Evaluator<double>& evaluator, double along) {
    for (const int variable : ray_) point_[1 + variable] = along * base_[1 + variable];
    evaluator.run(point_[0], point_.data() + 1);
    return evaluator[0];
  }

  /// Bisects down to the edge. Across a discontinuity, unlike across a steep slope, the function changes by just as
  /// much when the distance shrinks a thousandfold.
  bool jumps_between(Evaluator<double>& side, double below, double above) {
    const double length = above - below;
    for (int i = 0; i < 50; ++i) (run_at(side, (below + above) / 2) < 0 ? below : above) = (below + above) / 2;
    const auto change = [&](double gap) {
      return std::abs(run_at(function_, above + (gap * length)) - run_at(function_, below - (gap * length)));
    };
    const double wide = change(1e-10);
    const double narrow = change(1e-13);
    return narrow > 0.9 * wide && narrow > 1e-9 * function_[1];
  }

  const std::vector<bool>& moves_;
  Tape tape_;
  Evaluator<double> function_;
  std::vector<std::vector<double>> bases_;
  std::vector<int> ray_;  ///< the variables that change along the ray
  std::vector<double> base_;
  std::vector<double> point_;
};

inline bool shows_discontinuity(const Expr& function, const std::vector<bool>& moves) {
  DiscontinuitySearch search(function, moves);
  const std::vector<Expr> parts = subexpressions({function});
  return std::any_of(parts.begin(), parts.end(), [&](const Expr& e) {
    return sides_of(e.op()) != nullptr && e.op() != Op::kEqual && e.uses(kUsesVariable) &&
           search.finds_discontinuity_at(switch_of(e));
  });
}

}  // namespace cqtraj::detail
