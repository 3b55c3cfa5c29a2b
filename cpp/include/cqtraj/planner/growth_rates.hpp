// How fast a vector field draws neighbouring points apart, or turns them about one another.
#pragma once

#include <algorithm>
#include <map>
#include <vector>

#include "cqtraj/expr/calculus.hpp"

namespace cqtraj::detail {

/// The largest of these estimates the largest eigenvalue of the Jacobian J, from its cycles of one and two entries:
/// |J_ii| + sqrt(Σ |J_ij J_ji|). Unlike a norm, they do not depend on units.
inline SparseVector growth_rates(const SparseVector& field) {
  std::map<int, SparseVector> jacobian;
  for (const auto& [i, value] : field) jacobian[i] = gradient(value);
  SparseVector rates;
  for (const auto& [i, row] : jacobian) {
    std::vector<Expr> cycles;
    for (const auto& [j, entry] : row) {
      if (j != i && jacobian.contains(j)) cycles.push_back(abs(entry * component(jacobian.at(j), i)));
    }
    const Expr rate = abs(component(row, i)) + sqrt(sum(cycles));
    // Where a derivative does not exist, the look-ahead has a feature to resolve.
    add_to(rates, i, finite_or_zero(rate));
  }
  return rates;
}

/// In pairs, so that it stays shallow. It is 0 for no values.
inline Expr largest_of(std::vector<Expr> values) {
  for (std::size_t size = values.size(); size > 1; size = (size + 1) / 2) {
    for (std::size_t k = 0; k < size / 2; ++k) values[k] = max(values[k], values[size - 1 - k]);
  }
  return values.empty() ? 0 : values[0];
}

}  // namespace cqtraj::detail
