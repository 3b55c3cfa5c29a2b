// Crosses a gap by solving the master equation on a grid, where one variable x has noise and no Gaussian law is good:
// between two edges, near a vanishing gain, or over a strongly nonlinear drift.
//
//     ∂ρ/∂t = A ρ - ∂J/∂x,    J = v ρ + Σ G_m S_m ρ - ∂(D ρ)/∂x,    D = Σ G_m² / 2.
//
// The cells exchange exponentially fitted fluxes (Scharfetter and Gummel). Two grids extrapolate to the fourth order.
#pragma once

#include <algorithm>
#include <numbers>
#include <optional>
#include <vector>

#include "cqtraj/filter/gap_edges.hpp"
#include "cqtraj/filter/gap_pieces.hpp"

namespace cqtraj::detail {

class GapGrid {
 public:
  double work = 0;  ///< so far, in units of about one bridge

  GapGrid(const Model& model, const BridgePlan& plan, const RealEquation& equation, GapEdges& edges,
          const std::function<void()>& poll)
      : equation_(equation), edges_(edges), exponential_(1, 1e-8, poll) {
    if (equation.is_ket || std::ranges::count(plan.is_driven, true) != 1 || plan.observed != plan.rank ||
        edges.has_shapeless)
      return;
    variable_ = plan.noisy[0];
    std::vector<Expr> outputs = {model.velocity[variable_], 0};
    for (const MonitorChannel& monitor : model.monitors)
      outputs[1] += 0.5 * component(monitor.gain, variable_) * component(monitor.gain, variable_);
    for (int j = 0; const Expr& coefficient : equation.coefficients) {
      const int signal = j++ - equation.generators;
      outputs.push_back(signal < 0
                            ? coefficient
                            : coefficient * component(model.monitors[equation.monitors[signal]].gain, variable_));
    }
    is_steady_ = std::ranges::none_of(outputs, [](const Expr& e) { return e.uses(kUsesTime); });
    std::vector<Expr> read = outputs;
    for (const GapEdge& edge : edges.all) {
      if (edge.is_noise_driven && edge.distance.uses(kUsesTime)) return;
      if (edge.is_noise_driven) read.push_back(edge.distance);
    }
    if (std::ranges::any_of(variables_in(read), [&](int i) { return i != variable_ && !model.velocity[i].is(0); }))
      return;
    for (const GapEdge& edge : edges.all) {
      if (edge.is_seam && !edge.changes_state && std::ranges::none_of(edges.all, &GapEdge::bounds_path))
        seams_.push_back(model.triggers[edge.trigger].jumps.data());
    }
    values_.emplace(outputs, plan.size, RealEquation::kInputs);
  }

  /// Whether the model is of the kind, and the gap has no instants but the crossings of a seam.
  [[nodiscard]] bool serves(const Bridge& bridge) const {
    return values_ && std::ranges::all_of(bridge.pieces, [&](const Piece& piece) {
             return piece.instant == nullptr ||
                    (std::ranges::count(seams_, piece.instant->causes[0].jump) > 0 &&
                     std::ranges::count(piece.instant->shift, 0.0) + 1 == std::ssize(bridge.from));
           });
  }

