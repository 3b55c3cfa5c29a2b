// Crosses a gap as two halves, summed over the point between them (Chapman and Kolmogorov). Each level of that leaves
// about a quarter of what the law of the whole gap misses, such as the dephasing by the path between the samples.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/filter/edge_factors.hpp"
#include "cqtraj/filter/walk.hpp"

namespace cqtraj::detail {

struct GapHalves {
  FilterTools& tools;
  const std::vector<int>& latent;
  Errors tolerance;     ///< of a GapMap
  double impurity = 0;  ///< that the means of kets have lost
  /// Whether all the bridges that have been halved had a likeliest path, by which their middle points are placed.
  bool is_reliable = true;
  double bridges = 0;  ///< that have been crossed

  /// Along one bridge, with the noise at the strength ξ.
  void cross_whole(const Bridge& bridge, const Numbers& innovation, Component& component, Errors& errors) {
    tools.map.apply(bridge, innovation, tolerance, component.state, errors);
    component.state.log_scale += bridge.log_density / tools.equation.power();
    ++bridges;
    if (latent.empty()) return;
    const BridgePlan& plan = tools.plan;
    component.latent.resize(latent.size());
    component.covariance.resize(latent.size() * latent.size());
    for (std::size_t a = 0; a < latent.size(); ++a) {
      component.latent[a] = bridge.last_node()[latent[a]];
      for (std::size_t b = 0; b < latent.size(); ++b) {
        // The innovation has fixed the variables of the density.
        const auto [column, row] = std::minmax({plan.place_of(latent[a]), plan.place_of(latent[b])});
        if (column >= plan.rank)
          component.covariance[(a * latent.size()) + b] += bridge.covariance[(row * plan.noisy.size()) + column];
      }
    }
  }

  /// Along one bridge, near edges. The pushes of a wall are no part of the monitors' records, so they change ξ.
  void cross_with_edges(const Bridge& bridge, const EdgeFactors& edges, Component& component, Errors& errors,
                        double& edge_error) {
    component.state.log_scale += edges.log_factor / tools.equation.power();
    if (edges.centre.empty() || tools.equation.signals() == 0)
      return cross_whole(bridge, bridge.innovation, component, errors);
    Mixture both(2, component);
    for (const int side : {0, 1}) {
      Numbers innovation = bridge.innovation;
      for (int a = 0; a < tools.plan.rank; ++a) innovation[a] += edges.centre[a] + (((2 * side) - 1) * edges.spread[a]);
      both[side].weight = 0.5;
      cross_whole(bridge, innovation, both[side], errors);
    }
    component = {merged(both, tools.equation, impurity).state, both[0].latent, both[0].covariance, component.weight};
    for (int a = 0; a < tools.plan.rank; ++a)
      edge_error += 0.1 * edges.pushed * std::pow(tools.map.strength(bridge, a), 2);
  }

  /// In 2^depth parts. The outcomes stay apart only if they differ in latent variables.
  Mixture cross(const Bridge& bridge, Component component, int depth) {
    Errors unused;
    if (depth == 0) return cross_whole(bridge, bridge.innovation, component, unused), Mixture{std::move(component)};
    tools.poll();
    if (!bridge.imputed.empty()) {
      // The halves take the imputed values for samples. Their density is already in the component's weight.
      Bridge sampled = bridge;
      sampled.imputed.clear();
      sampled.to = completed(bridge.to, bridge.last_node());
      tools.solver->solve_all({&sampled, 1});
      component.state.log_scale += bridge.log_density - sampled.log_density;
      return cross(sampled, std::move(component), depth);
    }
    is_reliable &= bridge.has_converged;
    const Quadrature rule = sparse_rule(tools.plan.rank, false);
    std::vector<Bridge> halves;
    const Numbers log_weights = place_halves(bridge, rule, halves);
    Mixture out;
    for (std::size_t k = 0; k < rule.size(); ++k) {
      Bridge& late = halves[(2 * k) + 1];
      Component start = component;
      start.weight = 1;
      start.state.log_scale += (log_weights[k] - halves[2 * k].log_density) / tools.equation.power();
      for (Component& middle : cross(halves[2 * k], std::move(start), depth - 1)) {
        for (std::size_t a = 0; a < latent.size(); ++a) late.from[latent[a]] = middle.latent[a];
        if (!latent.empty()) tools.solver->solve_all({&late, 1});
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
  /// Gives the early and the late half for each node of the rule, and returns the logarithms of their weights. The
  /// nodes lie in the first half's noise, as that is distributed given both samples.
  Numbers place_halves(const Bridge& whole, const Quadrature& rule, std::vector<Bridge>& halves) const {
    // Far above the error of a bridge, and small beside its spread.
    constexpr double kStep = 0.1;
    const int rank = tools.plan.rank;
    const double middle = 0.5 * (whole.start() + whole.end());
    Bridge early;
    Bridge late;
    early.pieces = pieces_between(whole.pieces, whole.start(), middle);
    late.pieces = pieces_between(whole.pieces, middle, kInfinity);
    const PolynomialPath last(whole, early.pieces.size() - 1);
    early.from = whole.from;
    early.to = last.at(middle - last.piece.start);
    late.to = whole.to;
    tools.solver->solve_all({&early, 1});

    std::vector<Bridge> trials(rank + 1, late);
    for (int a = 0; a <= rank; ++a) {
      Numbers noise = early.innovation;
      if (a < rank) noise[a] += kStep;
      trials[a].from = tools.solver->end_under(noise);
    }
    tools.solver->solve_all(trials);
    const auto slope = [&](int a, int c) { return (trials[a].innovation[c] - trials[rank].innovation[c]) / kStep; };
    Numbers precision(static_cast<std::size_t>(rank) * rank);
    Numbers inverse = precision;  // of its Cholesky factor
    for (int k = 0; k < rank * rank; ++k) {
      precision[k] = inverse[k] = k / rank == k % rank ? 1 : 0;
      for (int c = 0; c < rank; ++c) precision[k] += slope(k / rank, c) * slope(k % rank, c);
    }
    factorise(precision.data(), rank, rank);
    for (int a = 0; a < rank; ++a) whiten(precision.data(), rank, rank, &inverse[a], rank);

    tools.solver->solve_all({&early, 1});
    Numbers log_weights;
    for (const QuadratureNode& node : rule) {
      Numbers noise = early.innovation;
      double& weight = log_weights.emplace_back();
      for (int b = 0; b < rank; ++b) {
        for (int a = 0; a < rank; ++a) noise[b] += inverse[(a * rank) + b] * node.point[a];
        weight += std::log(inverse[b * (rank + 1)]) + (0.5 * ((node.point[b] * node.point[b]) - (noise[b] * noise[b])));
      }
      late.from = early.to = tools.solver->end_under(noise);
      halves.insert(halves.end(), {early, late});
    }
    tools.solver->solve_all(halves);
    return log_weights;
  }
};

}  // namespace cqtraj::detail
