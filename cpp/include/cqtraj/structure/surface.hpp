// The geometry of a surface g(z, t) = 0: how the flow and the noise move z across it.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "cqtraj/model/model.hpp"
#include "cqtraj/model/spot_check.hpp"

namespace cqtraj::detail {

/// How z moves between jumps, during one run.
struct Dynamics {
  std::vector<Expr> velocity;
  std::vector<SparseVector> gains;  ///< of each noise
  std::vector<bool> moves;          ///< whether each variable does
  int declared;                     ///< the later variables are expectations, which follow the ket
  double start;
  double span;

  Dynamics(const Model& model, std::vector<Expr> flow, const std::vector<MonitorChannel>& noises, double from,
           double length)
      : velocity(std::move(flow)), moves(model.inputs(), true), declared(model.declared()), start(from), span(length) {
    for (int i = 0; i < declared; ++i) moves[i] = !velocity[i].is(0);
    for (const MonitorChannel& noise : noises) {
      gains.push_back(noise.gain);
      gains.back().insert(noise.expectation_gain.begin(), noise.expectation_gain.end());
      for (const auto& [variable, gain] : noise.gain) moves[variable] = true;
    }
  }

  [[nodiscard]] bool changes(const Expr& e) const {
    return std::ranges::any_of(variables_in({e}), [&](int variable) { return moves[variable]; });
  }
};

/// A made-up point on or near a surface, at which formulas are tried.
struct EdgePoint {
  double time;
  std::vector<double> z;
  double depth;  ///< in g: so small that the surface is straight, and far above rounding

  /// Every random draw has one arbitrary value.
  [[nodiscard]] double value(const Expr& e) const {
    if (e.is_constant()) return e.value();
    const std::vector<double> draws(e.uses(kUsesExtra) ? kMaxVariables : 0, 0.3);
    return evaluate({e}, time, z, draws)[0];
  }

  [[nodiscard]] EdgePoint shifted(const SparseVector& shift, double factor = 1) const {
    EdgePoint out = *this;
    for (const auto& [variable, change] : shift) out.z[variable] += factor * value(change);
    return out;
  }
};

struct Surface {
  Expr g;
  SparseVector gradient;
  Expr slope;           ///< dg/dt along the flow
  Expr variance;        ///< of g, in unit time
  SparseVector gains;   ///< of g, by noise
  SparseVector normal;  ///< the way that the noise or else the flow moves z, as g changes by 1
  bool moves = false;   ///< whether g changes between jumps

  Surface(const Expr& function, const Dynamics& dynamics)
      : g(function), gradient(detail::gradient(g)), slope(derivatives_along({g}, {}, 1)[0]) {
    SparseVector along_flow;
    for (const auto& [variable, own] : gradient) {
      moves |= variable >= dynamics.declared;
      if (variable >= dynamics.declared || dynamics.velocity[variable].is(0)) continue;
      const Expr& velocity = dynamics.velocity[variable];
      slope += own * velocity;
      along_flow[variable] = own * ((velocity * velocity) + 1e-200);
    }
    for (int noise = 0; noise < std::ssize(dynamics.gains); ++noise) {
      const Expr gain = along(dynamics.gains[noise]);
      if (gain.is(0)) continue;
      gains[noise] = gain;
      variance += gain * gain;
      for (const auto& [variable, own] : dynamics.gains[noise]) add_to(normal, variable, gain * own);
    }
    moves |= !slope.is(0) || is_noise_driven();
    if (!is_noise_driven()) normal = moves ? along_flow : gradient;
    // The way is then known even where a gain vanishes.
    if (normal.size() == 1) normal.begin()->second = 1;
    const Expr length = along(normal);
    for (auto& [variable, way] : normal) way = way / length;
  }

  /// Whether noise carries z across it.
  [[nodiscard]] bool is_noise_driven() const { return !variance.is(0); }

  [[nodiscard]] bool is_flat() const { return std::ranges::all_of(values_of(gradient), &Expr::is_constant); }

  /// The variance in unit time of the distance from it, measured in z.
  [[nodiscard]] Expr diffusivity() const { return variance / along(gradient); }

  /// The rate at which g changes as z moves one way.
  [[nodiscard]] Expr along(const SparseVector& way) const {
    Expr total;
    for (const auto& [variable, own] : way) total += component(gradient, variable) * own;
    return total;
  }

  /// As the noise sees two noise-driven surfaces.
  [[nodiscard]] bool is_parallel_to(const Surface& other) const {
    const auto is_alike = [&](const auto& a, const auto& b) {
      if (a.first != b.first) return false;
      const auto [left_factor, left] = split_factor(a.second * other.gains.begin()->second);
      const auto [right_factor, right] = split_factor(b.second * gains.begin()->second);
      return a.first == gains.begin()->first ||
             (left.same_as(right) && std::abs(left_factor - right_factor) <= 1e-12 * std::abs(left_factor));
    };
    return std::ranges::equal(gains, other.gains, is_alike);
  }

  /// Where g is so many times the depth of a point that is near the surface.
  [[nodiscard]] EdgePoint beside(const EdgePoint& point, double depths) const {
    return point.shifted(normal, (depths * point.depth) - point.value(g));
  }

  /// A few points on it, of many scales.
  [[nodiscard]] std::vector<EdgePoint> points(const Dynamics& dynamics) const {
    std::vector<EdgePoint> seeds;
    for (const std::vector<double>& given : spot_check_points(static_cast<int>(dynamics.moves.size())))
      seeds.push_back({dynamics.start + std::min(given[0], dynamics.span), {given.begin() + 1, given.end()}, 0});
    return points_near(std::move(seeds));
  }

  /// Those that Newton's method finds from the first few seeds.
  [[nodiscard]] std::vector<EdgePoint> points_near(std::vector<EdgePoint> seeds) const {
    constexpr std::size_t kPoints = 8;
    if (seeds.empty() || normal.empty()) return {};
    std::vector<Expr> outputs = {g, magnitude(g)};
    append(outputs, values_of(normal));
    const Tape tape(outputs, static_cast<int>(seeds.front().z.size()));
    Evaluator<double> at(tape);
    std::vector<EdgePoint> found;
    for (EdgePoint& point : seeds) {
      for (int round = 0; round < 100 && found.size() < kPoints; ++round) {
        at.run(point.time, point.z.data());
        if (round == 0) point.depth = std::abs(at[0]);
        if (!(std::abs(at[0]) > 1e-14 * at[1])) {
          point.depth = 1e-4 * (at[1] > 0 ? at[1] : point.depth);
          if (point.depth > 0 && std::isfinite(at[0])) found.push_back(point);
          break;
        }
        int place = 2;
        for (const auto& [variable, unused] : normal) point.z[variable] -= at[0] * at[place++];
      }
    }
    return found;
  }
};

}  // namespace cqtraj::detail
