// What the edges of triggers do to the law of a gap. Between the distances a and b from one, in units of the noise,
// the free path has touched it with the chance E = exp(-2ab).
//
//   A trigger that would have left a mark has not fired:   1 - E.
//   A wall has pushed the path back by some depth l:       1 - E + 2E ∫ (a + b + l) exp(-βl - αl²/2) dl.
//   An event is a first passage, after the time τ:         a / √τ, in place of the density across the edge.
//   The seam of a ring only relabels the path:             1.
//
// Those are exact for a straight edge and a constant drift, and of second order for one variable.
#pragma once

#include <algorithm>
#include <deque>
#include <numbers>
#include <optional>
#include <vector>

#include "cqtraj/filter/events.hpp"
#include "cqtraj/structure/crossings.hpp"

namespace cqtraj::detail {

/// One comparison in the condition of a trigger.
class GapEdge {
 public:
  /// The edge as it is seen from one point. Distances are positive where the condition is false.
  struct View {
    bool is_live;  ///< whether it decides the condition there
    double distance;
    double noise;  ///< of the distance, in unit time
  };

  int trigger;
  Expr distance;
  bool is_noise_driven = false;  ///< whether noise crosses it, and the record fixes where it is
  bool reads_estimate = false;   ///< the samples fix those only roughly
  bool is_wall = false;
  bool is_seam = false;  ///< whether the trigger leads to another edge, whose trigger leads back
  bool can_mark;         ///< whether a firing can show in the record
  bool changes_state;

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
    std::vector<Expr> details = {surface.slope, sqrt(steepness), unmarked, magnitude(surface.g)};
    append(details, dense(surface.gains, monitors_));
    append(details, dense(surface.normal, size_));
    append(details, dense(is_wall ? wall.push : fixed_shift(shape), size_));
    const auto when = [&](bool is_below) {
      return with_replaced(shape.condition, edge.comparison.value_or(0), is_below != edge.is_reversed ? 1 : 0);
    };
    const Expr side = edge.is_decisive ? 1 : when(true) - when(false);
    outline_.emplace(std::vector{surface.g, side, sqrt(surface.variance)}, size_);
    details_.emplace(details, size_);
  }

  View view(double time, const double* z) {
    outline_->run(time, z);
    return {(*outline_)[1] != 0, (*outline_)[1] * (*outline_)[0], (*outline_)[2]};
  }

