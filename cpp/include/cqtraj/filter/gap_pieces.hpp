// Divides a gap into pieces, until no function can hide a pulse or a switch between their nodes, and shorter pieces
// change nothing. Interval bounds find those features, as in the engine. The variables that noise drives are held still
// in the bounds, since a gap blurs all that is narrow in them.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/filter/kernels.hpp"
#include "cqtraj/filter/path.hpp"
#include "cqtraj/planner/resolution.hpp"

namespace cqtraj::detail {

/// Adds so many pieces of equal length.
inline void add_evenly(const Piece& whole, int count, std::vector<Piece>& pieces) {
  if (whole.instant != nullptr) count = 1;
  for (int k = 0; k < count; ++k)
    pieces.push_back({whole.start + (k * whole.length / count), whole.length / count, whole.instant});
}

/// The pieces between two times. An instant at the very first of them is left out.
inline std::vector<Piece> pieces_between(const std::vector<Piece>& pieces, double from, double to) {
  std::vector<Piece> out;
  for (const Piece& piece : pieces) {
    const double start = std::max(piece.start, from);
    const double length = std::min(piece.start + piece.length, to) - start;
    if (piece.instant != nullptr ? piece.start > from && piece.start <= to : length > 0)
      out.push_back({start, length, piece.instant});
  }
  return out;
}

class GapPieces {
 public:
  GapPieces(const Model& model, const BridgePlan& plan, const RealEquation& equation, BridgeSolver& solver,
            const std::function<void()>& poll)
      : plan_(plan), solver_(solver), poll_(poll) {
    std::vector<Expr> functions;
    std::vector<Expr> hiding;
    const auto add = [&](const Expr& function, const Weight& weight) {
      if (function.arity() == 0 || function.uses(kUsesExtra)) return;
      const Expr marked = for_bounds({function})[0];
      const std::size_t known = hiding.size();
      for (const Expr& e : outermost_hiding({marked})) {
        const auto is_smooth = [&](int variable) { return !plan.is_driven[variable]; };
        if (e.uses(kUsesTime) || std::ranges::any_of(variables_in({e}), is_smooth)) hiding.push_back(e);
      }
      if (hiding.size() == known) return;
      functions.push_back(marked);
      weights_.push_back(weight);
    };
    for (int i = 0; i < plan.size; ++i) add(model.velocity[i], {1, i, false});
    for (const MonitorChannel& monitor : model.monitors) {
      for (const auto& [variable, gain] : monitor.gain) add(gain, {1, variable, true});
    }
    for (int j = 0; const RealMatrix& part : equation.parts) {
      add(equation.coefficients[j], {part.norm + std::abs(part.shift), -1, j >= equation.generators});
      ++j;
    }
    functions_.emplace(functions, plan.is_driven, 0);
    if (variables_in(hiding).empty()) of_time_.emplace(hiding, 0);
  }

  /// The length from the start of a step without noise, within which its nodes resolve every function.
  double resolved_length(const FlowStep& step) {
    // The bounds allow for three nodes to a stretch, and the step has enough for so many stretches.
    constexpr double kStretches = 5;
    if (is_clear(step.piece.start, step.piece.start + step.piece.length)) return step.piece.length;
    double length = 0;
    double shortest = kInfinity;
    walk(PolynomialPath(step), step.scales, 1, FlowStep::kTolerance, [&](double from, double to) {
      if (to < step.piece.length) shortest = std::min(shortest, to - from);
      if (to > kStretches * shortest) return false;
      length = to;
      return true;
    });
    return length;
  }

  /// Solves the bridges, and shortens the pieces of each until its error is within the tolerance or that is hopeless.
  /// There are no more bridges than lanes. `scales` are the sizes of the variables.
  void resolve(std::span<Bridge> bridges, const Point& scales, double tolerance) {
    const bool is_smooth = plan_.is_linear && !plan_.feels_noise;
    // Each piece of a nonlinear law takes many rounds.
    const int most = plan_.is_linear ? kMostPieces : 2000;
    pending_.clear();
    for (Bridge& bridge : bridges) pending_.push_back(&bridge);
    expected_.assign(pending_.size(), kInfinity);
    while (!pending_.empty()) {
      solve_and_measure(pending_, scales, tolerance);
      std::size_t kept = 0;
      for (std::size_t k = 0; k < pending_.size(); ++k) {
        Bridge& bridge = *pending_[k];
        const double error = bridge.step_error;
        if (error <= tolerance) continue;
        // At a kink in a variable with noise the error falls slowly, and the law's own is larger.
        if (!is_smooth && error < 0.03 && error > expected_[k]) continue;
        const int factor = error < 1 ? std::min(2 + static_cast<int>(std::pow(error / tolerance, 0.25)), 8) : 8;
        if (factor * std::ssize(bridge.pieces) > most) continue;
        for (const Piece& piece : std::exchange(bridge.pieces, {})) add_evenly(piece, factor, bridge.pieces);
        expected_[kept] = error / std::pow(factor, 2.3);
        pending_[kept++] = &bridge;
        poll_();
      }
      pending_.resize(kept);
    }
  }

