// The law of z at the end of a gap between two samples, if the monitors' records were pure noise.
//
// The equation is linearised about its likeliest path between the samples, dz/ds = v + G u, with Stratonovich's v and
// the least ∫ u² ds. A change of u at the time s moves the end by B(s), so the end has the covariance Q = ∫ B Bᵀ ds,
// and u = Bᵀ λ. That is exact for a linear equation, and for noises whose flows commute with each other and with v.
// Otherwise the wiggles about the path add the drift h Σ [G, [G, v]] / 12, and what is left is of order h² with the
// mean zero.
//
// The density is that of the variables whose gains are independent. The innovation ξ is their miss at the end of the
// gap, whitened by Q. Where such a variable is not recorded, its component of ξ is an input instead.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <tuple>
#include <utility>
#include <vector>

#include "cqtraj/filter/equation.hpp"
#include "cqtraj/filter/interface.hpp"
#include "cqtraj/filter/quadrature.hpp"

namespace cqtraj::detail {

/// An event of the record, or the firing of a trigger that has left no mark in it.
struct Instant {
  /// A channel that fits the shift.
  struct Cause {
    const JumpChannel* jump;
    ShiftLikelihood likelihood;
  };

  double time = 0;
  Point before;  ///< NaN where the record does not say
  Point shift;
  std::vector<Cause> causes;
  std::ptrdiff_t event = -1;  ///< its place in the record
  int trigger_source = -1;    ///< or else the channel that fires
};

/// A part of a gap within which all functions are smooth, or an instant. Its nodes are its start, middle and end.
struct Piece {
  static constexpr std::array<double, 3> kNodes = {0, 0.5, 1};
  static constexpr std::array<double, 3> kSimpson = {1. / 6, 2. / 3, 1. / 6};

  double start;
  double length;
  const Instant* instant = nullptr;  ///< the length is then 0
};

/// Indicators of what the law of one stretch leaves out, in the log likelihood and in the entries of the state.
struct Errors {
  double classical = 0;   ///< in the density of z. Both laws have the weight 1, so these add up as a random walk
  double random = 0;      ///< in the state, with the mean zero
  double systematic = 0;  ///< in the state, such as dephasing

  [[nodiscard]] bool is_within(const Errors& tolerance) const {
    return random <= tolerance.random && systematic <= tolerance.systematic;
  }
};

/// The size of the state of a qubit. The compiler can keep that in registers.
inline constexpr int kQubit = 4;

struct Bridge {
  Point from;
  Point to;  ///< NaN for the variables that are not recorded
  std::vector<Piece> pieces;
  Numbers imputed;  ///< the last components of ξ, where `to` lacks their variables; zeros if this is empty

  Numbers innovation;
  double log_density = 0;  ///< of the variables that `to` has
  Numbers path;            ///< [node, variable]; at an instant, the first node is before its shift
  Numbers covariance;      ///< of the noisy variables at the end, as `factorise` leaves it
  Numbers coupling;        ///< [component of ξ, monitor] in the middle of the gap, where ξ = ∫ coupling dy
  /// [half of a piece, ...]: the weights of the A_j, and then those of the S_j for each component of ξ. The product of
  /// the halves' exponentials is the commutator-free Magnus rule of order 4.
  Numbers weights;
  /// For a qubit and a single piece: the map of the state, row after row, and then the logarithm of its scale.
  std::array<double, (kQubit * kQubit) + 1> map{};
  Errors map_errors;  ///< infinite if there is no such map
  bool has_converged = true;
  double step_error = 0;  ///< that comes of the length of the pieces
  Errors errors;

