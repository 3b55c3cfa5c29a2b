// The steps of a run under noise, which all trajectories share.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

/// What a pilot run has measured.
struct StepSchedule {
  struct Stretch {
    double end;
    double step;
    double refinement;  ///< the steps that stand for one of the pilot's, and so the fewest across a pulse
    /// The longest step for which bounds have shown that no function hides anything within the smooth region.
    double unwatched_step = 0;
  };

  double dt = kInfinity;           ///< the longest step
  double order = 2;                ///< the power of the step that the bias goes as
  std::vector<Stretch> stretches;  ///< the last one goes on to the end of the run
  /// The least and greatest value of each watched variable that the pilot met.
  std::vector<double> smooth_region;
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
    double refinement;
    double unwatched_step;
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

/// The steps that a run with longer ones takes for so many.
inline double merged_count(double steps) { return std::max(1.0, std::round(steps / Timeline::kLonger)); }

}  // namespace cqtraj::detail
