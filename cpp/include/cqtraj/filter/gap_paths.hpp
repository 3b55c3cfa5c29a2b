// Crosses a gap by sampling paths between its two samples, near edges or where there is no single likeliest path. That
// serves any number of noisy variables and edges of any shape, but is slower than the grid.
//
// It is an auxiliary particle filter. Each path takes short steps, along which the factors of edge_factors.hpp are
// good. The bridge from a path's present point to the end of the gap guides its next step, and the likelihood of that
// bridge decides which paths are continued. Neither choice changes the mean, since the paths' weights make up for both.
#pragma once

#include <algorithm>
#include <bit>
#include <numbers>
#include <vector>

#include "cqtraj/filter/gap_halves.hpp"
#include "cqtraj/lanes/hash.hpp"

namespace cqtraj::detail {

class GapPaths {
 public:
  /// `ending` is the instant at which the bridge ends, or null. The state has to be a density matrix.
  GapPaths(GapHalves& halves, const Bridge& whole, const Mark* ending, int steps)
      : halves_(halves),
        tools_(halves.tools),
        whole_(whole),
        last_(ending != nullptr ? *ending : Mark()),
        has_unknown_end_(last_.ending == Ending::kStoppedSince),
        steps_(steps),
        // The record alone fixes the random numbers, so a likelihood is repeatable, and gaps err independently.
        counter_(mix_bits(std::bit_cast<std::uint64_t>(whole.end())) + steps +
                 mix_bits(std::bit_cast<std::uint64_t>(whole.to[tools_.plan.noisy[0]]))) {
    if (has_unknown_end_) last_.ending = Ending::kAtEdge;
  }

  /// Averages independent groups of paths until the standard error is as small as wanted, or that takes too long.
  /// Returns the standard error. If that is not finite, the state has been left alone.
  double cross(ScaledVector& state, double wanted) {
    constexpr std::size_t kFewestGroups = 8;
    constexpr std::size_t kMostGroups = 512;
    Mixture groups;
    double error = kInfinity;
    while (error > wanted && groups.size() < kMostGroups) {
      const std::size_t count = std::max(2 * groups.size(), kFewestGroups);
      while (groups.size() < count) groups.push_back({cross_by_group(state)});
      for (Component& group : groups) group.weight = 1 / static_cast<double>(count);
      error = standard_error(groups);
    }
    if (std::isfinite(error)) state = sum_of(groups);
    return error;
  }

 private:
  static constexpr int kPathsInGroup = 128;

  struct Path {
    Point z;
    ScaledVector state;     ///< its trace is the weight of the path
    double end;             ///< the time at which it reaches the last point of the gap
    Point aim = {};         ///< the likeliest end of its next step
    double log_chance = 0;  ///< the weight, times the likelihood of the bridge over the rest of the gap
  };

  double uniform() { return (static_cast<double>(mix_bits(counter_ += 0x9E3779B97F4A7C15) >> 11) + 0.5) * 0x1p-53; }

  double normal() {
    const double radius = std::sqrt(-2 * std::log(uniform()));
    return radius * std::cos(2 * std::numbers::pi * uniform());
  }

  /// The steps shrink towards the end, since only the last one needs the density beside a wall or a corner.
  [[nodiscard]] double time_of(const Path& path, int step) const {
    return whole_.start() + ((path.end - whole_.start()) * (1 - std::pow(1 - (1.0 * step / steps_), 2)));
  }

  [[nodiscard]] std::vector<Piece> pieces_of(const Path& path, int step) const {
    return pieces_between(whole_.pieces, time_of(path, step), time_of(path, step + 1));
  }

