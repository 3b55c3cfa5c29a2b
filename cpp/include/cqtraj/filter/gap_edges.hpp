// What the edges of triggers do to the law of a gap. Between the distances a and b from one, in units of the noise,
// the free path has touched it with the chance E = exp(-2ab).
//
//   A trigger that would have left a mark has not fired:   1 - E.
//   A wall has pushed the path back by some depth l:       1 - E + 2E ∫ (a + b + l) exp(-βl - αl²/2) dl.
//   An event is a first passage, after the time τ:         a / √τ, in place of the density across the edge.
//   The seam of a ring only relabels the path:             1.
//
// Those are exact for a straight edge and a constant drift, and of second order for one variable. An edge with the
// curvature κ, along which the path moves by Δ, has corrections of first order. They follow from the heat equation in
// coordinates along and across the edge. With c = (tr κ - Δ·κΔ) / 2 and Mills's ratio M at s = a + b, a threshold has
// a (1 - c M) in place of a, and a wall adds E (M tr κ + c (s - M (1 + a² + b²))).
#pragma once

#include <algorithm>
#include <deque>
#include <numbers>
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

/// The factor of one edge on one stretch of a bridge.
class EdgeFactor {
 public:
  double touched = 0;  ///< E
  double log_factor = 0;
  double influence = 1;    ///< E, relative to the factor if that is small
  double error = 0;        ///< in that, as the bend of the edge and the change of the drift suggest
  double bias = 0;         ///< a further error, which has the same sign in every gap
  Eigen::VectorXd normal;  ///< among the monitors' noises
  /// What the pushes of a wall take from ξ: its mean and spread.
  Eigen::VectorXd centre;
  Eigen::VectorXd spread;

