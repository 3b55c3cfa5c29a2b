// Finds where expressions depend on a variable only through a phase, or through its distance from another variable.
#pragma once

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/expr/calculus.hpp"

namespace cqtraj::detail {

/// The slopes of the argument of a sine or a cosine, if they are all constant.
inline SparseVector slopes_of_phase(const Expr& e) {
  if (e.op() != Op::kSin && e.op() != Op::kCos) return {};
  SparseVector slopes = gradient(e[0]);
  return std::ranges::all_of(values_of(slopes), &Expr::is_constant) ? slopes : SparseVector();
}

/// The variables x and y, if e has the form k (x - y) + c.
inline std::optional<std::pair<int, int>> as_difference(const Expr& e) {
  // (k x + c) - k y is the deepest such form. The limit spares the long sums of a lattice their derivatives.
  constexpr int kDeepest = 3;
  if ((e.op() != Op::kAdd && e.op() != Op::kSub) || e.depth() > kDeepest) return std::nullopt;
  const SparseVector slopes = gradient(e);
  if (slopes.size() != 2) return std::nullopt;
  const auto& [first, slope] = *slopes.begin();
  const auto& [second, other] = *slopes.rbegin();
  return slope.is_constant() && other.is(-slope.value()) ? std::optional(std::pair(first, second)) : std::nullopt;
}

/// The variables that the roots read other than through phases and differences. The others can drift without bound and
/// still leave the roots bounded.
inline std::vector<int> variables_read_directly(const std::vector<Expr>& roots) {
  return variables_in(rewritten(roots, [](const Expr& e, const std::vector<Expr>& arguments) {
    return !slopes_of_phase(e).empty() || as_difference(e) ? extra_input(0) : with_arguments(e, arguments);
  }));
}

}  // namespace cqtraj::detail