  /// Of the mean of the groups: in the entries of the state if those are wanted, and else in its logarithm.
  [[nodiscard]] double standard_error(const Mixture& groups) const {
    const RealEquation& equation = tools_.equation;
    const ScaledVector mean = sum_of(groups);
    const double trace = equation.trace(mean.x.data());
    Numbers squares(tools_.wants_states ? equation.size : 1);
    for (const Component& group : groups) {
      const double factor = std::exp(group.state.log_scale - mean.log_scale) / trace;
      const double share = factor * equation.trace(group.state.x.data());
      for (std::size_t i = 0; i < squares.size(); ++i) {
        const double miss = tools_.wants_states ? (factor * group.state.x[i]) - (share * mean.x[i] / trace) : share - 1;
        squares[i] += miss * miss;
      }
    }
    return std::sqrt(std::ranges::max(squares) / static_cast<double>(groups.size() * (groups.size() - 1)));
  }

  ScaledVector cross_by_group(const ScaledVector& start) {
    paths_.assign(kPathsInGroup, {whole_.from, start, whole_.end()});
    if (has_unknown_end_) draw_ends();
    for (int step = 0; step + 1 < steps_; ++step) {
      tools_.poll();
      look_ahead(step);
      resample();
      advance(step);
    }
    look_ahead(steps_ - 1);
    ScaledVector mean{Numbers(start.x.size()), -kInfinity};
    for (std::size_t k = 0; k < paths_.size(); ++k) {
      Component path{std::move(paths_[k].state)};
      Errors unused;
      const EdgeFactors edges(tools_.edges, bridges_[k], tools_.plan, &last_);
      halves_.cross_with_edges(bridges_[k], edges, path, unused, unused.classical);
      mean.add(path.state, 1.0 / kPathsInGroup);
    }
    return mean;
  }

  /// The record has stopped on an edge at some time after the last instant. Early times need the finer spacing.
  void draw_ends() {
    double earliest = whole_.start();
    for (const Piece& piece : whole_.pieces) earliest = piece.instant != nullptr ? piece.start : earliest;
    for (int k = 0; Path& path : paths_) {
      const double root = (k++ + uniform()) / kPathsInGroup;
      path.end = earliest + ((whole_.end() - earliest) * root * root);
      path.state.log_scale += std::log(2 * root * (whole_.end() - earliest));
    }
  }

  /// Solves the bridge of each path from the start of a step to the end of the gap.
  void look_ahead(int step) {
    bridges_.resize(paths_.size());
    for (std::size_t k = 0; k < paths_.size(); ++k) {
      const Path& path = paths_[k];
      Bridge& rest = bridges_[k];
      rest.from = path.z;
      rest.to = whole_.to;
      rest.imputed.clear();
      rest.pieces = pieces_of(path, step);
      if (step + 1 < steps_) append(rest.pieces, pieces_between(whole_.pieces, time_of(path, step + 1), path.end));
      halves_.bridges += static_cast<double>(rest.pieces.size());
    }
    tools_.solver->solve_all(bridges_);
    for (std::size_t k = 0; k < paths_.size() && step + 1 < steps_; ++k) {
      const Bridge& rest = bridges_[k];
      const std::span<const double> aim = rest.node((3 * pieces_of(paths_[k], step).size()) - 1);
      paths_[k].aim.assign(aim.begin(), aim.end());
      paths_[k].log_chance = tools_.equation.log_trace(paths_[k].state) + rest.log_density +
                             EdgeFactors(tools_.edges, rest, tools_.plan, &last_).log_factor;
    }
  }

  /// Once fewer than half of the paths count, draws a full group from them by systematic resampling.
  void resample() {
    if (paths_.empty()) return;
    const double top = std::ranges::max_element(paths_, {}, &Path::log_chance)->log_chance;
    double sum = 0;
    double squares = 0;
    for (const Path& path : paths_)
      sum += std::exp(path.log_chance - top), squares += std::exp(2 * (path.log_chance - top));
    if (!(sum * sum < 0.5 * kPathsInGroup * squares)) return;
    double owed = uniform();  // the number of copies that are due
    for (Path& path : std::exchange(paths_, {})) {
      owed += kPathsInGroup * std::exp(path.log_chance - top) / sum;
      path.state.log_scale += top + std::log(sum / kPathsInGroup) - path.log_chance;
      while (owed >= 1) paths_.push_back(path), owed -= 1;
    }
  }

