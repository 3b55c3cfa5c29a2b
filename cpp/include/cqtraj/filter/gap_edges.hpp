// The edges of the triggers, as structure/ describes them, compiled to be read at the points of a noisy record.
#pragma once

#include <algorithm>
#include <deque>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/filter/events.hpp"
#include "cqtraj/filter/path.hpp"
#include "cqtraj/structure/crossings.hpp"

namespace cqtraj::detail {

/// One comparison in the condition of a trigger.
class GapEdge {
 public:
  /// The edge as it is seen from one point. Distances are positive where the condition is false.
  struct View {
    double g;      ///< the function that vanishes on it
    double side;   ///< the sign that makes g a distance, or 0 where the edge does not decide the condition
    double noise;  ///< of g, in unit time
    /// A bound on the mean of that noise on the way to the edge. At the centre of a circle, g itself has none.
    double far_noise;
    double distance = side * g;

    [[nodiscard]] bool is_live() const { return side != 0; }
  };

  int trigger;
  Expr distance;
  bool is_noise_driven = false;  ///< whether noise crosses it, and the record fixes where it is
  bool reads_estimate = false;   ///< the samples fix those only roughly
  bool is_wall = false;
  bool is_seam = false;  ///< whether the trigger leads to another edge, whose trigger leads back
  bool can_mark;         ///< whether a firing can show in the record
  bool changes_state;
  std::vector<GapEdge*> corners;  ///< the earlier edges with which it forms a corner of an obstacle

  GapEdge(const Model& model, int index, const TriggerShape& shape, const TriggerEdge& edge)
      : trigger(index),
        distance(edge.surface.g),
        reads_estimate(edge.surface.gradient.rbegin()->first >= model.named()),
        size_(model.declared()),
        monitors_(static_cast<int>(model.monitors.size())) {
    const TriggerChannel& channel = *shape.trigger;
    const Surface& surface = edge.surface;
    is_noise_driven = surface.is_noise_driven() && !reads_estimate;
    const Wall wall = is_noise_driven ? edge.wall.value_or(Wall()) : Wall();
    is_wall = !wall.push.empty();
    changes_state = !wall.is_bare;
    Expr steepness;
    for (const auto& [variable, slope] : surface.gradient)
      steepness += !surface.is_noise_driven() || surface.normal.contains(variable) ? slope * slope : 0;
    Expr unmarked;
    for (const JumpChannel& jump : channel.jumps) {
      unmarked = max(unmarked, channel.stop ? 0 : unseen_share(jump.move).value_or(1));
      changes_state |= !jump.op.all_of(is_uniform);
    }
    can_mark = !unmarked.is(1);
    Expr bend;  // the second derivative of g, in the direction in which `place` moves z
    for (const auto& [variable, way] : surface.normal)
      bend += way * derivatives_along({component(surface.gradient, variable)}, surface.normal, 0)[0];
    std::vector<Expr> details = {surface.slope, sqrt(steepness), unmarked, magnitude(surface.g), finite_or_zero(bend)};
    append(details, dense(surface.gains, monitors_));
    append(details, dense(surface.normal, size_));
    append(details, dense(is_wall ? wall.push : fixed_shift(shape), size_));
    const auto when = [&](bool is_below) {
      return with_replaced(shape.condition, edge.comparison.value_or(0), is_below != edge.is_reversed ? 1 : 0);
    };
    const Expr side = edge.is_decisive ? 1 : when(true) - when(false);
    std::vector<Expr> hessian;
    for (const MonitorChannel& monitor : model.monitors)
      append(hessian, along_noise(dense(surface.gains, monitors_), monitor));
    Expr squares;
    for (const Expr& entry : hessian) squares += entry * entry;
    const Expr noise = sqrt(surface.variance);
    const Expr far_noise = 0.5 * (noise + sqrt(surface.variance + (2 * sqrt(squares * surface.g * surface.g))));
    outline_.emplace(std::vector{surface.g, side, noise, far_noise}, size_);
    details_.emplace(details, size_);
    if (side.uses(kUsesTime)) timed_side_.emplace(for_bounds({side}), size_);
    if (monitors_ > 1 && !squares.is(0)) hessian_.emplace(hessian, size_);
  }

