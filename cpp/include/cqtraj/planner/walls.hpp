// Finds out what a trigger does right at its edge, by trying it at some points there.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/model/probe.hpp"
#include "cqtraj/planner/closed_form.hpp"

namespace cqtraj::detail {

/// The shift of a trigger that takes z back out, by as much as it is inside: a mirror or a clamp.
struct Wall {
  double side = -1;           ///< the sign of g inside
  SparseVector shift;         ///< the components that vanish on the edge
  std::vector<double> slope;  ///< of each with g, if that is the same all over the edge
  bool is_bare = true;        ///< whether the trigger does nothing else
};

class EdgeProbe {
 public:
  /// `normal` moves z so that g changes by 1.
  EdgeProbe(const Model& model, const Expr& g, SparseVector normal, double start, double span)
      : g_(g), normal_(std::move(normal)) {
    std::vector<Expr> outputs = {g, magnitude(g)};
    append(outputs, values_of(normal_));
    const Tape tape(outputs, model.size());
    Evaluator<double> at(tape);
    for (const std::vector<double>& given : probe_points(model.size())) {
      Point point{start + std::min(given[0], span), {given.begin() + 1, given.end()}, 0};
      for (int round = 0; round < 100 && points_.size() < kPoints && !normal_.empty(); ++round) {
        at.run(point.time, point.z.data());
        if (round == 0) point.depth = std::abs(at[0]);
        if (!(std::abs(at[0]) > 1e-14 * at[1])) {
          // Close enough that the edge is straight, and far above rounding.
          point.depth = 1e-4 * (at[1] > 0 ? at[1] : point.depth);
          if (point.depth > 0 && std::isfinite(at[0])) points_.push_back(point);
          break;
        }
        int place = 2;
        for (const auto& [variable, unused] : normal_) point.z[variable] -= at[0] * at[place++];
      }
    }
  }

  [[nodiscard]] std::optional<Wall> wall_of(const TriggerChannel& trigger) const {
    for (const double side : {-1.0, 1.0}) {
      std::optional<Wall> found;
      for (const Point& point : points_) {
        if (!holds(trigger, inside(point, side)) || holds(trigger, inside(point, -side))) continue;
        std::optional<Wall> own = trigger.stop ? std::nullopt : wall_at(trigger, point, side);
        if (!own) return std::nullopt;
        const auto is_close = [](double a, double b) { return std::abs(a - b) <= 1e-8 * std::abs(a); };
        if (found && !std::ranges::equal(own->slope, found->slope, is_close)) own->slope.clear();
        if (found) own->shift.insert(found->shift.begin(), found->shift.end());
        found = std::move(own);
      }
      if (found) return found;
    }
    return std::nullopt;
  }

  /// The variables that are shifted again and again, if the triggers leave z on the edge and noise keeps crossing it.
  [[nodiscard]] std::vector<std::pair<int, int>> recounted(const std::vector<const TriggerChannel*>& triggers) const {
    std::vector<std::pair<int, int>> found;  // each with the channel that shifts it
    for (const Point& start : points_) {
      Point point = start;
      std::vector<double> first(start.z.size());
      for (int round = 0; round < 2 && std::abs(value(g_, point)) <= 0.1 * start.depth; ++round) {
        const Point before = inside(point, -kNear);
        for (const TriggerChannel* trigger : triggers) {
          if (!holds(*trigger, before) || holds(*trigger, inside(point, 1))) continue;
          if (trigger->stop) return {};
          if (can_disarm_itself(*trigger)) continue;
          for (const auto& [variable, shift] : closed_shift(trigger->jumps[0].move).value_or(SparseVector())) {
            const double change = value(shift, before);
            if (vanishes(shift, point, -1)) continue;
            if (round == 1 && std::abs(change) > 1e-6 * std::abs(first[variable]))
              found.emplace_back(variable, trigger->source);
            first[variable] = change;
            point.z[variable] += change;
          }
        }
      }
    }
    return found;
  }

 private:
  static constexpr std::size_t kPoints = 8;
  static constexpr double kNear = 1.0 / 1024;  ///< of a point's depth

  struct Point {
    double time;
    std::vector<double> z;
    double depth;  ///< in g, to which it is tried
  };

  static double value(const Expr& e, const Point& point) {
    const std::vector<double> draws(e.uses(kUsesExtra) ? kMaxVariables : 0, 0.3);
    return evaluate({e}, point.time, point.z, draws)[0];
  }

  static bool holds(const TriggerChannel& trigger, const Point& point) { return value(trigger.when, point) > 0; }

  /// Whether it shifts something else that its condition reads, as a relay does. A made-up point says nothing of that.
  [[nodiscard]] bool can_disarm_itself(const TriggerChannel& trigger) const {
    const std::vector<int> own = variables_in({g_});
    return std::ranges::any_of(variables_in({trigger.when}), [&](int variable) {
      return trigger.jumps[0].move.change.contains(variable) && !std::ranges::binary_search(own, variable);
    });
  }

  static Point shifted(const Point& point, const SparseVector& shift, double factor = 1) {
    Point out = point;
    for (const auto& [variable, change] : shift) out.z[variable] += factor * value(change, point);
    return out;
  }

  [[nodiscard]] Point inside(const Point& point, double depths) const {
    return shifted(point, normal_, (depths * point.depth) - value(g_, point));
  }

  [[nodiscard]] bool vanishes(const Expr& shift, const Point& point, double side) const {
    return !shift.uses(kUsesExtra) &&
           std::abs(value(shift, inside(point, side * kNear))) <= 0.01 * std::abs(value(shift, inside(point, side)));
  }

  [[nodiscard]] std::optional<Wall> wall_at(const TriggerChannel& trigger, const Point& point, double side) const {
    Wall wall{side, {}, {}, trigger.jumps.size() == 1 && trigger.jumps[0].op.all_of(is_uniform)};
    const Point deep = inside(point, side);
    for (const JumpChannel& jump : trigger.jumps) {
      const std::optional<SparseVector> shift = closed_shift(jump.move);
      if (!shift || !(std::abs(value(g_, shifted(inside(point, side * kNear), *shift))) <= 0.1 * point.depth))
        return std::nullopt;
      wall.shift = *shift;
      if (std::erase_if(wall.shift, [&](const auto& one) { return !vanishes(one.second, point, side); }) > 0)
        wall.is_bare = false;
      const double outward = side * (value(g_, deep) - value(g_, shifted(deep, wall.shift)));
      if (!(outward > 0.1 * point.depth)) return std::nullopt;
      wall.slope.clear();
      for (const auto& [variable, change] : wall.shift) wall.slope.push_back(value(change, deep) / outward);
    }
    return wall;
  }

  Expr g_;
  SparseVector normal_;
  std::vector<Point> points_;
};

}  // namespace cqtraj::detail