  /// Takes one step with each path, and drops the paths that a trigger would have ended.
  void advance(int step) {
    bridges_.resize(paths_.size());
    for (std::size_t k = 0; k < paths_.size(); ++k) {
      bridges_[k].from = paths_[k].z;
      bridges_[k].to = paths_[k].aim;
      bridges_[k].pieces = pieces_of(paths_[k], step);
    }
    tools_.solver->solve_all(bridges_);
    // In units of the free noise, a Brownian bridge has the square of this spread. The wider draws also reach the paths
    // that a wall will mirror towards the end, which would otherwise be rare and have large weights.
    const double spread = std::sqrt((steps_ - step - 1.0) / (steps_ - step));
    for (std::size_t k = 0; k < paths_.size(); ++k) {
      Bridge& bridge = bridges_[k];
      std::ranges::fill(bridge.to, kNaN);
      for (double& xi : bridge.imputed = bridge.innovation) {
        const double draw = normal();
        xi += spread * draw;
        paths_[k].state.log_scale += std::log(spread) + (0.5 * ((draw * draw) - (xi * xi)));
      }
    }
    tools_.solver->solve_all(bridges_);
    for (std::size_t k = 0; k < paths_.size(); ++k) {
      Bridge& bridge = bridges_[k];
      Path& path = paths_[k];
      Errors unused;
      path.z = completed(bridge.to, bridge.last_node());
      const bool survives = meet_edges(bridge, path.z);
      bridge.to = path.z;
      tools_.map.apply(bridge, bridge.innovation, halves_.tolerance, path.state, unused);
      const EdgeFactors thresholds(tools_.edges, bridge, tools_.plan, nullptr, false);
      path.state.log_scale += survives ? rescale(path.state.x) + thresholds.log_factor : -kInfinity;
    }
    std::erase_if(paths_, [](const Path& path) { return path.state.log_scale == -kInfinity; });
  }

  /// Mirrors the end z of a step at the walls that it has passed. Returns false if it has passed a threshold.
  bool meet_edges(const Bridge& step, Point& z) {
    constexpr int kMostMirrors = 100;
    const std::size_t first =
        step.pieces.rend() - std::ranges::find_if(step.pieces.rbegin(), step.pieces.rend(), &Piece::instant);
    // An instant may have carried z across an edge, so the step counts from the last of those.
    const double* const from = step.node(first == 0 ? 0 : (3 * first) - 1).data();
    for (int round = 0; round < kMostMirrors; ++round) {
      GapEdge* nearest = nullptr;
      double depth = kInfinity;
      for (GapEdge& edge : tools_.edges.all) {
        if (!edge.bounds_path()) continue;
        const GapEdge::View early = edge.view(step.start(), from);
        const GapEdge::View late = edge.view(step.end(), z.data());
        const double side = early.is_live() ? early.side : late.side;
        // It has not come through this face of a wall; and a trigger that already holds cannot fire.
        if (side * early.g < 0 && edge.is_wall != early.is_live()) continue;
        if (side * late.g < 0 && -side * late.g < depth) nearest = &edge, depth = -side * late.g;
      }
      if (nearest == nullptr) return true;
      // Halfway in, the push gives the way to a curved wall to second order.
      nearest->place(step.end(), Point(z).data(), -0.5 * depth);
      if (!nearest->is_wall) return !nearest->leaves_mark();
      for (int i = 0; i < std::ssize(z); ++i) z[i] += 2 * depth * nearest->push(i);
    }
    return false;
  }

  GapHalves& halves_;
  FilterTools& tools_;
  const Bridge& whole_;
  Mark last_;  ///< where each path ends
  bool has_unknown_end_;
  int steps_;
  std::uint64_t counter_;  ///< of the random numbers
  std::vector<Path> paths_;
  std::vector<Bridge> bridges_;  ///< one for each path
};

}  // namespace cqtraj::detail