  [[nodiscard]] double start() const { return pieces.front().start; }
  [[nodiscard]] double end() const { return pieces.back().start + pieces.back().length; }
  [[nodiscard]] std::span<const double> node(std::size_t index) const {
    return {&path[index * from.size()], from.size()};
  }
  [[nodiscard]] std::span<const double> last_node() const { return std::span(path).last(from.size()); }
};

[[noreturn]] inline void refuse_gap(double start, double end) {
  throw InputError(text("the model cannot be followed from t = ", start, " to ", end,
                        ": it is not finite there, or far too fast for so long a time. Are the record's times in the "
                        "model's unit of time?"));
}

inline std::vector<Expr> stratonovich_velocity(const Model& model) {
  std::vector<Expr> out = model.velocity;
  for (const MonitorChannel& monitor : model.monitors) {
    auto slopes = along_noise(values_of(monitor.gain), monitor);
    for (auto next = slopes.begin(); const auto& [variable, gain] : monitor.gain) out[variable] += -0.5 * *next++;
  }
  return out;
}

/// The formulas behind the bridges of one model.
struct BridgePlan {
  struct Entry {
    int row;
    int column;
  };

  int size;  ///< of z
  int monitors;
  std::vector<bool> is_driven;  ///< whether each variable has a gain
  std::vector<bool> is_noisy;   ///< whether noise reaches it
  std::vector<int> noisy;       ///< the named ones that it reaches. The density is that of the first `rank`
  int rank = 0;
  int observed = 0;  ///< the first so many of those are recorded
  bool is_linear;
  bool feels_noise;          ///< whether an operator reads a variable that noise reaches
  std::vector<Expr> motion;  ///< the velocities and the gains

  std::vector<Entry> gains;     ///< (variable, monitor)
  std::vector<Entry> jacobian;  ///< of v + G u
  std::vector<Entry> brackets;  ///< (variable, monitor) of [G, v]
  Tape velocity;                ///< v + G u. Its extra inputs are u, and then the length of the gap
  Tape slopes;                  ///< the gains and the Jacobian, with the same inputs
  Tape coefficients;            ///< of the equation
  /// For the error indicators: the coefficients, the gains and the brackets; then for each variable of the density, v
  /// and the sum of the squares of [G_m, G_n].
  Tape probes;

  BridgePlan(const Model& model, const RealEquation& equation, const std::vector<bool>& is_recorded)
      : size(model.declared()), monitors(static_cast<int>(model.monitors.size())), is_driven(size) {
    const std::vector<Expr> drift = stratonovich_velocity(model);
    std::vector<Expr> driven = drift;
    std::vector<Expr> derivatives;
    for (int m = 0; m < monitors; ++m) {
      for (const auto& [variable, gain] : model.monitors[m].gain) {
        gains.push_back({variable, m});
        derivatives.push_back(gain);
        driven[variable] += gain * extra_input(m);
        is_driven[variable] = true;
      }
    }
    append(motion = model.velocity, derivatives);
    choose_variables(model, derivatives, driven, is_recorded);
    std::vector<Expr> probed = equation.coefficients;
    append(probed, derivatives);
    const bool has_varying_gains = !variables_in(derivatives).empty();
    is_linear = rank == 0 || (!has_varying_gains && std::ranges::all_of(drift, is_affine));
    feels_noise = std::ranges::any_of(variables_in(equation.coefficients), [&](int i) { return is_noisy[i]; });

    std::vector<Expr> twists(size);
    for (int m = 0; m < monitors && (feels_noise || !is_linear); ++m) {
      const SparseVector& gain = model.monitors[m].gain;
      const SparseVector first = bracket(gain, sparse(drift), 1);
      for (const auto& [variable, value] : first) brackets.push_back({variable, m});
      append(probed, values_of(first));
      for (const auto& [variable, value] : bracket(gain, first, 0))
        driven[variable] += extra_input(monitors) * value / 12;
      for (int n = 0; n < m && has_varying_gains; ++n) {
        for (const auto& [variable, value] : bracket(gain, model.monitors[n].gain, 0))
          twists[variable] += value * value;
      }
    }
    for (int i = 0; i < size && rank > 0; ++i) {
      for (const auto& [j, slope] : gradient(driven[i])) {
        jacobian.push_back({i, j});
        derivatives.push_back(finite_or_zero(slope));
      }
    }
    for (int a = 0; a < rank; ++a) append(probed, {drift[noisy[a]], twists[noisy[a]]});
    velocity = Tape(driven, size, monitors + 1);
    slopes = Tape(derivatives, size, monitors + 1);
    coefficients = Tape(equation.coefficients, size, RealEquation::kInputs);
    probes = Tape(probed, size, RealEquation::kInputs);
  }

