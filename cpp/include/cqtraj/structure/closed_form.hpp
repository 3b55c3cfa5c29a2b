// Flows that can be solved without stepping.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// The highest degree of a flow that is solved as a polynomial in time.
inline constexpr int kMaxFlowDegree = 6;

inline bool all_zero(const std::vector<Expr>& expressions) {
  return std::all_of(expressions.begin(), expressions.end(), [](const Expr& e) { return e.is(0); });
}

/// The motion dz/ds = velocity, during which time passes at `time_rate`.
struct Motion {
  SparseVector velocity;
  double time_rate = 1;

  [[nodiscard]] std::vector<Expr> rates_of(const std::vector<Expr>& expressions) const {
    return derivatives_along(expressions, velocity, time_rate);
  }

  /// Whether no expression changes its branch, which derivatives would not show.
  [[nodiscard]] bool keeps_branches(const std::vector<Expr>& expressions) const {
    std::vector<Expr> switches;
    for (const Expr& e : subexpressions(expressions)) switches.push_back(switch_of(e));
    return all_zero(rates_of(switches));
  }

  [[nodiscard]] bool conserves(const std::vector<Expr>& expressions) const {
    return keeps_branches(expressions) && all_zero(rates_of(expressions));
  }

  /// If the integrals of `rates` along the motion are polynomials in s, the coefficients of s, s^2, ...
  [[nodiscard]] std::optional<std::vector<std::vector<Expr>>> polynomial_integrals(std::vector<Expr> rates) const {
    const std::size_t most_parts = 1000 + (20 * subexpressions(rates).size());
    std::vector<std::vector<Expr>> coefficients;
    while (!all_zero(rates)) {
      const std::vector<Expr> parts = subexpressions(rates);
      const bool too_deep =
          std::any_of(parts.begin(), parts.end(), [](const Expr& e) { return e.depth() > kMaxDepth / 8; });
      if (coefficients.size() == kMaxFlowDegree || parts.size() > most_parts || too_deep || !keeps_branches(rates)) {
        return std::nullopt;
      }
      coefficients.push_back(rates);
      rates = rates_of(rates);
      for (Expr& rate : rates) rate = (1.0 / static_cast<double>(coefficients.size() + 1)) * rate;
    }
    return coefficients;
  }
};

/// The coefficients of one of several polynomials, up to its own degree.
inline std::vector<Expr> coefficients_of(const std::vector<std::vector<Expr>>& powers, std::size_t component) {
  std::vector<Expr> out;
  out.reserve(powers.size());
  for (const std::vector<Expr>& power : powers) out.push_back(power[component]);
  while (!out.empty() && out.back().is(0)) out.pop_back();
  return out;
}

/// The shift made by a flow whose Jacobian stays the same along it, if that is diagonal or a constant.
inline std::optional<SparseVector> linear_shift(const Motion& motion, const Expr& duration) {
  constexpr int kMostVariables = 32;
  std::vector<int> moving;
  for (const auto& [i, velocity] : motion.velocity) moving.push_back(i);
  const int size = static_cast<int>(moving.size());
  if (size > kMostVariables || !motion.keeps_branches(values_of(motion.velocity))) return std::nullopt;
  std::vector<Expr> jacobian;
  bool diagonal = true;
  for (const int i : moving) {
    for (const int j : moving) {
      jacobian.push_back(duration * derivative(motion.velocity.at(i), j));
      diagonal = diagonal && (i == j || jacobian.back().is(0));
    }
  }
  SparseVector shift;
  if (diagonal) {
    for (int i = 0; i < size; ++i) {
      if (!motion.conserves({derivative(motion.velocity.at(moving[i]), moving[i])})) return std::nullopt;
      const Expr& growth = jacobian[(i * size) + i];
      shift[moving[i]] = duration * motion.velocity.at(moving[i]) * where(equal(growth, 0), 1, expm1(growth) / growth);
    }
    return shift;
  }
  // The upper right block of the exponential of [[J, 1], [0, 0]] is (e^J - 1) / J.
  Eigen::MatrixXcd augmented = Eigen::MatrixXcd::Zero(2L * size, 2L * size);
  for (int k = 0; k < size * size; ++k) {
    if (!jacobian[k].is_constant()) return std::nullopt;
    augmented(k / size, k % size) = jacobian[k].value();
    augmented(k / size, size + (k / size)) = 1;
  }
  const Eigen::MatrixXcd exponential = exp_minus_one(augmented);
  for (int k = 0; k < size * size; ++k) {
    shift[moving[k / size]] +=
        exponential(k / size, size + (k % size)).real() * duration * motion.velocity.at(moving[k % size]);
  }
  return shift;
}

/// The shift of each variable in a jump, if it has a closed form.
inline std::optional<SparseVector> closed_shift(const Move& move) {
  if (!move.duration) return move.change;
  const Motion motion{move.change, 0};
  const auto coefficients = motion.polynomial_integrals(values_of(move.change));
  std::optional<SparseVector> shift = coefficients ? SparseVector() : linear_shift(motion, *move.duration);
  if (!shift) return std::nullopt;
  std::size_t place = 0;
  for (auto entry = move.change.begin(); coefficients && entry != move.change.end(); ++entry, ++place) {
    Expr& total = (*shift)[entry->first];
    for (auto power = coefficients->rbegin(); power != coefficients->rend(); ++power) {
      total = (total + (*power)[place]) * *move.duration;
    }
  }
  std::erase_if(*shift, [](const auto& entry) { return entry.second.is(0); });
  return shift;
}

}  // namespace cqtraj::detail
