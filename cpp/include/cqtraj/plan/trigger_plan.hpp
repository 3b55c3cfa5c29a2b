// The triggers, compiled.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/plan/jump_plan.hpp"

namespace cqtraj::detail {

struct TriggerPlan {
  /// A comparison in the condition, g > 0 or g < 0, that noise can carry z across.
  struct Edge {
    /// What the tape gives: g, its rounding, the rates of its variance and of its mean, and then how the noise moves
    /// each of `moved` along with g.
    enum Output : std::uint8_t { kDistance, kRounding, kVariance, kDrift, kFirstMove };

    Tape tape;
    std::vector<int> moved;
  };

  int source = 0;
  Tape condition;
  std::vector<int> variables;  ///< that it reads
  Tape velocities;             ///< of those
  std::vector<Edge> edges;
  JumpPlan jumps;
  bool stop = false;
  std::vector<Labelled> written;
};

}  // namespace cqtraj::detail
