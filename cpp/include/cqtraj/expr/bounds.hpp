// Bounds on an expression over all its inputs.
#pragma once

#include "cqtraj/expr/operations.hpp"

namespace cqtraj::detail {

/// They hold at every time and every classical point.
inline Interval<double> global_bounds(const Expr& root) {
  using Bounds = Enclosure<double>;
  ByFingerprint<Bounds> known;
  for (const Expr& e : subexpressions({root})) {
    Bounds out = e.is_constant() ? Bounds(e.value()) : Bounds::within(Interval<double>::everything());
    if (e.arity() > 0) {
      const auto of = [&](int i) -> const Bounds& { return known.at(e[std::min(i, e.arity() - 1)].fingerprint()); };
      compute(e.op(), out, of(0), of(1), of(2), e.table().get());
      // An enclosure also covers the quotient at its start, which is unknown here.
      if (e.op() == Op::kDiv) out = Bounds::within(of(0).range / of(1).range);
    }
    known.emplace(e.fingerprint(), out);
  }
  return known.at(root.fingerprint()).range;
}

}  // namespace cqtraj::detail
