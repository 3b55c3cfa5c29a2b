// The steps of a run under noise, which all trajectories share, and the times at which averages over time are sampled.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/lanes/math.hpp"

namespace cqtraj::detail {

/// When one trajectory has to divide a planned step for itself.
struct StepGuards {
  /// The run's steps for each of the pilot's. A pulse takes at least so many.
  double refinement = 1;
  /// The longest step for which bounds have shown that no function hides anything within the smooth region.
  double unwatched_step = 0;
  /// The fastest local rate of change that the planned step suits.
  double usual_rate = kInfinity;
};

/// What a pilot run has measured.
struct StepSchedule {
  struct Stretch {
    double end;
    double step;
    StepGuards guards;
  };

  double dt = kInfinity;           ///< the longest step
  double order = 2;                ///< the power of the step that the bias goes as
  std::vector<Stretch> stretches;  ///< the last one goes on to the end of the run
  /// The least and greatest value of each watched variable that the pilot met.
  std::vector<double> smooth_region;
  /// The size of each variable up to which single precision is harmless. None if it is not, or was not measured.
  std::optional<std::vector<double>> single_limits;
  double measured_until = kInfinity;  ///< where the pilot's own trajectories failed
};

/// The run is cut into intervals, which draw their noise one after the other. A step is an interval, or a half, quarter
/// and so on of one.
struct Timeline {
  /// Equal steps in a row.
  struct Piece {
    double start;
    double end;
    double step;
    double count;
    StepGuards guards;
    double interval = 0;  ///< the index of the one that it starts in
    double position = 0;  ///< of its start, as a share of that interval
    double fraction = 1;  ///< of an interval, that a step is
    double beyond = 0;    ///< the further steps up to an output at which a run with longer steps is compared
  };

  /// The check takes steps that are this much longer. They cost a quarter, and show fifteen times the bias.
  static constexpr double kLonger = 4;

  std::vector<Piece> pieces;
  bool is_merged = false;  ///< whether kLonger steps are taken as one
  /// For each output time, the square of the factor by which merged steps are longer. It is 0 where they pass over it.
  std::vector<double> squared_ratios;

  [[nodiscard]] bool has_longer_steps() const { return !squared_ratios.empty() && squared_ratios.back() > 0; }
};

/// The merged steps that stand for so many planned ones.
template <class Real>
Real merged_count(const Real& steps) {
  using std::floor, std::max;
  return max(floor((steps * (1 / Timeline::kLonger)) + 0.5), Real(1.0));
}

/// Where a finer run cuts each step: at the golden section. A motion that repeats itself an even number of times in a
/// step would look the same in both halves, but none repeats itself in both of these parts.
inline constexpr double kFirstPart = 0.3819660112501051;

/// The share of a bias of the given order that is left when each step is cut in that way.
inline double bias_left_by_cutting(double order) {
  return std::pow(kFirstPart, order + 1) + std::pow(1 - kFirstPart, order + 1);
}

/// What the outputs that integrate over time ask of a run. Their samples are called ticks.
struct TickRequest {
  std::optional<std::size_t> first;  ///< the output time from which there are ticks, if any output needs them
  std::vector<std::size_t> anchors;  ///< the output times that no longer step may pass over
  double spacing = kInfinity;        ///< the longest gap between two ticks, where the method has no planned steps
  int halvings = 0;                  ///< of that gap
  bool are_outputs = false;          ///< whether the ticks are just the output times, as in files before format 4
};

}  // namespace cqtraj::detail