 private:
  static constexpr int kMostPieces = 100'000;

  /// What turns the integral of a function into an error: in a state's entries, or in units of a variable's scale.
  struct Weight {
    double factor;
    int variable;  ///< or -1
    bool multiplies_noise;
  };

  void solve_and_measure(std::span<Bridge* const> bridges, const Point& scales, double tolerance) {
    // Each round places a switch in z to the cube of the last one's error.
    constexpr int kMostRounds = 6;
    for (int round = 0, changed = 1; changed > 0; ++round) {
      solver_.solve(bridges);
      changed = 0;
      for (std::size_t k = 0; k < bridges.size() && round < kMostRounds; ++k)
        changed += divide(*bridges[k], scales, std::min(tolerance, 1e-7)) ? 1 : 0;
    }
    solver_.measure(bridges, scales);
  }

  /// Whether nothing can hide between two times, on any path. Functions of t alone are bounded once for many gaps.
  bool is_clear(double start, double end) {
    constexpr double kGapsAhead = 32;
    if (weights_.empty() || !of_time_) return weights_.empty();
    if (start < looked_from_ || end > looked_until_) {
      looked_from_ = start;
      looked_until_ = end + (kGapsAhead * (end - start));
      of_time_->run(Bounds::along(start, looked_until_ - start), nullptr);
      was_clear_ =
          std::ranges::all_of(of_time_->outputs(), [](const Bounds& bounds) { return bounds.unresolved.size < 1e-30; });
    }
    return was_clear_;
  }

  /// Calls `take(from, to)` with the offsets of consecutive stretches that hide nothing, while that returns true.
  /// `noise` is the size of a Wiener increment over the gap.
  template <class Take>
  void walk(const PolynomialPath& path, const Point& scales, double noise, double negligible, Take take) {
    // `walk_edges` passes a stretch on which these bounds are a single number.
    Bounds verdict(0.0);
    const auto over = [&](double from, double to) -> const Bounds& {
      functions_->run_over(path, from, to);
      verdict.unresolved = {};
      for (int j = 0; const auto& [factor, variable, multiplies_noise] : weights_) {
        const double unit = (variable < 0 ? 1 : scales[variable]) * (multiplies_noise ? noise : 1);
        const Unresolved<double> own = (*functions_)[j++].unresolved.times(factor * (to - from) / unit);
        if (own.size > verdict.unresolved.size) verdict.unresolved = own;
      }
      verdict.range.high = verdict.unresolved.size > negligible ? 1 : 0;
      return verdict;
    };
    const auto pass = [&](Mask /*lanes*/, Mask /*is_even*/, double from, double to) -> Mask {
      return take(from, to) ? 0 : 1;
    };
    const Piece& piece = path.piece;
    if (walk_edges<double>(1, piece.start, 0, piece.length, 100 * kMostPieces, over, pass) != 0)
      refuse_gap(piece.start, piece.start + piece.length);
  }

  /// Divides the pieces that could hide something. Returns whether there were any.
  bool divide(Bridge& bridge, const Point& scales, double negligible) {
    if (is_clear(bridge.start(), bridge.end())) return false;
    divided_.clear();
    for (std::size_t k = 0; k < bridge.pieces.size(); ++k) {
      const Piece& piece = bridge.pieces[k];
      const auto take = [&](double from, double to) {
        divided_.push_back({piece.start + from, to - from});
        if (std::ssize(divided_) > kMostPieces) refuse_gap(bridge.start(), bridge.end());
        return true;
      };
      if (piece.length > 0) {
        walk(PolynomialPath(bridge, k), scales, std::sqrt(bridge.end() - bridge.start()), negligible, take);
      } else {
        divided_.push_back(piece);
      }
    }
    if (divided_.size() == bridge.pieces.size()) return false;
    bridge.pieces = divided_;
    return true;
  }

  const BridgePlan& plan_;
  BridgeSolver& solver_;
  const std::function<void()>& poll_;
  std::optional<PathBounds> functions_;
  std::optional<Formulas<Bounds>> of_time_;  ///< their parts that can hide something, if those read only the time
  std::vector<Weight> weights_;              ///< of each function
  std::vector<Piece> divided_;
  std::vector<Bridge*> pending_;
  Numbers expected_;  ///< the error above which each pending bridge converges too slowly
  double looked_from_ = kInfinity;
  double looked_until_ = 0;
  bool was_clear_ = false;
};

}  // namespace cqtraj::detail
