// The propagators for a generator A that is constant between jumps.
#pragma once

#include <vector>

#include "cqtraj/plan/field_plan.hpp"

namespace cqtraj::detail {

/// The Taylor series of e^{As} ψ.
struct SeriesPlan {
  static constexpr int kHighestOrder = 16;

  /// A stored propagator, e^{A length} - 1.
  struct Stored {
    double length;
    RowOperator change;
  };

  RowOperator generator;
  Tape tape;  ///< its coefficients, and then a bound on its norm
  int order = kHighestOrder;
  double tolerance = 0;
  double safe_reach = 0;       ///< norm * step up to which the series is accurate for every ket
  std::vector<Stored> stored;  ///< longest first, each twice the next; empty unless the system is stiff
};

}  // namespace cqtraj::detail
