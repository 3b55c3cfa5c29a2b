// The steps of a run under noise, which all trajectories share, and the times at which averages over time are sampled.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/lanes/math.hpp"

namespace cqtraj::detail {

/// What a trajectory needs to decide whether to subdivide a planned step for itself.
struct StepGuards {
  /// The run's steps for each step of the pilot. Crossing a narrow feature takes at least this many steps.
  double refinement = 1;
  /// The longest step that needs no watch for narrow features, as long as z is within the smooth region.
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
  double order = 2;                ///< the bias is proportional to this power of the step
  std::vector<Stretch> stretches;  ///< the last one goes on to the end of the run
  /// The smooth region: the least and greatest value that the pilot's safe boxes covered, for each watched variable.
  std::vector<double> smooth_region;
  /// The size of each variable up to which single precision is harmless. Absent if single precision is not to be used.
  std::optional<std::vector<double>> single_limits;
  double measured_until = kInfinity;  ///< the time at which the pilot's own trajectories failed
};

/// The run is cut into intervals, which draw their Wiener increments one after the other. A step is a whole interval,
/// or a half, a quarter and so on of one.
struct Timeline {
  /// A sequence of equal steps.
  struct Piece {
    double start;
    double end;
    double step;
    double count;
    StepGuards guards;
    double interval = 0;  ///< the index of the interval in which the piece starts
    double position = 0;  ///< where it starts, as a share of that interval
    double fraction = 1;  ///< the length of a step, as a share of an interval
    double beyond = 0;    ///< the steps after the piece, up to the next output at which the longer run is compared
  };

  /// The check's longer run merges this many steps into one. It costs a quarter, and differs by 4² - 1 times the bias.
  static constexpr double kLonger = 4;

  std::vector<Piece> pieces;
  bool is_merged = false;  ///< whether kLonger steps are taken as one
  /// For each output time, the squared ratio of merged to planned steps. It is 0 where the runs are not compared.
  std::vector<double> squared_ratios;

  [[nodiscard]] bool has_longer_steps() const { return !squared_ratios.empty() && squared_ratios.back() > 0; }
};

/// The number of merged steps that replace `steps` planned ones.
template <class Real>
Real merged_count(const Real& steps) {
  using std::floor, std::max;
  return max(floor((steps * (1 / Timeline::kLonger)) + 0.5), Real(1.0));
}

/// A finer run cuts each step at the golden section. A periodic motion with an even number of periods in a step would
/// look the same in two equal halves, but no motion has a whole number of periods in both of these parts.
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
