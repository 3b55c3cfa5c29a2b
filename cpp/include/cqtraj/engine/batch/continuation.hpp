// What goes into a run that starts from given states, and what a pilot learns of its steps.
#pragma once

#include <algorithm>
#include <cstdint>
#include <exception>
#include <limits>
#include <utility>
#include <vector>

#include "cqtraj/linalg/matrix.hpp"

namespace cqtraj::detail {

/// A state from which a trajectory goes on.
struct Continuation {
  std::uint64_t trajectory = 0;
  std::vector<double> z;
  std::vector<Complex> ket;
  bool is_stopped = false;
  bool has_begun = false;                  ///< if so, a trigger whose condition holds has fired already
  std::vector<std::uint32_t> levels = {};  ///< of each slot, where only the occupied ones are held
};

/// The starting value of one variable, in place of the plan's.
using GivenStart = std::pair<int, double>;

/// Ends a trial of a pilot whose steps are cut into very many.
struct FarTooLong : std::exception {};

struct Survey {
  // Sums over the steps of all trajectories: 1, h², and h times and over the planned length.
  double steps = 0;
  double squares = 0;
  double planned = 0;
  double planned_steps = 0;
  double uncompiled_steps = 0;                                     ///< that a routine has left to the templates
  double least_horizon = std::numeric_limits<double>::infinity();  ///< the shortest time to cross a safe box
  std::vector<double> region;  ///< the least and greatest value of each watched variable, over all boxes

  /// The share of a planned step that is taken at once, on average over time.
  [[nodiscard]] double usual_share() const { return planned > 0 ? squares / planned : 1; }

  void cover(std::size_t variable, double centre, double radius) {
    if (region.size() <= 2 * variable) region.insert(region.end(), {centre, centre});
    region[2 * variable] = std::min(region[2 * variable], centre - radius);
    region[(2 * variable) + 1] = std::max(region[(2 * variable) + 1], centre + radius);
  }
};

}  // namespace cqtraj::detail
