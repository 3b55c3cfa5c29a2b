// Compiles the edges of conditions and functions, and works out how the edges affect each other within a step.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/model/expectation_variables.hpp"
#include "cqtraj/plan/plan.hpp"
#include "cqtraj/structure/closed_form.hpp"
#include "cqtraj/structure/crossings.hpp"

namespace cqtraj::detail {

/// Sorts the items by time. A time that differs only by rounding from a later item's, or a later output, is set to it.
template <class Item, class Time>
void gather_instants(std::vector<Item>& items, Time time_of, const std::vector<double>& outputs) {
  std::ranges::sort(items);
  const auto is_at = [&](double time, double later) {
    return later - time <= kRoundingOfTimes * std::max(std::abs(time), std::abs(outputs.front()));
  };
  double later = kInfinity;
  for (auto item = items.rbegin(); item != items.rend(); ++item) {
    double& time = std::invoke(time_of, *item);
    const auto output = std::ranges::lower_bound(outputs, time);
    if (output != outputs.end() && is_at(time, *output)) time = *output;
    if (is_at(time, later)) time = later;
    later = time;
  }
  std::ranges::sort(items);
}

class EdgePlanner {
 public:
  EdgePlanner(Plan& plan, const std::vector<MonitorChannel>& noises)
      : plan_(plan), model_(plan.model), dynamics_(model_, model_.velocity, noises, plan.times.front(), plan.span()) {}

  /// The switches whose times are known, and are among the plan's cuts.
  [[nodiscard]] const Fingerprints& timed() const { return timed_; }

  /// The expressions of the curved edges, which the watch for narrow features has to resolve.
  [[nodiscard]] const std::vector<Expr>& curved() const { return curved_; }

  /// The variance of g per unit time.
  [[nodiscard]] Expr variance_of(const Expr& g) const { return Surface(g, dynamics_).variance; }

  [[nodiscard]] bool has_walls() const { return std::ranges::any_of(plan_.triggers.edges, &EdgePlan::is_wall); }

  /// Adds the smooth edges on which the functions switch. The pilot measures the effect of noise-driven ones.
  void add_switches(const std::vector<Expr>& functions) {
    const auto is_known = [this](const Expr& e) { return is_timed(e); };
    for (const Switch& found : switches_in(normalised(functions, dynamics_), false, is_known)) {
      const Surface surface(found.g, dynamics_);
      if (plan_.path == Path::kSplitting && surface.moves && !surface.is_noise_driven())
        edge_of(surface).is_located = true;
    }
  }

  /// Returns the indices of the trigger's edges.
  std::vector<int> add_trigger(const TriggerChannel& trigger) {
    const auto is_known = [this](const Expr& e) { return is_timed(e); };
    const TriggerShape& shape = shapes_.emplace_back(trigger, dynamics_, closed_shift, is_known);
    std::vector<int> places;
    for (const TriggerEdge& found : shape.edges) {
      // A rewritten condition may change a few rounding errors beyond its edge. Only noise is sure to cross that far.
      plan_.triggers.is_plain &=
          found.is_decisive && (found.surface.is_noise_driven() || is_comparison(shape.condition));
      if (found.surface.moves) places.push_back(add_edge(shape, found));
    }
    return places;
  }

  /// Adds the edges that z reaches only because a wall pushes it. To be called after all triggers have been added.
  void add_pushed_edges() {
    const std::vector<Geometry> direct = geometries_;
    for (int wall = 0; wall < std::ssize(direct) && plan_.has_noise(); ++wall) {
      for (const TriggerShape& shape : shapes_) {
        for (const TriggerEdge& found : shape.edges) {
          const Expr approach = -found.surface.along(direct[wall].push);
          if (approach.is(0) || found.surface.is_noise_driven() || found.surface.g.same_as(direct[wall].surface.g))
            continue;
          plan_.triggers.is_plain = false;
          if (found.wall) {
            add_edge(shape, found);
            continue;
          }
          // The path has to go first to the wall, and then deep enough that the wall pushes z to the edge. A push
          // leaves the sum of those two distances unchanged, so the sum serves as the g of an ordinary edge.
          EdgePlan& edge = edge_of(Surface((found.surface.g / approach) + direct[wall].surface.g, dynamics_));
          if (!edge.is_located) edge.pushing_wall = wall, edge.is_one_sided = true;
          edge.is_located = edge.has_trigger = true;
        }
      }
    }
  }

