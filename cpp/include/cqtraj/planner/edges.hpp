// Finds the edges in conditions and functions, and compiles them.
#pragma once

#include <algorithm>
#include <numbers>
#include <utility>
#include <vector>

#include "cqtraj/model/expectation_variables.hpp"
#include "cqtraj/plan/plan.hpp"
#include "cqtraj/planner/staircases.hpp"
#include "cqtraj/planner/switching_times.hpp"
#include "cqtraj/planner/walls.hpp"

namespace cqtraj::detail {

inline bool is_kink(const Expr& e) { return e.op() == Op::kAbs || e.op() == Op::kMin || e.op() == Op::kMax; }

/// Whether it is constant between the places where it jumps.
inline bool is_switch(const Expr& e) { return is_staircase(e) || sides_of(e.op()) != nullptr; }

class EdgePlanner {
 public:
  EdgePlanner(Plan& plan, const std::vector<MonitorChannel>& noises) : plan_(plan), model_(plan.model) {
    for (const MonitorChannel& noise : noises) {
      gains_.push_back(noise.gain);
      gains_.back().insert(noise.expectation_gain.begin(), noise.expectation_gain.end());
    }
  }

  /// The switches whose times are known, and are among the plan's cuts.
  [[nodiscard]] const Fingerprints& timed() const { return timed_; }

  /// Those that a step has to resolve, since they are not straight.
  [[nodiscard]] const std::vector<Expr>& curved() const { return curved_; }

  /// In unit time.
  [[nodiscard]] Expr variance_of(const Expr& g) const { return surface_of(g).variance; }

  [[nodiscard]] bool has_walls() const { return std::ranges::any_of(plan_.triggers.edges, &EdgePlan::is_wall); }

  /// Of a function that acts between jumps. The pilot measures what a switch does that noise carries z across.
  void add_switches(const std::vector<Expr>& functions) {
    for (const Found& found : edges_in(functions, false)) {
      Surface surface = surface_of(found.g);
      if (plan_.path == Path::kSplitting && surface.moves && surface.variance.is(0))
        edge_of(std::move(surface)).is_located = true;
    }
  }

  /// Returns the places of its edges.
  std::vector<int> add_trigger(const TriggerChannel& trigger) {
    const std::vector<Found> found = edges_in({trigger.when}, true);
    const bool is_whole =
        is_comparison(trigger.when) && std::ranges::count_if(subexpressions({trigger.when}), is_switch) == 1;
    plan_.triggers.is_plain &= is_whole;
    triggers_.push_back(&trigger);
    std::vector<int> places;
    for (const auto& [g, smooth] : found) {
      Surface surface = surface_of(g);
      if (!surface.moves) continue;
      if (!std::ranges::all_of(values_of(gradient(g)), &Expr::is_constant)) append(curved_, {trigger.when, smooth});
      const std::optional<Wall> wall = probe(surface).wall_of(trigger);
      if (wall && wall->side > 0) surface = surface_of(-g);
      EdgePlan& edge = edge_of(surface);
      edge.is_one_sided = is_whole && (edge.is_one_sided || !(edge.is_located || edge.is_wall()));
      edge.stops |= is_whole && trigger.stop;
      if (wall) add_wall(*wall, surface, is_whole ? Expr(1) : trigger.when, edge);
      if (!wall || !wall->is_bare) edge.is_located = edge.has_trigger = true;
      places.push_back(static_cast<int>(&edge - plan_.triggers.edges.data()));
    }
    return places;
  }