  EdgeFactor(GapEdge& edge, double start, double length, const double* from, const double* to, const Bridge& bridge,
             const BridgePlan& plan, Ending ending) {
    // E is then below 10⁻⁹, even if the noise is somewhat stronger at the edge.
    constexpr double kFar = 20;
    const GapEdge::View early = edge.view(start, from);
    const GapEdge::View late = edge.view(start + length, to);
    // A face of an obstacle, or a threshold that holds for some time, may be live along only a part of the stretch.
    const double gate = edge.gate(start, length, from);
    const double side = early.is_live() ? early.side : late.is_live() ? late.side : gate;
    const bool is_partial = early.side != late.side || gate != 0;
    const double live_share = is_partial && ending == Ending::kFree ? 0.5 : 1;
    const bool is_far = early.g * late.g > kFar * early.far_noise * late.far_noise * length;
    if (ending == Ending::kFree && (side == 0 || is_far)) return;
    if (ending == Ending::kFree && (side * early.g < 0 || (is_partial && side * late.g <= 0))) {
      // The path has crossed the edge, or has started beyond it, at a time when it may or may not have been live.
      error = is_partial && edge.bounds_path() ? 1 : 0;
      return;
    }
    const Eigen::Index size = plan.size;
    const double root = std::sqrt(length);
    // The distance in units of the noise, for a variance of g that is linear in g. That is exact for a circle and for
    // square-root noise, and otherwise of second order.
    double roughness = 0;  // the relative error of those distances
    const auto scaled = [&](double time, const double* z, const GapEdge::View& view) {
      Eigen::VectorXd point = Eigen::Map<const Eigen::VectorXd>(z, size);
      edge.place(time, point.data(), 0.5 * side * view.g);
      const double at_edge = std::sqrt(std::max((2 * edge.noise() * edge.noise()) - (view.noise * view.noise), 0.0));
      roughness += std::fmin(0.2 * std::pow(1 - (view.noise / edge.noise()), 2), 1);
      return 2 * std::max(side * view.g, 0.0) / ((view.noise + at_edge) * root);
    };
    const double a = scaled(start, from, early);
    Eigen::VectorXd turn = -edge.normal();  // of the normal, as far as the curvature does not explain that
    const double b = scaled(start + length, to, late) * (ending == Ending::kFree ? 1 : 0);
    turn += edge.normal();
    const double drift_outside = edge.drift() * root / edge.noise();
    Eigen::VectorXd foot =
        0.5 * (Eigen::Map<const Eigen::VectorXd>(from, size) + Eigen::Map<const Eigen::VectorXd>(to, size));
    // Just inside, where the shift of a wall has a direction.
    edge.place(start + (0.5 * length), foot.data(), -1e-6 * early.far_noise * root);
    normal = edge.normal();
    const double drift = edge.drift() * root / edge.noise();
    touched = live_share * std::exp(-2 * a * b);
    if (!(touched > 0) || !std::isfinite(drift + drift_outside)) {
      // These laws fail where the noise vanishes on the edge.
      error = std::fmin(std::exchange(touched, 0), 1);
      return;
    }
    const double change = std::abs(drift_outside - drift);
    double bend = 0;   // |κ|
    double trace = 0;  // tr κ
    double bulge = 0;  // c
    if (const Eigen::MatrixXd curvature = root * edge.curvature(start + (0.5 * length), foot.data());
        curvature.size() > 0) {
      // The innovation tells Δ only if the stretch is the whole bridge.
      const bool is_whole = std::ranges::none_of(bridge.pieces, &Piece::instant);
      Eigen::VectorXd way = Eigen::VectorXd::Zero(plan.monitors);
      for (int k = 0; is_whole && k < plan.rank * plan.monitors; ++k)
        way[k % plan.monitors] += root * bridge.coupling[k] * bridge.innovation[k / plan.monitors];
      turn += curvature.lazyProduct(way);
      bend = curvature.norm();
      trace = curvature.trace();
      bulge = is_whole ? 0.5 * (trace - way.dot(curvature.lazyProduct(way))) : 0;
    }
    error = touched * ((1 - live_share) + (0.3 * turn.norm()) + (change * (change + std::abs(drift))) +
                       (0.15 * bend * (bend + (2 * std::abs(drift)))));
    error += touched * roughness * (ending == Ending::kFree ? 2 * a * b / std::max(1 - touched, 1e-9) : 1);
    // A correction that is not small is no better than none. As a factor it keeps the density positive.
    const auto as_factor = [](double correction) { return std::exp(std::clamp(correction, -1.0, 1.0)); };
    const double ratio = bend > 0 ? mills(a + b) : 0;
    const double nearer = a * as_factor(-bulge * ratio);
    if (ending != Ending::kFree) {
      const double across = edge.noise() / edge.steepness();
      log_factor =
          std::log(across * (ending == Ending::kAtEdge ? nearer / root : root * (mills(a + drift) + mills(a - drift))));
    } else if (edge.is_wall) {
      const double slant = reflect(edge, a + b, drift, length, bridge, plan);
      const double correction = (ratio * trace) + (bulge * (a + b - (ratio * (1 + (a * a) + (b * b)))));
      log_factor += std::log(as_factor(touched * correction / (1 + touched)));
      bias = touched * bend * ((0.05 * bend) + (0.3 * (std::abs(drift) + slant)));
    } else if (edge.leaves_mark()) {
      log_factor = std::log(1 - live_share - (live_share * std::expm1(-2 * nearer * b)));
    }
    if (ending == Ending::kFree) influence = touched * std::exp(std::max(-log_factor, 0.0));
    // Near its centre of curvature, an edge is about equally close in many directions.
    const double reach = ending == Ending::kFree ? 2 * a * b / (a + b + 1e-300) : a;
    if (bend > 0 && edge.bounds_path()) bias += std::fmin(5 * influence * std::pow(bend * reach, 4), 1);
  }

 private:
  /// Mills's ratio, the normal tail beyond x over the density there.
  static double mills(double x) {
    // The tail itself would underflow.
    if (x > 25) return (1 - ((1 - (3 / (x * x))) / (x * x))) / x;
    return std::sqrt(std::numbers::pi / 2) * std::erfc(x / std::numbers::sqrt2) * std::exp(0.5 * x * x);
  }

  /// Returns the tangent of the angle between the push and the normal.
  double reflect(const GapEdge& edge, double distances, double drift, double length, const Bridge& bridge,
                 const BridgePlan& plan) {
    Eigen::VectorXd push(plan.rank);
    Eigen::VectorXd own(plan.rank);
    for (Eigen::Index a = 0; a < push.size(); ++a) {
      push[a] = edge.push(plan.noisy[a]) * edge.noise() * std::sqrt(length);
      own[a] = normal.dot(Eigen::Map<const Eigen::VectorXd>(&bridge.coupling[a * plan.monitors], plan.monitors));
    }
    whiten(bridge.covariance.data(), static_cast<int>(plan.noisy.size()), plan.rank, push.data());
    own.normalize();
    // A wall need not push the way that the noise moves z.
    const Eigen::VectorXd sideways = push - (own.dot(push) * own);
    const double alpha = 1 + sideways.squaredNorm();
    const double beta =
        distances + drift - sideways.dot(Eigen::Map<const Eigen::VectorXd>(bridge.innovation.data(), plan.rank));
    // ∫ lⁿ exp(-βl - αl²/2) dl.
    std::array<double, 4> moments = {mills(beta / std::sqrt(alpha)) / std::sqrt(alpha)};
    for (int n = 0; n < 3; ++n) moments[n + 1] = ((n == 0 ? 1 : n * moments[n - 1]) - (beta * moments[n])) / alpha;
    const auto weighted = [&](int n) { return 2 * touched * ((distances * moments[n]) + moments[n + 1]); };
    const double total = 1 - touched + weighted(0);
    const double mean = weighted(1) / total;
    log_factor = std::log(total);
    centre = -mean * push;
    spread = std::sqrt(std::max((weighted(2) / total) - (mean * mean), 0.0)) * push;
    return sideways.norm();
  }
};

