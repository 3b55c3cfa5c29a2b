// Divides a gap into pieces, until no function can hide anything from their nodes and shorter ones change nothing.
// It takes the bounds that the engine's steps take. The variables with noise are held still in those, since a gap
// blurs all that is narrow in them.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/expr/edge_search.hpp"
#include "cqtraj/filter/kernels.hpp"
#include "cqtraj/planner/resolution.hpp"

namespace cqtraj::detail {

using Bounds = Enclosure<double>;

/// The path along a piece, through its three nodes.
struct Parabola {
  Piece piece;
  const double* nodes;
  std::size_t size;  ///< of z

  Parabola(const Piece& own, const double* values, std::size_t variables)
      : piece(own), nodes(values), size(variables) {}
  Parabola(const Bridge& bridge, std::size_t k) : Parabola(bridge.pieces[k], bridge.node(3 * k), bridge.from.size()) {}

  /// One variable, between two offsets from the start of the piece.
  [[nodiscard]] Bounds over(std::size_t i, double from, double to) const {
    const double bend = 2 * ((nodes[i] - nodes[size + i]) + (nodes[(2 * size) + i] - nodes[size + i]));
    const double slope = nodes[(2 * size) + i] - nodes[i] - bend;
    const double x = from / piece.length;
    const double share = (to - from) / piece.length;
    const double first = share * (slope + (2 * bend * x));
    return Bounds::along(nodes[i] + (x * (slope + (bend * x))),
                         Bounds::Range::between(first, first + (bend * share * share)));
  }

  [[nodiscard]] Point at(double offset) const {
    Point z(nodes + (2 * size), nodes + (3 * size));
    for (std::size_t i = 0; i < size && offset < piece.length; ++i) z[i] = over(i, offset, offset).start;
    return z;
  }
};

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
      : plan_(plan), solver_(solver), poll_(poll), ranges_(plan.size, Bounds(0.0)) {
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
    tapes_ = {Tape(functions, plan.size), Tape(variables_in(hiding).empty() ? hiding : std::vector<Expr>(), 0)};
    functions_.emplace(tapes_[0]);
    of_time_.emplace(tapes_[1]);
  }

  /// Solves the bridges on pieces that hide nothing, and measures their errors. `scales` are sizes of the variables.
  /// Returns false if the functions vary too fast for so many pieces.
  bool attempt(std::span<Bridge* const> bridges, const Point& scales, double tolerance, int most_pieces) {
    // Each round places a switch in z to the cube of the last one's error.
    constexpr int kMostRounds = 6;
    for (int round = 0, changed = 1; changed > 0; ++round) {
      solver_.solve(bridges);
      changed = 0;
      for (std::size_t k = 0; k < bridges.size() && round < kMostRounds && !weights_.empty(); ++k) {
        if (!divide(*bridges[k], scales, std::min(tolerance, 1e-7), most_pieces)) return false;
        if (divided_.size() == bridges[k]->pieces.size()) continue;
        bridges[k]->pieces = divided_;
        ++changed;
      }
    }
    solver_.measure(bridges, scales);
    return true;
  }

  /// Shortens the pieces of each bridge until its error is within the tolerance, or until that is hopeless.
  void resolve(std::vector<Bridge*>& pending, const Point& scales, double tolerance) {
    const bool is_smooth = plan_.is_linear && !plan_.feels_noise;
    constexpr int kMostPieces = 100'000;
    // Each piece of a nonlinear law takes many rounds.
    const int most = plan_.is_linear ? kMostPieces : 2000;
    expected_.assign(pending.size(), kInfinity);
    while (!pending.empty()) {
      if (!attempt(pending, scales, tolerance, kMostPieces)) refuse_gap(pending[0]->start(), pending.back()->end());
      std::size_t kept = 0;
      for (std::size_t k = 0; k < pending.size(); ++k) {
        Bridge& bridge = *pending[k];
        const double error = bridge.step_error;
        if (error <= tolerance) continue;
        // At a kink in a variable with noise the error falls slowly, and the law's own is larger.
        if (!is_smooth && error < 0.03 && error > expected_[k]) continue;
        const int factor = error < 1 ? std::min(2 + static_cast<int>(std::pow(error / tolerance, 0.25)), 8) : 8;
        if (factor * std::ssize(bridge.pieces) > most) continue;
        for (const Piece& piece : std::exchange(bridge.pieces, {})) add_evenly(piece, factor, bridge.pieces);
        expected_[kept] = error / std::pow(factor, 2.3);
        pending[kept++] = &bridge;
        poll_();
      }
      pending.resize(kept);
    }
  }