  void finish() {
    std::vector<Expr> outputs;
    std::vector<const Surface*> noise_driven;
    for (const Geometry& geometry : geometries_) {
      if (geometry.surface.is_noise_driven()) noise_driven.push_back(&geometry.surface);
    }
    for (int k = 0; k < std::ssize(geometries_); ++k) {
      const Surface& surface = geometries_[k].surface;
      // With the variance taken halfway to the edge, the Brownian bridge is right to second order for a varying gain.
      const Expr change = finite_or_zero(0.5 * surface.g * derivatives_along({surface.variance}, surface.normal, 0)[0]);
      const Expr halfway = min(max(surface.variance - change, 0.25 * surface.variance), 4 * surface.variance);
      append(outputs,
             {surface.g, finite_or_zero(surface.slope), surface.variance.is_constant() ? surface.variance : halfway});
      EdgePlan& edge = plan_.triggers.edges[k];
      outputs.push_back(edge.is_noise_driven() ? 0
                                               : (4 * kEpsilon * magnitude(surface.g)) / (abs(surface.slope) + 1e-300));
      if (!edge.is_noise_driven()) continue;
      for (int j = 0; j < std::ssize(geometries_); ++j) {
        if (j != k && plan_.triggers.edges[j].is_noise_driven()) relate(k, j);
      }
      plan_.monitors.noises[plan_.monitors.substeps[edge.substeps.front()].noise].moves_edge = true;
      plan_.splitting.is_smooth = false;
      const bool is_exact = edge.has_constant_variance && edge.has_slope && edge.push.size() == 0 && curved_.empty();
      if (edge.push_turns && !surface.is_flat()) plan_.triggers.curved_walls.push_back(surface.g);
      if (!is_exact) plan_.splitting.least_order = 1;
      if (edge.is_located && edge.pushing_wall < 0) examine_firings(surface, noise_driven, edge);
    }
    plan_.triggers.distances = Tape(outputs, model_.size());
    std::vector<double>& cuts = plan_.splitting.cuts;
    for (const TriggersPlan::Firing& firing : plan_.triggers.firings) cuts.push_back(firing.time);
    gather_instants(cuts, std::identity(), plan_.times);
    cuts.erase(std::unique(cuts.begin(), cuts.end()), cuts.end());
  }

 private:
  struct Geometry {
    Surface surface;
    SparseVector push = {};  ///< empty unless the edge is a wall
  };

  /// Whether a switch depends on t alone, at times that can be listed. If so, adds those times to the plan's cuts.
  bool is_timed(const Expr& e) {
    if (!plan_.has_noise() || e.uses(kUsesVariable | kUsesExtra)) return false;
    if (timed_.contains(e.fingerprint())) return true;
    const std::optional<StepFunction> steps =
        step_function_of(e, plan_.times.front(), plan_.times.back(), kMostSwitches);
    if (steps) append(plan_.splitting.cuts, steps->edges);
    if (steps) timed_.insert(e.fingerprint());
    return steps.has_value();
  }

  int add_edge(const TriggerShape& shape, const TriggerEdge& found) {
    if (!found.surface.is_flat()) append(curved_, {found.comparison.value_or(shape.condition), found.smooth});
    EdgePlan& edge = edge_of(found.surface);
    const auto place = static_cast<int>(&edge - plan_.triggers.edges.data());
    edge.is_one_sided = found.is_decisive && (edge.is_one_sided || !(edge.is_located || edge.is_wall()));
    edge.stops |= found.is_decisive && shape.trigger->stop;
    // A smooth motion meets the edge at one moment. A trigger that does more than push, like a mirror that also
    // reverses the momentum, has to fire at that moment. Treating it as a wall would keep z from ever crossing.
    if (found.wall && (found.wall->is_bare || found.surface.is_noise_driven())) {
      geometries_[place].push = found.wall->push;
      add_wall(found, found.is_decisive ? Expr(1) : shape.condition, edge);
    }
    if (!found.wall || !found.wall->is_bare) edge.is_located = edge.has_trigger = true;
    return place;
  }