  /// Moves z along the noise to a distance, or to a few roundings short of it, by Newton's method.
  void place(double time, double* z, double wanted) {
    outline_->run(time, z);
    side_ = (*outline_)[1] < 0 ? -1 : 1;
    for (int round = 0; round < 4; ++round) {
      details_->run(time, z);
      const double change = (side_ * (wanted - (16 * kEpsilon * (*details_)[kMagnitude]) - 1e-290)) - (*outline_)[0];
      for (int i = 0; i < size_ && change != 0; ++i) z[i] += change * (*details_)[kGains + monitors_ + i];
      outline_->run(time, z);
    }
    details_->run(time, z);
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
  /// How a wall moves a variable, as it adds 1 to the distance.
  [[nodiscard]] double push(int variable) const { return side_ * shift(variable); }
  /// How another trigger moves it, if that is certain.
  [[nodiscard]] double shift(int variable) const { return (*details_)[kGains + monitors_ + size_ + variable]; }

 private:
  static SparseVector fixed_shift(const TriggerShape& shape) {
    const bool is_certain = shape.shifts.size() == 1 && shape.trigger->jumps[0].move.draws.empty();
    return is_certain ? shape.shifts[0].value_or(SparseVector()) : SparseVector();
  }

  enum Detail : std::uint8_t { kSlope, kSteepness, kUnmarked, kMagnitude, kGains };

  int size_;
  int monitors_;
  std::optional<Formulas<double>> outline_;  ///< g, the sign that makes g a distance, and the noise of g
  std::optional<Formulas<double>> details_;  ///< each Detail, then the surface's normal, and then the shift
  double side_ = 1;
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
      for (const TriggerEdge& edge : shapes[k].edges) {
        if (!edge.comparison || edge.surface.gradient.empty()) continue;
        GapEdge& own = all.emplace_back(model, k, shapes[k], edge);
        own.is_seam = own.is_noise_driven && !own.is_wall && own.can_mark && edge.is_decisive &&
                      Recrossings(shapes, noise_driven, dynamics).from(edge.surface).returns;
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
  double error = 0;        ///< in that, as the bend of the edge and the change of the drift suggest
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
    if (ending == Ending::kFree && (!early.is_live || !late.is_live || early.distance < 0 ||
                                    early.distance * late.distance > kFar * early.noise * late.noise * length)) {
      return;
    }
    const Eigen::Index size = plan.size;
    const double root = std::sqrt(length);
    // The noise halfway to the edge gives the distance in its units to second order.
    const auto scaled = [&](double time, const double* z, double distance) {
      Eigen::VectorXd point = Eigen::Map<const Eigen::VectorXd>(z, size);
      edge.place(time, point.data(), 0.5 * distance);
      return std::max(distance, 0.0) / (edge.noise() * root);
    };
    const double a = scaled(start, from, early.distance);
    const Eigen::VectorXd first_normal = edge.normal();
    const double b = ending == Ending::kFree ? scaled(start + length, to, late.distance) : 0;
    normal = edge.normal();
    const double drift_outside = edge.drift() * root / edge.noise();
    Eigen::VectorXd foot =
        0.5 * (Eigen::Map<const Eigen::VectorXd>(from, size) + Eigen::Map<const Eigen::VectorXd>(to, size));
    // Just inside, where the shift of a wall has a direction.
    edge.place(start + (0.5 * length), foot.data(), -1e-6 * early.noise * root);
    const double drift = edge.drift() * root / edge.noise();
    touched = std::exp(-2 * a * b);
    if (!(touched > 0)) {
      touched = 0;
      return;
    }
    const double change = std::abs(drift_outside - drift);
    error = touched * ((0.3 * (normal - first_normal).norm()) + (change * (change + std::abs(drift))));
    if (ending != Ending::kFree) {
      const double across = edge.noise() / edge.steepness();
      log_factor =
          std::log(across * (ending == Ending::kAtEdge ? a / root : root * (mills(a + drift) + mills(a - drift))));
    } else if (edge.is_wall) {
      reflect(edge, a + b, drift, length, bridge, plan);
    } else if (edge.leaves_mark()) {
      log_factor = std::log(-std::expm1(-2 * a * b));
    }
  }

 private:
  /// Mills's ratio, the normal tail beyond x over the density there.
  static double mills(double x) {
    // The tail itself would underflow.
    if (x > 25) return (1 - ((1 - (3 / (x * x))) / (x * x))) / x;
    return std::sqrt(std::numbers::pi / 2) * std::erfc(x / std::numbers::sqrt2) * std::exp(0.5 * x * x);
  }

  void reflect(const GapEdge& edge, double distances, double drift, double length, const Bridge& bridge,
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
  }
};

/// The factors of all the edges, on all the stretches of a bridge.
struct EdgeFactors {
  double log_factor = 0;
  double error = 0;
  double unseen_firings = 0;  ///< the expected number, of triggers that change the state
  double pushed = 0;          ///< the chance that a wall has been touched
  Numbers centre;             ///< as in an EdgeFactor, or empty
  Numbers spread;

  /// `ending` is the instant at which the bridge ends, or null at a sample.
  EdgeFactors(GapEdges& edges, const Bridge& bridge, const BridgePlan& plan, const Mark* ending) {
    if (edges.all.empty()) return;
    const std::vector<Piece>& pieces = bridge.pieces;
    for (std::size_t first = 0, end = 0; first < pieces.size(); first = ++end) {
      while (end < pieces.size() && pieces[end].instant == nullptr) ++end;
      if (end == first) continue;
      const bool is_last = end == pieces.size();
      const double length = pieces[end - 1].start + pieces[end - 1].length - pieces[first].start;
      // A sample on a wall must not end up inside it by rounding.
      const Point until = completed(is_last ? bridge.to : Point(plan.size, kNaN), bridge.node((3 * end) - 1));
      std::vector<EdgeFactor> near;
      for (GapEdge& edge : edges.all) {
        if (!edge.is_noise_driven || edge.is_seam) continue;
        const Ending how = is_last && ending != nullptr && ending->edge == &edge ? ending->ending : Ending::kFree;
        EdgeFactor factor(edge, pieces[first].start, length, bridge.node(3 * first).data(), until.data(), bridge, plan,
                          how);
        // The sample is on the edge of a trigger that stops, or an event has been seen there.
        const bool is_on_edge = how == Ending::kFree && factor.touched == 1 && !edge.is_wall;
        if (factor.touched == 0 || (is_on_edge && (ending != nullptr || !is_last))) continue;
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
    error += factor.error;
    // Two edges that are not at right angles are not touched independently.
    for (const EdgeFactor& other : near)
      error += factor.touched * other.touched * std::abs(factor.normal.dot(other.normal));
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
