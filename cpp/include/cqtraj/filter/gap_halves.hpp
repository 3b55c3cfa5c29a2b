// Crosses a gap as two halves, summed over the point between them (Chapman and Kolmogorov). Each level of that leaves
// about a quarter of what the law of the whole gap misses, such as the dephasing by the path between the samples.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/filter/walk.hpp"

namespace cqtraj::detail {

struct GapHalves {
  FilterTools& tools;
  const std::vector<int>& latent;
  Errors tolerance;     ///< of a GapMap
  double impurity = 0;  ///< that the means of kets have lost
  double bridges = 0;   ///< that have been crossed

  /// Along one bridge, with the noise at the strength ξ.
  void cross_whole(const Bridge& bridge, const Point& innovation, Component& component, Errors& errors) {
    tools.map.apply(bridge, innovation, tolerance, component.state, errors);
    component.state.log_scale += bridge.log_density / tools.equation.power();
    ++bridges;
    if (latent.empty()) return;
    const std::vector<int>& noisy = tools.plan.noisy;
    const auto place = [&](std::size_t a) { return std::ranges::find(noisy, latent[a]) - noisy.begin(); };
    component.latent.resize(latent.size());
    component.covariance.resize(latent.size() * latent.size());
    for (std::size_t a = 0; a < latent.size(); ++a) {
      component.latent[a] = bridge.path[bridge.path.size() - tools.plan.size + latent[a]];
      for (std::size_t b = 0; b < latent.size(); ++b) {
        component.covariance[(a * latent.size()) + b] +=
            bridge.covariance[(place(std::max(a, b)) * noisy.size()) + place(std::min(a, b))];
      }
    }
  }

  /// In 2^depth parts. The outcomes stay apart only if they differ in latent variables.
  Mixture cross(const Bridge& bridge, Component component, int depth) {
    Errors unused;
    if (depth == 0) return cross_whole(bridge, bridge.innovation, component, unused), Mixture{std::move(component)};
    tools.poll();
    const Quadrature rule = sparse_rule(tools.plan.rank, false);
    std::vector<Bridge> halves;
    const Point log_weights = place_halves(bridge, rule, halves);
    Mixture out;
    for (std::size_t k = 0; k < rule.size(); ++k) {
      Bridge& late = halves[(2 * k) + 1];
      Component start = component;
      start.weight = 1;
      start.state.log_scale += (log_weights[k] - halves[2 * k].log_density) / tools.equation.power();
      for (Component& middle : cross(halves[2 * k], std::move(start), depth - 1)) {
        for (std::size_t a = 0; a < latent.size(); ++a) late.from[latent[a]] = middle.latent[a];
        if (!latent.empty()) solve({&late, 1});
        const double weight = component.weight * rule[k].weight * std::exchange(middle.weight, 1);
        for (Component& end : cross(late, std::move(middle), depth - 1)) {
          end.weight *= weight;
          out.push_back(std::move(end));
        }
      }
    }
    return latent.empty() ? Mixture{merged(out, tools.equation, impurity)} : out;
  }

 private:
  void solve(std::span<Bridge> all) const {
    std::vector<Bridge*> some;
    for (Bridge& bridge : all) {
      some.push_back(&bridge);
      if (some.size() == tools.solver->lanes() || &bridge == &all.back()) tools.solver->solve(std::exchange(some, {}));
    }
  }

  /// Gives the early and the late half for each node of the rule, and returns the logarithms of their weights. The
  /// nodes lie in the first half's noise, as that is distributed given both samples.
  Point place_halves(const Bridge& whole, const Quadrature& rule, std::vector<Bridge>& halves) const {
    // Far above the error of a bridge, and small beside its spread.
    constexpr double kStep = 0.1;
    const int rank = tools.plan.rank;
    const double middle = 0.5 * (whole.start() + whole.end());
    Bridge early;
    Bridge late;
    early.pieces = pieces_between(whole.pieces, whole.start(), middle);
    late.pieces = pieces_between(whole.pieces, middle, kInfinity);
    const Parabola last(whole, early.pieces.size() - 1);
    early.from = whole.from;
    early.to = last.at(middle - last.piece.start);
    late.to = whole.to;
    solve({&early, 1});

    std::vector<Bridge> trials(rank + 1, late);
    for (int a = 0; a <= rank; ++a) {
      Point noise = early.innovation;
      if (a < rank) noise[a] += kStep;
      trials[a].from = tools.solver->end_under(noise);
    }
    solve(trials);
    const auto slope = [&](int a, int c) { return (trials[a].innovation[c] - trials[rank].innovation[c]) / kStep; };
    Point precision(static_cast<std::size_t>(rank) * rank);
    Point inverse = precision;  // of its Cholesky factor
    for (int k = 0; k < rank * rank; ++k) {
      precision[k] = inverse[k] = k / rank == k % rank ? 1 : 0;
      for (int c = 0; c < rank; ++c) precision[k] += slope(k / rank, c) * slope(k % rank, c);
    }
    factorise(precision.data(), rank, rank);
    for (int a = 0; a < rank; ++a) whiten(precision.data(), rank, rank, &inverse[a], rank);

    solve({&early, 1});
    Point log_weights;
    for (const QuadratureNode& node : rule) {
      Point noise = early.innovation;
      double& weight = log_weights.emplace_back();
      for (int b = 0; b < rank; ++b) {
        for (int a = 0; a < rank; ++a) noise[b] += inverse[(a * rank) + b] * node.point[a];
        weight += std::log(inverse[b * (rank + 1)]) + (0.5 * ((node.point[b] * node.point[b]) - (noise[b] * noise[b])));
      }
      late.from = early.to = tools.solver->end_under(noise);
      halves.insert(halves.end(), {early, late});
    }
    solve(halves);
    return log_weights;
  }
};

}  // namespace cqtraj::detail