  /// Each `level` has twice the cells of the last. `mark` is the instant at which the bridge ends, or null. Returns
  /// false, and leaves the state alone, if the grid cannot cross this gap.
  bool apply(const Bridge& bridge, const Mark* mark, int level, ScaledVector& state) {
    const GapEdge* const last = mark != nullptr ? mark->edge : nullptr;
    const Ending ending = mark != nullptr ? mark->ending : Ending::kFree;
    z_ = bridge.from;
    const double gap = bridge.end() - bridge.start();
    target_ = bridge.to[variable_];
    for (const Piece& piece : bridge.pieces) target_ -= piece.instant != nullptr ? piece.instant->shift[variable_] : 0;
    for (GapEdge& edge : edges_.all) {
      if (Point z = z_; edge.is_seam)
        edge.place(bridge.start(), z.data(), 0), seam_ = z[variable_], period_ = edge.shift(variable_);
      const bool switches =
          edge.view(bridge.start(), z_.data()).side != edge.view(bridge.end(), bridge.last_node().data()).side;
      if (edge.bounds_path() && (switches || edge.gate(bridge.start(), gap, z_.data()) != 0)) return false;
    }
    double width = 0;  // in units of the noise over the gap
    for (const int side : {0, 1}) width += find_end(bridge, side);
    const double middle = diffusion(0.5 * (ends_[0].x + ends_[1].x), bridge.start() + (0.5 * gap));
    width = std::max(width, (ends_[1].x - ends_[0].x) / std::sqrt(2 * middle * gap));
    for (End& end : ends_) {
      const double time = bridge.start() + (0.5 * gap);
      const double own = diffusion(end.x, time);
      end.is_squeezed = !(own > 0.1 * middle);
      const double way = 1e-4 * (ends_[0].x + ends_[1].x - (2 * end.x));
      const double power = way * at(end.x + way, time)[0] / (*values_)[1];
      // A higher power is smooth enough as it is.
      if (!end.absorbs && own < 1e-6 * middle && power > 0.01 && power < 2) end.power = power;
    }
    // Beyond this, the sample is so far out that the Gaussian law does as well.
    constexpr double kWidest = 50;
    const auto arrival = std::ranges::find(ends_, last, &End::edge) - ends_.begin();
    if (!(width < kWidest && ends_[0].x < ends_[1].x) || (ending != Ending::kFree && arrival == 2)) return false;
    const int cells = std::max(8, 2 * static_cast<int>(std::ceil(width / 2))) << level;
    ScaledVector coarse = cross(bridge, cells, level, ending, arrival, state);
    ScaledVector fine = cross(bridge, 2 * cells, level + 1, ending, arrival, state);
    const double change = equation_.log_trace(fine) - equation_.log_trace(coarse);
    if (!std::isfinite(equation_.log_trace(fine))) return false;
    if (std::abs(change) < 1) {
      coarse.log_scale += change;
      fine.add(coarse, -0.25);
      fine.log_scale += std::log(4. / 3) + (change / 3);
    }
    state = std::move(fine);
    return true;
  }

 private:
  struct End {
    double x = 0;
    bool absorbs = true;
    const GapEdge* edge = nullptr;
    bool is_squeezed = false;  ///< whether the cells shrink towards it, as the noise does
    /// Where D vanishes linearly, the chance to be within a distance of the end goes as this power, v / D', of that.
    double power = 1;
  };

  const Evaluator<double>& at(double x, double time) {
    // The grid of a ring is unrolled.
    z_[variable_] = period_ == 0 ? x : x - (period_ * std::floor((x - seam_) / period_));
    values_->run(time, z_.data());
    return *values_;
  }

  double diffusion(double x, double time) { return at(x, time)[1]; }

  /// The grid ends at an edge, where the noise vanishes, or where the bridge cannot get. Returns its distance from the
  /// likeliest path, in units of the noise.
  double find_end(const Bridge& bridge, int side) {
    // A bridge goes so far beyond both of its ends with the chance 10⁻¹¹, and climbs such a barrier with 10⁻⁷.
    constexpr double kFarthest = 3.5;
    constexpr double kHighest = 16;
    const double sign = side == 0 ? -1 : 1;
    const double gap = bridge.end() - bridge.start();
    const double time = bridge.start() + (0.5 * gap);
    End limit{sign * kInfinity};
    for (GapEdge& edge : edges_.all) {
      Point z = bridge.from;
      if (!edge.is_noise_driven || edge.is_seam || !edge.view(time, z.data()).is_live()) continue;
      if (edge.view(time, z.data()).distance < 0 && !edge.is_wall) continue;
      Point outside = z;
      edge.place(time, outside.data(), 1e-3 * edge.view(time, z.data()).noise * std::sqrt(gap));
      edge.place(time, z.data(), 0);
      const bool faces_path = sign * (z[variable_] - outside[variable_]) > 0;
      if (faces_path && (edge.is_wall || edge.leaves_mark()) && sign * z[variable_] < sign * limit.x)
        limit = {z[variable_], !edge.is_wall, &edge};
    }
    double x = sign * std::max(sign * bridge.from[variable_], sign * target_);
    for (std::size_t k = 0; bridge.has_converged && k < 3 * bridge.pieces.size(); ++k) {
      // The likeliest path can stray to where there is no noise, which no real path does.
      if (const double node = bridge.node(k)[variable_]; sign * node > sign * x && diffusion(node, time) > 0) x = node;
    }
    double reach = 0;
    double barrier = 0;
    for (int round = 0; round < 1000 && reach < kFarthest && barrier < kHighest && sign * x < sign * limit.x; ++round) {
      const double spread = std::sqrt(2 * diffusion(x, time) * gap);
      const double slope = -sign * (*values_)[0] / (*values_)[1];
      double step = std::min(0.1 * spread, slope > 0 ? 0.5 / slope : kInfinity);
      // Where the noise vanishes, the steps shrink until the barrier is reached or x stands still.
      while (step > 0 && !(diffusion(x + (sign * step), time) > 0)) step *= 0.5;
      if (!(step > 1e-12 * spread)) break;
      x += sign * step;
      reach += step / spread;
      barrier = std::max(barrier + (slope * step), 0.0);
    }
    ends_[side] = sign * x < sign * limit.x ? End{x, reach >= kFarthest} : limit;
    return reach;
  }

