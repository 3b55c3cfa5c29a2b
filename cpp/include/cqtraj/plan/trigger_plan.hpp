// The triggers, and the edges at which they fire or a function switches, compiled.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/plan/jump_plan.hpp"

namespace cqtraj::detail {

/// A surface g(z, t) = 0. A trigger that has one side fires where g is negative.
struct EdgePlan {
  /// What `details` gives. After them come how each of `moved` follows g, and then the gain of g in each of `substeps`.
  /// The variance is that of g in unit time, and the diffusivity is that of the distance in z.
  enum Detail : std::uint8_t { kDistance, kRounding, kSlope, kVariance, kDiffusivity, kFirstMove };

  Tape details;
  std::vector<int> moved;
  std::vector<int> substeps;  ///< of the monitors, whose noise moves g. With none, the edge is smooth
  bool has_slope = true;
  bool is_uniform = false;        ///< whether the variance is constant
  bool is_located = false;        ///< whether a step has to end on it
  bool has_trigger = false;       ///< that fires there, as opposed to a switch or a mere wall
  bool is_one_sided = false;      ///< whether the conditions of all its triggers hold wherever g is negative
  bool falls = false;             ///< whether g falls as the first of those noises rises
  bool stops = false;             ///< whether it is that of one that stops
  bool leads_away = false;        ///< whether its triggers leave z on no edge
  bool has_corner = false;        ///< that is mirrored
  std::vector<int> shelters;      ///< the walls that lie alongside it, and keep the noise from it where they are nearer
  std::vector<int> passed_walls;  ///< those alongside it that do not, since they give way as a running maximum does
  /// If not -1, this edge stands for another, to which only that wall's pushes take z. Then g is the depth that is
  /// still to be pushed, plus the distance from the wall.
  int pushing_wall = -1;

  /// A wall is the edge of a trigger whose shift takes z back out, and vanishes on the edge itself.
  std::vector<int> pushed;
  Tape push;  ///< how each of `pushed` follows g, at a point just inside. Its extra inputs are the depth to be undone,
              ///< and g halfway through the push

  [[nodiscard]] bool is_rough() const { return !substeps.empty(); }
  [[nodiscard]] bool is_wall() const { return !pushed.empty(); }
};

struct TriggerPlan {
  int source = 0;
  Tape condition;
  std::vector<int> variables;  ///< that it reads
  std::vector<int> edges;
  JumpPlan jumps;
  bool stop = false;
  std::vector<Labelled> written;
};

struct TriggersPlan {
  /// Of a trigger on t alone.
  struct Firing {
    double time;
    int trigger;

    auto operator<=>(const Firing&) const = default;
  };

  /// Two rough edges whose effects on one step are not independent. Steps shrink as z comes near to both.
  struct Corner {
    int one;
    int other;
    bool is_mirrored;    ///< whether they are mere walls, with z on the inner side of their angle
    double least_share;  ///< of a planned step, to which it shrinks
  };

  /// What `distances` gives for each edge. The variance is that halfway to the edge. The blur is the time that a smooth
  /// motion takes to change g by more than its rounding.
  enum Output : std::uint8_t { kDistance, kSlope, kVariance, kBlur, kOutputs };

  std::vector<TriggerPlan> triggers;
  std::vector<int> watched;     ///< those that are not a list of times
  std::vector<Firing> firings;  ///< of the others, in order
  std::vector<EdgePlan> edges;
  std::vector<Corner> corners;
  Tape distances;
  bool can_stop = false;
  bool is_plain = true;             ///< whether a watched condition can turn only where a step finds one of its edges
  std::vector<bool> is_on_lattice;  ///< of each variable: whether its jumps are to add up exactly, to meet a threshold
};

}  // namespace cqtraj::detail