  /// Whether a path between two samples has kept to one side of it.
  [[nodiscard]] bool bounds_path() const { return is_noise_driven && !is_seam && (is_wall || can_mark); }

  View view(double time, const double* z) {
    outline_->run(time, z);
    if ((*outline_)[1] != 0) side_ = (*outline_)[1];
    return {(*outline_)[0], (*outline_)[1], (*outline_)[2], (*outline_)[3]};
  }

  /// If the time alone switches the edge on or off within a stretch, its side while it is live. Otherwise 0.
  double gate(double start, double length, const double* z) {
    if (!timed_side_) return 0;
    const std::vector<Bounds> point(z, z + size_);
    timed_side_->run(Bounds::along(start, length), point.data());
    const Bounds::Range& range = (*timed_side_)[0].range;
    return range.low == range.high ? 0 : side_ = range.high > 0 ? 1 : -1;
  }

  /// Moves z along the noise to a distance, or to a few roundings short of it. Each round solves a parabola.
  void place(double time, double* z, double wanted) {
    view(time, z);
    details_->run(time, z);
    for (int round = 0; round < 4; ++round) {
      const double rounding = 16 * kEpsilon * (*details_)[kMagnitude];
      const double miss = (side_ * (wanted - rounding - 1e-290)) - (*outline_)[0];
      if (std::abs(miss) <= (0.5 * rounding) + (1e-6 * std::abs(wanted))) break;
      const double change = 2 * miss / (1 + std::sqrt(std::max(1 + (2 * miss * (*details_)[kBend]), 0.0)));
      for (int i = 0; i < size_ && change != 0; ++i) {
        const double way = (*details_)[kGains + monitors_ + i];
        // From an extremum of g, any direction will do.
        z[i] += std::isfinite(way) ? change * way : (1e-9 * z[i]) + 1e-60;
      }
      outline_->run(time, z);
      details_->run(time, z);
    }
  }

  // These are of the point that was last placed.
  [[nodiscard]] double noise() const { return (*outline_)[2]; }
  [[nodiscard]] double drift() const { return side_ * (*details_)[kSlope]; }
  [[nodiscard]] double steepness() const { return (*details_)[kSteepness]; }
  [[nodiscard]] bool leaves_mark() const { return (*details_)[kUnmarked] == 0; }
  /// The unit vector among the monitors' noises that leads away from the edge.
  [[nodiscard]] Eigen::VectorXd normal() const {
    return Eigen::Map<const Eigen::VectorXd>(details_->from(kGains), monitors_) * (side_ / noise());
  }
  /// The curvature as the noises see it, positive where the edge bends towards the path. It is empty for a flat edge.
  Eigen::MatrixXd curvature(double time, const double* z) {
    if (!hessian_) return {};
    hessian_->run(time, z);
    const Eigen::MatrixXd along =
        Eigen::MatrixXd::Identity(monitors_, monitors_) - normal().lazyProduct(normal().transpose());
    const Eigen::MatrixXd half =
        along.lazyProduct(Eigen::Map<const Eigen::MatrixXd>(hessian_->from(0), monitors_, monitors_));
    return half.lazyProduct(along) * (-side_ / noise());
  }
  /// How a wall moves a variable, as it adds 1 to the distance.
  [[nodiscard]] double push(int variable) const { return side_ * shift(variable); }
  /// How another trigger moves it, if that is certain.
  [[nodiscard]] double shift(int variable) const { return (*details_)[kGains + monitors_ + size_ + variable]; }

