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
#include <array>
#include <numbers>
#include <utility>
#include <vector>

#include "cqtraj/filter/gap_edges.hpp"

namespace cqtraj::detail {

/// The factor of one edge on one stretch of a bridge.
class EdgeFactor {
 public:
  double touched = 0;  ///< E
  double log_factor = 0;
  double influence = 1;    ///< E, relative to the factor if that is small
  double error = 0;        ///< of `log_factor`, as the bend of the edge and the change of the drift suggest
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
    const auto [bend, trace, bulge] =
        curve_of(root * edge.curvature(start + (0.5 * length), foot.data()), bridge, plan, turn);
    // The sizes of the first terms that the laws leave out. Their factors were compared with the modes of a disc.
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
  /// In units of the noise over the stretch.
  struct Curve {
    double bend = 0;   ///< |κ|
    double trace = 0;  ///< tr κ
    double bulge = 0;  ///< c
  };

  /// It also takes from `turn` what the curvature explains.
  static Curve curve_of(const Eigen::MatrixXd& curvature, const Bridge& bridge, const BridgePlan& plan,
                        Eigen::VectorXd& turn) {
    if (curvature.size() == 0) return {};
    // The innovation tells Δ only if the stretch is the whole bridge.
    if (std::ranges::any_of(bridge.pieces, &Piece::instant)) return {curvature.norm(), curvature.trace(), 0};
    const double root = std::sqrt(bridge.end() - bridge.start());
    Eigen::VectorXd way = Eigen::VectorXd::Zero(plan.monitors);
    for (int k = 0; k < plan.rank * plan.monitors; ++k)
      way[k % plan.monitors] += root * bridge.coupling[k] * bridge.innovation[k / plan.monitors];
    turn += curvature.lazyProduct(way);
    return {curvature.norm(), curvature.trace(), 0.5 * (curvature.trace() - way.dot(curvature.lazyProduct(way)))};
  }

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