  /// The place of the fraction s of the cells.
  [[nodiscard]] double place(double s) const {
    const double first = ends_[0].is_squeezed ? 0 : 0.5;
    const double last = ends_[1].is_squeezed ? 1 : 0.5;
    const auto wave = [](double u) { return std::cos(std::numbers::pi * u); };
    const double share =
        first == last ? s : (wave(first) - wave(first + (s * (last - first)))) / (wave(first) - wave(last));
    return ends_[0].x + (share * (ends_[1].x - ends_[0].x));
  }

  /// The end whose power law shapes the density near x.
  [[nodiscard]] const End& end_near(double x) const { return ends_[2 * x < ends_[0].x + ends_[1].x ? 0 : 1]; }

  /// The probability of a cell over the density at x. It is the width of the cell, unless the density is singular.
  [[nodiscard]] double width_of(int cell, int cells, double x) const {
    const End& end = end_near(x);
    const auto chance = [&](double s) { return std::pow(std::abs(place(s / cells) - end.x), end.power); };
    return std::abs(chance(cell + 1) - chance(cell)) * std::pow(std::abs(x - end.x), 1 - end.power) / end.power;
  }

  /// Calls `visit(cell, weight)` with the weights of the cubic through the four cells that are nearest to x.
  template <class Visitor>
  void interpolate(double x, int cells, Visitor visit) const {
    double s = 0.5;
    for (int digit = 2; digit < 45; ++digit) s += std::ldexp(place(s) < x ? 1 : -1, -digit);
    const double own = (s * cells) - 0.5;
    const int first = std::clamp(static_cast<int>(own) - 1, 0, cells - 4);
    for (int j = 0; j < 4; ++j) visit(first + j, lagrange(std::array{0.0, 1.0, 2.0, 3.0}, j, own - first));
  }