  /// The place of a variable among the noisy ones, or their number.
  [[nodiscard]] int place_of(int variable) const {
    return static_cast<int>(std::ranges::find(noisy, variable) - noisy.begin());
  }

 private:
  static bool is_affine(const Expr& e) {
    const auto switches = [](const Expr& part) { return switch_of(part).uses(kUsesVariable); };
    return variables_in(values_of(gradient(e))).empty() && std::ranges::none_of(subexpressions({e}), switches);
  }

  /// Lie's bracket of a gain with another field, along which time passes at the given rate.
  static SparseVector bracket(const SparseVector& gain, const SparseVector& field, double time_rate) {
    SparseVector out;
    auto slopes = derivatives_along(values_of(field), gain, 0);
    for (auto next = slopes.begin(); const auto& [variable, unused] : field) add_to(out, variable, *next++);
    slopes = derivatives_along(values_of(gain), field, time_rate);
    for (auto next = slopes.begin(); const auto& [variable, unused] : gain) add_to(out, variable, -*next++);
    for (auto& [variable, value] : out) value = finite_or_zero(value);
    return out;
  }

  /// A variable has noise of its own if it is the first that some noise drives, or if its gains are somewhere
  /// independent of those of the earlier variables. The recorded variables count as the earlier ones.
  [[nodiscard]] std::vector<bool> with_own_noise(const Model& model, const std::vector<Expr>& gain_formulas,
                                                 const std::vector<int>& order) const {
    const int named = model.named();
    std::vector<bool> is_own(size);
    for (const MonitorChannel& monitor : model.monitors) {
      const auto first = std::ranges::find_if(order, [&](int i) { return monitor.gain.contains(i); });
      if (first != order.end()) is_own[*first] = true;
    }
    if (std::ranges::all_of(order, [&](int i) { return is_own[i] || !is_driven[i]; })) return is_own;
    for (const Numbers& point : spot_check_points(size)) {
      const Numbers values = evaluate(gain_formulas, point[0], std::span(point).subspan(1));
      Eigen::MatrixXd matrix = Eigen::MatrixXd::Zero(size, monitors);
      for (std::size_t k = 0; k < gains.size(); ++k) matrix(gains[k].row, gains[k].column) = values[k];
      Numbers covariance;
      for (const int i : order) {
        for (const int j : order) covariance.push_back(matrix.row(i).dot(matrix.row(j)));
      }
      factorise(covariance.data(), named, named);
      for (int k = 0; k < named; ++k) is_own[order[k]] = is_own[order[k]] || covariance[k * (named + 1)] > 0;
    }
    return is_own;
  }

  void choose_variables(const Model& model, const std::vector<Expr>& gain_formulas, const std::vector<Expr>& driven,
                        const std::vector<bool>& is_recorded) {
    std::vector<int> order(model.named());
    std::iota(order.begin(), order.end(), 0);
    std::ranges::sort(order, {}, [&](int i) { return std::pair(!is_recorded[i], i); });
    std::vector<bool> in_density = with_own_noise(model, gain_formulas, order);
    // Noise that no record shows directly makes a recorded variable random too, as a momentum does its position.
    std::vector<bool> is_hidden(size);
    std::vector<Expr> unrecorded = driven;
    for (const int i : order)
      is_hidden[i] = in_density[i] && !is_recorded[i], unrecorded[i] = is_recorded[i] ? 0 : driven[i];
    is_hidden = downstream_of(is_hidden, unrecorded);
    for (const int i : order) {
      if (is_recorded[i] && std::ranges::any_of(variables_in({driven[i]}), [&](int j) { return is_hidden[j]; }))
        in_density[i] = true;
      rank += in_density[i] ? 1 : 0;
      observed += in_density[i] && is_recorded[i] ? 1 : 0;
    }
    is_noisy = downstream_of(is_driven, driven);
    std::ranges::copy_if(order, std::back_inserter(noisy), [&](int i) { return is_noisy[i]; });
    std::ranges::sort(noisy, {}, [&](int i) { return std::tuple(!in_density[i], !is_recorded[i], i); });
  }
};

}  // namespace cqtraj::detail