 private:
  /// What turns the integral of a function into an error: in a state's entries, or in units of a variable's scale.
  struct Weight {
    double factor;
    int variable;  ///< or -1
    bool multiplies_noise;
  };

  /// If only the time is read, the functions are bounded once for many gaps.
  bool is_clear(double start, double end) {
    constexpr double kGapsAhead = 32;
    if (tapes_[1].outputs() == 0) return false;
    if (start < looked_from_ || end > looked_until_) {
      looked_from_ = start;
      looked_until_ = end + (kGapsAhead * (end - start));
      of_time_->run(Bounds::along(start, looked_until_ - start), nullptr);
      was_clear_ = std::all_of(of_time_->from(0), of_time_->from(tapes_[1].outputs()),
                               [](const Bounds& bounds) { return bounds.unresolved.size < 1e-30; });
    }
    return was_clear_;
  }

  /// Fills `divided_`. Returns false if it would need more than so many pieces.
  bool divide(const Bridge& bridge, const Point& scales, double negligible, int most) {
    divided_ = bridge.pieces;
    if (is_clear(bridge.start(), bridge.end())) return true;
    divided_.clear();
    const double root = std::sqrt(bridge.end() - bridge.start());
    for (std::size_t k = 0; k < bridge.pieces.size(); ++k) {
      const Parabola path(bridge, k);
      const Piece& piece = path.piece;
      // The walk passes a stretch on which these bounds are a single number.
      Bounds verdict(0.0);
      const auto over = [&](double from, double to) -> const Bounds& {
        for (int i = 0; i < plan_.size; ++i)
          ranges_[i] = plan_.is_driven[i] ? Bounds(path.nodes[plan_.size + i]) : path.over(i, from, to);
        functions_->run(Bounds::along(piece.start + from, to - from), ranges_.data());
        verdict.unresolved = {};
        for (int j = 0; const auto& [factor, variable, multiplies_noise] : weights_) {
          const double unit = (variable < 0 ? 1 : scales[variable]) * (multiplies_noise ? root : 1);
          const Unresolved<double> own = (*functions_)[j++].unresolved.times(factor * (to - from) / unit);
          if (own.size > verdict.unresolved.size) verdict.unresolved = own;
        }
        verdict.range.high = verdict.unresolved.size > negligible ? 1 : 0;
        return verdict;
      };
      const auto pass = [&](Mask /*lanes*/, Mask /*is_even*/, double from, double to) -> Mask {
        divided_.push_back({piece.start + from, to - from});
        return std::ssize(divided_) > most ? 1 : 0;
      };
      if (!(piece.length > 0)) {
        divided_.push_back(piece);
      } else if (walk_edges<double>(1, piece.start, 0, piece.length, 100 * most, over, pass) != 0 ||
                 std::ssize(divided_) > most) {
        return false;
      }
    }
    return true;
  }

  const BridgePlan& plan_;
  BridgeSolver& solver_;
  const std::function<void()>& poll_;
  std::array<Tape, 2> tapes_;
  std::optional<Evaluator<Bounds>> functions_;
  std::optional<Evaluator<Bounds>> of_time_;  ///< their parts that can hide something, if those read only the time
  std::vector<Weight> weights_;               ///< of each function
  std::vector<Bounds> ranges_;
  std::vector<Piece> divided_;
  Point expected_;  ///< the error above which each pending bridge converges too slowly
  double looked_from_ = kInfinity;
  double looked_until_ = 0;
  bool was_clear_ = false;
};

}  // namespace cqtraj::detail
