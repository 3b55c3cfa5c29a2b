// Divides a gap between two samples until no function can hide anything from the nodes of a piece. It takes the bounds
// that the engine's steps take. The variables with noise are held still, since a gap blurs all that is narrow in those.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/filter/gap_map.hpp"
#include "cqtraj/planner/resolution.hpp"

namespace cqtraj::detail {

class GapDivider {
 public:
  /// `scales` are the changes of the variables in a usual gap, which has the length `gap`.
  GapDivider(const Model& model, const GapMap& map, const std::vector<bool>& is_driven, const Eigen::VectorXd& scales,
             double gap)
      : ranges_(model.declared(), Bounds(0.0)), gap_(gap) {
    std::vector<Expr> functions;
    std::vector<Expr> hiding;
    const auto add = [&](const Expr& function, double weight) {
      const Expr marked = for_bounds({function})[0];
      const std::size_t known = hiding.size();
      for (const Expr& e : outermost_hiding({marked})) {
        const auto is_smooth = [&](int variable) { return !is_driven[variable]; };
        if (e.uses(kUsesTime) || std::ranges::any_of(variables_in({e}), is_smooth)) hiding.push_back(e);
      }
      if (hiding.size() == known) return;
      functions.push_back(marked);
      weights_.push_back(weight);
    };
    for (int i = 0; i < model.declared(); ++i) add(model.velocity[i], 1 / scales[i]);
    for (const MonitorChannel& monitor : model.monitors) {
      for (const auto& [variable, gain] : monitor.gain) add(gain, 1 / (scales[variable] * std::sqrt(gap)));
    }
    for (std::size_t part = 0; part < map.coefficients().size(); ++part)
      add(map.coefficients()[part], map.norm_of(part) / (map.is_signal(part) ? std::sqrt(gap) : 1));
    moving_ = variables_in(hiding);
    std::erase_if(moving_, [&](int variable) { return is_driven[variable]; });
    tapes_ = {Tape(functions, model.declared()), Tape(hiding, model.declared())};
    functions_.emplace(tapes_[0]);
    hiding_.emplace(tapes_[1]);
  }

  [[nodiscard]] bool reads_path() const { return !moving_.empty(); }

  /// Divides those pieces that hide something along this path. Returns whether there were any.
  bool divide(std::vector<GapPiece>& pieces, const Eigen::MatrixXd& path, const Eigen::VectorXd& start) {
    const double length = pieces.back().start + pieces.back().length - pieces.front().start;
    if (weights_.empty() || is_clear({pieces.front().start, length}, start.data())) return false;
    divided_.clear();
    for (Eigen::Index k = 0; k < std::ssize(pieces); ++k) {
      const std::size_t first = divided_.size();
      std::copy(start.begin(), start.end(), ranges_.begin());
      bisect({pieces[k].start, pieces[k].length}, pieces[k], path.middleCols<3>(3 * k));
      divided_[first].shift = pieces[k].shift;
    }
    if (divided_.size() == pieces.size()) return false;
    pieces = divided_;
    return true;
  }

 private:
  using Bounds = Enclosure<double>;

  /// Where only the time moves, one look serves many gaps.
  bool is_clear(const GapPiece& whole, const double* z) {
    constexpr double kGapsAhead = 32;
    if (whole.start + whole.length <= clear_until_) return true;
    if (!moving_.empty() || whole.start < next_look_) return false;
    const double ahead = whole.length + (kGapsAhead * gap_);
    std::copy_n(z, ranges_.size(), ranges_.begin());
    hiding_->run(Bounds::along(whole.start, ahead), ranges_.data());
    const bool is_even = std::all_of(hiding_->from(0), hiding_->from(tapes_[1].outputs()),
                                     [](const Bounds& bounds) { return bounds.unresolved.size < 1e-30; });
    (is_even ? clear_until_ : next_look_) = whole.start + ahead;
    return is_even;
  }

  /// A part of `whole`, along the parabola through its three nodes.
  template <class Nodes>
  void bisect(const GapPiece& piece, const GapPiece& whole, const Nodes& nodes) {
    // In a state's entries, or in units of a variable's noise.
    constexpr double kNegligible = 1e-7;
    constexpr std::size_t kMostPieces = 100'000;
    const double from = (piece.start - whole.start) / whole.length;
    const double share = piece.length / whole.length;
    for (const int i : moving_) {
      const double bend = 2 * (nodes(i, 0) - (2 * nodes(i, 1)) + nodes(i, 2));
      const double slope = nodes(i, 2) - nodes(i, 0) - bend;
      const double first = share * (slope + (2 * bend * from));
      ranges_[i] = Bounds::along(nodes(i, 0) + (from * (slope + (bend * from))),
                                 Bounds::Range::between(first, first + (bend * share * share)));
    }
    const double length = piece.time_of(2) - piece.time_of(0);
    functions_->run(Bounds::along(piece.time_of(0), length), ranges_.data());
    Unresolved<double> worst;
    for (int k = 0; k < std::ssize(weights_); ++k) {
      const Unresolved<double> own = (*functions_)[k].unresolved.times(weights_[k] * piece.length);
      if (own.size > worst.size) worst = own;
    }
    const double finest = (1e-12 * gap_) + (64 * kEpsilon * std::abs(piece.start));
    if (!(worst.size > kNegligible) || length < 4 * finest || divided_.size() > kMostPieces)
      return divided_.push_back(piece);
    // Where the bounds place a switch, it gets a sliver to itself.
    const bool is_placed = worst.to - worst.from < 0.1 && worst.to <= 1;
    const double margin = std::max(1e-8, finest / length);
    double done = 0;
    for (const double cut : {is_placed ? worst.from - margin : 0.5, is_placed ? worst.to + margin : 0.5, 1.0}) {
      if (cut < 1 ? cut <= done : cut > 1 || done == 1) continue;
      bisect({piece.start + (done * piece.length), (cut - done) * piece.length}, whole, nodes);
      done = cut;
    }
  }

  std::array<Tape, 2> tapes_;
  std::optional<Evaluator<Bounds>> functions_;
  std::optional<Evaluator<Bounds>> hiding_;  ///< their parts that can hide something
  std::vector<double> weights_;              ///< of each function's integral
  std::vector<int> moving_;                  ///< the variables without noise in those parts
  std::vector<Bounds> ranges_;
  std::vector<GapPiece> divided_;
  double gap_;
  double clear_until_ = -kInfinity;
  double next_look_ = -kInfinity;
};

}  // namespace cqtraj::detail