  void finish() {
    std::vector<Expr> outputs;
    for (std::size_t k = 0; k < surfaces_.size(); ++k) {
      const Surface& surface = surfaces_[k];
      // With the noise's scale halfway to the edge, a bridge is right to the second order for a gain that varies.
      const Expr change = finite_or_zero(0.5 * surface.g * derivatives_along({surface.variance}, surface.normal, 0)[0]);
      const Expr halfway = min(max(surface.variance - change, 0.25 * surface.variance), 4 * surface.variance);
      append(outputs,
             {surface.g, finite_or_zero(surface.slope), surface.variance.is_constant() ? surface.variance : halfway});
      EdgePlan& edge = plan_.triggers.edges[k];
      outputs.push_back(edge.is_rough() ? 0 : (4 * kEpsilon * magnitude(surface.g)) / (abs(surface.slope) + 1e-300));
      for (int j = 0; j < std::ssize(surfaces_) && edge.is_rough(); ++j) {
        const EdgePlan& other = plan_.triggers.edges[j];
        if (&other != &edge && other.is_wall() && other.is_one_sided && are_parallel(surface, surfaces_[j]))
          edge.shelters.push_back(j);
      }
      plan_.monitors.needs_uniforms |= edge.is_rough();
      plan_.splitting.is_smooth &= !edge.is_rough();
      if (edge.is_rough() && !(edge.is_uniform && edge.has_slope && curved_.empty())) plan_.splitting.least_order = 1;
      if (edge.is_rough() && edge.is_located) warn_of_recounts(surface);
    }
    plan_.triggers.distances = Tape(outputs, model_.size());
    std::vector<double>& cuts = plan_.splitting.cuts;
    for (const TriggersPlan::Firing& firing : plan_.triggers.firings) cuts.push_back(firing.time);
    gather_instants(cuts, std::identity(), plan_.times);
    cuts.erase(std::unique(cuts.begin(), cuts.end()), cuts.end());
  }

 private:
  struct Surface {
    Expr g;
    Expr slope;                ///< along the flow
    Expr variance;             ///< in unit time
    SparseVector gains = {};   ///< by noise
    SparseVector normal = {};  ///< the way that the noise or else the flow moves z, as g changes by 1
    bool moves = false;
  };

  /// Two functions that change their signs at an edge.
  struct Found {
    Expr g;
    Expr smooth;  ///< for the bounds that keep a step from passing over several
  };

  /// The kinks of a condition count too, unless it compares them.
  std::vector<Found> edges_in(std::vector<Expr> pending, bool is_condition) {
    std::vector<Found> found;
    Fingerprints seen;
    const bool has_kinks = is_condition && pending[0].op() == Op::kWhere;
    while (!pending.empty()) {
      const Expr e = pending.back();
      pending.pop_back();
      if (!seen.insert(e.fingerprint()).second || (is_switch(e) && is_timed(e))) continue;
      if (const std::optional<std::vector<Expr>> few = is_switch(e) ? comparisons_behind(e) : std::nullopt) {
        append(pending, *few);
        continue;
      }
      for (int i = 0; i < e.arity(); ++i) pending.push_back(e[i]);
      if (is_staircase(e)) {
        const Expr number = step_number(e);
        found.push_back({zigzag(number), sin(std::numbers::pi * number)});
      } else if (e.op() != Op::kEqual && (is_switch(e) || (has_kinks && is_kink(e)))) {
        found.push_back({switch_of(e), switch_of(e)});
      }
      for (const double end : e.op() == Op::kTable ? e.table()->steps() : std::vector<double>())
        pending.push_back(e[0] < end);
    }
    return found;
  }

  bool is_timed(const Expr& e) {
    if (!plan_.has_noise() || e.uses(kUsesVariable | kUsesExtra)) return false;
    if (timed_.contains(e.fingerprint())) return true;
    const std::optional<StepFunction> steps =
        step_function_of(e, plan_.times.front(), plan_.times.back(), kMostSwitches);
    if (steps) append(plan_.splitting.cuts, steps->edges);
    if (steps) timed_.insert(e.fingerprint());
    return steps.has_value();
  }

  [[nodiscard]] Surface surface_of(const Expr& g) const {
    const SparseVector slopes = gradient(g);
    Surface out{g, derivatives_along({g}, {}, 1)[0], 0};
    SparseVector along_flow;
    for (const auto& [variable, slope] : slopes) {
      const Expr& velocity = model_.velocity[variable];
      out.moves |= variable >= model_.declared();
      if (velocity.is(0) || variable >= model_.declared()) continue;
      out.slope += slope * velocity;
      along_flow[variable] = slope * ((velocity * velocity) + 1e-200);
    }
    for (int noise = 0; noise < std::ssize(gains_); ++noise) {
      Expr gain;
      for (const auto& [variable, own] : gains_[noise]) gain += component(slopes, variable) * own;
      if (gain.is(0)) continue;
      out.gains[noise] = gain;
      out.variance += gain * gain;
      for (const auto& [variable, own] : gains_[noise]) add_to(out.normal, variable, gain * own);
    }
    out.moves |= !out.slope.is(0) || !out.variance.is(0);
    if (out.variance.is(0)) out.normal = along_flow;
    Expr length;
    for (const auto& [variable, way] : out.normal) length += component(slopes, variable) * way;
    // The way is then known even where a gain vanishes.
    if (out.normal.size() == 1) out.normal.begin()->second = 1, length = component(slopes, out.normal.begin()->first);
    for (auto& [variable, way] : out.normal) way = way / length;
    return out;
  }