  EdgePlan& edge_of(const Surface& surface) {
    const auto [place, is_new] = places_.try_emplace(surface.g.fingerprint(), geometries_.size());
    if (!is_new) return plan_.triggers.edges[place->second];
    EdgePlan& edge = plan_.triggers.edges.emplace_back();
    std::vector<Expr> outputs = {surface.g, 8 * kEpsilon * magnitude(surface.g), surface.slope, surface.variance,
                                 surface.diffusivity()};
    for (const auto& [variable, way] : surface.normal) edge.moved.push_back(variable);
    append(outputs, values_of(surface.normal));
    for (int k = 0; k < std::ssize(plan_.monitors.substeps); ++k) {
      if (!surface.gains.contains(plan_.monitors.substeps[k].noise)) continue;
      outputs.push_back(surface.gains.at(plan_.monitors.substeps[k].noise));
      if (edge.substeps.empty()) edge.falls = split_factor(outputs.back()).factor < 0;
      edge.substeps.push_back(k);
    }
    edge.details = Tape(outputs, model_.size());
    edge.has_slope = expectations_in({surface.g}, model_).empty();
    edge.has_constant_variance = surface.variance.is_constant();
    geometries_.push_back({surface});
    return edge;
  }

  /// The ratio of the noise where z is pushed to the noise on the wall. The second extra input is g at the pushed z.
  [[nodiscard]] Expr growth_of_noise(const Surface& surface) const {
    const auto is_even = [&](const auto& gain) {
      return std::ranges::all_of(values_of(dynamics_.gains[gain.first]), &Expr::is_constant);
    };
    if (std::ranges::all_of(surface.gains, is_even)) return 1;
    const Expr slope = derivatives_along({surface.diffusivity()}, surface.normal, 0)[0];
    return min(max(1 + finite_or_zero(0.5 * extra_input(1) * slope / surface.diffusivity()), 0.5), 2);
  }

  /// The wall acts where `condition` holds just inside it.
  void add_wall(const TriggerEdge& found, const Expr& condition, EdgePlan& edge) const {
    // Push a little too far, so that rounding never leaves z inside the wall.
    constexpr double kOvershoot = 1 + 1e-9;
    const SparseVector& push = geometries_[places_.at(found.surface.g.fingerprint())].push;
    // The midpoint rule, for a shift that depends on the variables that it moves along the wall.
    std::map<int, Expr> halfway;
    edge.pushed.clear();
    for (const auto& [i, way] : push) {
      edge.pushed.push_back(i);
      if (!found.surface.gradient.contains(i)) halfway[i] = Expr::variable(i) + (0.5 * extra_input(0) * way);
    }
    std::vector<Expr> ways = substituted(values_of(push), halfway);
    const Expr growth = growth_of_noise(found.surface);
    for (std::size_t k = 0; k < ways.size(); ++k) {
      const Expr factor = found.surface.normal.contains(edge.pushed[k]) ? growth : 1;
      ways[k] = finite_or_zero(kOvershoot * condition * factor * ways[k]);
    }
    edge.push = Tape(ways, model_.size(), 2);
    // A single noise moves z only along the normal.
    const auto changes_push = [&](const auto& gain) {
      return !std::ranges::all_of(derivatives_along(values_of(push), gain, 0), [](const Expr& e) { return e.is(0); });
    };
    edge.push_turns = found.is_decisive && found.surface.is_noise_driven() && dynamics_.gains.size() > 1 &&
                      std::ranges::any_of(dynamics_.gains, changes_push);
  }

