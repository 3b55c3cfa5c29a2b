// The quantum state that goes with a diffusive record, and the likelihood of that record.
#pragma once

#include <span>
#include <vector>

#include "cqtraj/model/model.hpp"

namespace cqtraj::detail {

/// Samples of z, between which nothing jumps.
struct DiffusiveRecord {
  std::span<const double> times;
  /// [time, variable]. After the first time, NaN leaves a variable without noise to its own flow.
  std::span<const double> z;
  /// For each gap, that between the two true samples which it is a part of.
  std::span<const double> whole_gaps;
};

struct Filtered {
  std::vector<Complex> states;  ///< normalised, by rows; after each gap if they are kept, and otherwise after the last
  std::vector<double> z;        ///< at the last time
  double log_likelihood = 0;
  /// The integral over time of the square of the angle that the state moves through in one gap.
  double coarseness = 0;
};

/// `state` is a ket, or a density matrix by rows. A ket needs a record that hides nothing. Defined in filter.hpp.
CQTRAJ_LINKED Filtered filter(const Model& model, const DiffusiveRecord& record, std::span<const Complex> state,
                              bool keeps_states);

}  // namespace cqtraj::detail
