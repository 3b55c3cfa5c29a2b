// The edges of a trigger, and which of them are walls. That is found by trying the trigger at some points on each.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/structure/switches.hpp"

namespace cqtraj::detail {

/// What a trigger does whose shift takes z back out by as much as it is inside: a mirror or a clamp.
struct Wall {
  SparseVector push;    ///< how it moves z as it raises g by 1, just inside
  bool is_bare = true;  ///< whether the trigger does nothing else
};

struct TriggerEdge {
  Surface surface;
  Expr smooth;  ///< as in a Switch
  std::optional<Expr> comparison;
  bool is_reversed = false;       ///< whether that comparison holds where g is positive
  bool is_decisive = false;       ///< whether the condition holds wherever g is negative
  std::optional<Wall> wall = {};  ///< g is then negative inside it
};

/// Whether a shift goes to zero as z comes up to a point on a surface, from the side on which g has the sign `side`.
inline bool vanishes(const Expr& shift, const Surface& surface, const EdgePoint& point, double side) {
  // A surface such as x = 0 has no scale, beside which a shift could be small.
  if (shift.uses(kUsesExtra) || (point.value(magnitude(surface.g)) == 0 && std::abs(point.value(shift)) > 0))
    return false;
  return std::abs(surface.beside(point, side / 1024).value(shift)) <=
         0.01 * std::abs(surface.beside(point, side).value(shift));
}

struct TriggerShape {
  const TriggerChannel* trigger;
  Expr condition;                                   ///< in its normal form
  std::vector<std::optional<SparseVector>> shifts;  ///< of each jump, if it has a closed form
  std::vector<TriggerEdge> edges;

  /// `shift_of(move)` gives that form. The switches for which `is_known` holds are no edges.
  template <class ShiftOf, class IsKnown>
  TriggerShape(const TriggerChannel& channel, const Dynamics& dynamics, ShiftOf shift_of, IsKnown is_known)
      : trigger(&channel), condition(normalised({channel.when}, dynamics)[0]) {
    for (const JumpChannel& jump : channel.jumps) shifts.push_back(shift_of(jump.move));
    for (const Switch& found : switches_in({condition}, !is_comparison(condition), is_known)) {
      TriggerEdge edge{Surface(found.g, dynamics), found.smooth, found.comparison};
      const auto holds_if = [&](double value) {
        return found.comparison && std::ranges::none_of(subexpressions({found.g}), is_switch) &&
               global_bounds(with_replaced(condition, *found.comparison, value)).low > 0;
      };
      edge.is_decisive = holds_if(1) || holds_if(0);
      if (edge.is_decisive && !holds_if(1)) reverse(edge, dynamics);
      edges.push_back(std::move(edge));
    }
    if (channel.stop || std::ranges::any_of(shifts, [](const auto& shift) { return !shift; })) return;
    for (TriggerEdge& edge : edges) find_wall(edge, dynamics);
  }

  /// Whether the trigger fires as z crosses a surface at a point, to the side on which g has the sign `side`. A wall
  /// may be thinner than the point's depth, which is then reduced.
  [[nodiscard]] bool fires(const Surface& surface, EdgePoint& point, double side) const {
    const auto holds = [&](double depths) { return surface.beside(point, depths).value(trigger->when) > 0; };
    for (const double share : {1.0, 1e-2, 1e-4}) {
      if (!holds(share * side) || !holds(1e-4 * side) || holds(-1e-4 * side)) continue;
      // Well short of its middle, where a mirror turns to the other face.
      point.depth *= share / 8;
      return true;
    }
    return false;
  }

 private:
  static void reverse(TriggerEdge& edge, const Dynamics& dynamics) {
    edge.surface = Surface(-edge.surface.g, dynamics);
    edge.is_reversed = !edge.is_reversed;
  }

  /// A face of a small obstacle is met by no random point, so some are sought next to the other faces.
  [[nodiscard]] std::vector<EdgePoint> points_on(const TriggerEdge& edge, const Dynamics& dynamics) const {
    std::vector<EdgePoint> points = edge.surface.points(dynamics);
    for (const TriggerEdge& other : edges) {
      if (edge.is_decisive || &other == &edge) continue;
      std::vector<EdgePoint> seeds;
      for (const EdgePoint& point : other.surface.points(dynamics))
        seeds.push_back(other.surface.beside(point, seeds.size() % 2 == 0 ? 10 : -10));
      append(points, edge.surface.points_near(std::move(seeds)));
    }
    return points;
  }

  void find_wall(TriggerEdge& edge, const Dynamics& dynamics) const {
    const std::vector<EdgePoint> points = points_on(edge, dynamics);
    for (const double side : {-1.0, 1.0}) {
      Wall wall{{}, trigger->jumps.size() == 1 && trigger->jumps[0].op.all_of(is_uniform)};
      std::vector<EdgePoint> inside;
      for (EdgePoint point : points) {
        if (!fires(edge.surface, point, side)) continue;
        if (!gather_shift(edge.surface, point, side, wall)) return;
        inside.push_back(edge.surface.beside(point, side));
      }
      if (inside.empty()) continue;
      if (side > 0) reverse(edge, dynamics);
      // The shift vanishes on the wall, so its direction there is that of its derivative across the wall.
      for (auto& [variable, way] : wall.push) way = derivatives_along({way}, edge.surface.normal, 0)[0];
      const Expr outward = edge.surface.along(wall.push);
      for (auto& [variable, way] : wall.push) way = constant_if_even(way / outward, inside);
      edge.wall = std::move(wall);
      return;
    }
  }

  /// Adds to `wall.push` the components of the shift that vanish at a point. Returns whether it is a wall there.
  bool gather_shift(const Surface& surface, const EdgePoint& point, double side, Wall& wall) const {
    const EdgePoint deep = surface.beside(point, side);
    for (const std::optional<SparseVector>& whole : shifts) {
      SparseVector shift = whole.value_or(SparseVector());
      if (!(std::abs(surface.beside(point, side / 1024).shifted(shift).value(surface.g)) <= 0.1 * point.depth))
        return false;
      if (std::erase_if(shift, [&](const auto& one) { return !vanishes(one.second, surface, point, side); }) > 0)
        wall.is_bare = false;
      if (!(side * (deep.value(surface.g) - deep.shifted(shift).value(surface.g)) > 0.1 * point.depth)) return false;
      wall.push.insert(shift.begin(), shift.end());
    }
    return true;
  }

  /// So that `abs(x) - x` costs no more than `-2*x`.
  static Expr constant_if_even(const Expr& e, const std::vector<EdgePoint>& points) {
    const double first = points.front().value(e);
    const auto agrees = [&](const EdgePoint& point) {
      return std::abs(point.value(e) - first) <= 1e-10 * std::abs(first);
    };
    return points.size() > 1 && std::ranges::all_of(points, agrees) ? first : e;
  }
};

}  // namespace cqtraj::detail
