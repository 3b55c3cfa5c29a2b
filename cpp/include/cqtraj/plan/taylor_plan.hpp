// The recurrences that give the Taylor series of a smooth motion, compiled to a list of sums of products.
#pragma once

#include <compare>
#include <cstdint>
#include <vector>

#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

/// The series are in x = s / unit, where the unit is about a step. So their terms neither overflow nor underflow.
struct TaylorPlan {
  struct Place {
    enum Kind : std::uint8_t {
      kState,  ///< a component at the start of the step
      kValue,  ///< an output of the tape
      kTerm,   ///< among the segment's terms
      kWork    ///< the unit, and then the terms of subexpressions
    };

    Kind kind;
    int index;

    auto operator<=>(const Place&) const = default;
  };

  struct Product {
    Place a;
    Place b;
    double weight;
  };

  /// out = scale × factor × the sum of the next so many products.
  struct Sum {
    Place out;
    double scale;
    Place factor;
    int products;
  };

  int order = 0;
  double caution = 1;        ///< the share that is taken of the step that the tolerance allows
  std::vector<int> degrees;  ///< of each component; one that is below the order is exact
  Tape values;               ///< of the subexpressions, at the start of the step
  std::vector<Sum> sums;
  std::vector<Product> products;
  std::vector<std::vector<Place>> coefficients;  ///< the terms of each varying coefficient of the generator
  int work = 1;
  bool has_hazard = true;     ///< among the series; otherwise it is read off the norm of the ket
  bool needs_bounds = false;  ///< whether a function has tails, in which its series says nothing of what lies ahead
};

}  // namespace cqtraj::detail
