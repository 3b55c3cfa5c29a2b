// The compiled triggers, and the edges: the surfaces on which a trigger fires or a function switches.
#pragma once

#include <cstdint>
#include <vector>

#include "cqtraj/plan/jump_plan.hpp"

namespace cqtraj::detail {

/// A surface g(z, t) = 0. If the edge `is_one_sided`, its triggers fire where g is negative.
struct EdgePlan {
  /// The outputs of `details`: g, its rounding error, dg/dt along the flow, and the variances per unit time of g and of
  /// the distance in z. Then come dz/dg for each of `moved`, and the gain of g in each of `substeps`.
  enum Detail : std::uint8_t { kDistance, kRounding, kSlope, kVariance, kDiffusivity, kFirstMove };

  Tape details;
  std::vector<int> moved;              ///< the variables that are changed to put z on the edge
  std::vector<int> substeps;           ///< the monitors' substeps whose noise moves g. With none, the edge is smooth
  bool has_slope = true;               ///< false if g reads an expectation, whose drift is not in kSlope
  bool has_constant_variance = false;  ///< of g, per unit time
  bool is_located = false;             ///< whether a step that reaches the edge has to end on it
  bool has_trigger = false;            ///< whether a trigger fires there, unlike at a switch or a mere wall
  bool is_one_sided = false;           ///< whether all its triggers' conditions hold wherever g is negative
  bool falls = false;                  ///< whether g falls as the noise of the first substep rises
  bool stops = false;                  ///< whether one of its triggers stops the trajectory
  bool leads_away = false;             ///< whether its triggers move z off all edges
  bool has_corner = false;             ///< whether it is part of a Corner that `is_mirrored`
  std::vector<int> shelters;           ///< parallel walls, which keep the path from this edge if they are nearer
  std::vector<int> passed_walls;       ///< parallel walls that do not, since they give way like a running maximum
  /// If not -1, the index of a wall. This edge then stands for one that z reaches only through that wall's pushes, and
  /// g is the distance from the wall plus the depth that the wall has yet to push.
  int pushing_wall = -1;

  /// A wall is an edge whose trigger shifts z back out, by a shift that vanishes on the edge. It moves these variables.
  std::vector<int> pushed;
  /// Gives dz/dg for each of `pushed`, just inside the wall. Its extra inputs are the depth to undo, and g halfway
  /// through the push.
  Tape push;
  bool push_turns = false;  ///< whether noise moves z along the wall, to where the push is different

  /// Whether noise carries z across the edge.
  [[nodiscard]] bool is_noise_driven() const { return !substeps.empty(); }
  [[nodiscard]] bool is_wall() const { return !pushed.empty(); }
};

struct TriggerPlan {
  int source = 0;
  Tape condition;
  std::vector<int> variables;  ///< those that the condition reads
  std::vector<int> edges;
  JumpPlan jumps;
  bool stop = false;
  std::vector<Labelled> written;
};

struct TriggersPlan {
  /// One firing of a timed trigger, whose condition depends on t alone.
  struct Firing {
    double time;
    int trigger;

    auto operator<=>(const Firing&) const = default;
  };

  /// Two noise-driven edges whose effects on one step are not independent. Steps shrink as z comes near to both.
  struct Corner {
    int one;
    int other;
    bool is_mirrored;    ///< whether both are mere walls, with z on the inner side of their angle
    double least_share;  ///< the shortest step near the corner, as a share of the planned step
  };

  /// The outputs of `distances` for each edge: g, dg/dt, the variance of g halfway to the edge, and the blur. That is
  /// the time that a smooth motion takes to change g by more than its rounding error.
  enum Output : std::uint8_t { kDistance, kSlope, kVariance, kBlur, kOutputs };

  std::vector<TriggerPlan> triggers;
  std::vector<int> watched;     ///< the triggers whose times are not known in advance
  std::vector<Firing> firings;  ///< the firings of the other triggers, in order of time
  std::vector<EdgePlan> edges;
  std::vector<Corner> corners;
  Tape distances;
  std::vector<Expr> curved_walls;  ///< the g of those that noise drives z against, for the pilot to compare
  bool can_stop = false;
  bool is_plain = true;             ///< whether a watched condition can change only at an edge that a step locates
  std::vector<bool> is_on_lattice;  ///< for each variable: whether its jumps must add up exactly, to meet a threshold
};

}  // namespace cqtraj::detail
