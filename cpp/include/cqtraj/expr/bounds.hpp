// Bounds on an expression over all its inputs.
#pragma once

#include "cqtraj/expr/operations.hpp"

namespace cqtraj::detail {

/// Bounds that hold at every time and at every classical point.
inline Interval<double> global_bounds(const Expr& root) {
  using Bounds = Enclosure<double>;
  ByFingerprint<Bounds> known;
  for (const Expr& e : subexpressions({root})) {
    Bounds out = e.is_constant() ? Bounds(e.value()) : Bounds::within(Interval<double>::everything());
    if (e.arity() > 0) {
      const auto of = [&](int i) -> const Bounds& { return known.at(e[std::min(i, e.arity() - 1)].fingerprint()); };
      compute(e.op(), out, of(0), of(1), of(2), e.table().get());
      // The enclosure of a quotient is widened to hold its starting value, which is unknown here, so divide the ranges.
      if (e.op() == Op::kDiv) out = Bounds::within(of(0).range / of(1).range);
    }
    known.emplace(e.fingerprint(), out);
  }
  return known.at(root.fingerprint()).range;
}

/// The most that an expression can be in magnitude, or 1 if it has no bound that could be meant as its scale.
inline double bound_or_one(const Expr& e) {
  // A function of an unbounded argument, such as a root, has a huge but finite bound.
  const double bound = global_bounds(e).magnitude();
  return bound < 1e100 ? bound : 1;
}

}  // namespace cqtraj::detail