  /// Whether a wall moves z towards or away from another edge just as the noise does.
  [[nodiscard]] bool pushes_as_noise(const Geometry& wall, const Surface& other) const {
    const Expr by_noise = other.along(wall.surface.normal);
    const Expr difference = other.along(wall.push) - by_noise;
    return std::ranges::all_of(wall.surface.points(dynamics_), [&](const EdgePoint& point) {
      return !(std::abs(point.value(difference)) > 1e-6 * std::abs(point.value(by_noise)));
    });
  }

  /// Notes how the noise-driven edge j affects the noise-driven edge k. A step treats each edge as if it were alone.
  /// That is exact for independent edges, and can be made exact for parallel ones. Any other two edges form a corner.
  void relate(int k, int j) {
    EdgePlan& edge = plan_.triggers.edges[k];
    const EdgePlan& other = plan_.triggers.edges[j];
    const Surface& own = geometries_[k].surface;
    bool is_corner = false;
    if (own.is_parallel_to(geometries_[j].surface)) {
      if (!other.is_wall()) return;
      const bool shelters = pushes_as_noise(geometries_[j], own);
      (shelters ? edge.shelters : edge.passed_walls).push_back(j);
      is_corner = !shelters && edge.is_wall();
    } else {
      const auto is_shared = [&](const auto& gain) { return geometries_[j].surface.gains.contains(gain.first); };
      is_corner =
          !edge.is_one_sided || std::ranges::any_of(own.gains, is_shared) || !own.along(geometries_[j].push).is(0);
    }
    if (is_corner) add_corner(k, j);
  }

  void add_corner(int k, int j) {
    // Mirroring is exact for walls that push along the noise. Oblique pushes leave an error of the order of the step.
    constexpr double kBetweenObliqueWalls = 0x1p-6;
    // On the tip of an obstacle, the error falls only as the cube root of the step. The cost grows as its logarithm.
    constexpr double kElsewhere = 0x1p-12;
    std::vector<TriggersPlan::Corner>& corners = plan_.triggers.corners;
    if (std::ranges::any_of(corners, [&](const auto& known) { return known.one == j && known.other == k; })) return;
    EdgePlan& one = plan_.triggers.edges[k];
    EdgePlan& other = plan_.triggers.edges[j];
    const bool is_mirrored = one.is_one_sided && other.is_one_sided && !one.is_located && !other.is_located;
    const bool is_normal = is_mirrored && pushes_as_noise(geometries_[k], geometries_[j].surface) &&
                           pushes_as_noise(geometries_[j], geometries_[k].surface);
    corners.push_back({k, j, is_mirrored, is_normal ? 1 : is_mirrored ? kBetweenObliqueWalls : kElsewhere});
    one.has_corner |= is_mirrored;
    other.has_corner |= is_mirrored;
    plan_.splitting.least_order = 1;
  }

  void examine_firings(const Surface& surface, const std::vector<const Surface*>& noise_driven, EdgePlan& edge) const {
    const Recrossing found = Recrossings(shapes_, noise_driven, dynamics_).from(surface);
    edge.leads_away = edge.stops || (edge.is_one_sided && found.leads_away);
    // The dynamics may differ between the two sides, as a force does where a periodic variable wraps around.
    if (found.returns) plan_.splitting.least_order = 1;
    if (found.counter < 0) return;
    InputError error(text("the trigger channels[", found.source, "] neither stops nor moves z off all edges. ",
                          "Noise crosses an edge infinitely often, so what it adds to ", model_.name_of(found.counter),
                          " is infinite. To use simulate or solve, let it move z away or stop, or give it hysteresis"));
    error.channel = found.source;
    throw std::move(error);
  }

  Plan& plan_;
  const Model& model_;
  Dynamics dynamics_;
  std::vector<TriggerShape> shapes_;
  std::vector<Geometry> geometries_;  ///< one for each edge
  ByFingerprint<std::size_t> places_;
  Fingerprints timed_;
  std::vector<Expr> curved_;
};

}  // namespace cqtraj::detail