/// The factors of all the edges, on all the stretches of a bridge.
struct EdgeFactors {
  double log_factor = 0;
  double error = 0;
  double bias = 0;
  double touched = 0;         ///< the largest chance of a touch, of an edge that bounds the path
  double unseen_firings = 0;  ///< the expected number, of triggers that change the state
  double pushed = 0;          ///< the chance that a wall has been touched
  Numbers centre;             ///< as in an EdgeFactor, or empty
  Numbers spread;

  /// `ending` is the instant at which the bridge ends, or null at a sample.
  EdgeFactors(GapEdges& edges, const Bridge& bridge, const BridgePlan& plan, const Mark* ending,
              bool with_walls = true) {
    if (edges.all.empty()) return;
    const std::vector<Piece>& pieces = bridge.pieces;
    for (std::size_t first = 0, end = 0; first < pieces.size(); first = ++end) {
      while (end < pieces.size() && pieces[end].instant == nullptr) ++end;
      if (end == first) continue;
      const bool is_last = end == pieces.size();
      const double length = pieces[end - 1].start + pieces[end - 1].length - pieces[first].start;
      // A sample on a wall must not end up inside it by rounding.
      const Point until = completed(is_last ? bridge.to : Point(plan.size, kNaN), bridge.node((3 * end) - 1));
      const auto nearness = [&](GapEdge& edge) {
        const GapEdge::View early = edge.view(pieces[first].start, bridge.node(3 * first).data());
        const GapEdge::View late = edge.view(pieces[first].start + length, until.data());
        return std::exp(-2 * std::max(early.g * late.g, 0.0) / (early.far_noise * late.far_noise * length));
      };
      std::vector<EdgeFactor> near;
      for (GapEdge& edge : edges.all) {
        if (!edge.is_noise_driven || edge.is_seam || (edge.is_wall && !with_walls)) continue;
        // No factor knows where a face of an obstacle ends.
        for (GapEdge* other : edge.corners) bias += nearness(edge) * nearness(*other);
        const Ending how = is_last && ending != nullptr && ending->edge == &edge ? ending->ending : Ending::kFree;
        EdgeFactor factor(edge, pieces[first].start, length, bridge.node(3 * first).data(), until.data(), bridge, plan,
                          how);
        // The sample is on the edge of a trigger that stops, or an event has been seen there.
        const bool is_on_edge = how == Ending::kFree && factor.touched == 1 && !edge.is_wall;
        if (is_on_edge && (ending != nullptr || !is_last)) continue;
        error += factor.error;
        if (factor.touched == 0) continue;
        add(edge, factor, near);
        // The other variables have had their noise for an unknown time.
        if (how == Ending::kStoppedSince && plan.rank > 1) error += 0.5;
        near.push_back(std::move(factor));
      }
    }
  }

 private:
  void add(const GapEdge& edge, const EdgeFactor& factor, const std::vector<EdgeFactor>& near) {
    log_factor += factor.log_factor;
    bias += factor.bias;
    if (edge.bounds_path()) touched = std::max(touched, factor.touched);
    // Two edges that are not at right angles are not touched independently.
    for (const EdgeFactor& other : near)
      bias += std::fmin(factor.influence * other.influence, 1) * std::abs(factor.normal.dot(other.normal));
    if (edge.changes_state && (edge.is_wall || !edge.leaves_mark())) unseen_firings += factor.touched;
    if (factor.centre.size() == 0 || factor.touched < 1e-9) return;
    pushed = std::max(pushed, factor.touched);
    centre.resize(factor.centre.size());
    spread.resize(factor.centre.size());
    for (Eigen::Index a = 0; a < factor.centre.size(); ++a)
      centre[a] += factor.centre[a], spread[a] += factor.spread[a];
  }
};

}  // namespace cqtraj::detail