  /// For the probabilities of the cells, and then for what has left through either end.
  RealMatrix generator(int cells, double time) {
    const int size = equation_.size;
    std::vector<Eigen::Triplet<Complex>> entries;
    const auto add_part = [&](int to, int from, const RealMatrix& part, double weight) {
      for (const auto& [row, column, value] : part.entries)
        entries.emplace_back((to * size) + row, (from * size) + column, weight * value);
      for (int i = 0; i < size && part.shift != 0; ++i)
        entries.emplace_back((to * size) + i, (from * size) + i, weight * part.shift);
    };
    RealMatrix one;
    one.shift = 1;
    for (int cell = 0; cell < cells; ++cell) {
      const double centre = place((cell + 0.5) / cells);
      const double width = width_of(cell, cells, centre);
      const double own = diffusion(centre, time);
      // The pole of v / D at a singular end is integrated exactly, and the rest by Simpson's rule.
      const End& end = end_near(centre);
      const double pole = end.power == 1 ? 0 : end.power;
      const auto slope = [&](double x) {
        return (at(x, time)[0] / (*values_)[1]) - (pole == 0 ? 0 : pole / (x - end.x));
      };
      for (int j = 0; j < equation_.generators; ++j) add_part(cell, cell, equation_.parts[j], (*values_)[2 + j]);
      for (const int side : {0, 1}) {
        const int sign = (2 * side) - 1;
        const bool is_end = cell == side * (cells - 1);
        if (is_end && !ends_[side].absorbs) continue;
        const int other = is_end ? cells + side : cell + sign;
        const double face = place(static_cast<double>(cell + side) / cells);
        const double way = (is_end ? face : place((other + 0.5) / cells)) - centre;
        const double fall = (way * (slope(centre) + (4 * slope(centre + (0.5 * way))) + slope(centre + way)) / 6) +
                            (pole == 0 ? 0 : pole * std::log1p(way / (centre - end.x)));
        const auto move = [&](const RealMatrix& part, double rate) {
          add_part(other, cell, part, rate / width);
          add_part(cell, cell, part, -rate / width);
        };
        move(one, own / std::abs(way) * (fall == 0 ? 1 : fall / -std::expm1(-fall)));
        at(face, time);
        // Near an end that absorbs, the density is half as large halfway there.
        for (int j = equation_.generators; j < std::ssize(equation_.parts); ++j)
          move(equation_.parts[j], 0.5 * sign * (*values_)[2 + j]);
      }
    }
    return {from_triplets((cells + 2) * size, entries), true};
  }

  ScaledVector cross(const Bridge& bridge, int cells, int level, Ending ending, std::ptrdiff_t arrival,
                     const ScaledVector& start) {
    const std::size_t size = start.x.size();
    Numbers x((cells + 2) * size);
    ScaledVector out{Numbers(size), start.log_scale};
    interpolate(bridge.from[variable_], cells, [&](int cell, double weight) {
      for (std::size_t i = 0; i < size; ++i) x[(cell * size) + i] = weight * start.x[i];
    });
    std::vector<Piece> slices = {{bridge.start(), bridge.end() - bridge.start()}};
    if (!is_steady_) slices.clear();
    for (std::size_t k = 0; !is_steady_ && k < bridge.pieces.size(); ++k)
      add_evenly(bridge.pieces[k], 1 << level, slices);
    RealMatrix matrix;
    for (const Piece& slice : slices) {
      matrix = generator(cells, slice.start + (0.5 * slice.length));
      const auto entries = static_cast<double>(matrix.entries.size());
      out.log_scale += slice.length * matrix.shift;
      out.log_scale += exponential_.apply(
          x, slice.length * matrix.norm, entries,
          [&](double share, const double* from, double* to) { matrix.add_product(share * slice.length, from, to); });
      work += 0.01 * entries * std::min(slice.length * matrix.norm, 10.0 * static_cast<double>(x.size()));
    }
    if (ending == Ending::kFree) {
      interpolate(target_, cells, [&](int cell, double weight) {
        weight /= width_of(cell, cells, target_);
        for (std::size_t i = 0; i < size; ++i) out.x[i] += weight * x[(cell * size) + i];
      });
      return out;
    }
    if (ending == Ending::kAtEdge) {
      // A first passage has the density of the flux.
      Numbers flux(x.size());
      matrix.add_product(1.0, x.data(), flux.data());
      for (std::size_t i = 0; i < x.size(); ++i) x[i] = flux[i] + (matrix.shift * x[i]);
    }
    std::copy_n(&x[(cells + arrival) * size], size, out.x.begin());
    return out;
  }

  const RealEquation& equation_;
  GapEdges& edges_;
  MatrixExponential<double> exponential_;
  int variable_ = 0;
  bool is_steady_ = true;
  std::optional<Formulas<double>> values_;  ///< v, D, and the coefficient of each part, times its gain for a signal
  std::array<End, 2> ends_;
  Point z_;
  double target_ = 0;  ///< x at the end of the gap, without the shifts of a seam
  std::vector<const JumpChannel*> seams_;
  double seam_ = 0;    ///< x at one of them
  double period_ = 0;  ///< its shift, or 0 if there is no ring
};

}  // namespace cqtraj::detail