 private:
  static SparseVector fixed_shift(const TriggerShape& shape) {
    const bool is_certain = shape.shifts.size() == 1 && shape.trigger->jumps[0].move.draws.empty();
    return is_certain ? shape.shifts[0].value_or(SparseVector()) : SparseVector();
  }

  enum Detail : std::uint8_t { kSlope, kSteepness, kUnmarked, kMagnitude, kBend, kGains };

  int size_;
  int monitors_;
  std::optional<Formulas<double>> outline_;  ///< g, the sign that makes g a distance, and the two noises of a View
  std::optional<Formulas<double>> details_;  ///< each Detail, then the surface's normal, and then the shift
  std::optional<Formulas<double>> hessian_;  ///< of g along the noises, unless that is zero
  std::optional<Formulas<Bounds>> timed_side_;
  double side_ = 1;  ///< where the edge was last live
};

struct GapEdges {
  std::deque<GapEdge> all;
  /// Of each trigger, as it is watched between two points. A wall counts only where the extra input is 1, since the law
  /// has what it does in between. A seam never counts.
  std::vector<Expr> conditions;
  /// Whether noise crosses an edge that is no comparison, as in floor(x) > t. The law has no factor for such an edge.
  bool has_shapeless = false;

  GapEdges(const Model& model, double start, double span) {
    for (const TriggerChannel& trigger : model.triggers) conditions.push_back(trigger.when);
    if (model.triggers.empty() || model.monitors.empty()) return;
    const Dynamics dynamics(model, stratonovich_velocity(model), model.monitors, start, span);
    std::vector<TriggerShape> shapes;
    for (const TriggerChannel& trigger : model.triggers) {
      shapes.emplace_back(trigger, dynamics, closed_shift, [](const Expr&) { return false; });
      for (const Expr& e : subexpressions({trigger.when}))
        has_shapeless |= is_staircase(e) && Surface(e[0], dynamics).is_noise_driven();
    }
    std::vector<const Surface*> noise_driven;
    for (const TriggerShape& shape : shapes) {
      for (const TriggerEdge& edge : shape.edges) {
        if (edge.surface.is_noise_driven()) noise_driven.push_back(&edge.surface);
        has_shapeless |= !edge.comparison && edge.surface.is_noise_driven();
      }
    }
    for (int k = 0; k < std::ssize(shapes); ++k) {
      Expr watched = shapes[k].condition;
      std::vector<std::pair<GapEdge*, const Surface*>> faces;
      for (const TriggerEdge& edge : shapes[k].edges) {
        if (!edge.comparison || edge.surface.gradient.empty()) continue;
        GapEdge& own = all.emplace_back(model, k, shapes[k], edge);
        own.is_seam = own.is_noise_driven && !own.is_wall && own.can_mark && edge.is_decisive &&
                      Recrossings(shapes, noise_driven, dynamics).from(edge.surface).returns;
        if (own.bounds_path() && !edge.is_decisive) {
          for (const auto& [face, surface] : faces) {
            if (!surface->is_parallel_to(edge.surface)) own.corners.push_back(face);
          }
          faces.emplace_back(&own, &edge.surface);
        }
        if (!own.is_wall && !own.is_seam) continue;
        const Expr outside = edge.is_reversed ? 1 : 0;
        conditions[k] = watched = with_replaced(
            watched, *edge.comparison, own.is_seam ? outside : where(extra_input(0), *edge.comparison, outside));
      }
    }
  }
};

/// How a leg of a gap ends: away from any edge, at a first passage, or on an edge where it has stopped at an unknown
/// time.
enum class Ending : std::uint8_t { kFree, kAtEdge, kStoppedSince };

/// An instant, with its place in a gap.
struct Mark {
  Instant instant;
  Point z;                        ///< before it, on the straight lines of marks.hpp
  const GapEdge* edge = nullptr;  ///< that it lies on
  Ending ending = Ending::kFree;
  bool stops = false;
};

}  // namespace cqtraj::detail