  /// As the noise sees them.
  static bool are_parallel(const Surface& a, const Surface& b) {
    const auto is_alike = [&](const auto& one, const auto& other) {
      const Expr left = one.second * b.gains.begin()->second;
      const Expr right = other.second * a.gains.begin()->second;
      return one.first == other.first && (&one == &*a.gains.begin() || left.same_as(right));
    };
    return std::ranges::equal(a.gains, b.gains, is_alike);
  }

  [[nodiscard]] EdgeProbe probe(const Surface& surface) const {
    return {model_, surface.g, surface.normal, plan_.times.front(), plan_.span()};
  }

  EdgePlan& edge_of(Surface surface) {
    const auto [place, is_new] = places_.try_emplace(surface.g.fingerprint(), surfaces_.size());
    if (!is_new) return plan_.triggers.edges[place->second];
    EdgePlan& edge = plan_.triggers.edges.emplace_back();
    std::vector<Expr> outputs = {surface.g, 8 * kEpsilon * magnitude(surface.g), surface.slope, surface.variance};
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
    edge.is_uniform = surface.variance.is_constant();
    surfaces_.push_back(std::move(surface));
    return edge;
  }

  /// The shift is taken at the deepest point of the path, and scaled to undo just that depth.
  void add_wall(const Wall& wall, const Surface& surface, const Expr& condition, EdgePlan& edge) const {
    // A little more, so that rounding never leaves z inside.
    constexpr double kSurely = 1 + 1e-9;
    std::map<int, Expr> deepest;
    std::map<int, Expr> shifted;
    for (const auto& [i, way] : surface.normal) deepest[i] = Expr::variable(i) - ((surface.g + extra_input(0)) * way);
    for (const auto& [i, change] : wall.shift) shifted[i] = Expr::variable(i) + change;
    const Expr outward = substituted({surface.g}, shifted)[0] - surface.g;
    std::vector<Expr> ways;
    edge.pushed.clear();
    for (const auto& [variable, change] : wall.shift) {
      const bool is_known = wall.slope.size() == wall.shift.size();
      const Expr way = is_known ? Expr(wall.slope[ways.size()]) : change / outward;
      ways.push_back(finite_or_zero(kSurely * substituted({condition * way}, deepest)[0]));
      edge.pushed.push_back(variable);
    }
    // The midpoint rule, for a shift that reads what it moves along the wall.
    std::map<int, Expr> halfway;
    for (std::size_t k = 0; k < ways.size(); ++k) {
      const int i = edge.pushed[k];
      if (!surface.normal.contains(i)) halfway[i] = Expr::variable(i) + (0.5 * extra_input(0) * ways[k]);
    }
    edge.push = Tape(substituted(ways, halfway), model_.size(), 1);
  }

  void warn_of_recounts(const Surface& surface) {
    std::vector<int>& known = plan_.triggers.recounting;
    for (const auto& [variable, source] : probe(surface).recounted(triggers_)) {
      if (std::ranges::count(known, variable) > 0) continue;
      known.push_back(variable);
      plan_.warnings.push_back(text("the trigger channels[", source,
                                    "] leaves z on its edge, which noise then crosses without end, so what it adds to ",
                                    model_.variables[variable],
                                    " grows as the steps shrink. Let it move z away or stop, or give it hysteresis"));
    }
  }

  Plan& plan_;
  const Model& model_;
  std::vector<SparseVector> gains_;  ///< of each noise
  std::vector<const TriggerChannel*> triggers_;
  std::vector<Surface> surfaces_;  ///< of each edge
  ByFingerprint<std::size_t> places_;
  Fingerprints timed_;
  std::vector<Expr> curved_;
};

}  // namespace cqtraj::detail
