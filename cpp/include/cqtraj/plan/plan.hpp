// Everything that decides a trajectory, apart from its seed and index, compiled once for all threads.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/lanes/sobol.hpp"
#include "cqtraj/model/distribution.hpp"
#include "cqtraj/plan/compiled_step.hpp"
#include "cqtraj/plan/jump_plan.hpp"
#include "cqtraj/plan/method.hpp"
#include "cqtraj/plan/modes.hpp"
#include "cqtraj/plan/monitor_plan.hpp"
#include "cqtraj/plan/series_plan.hpp"
#include "cqtraj/plan/splitting_plan.hpp"
#include "cqtraj/plan/taylor_plan.hpp"
#include "cqtraj/plan/timeline.hpp"
#include "cqtraj/plan/trigger_plan.hpp"

namespace cqtraj::detail {

/// How the ket moves between jumps.
enum class Path : std::uint8_t {
  kDiagonal,  ///< from the time integrals of a diagonal H_eff's coefficients
  kSpectral,  ///< from the eigenvectors of a constant H_eff
  kSeries,    ///< by the Taylor series of a constant H_eff
  kGeneral,   ///< by steps with error control, together with z
  kEuler,
  kSplitting  ///< under noise, by the factors of one fused step
};

/// The diagonals of H_eff's terms, in the order of their integrals.
struct DiagonalPlan {
  std::vector<std::vector<double>> diagonals;
  int decays = 0;             ///< the first so many are rates, and the rest energies
  bool uniform_decay = true;  ///< whether all levels decay alike, so that populations hold between jumps
  double phase_error = 0;     ///< a relative error that is put into each phase on purpose, to see what rounding does
};

/// The initial state, as a mixture of kets that each list their occupied levels.
struct StartPlan {
  std::vector<std::vector<std::pair<int, Complex>>> kets;
  std::vector<double> cumulative;  ///< the probability of each ket and all before it
  std::vector<Distribution> classical;
  Tape amplitudes = {};  ///< the parts of each, for a ket that depends on z
  Tape observer = {};    ///< the variables behind the estimates

  /// The ket that a uniform random number picks.
  [[nodiscard]] const auto& pick(double unit) const {
    return kets[std::lower_bound(cumulative.begin(), cumulative.end() - 1, unit) - cumulative.begin()];
  }
};

/// Something in the model that rules out a faster path.
struct Obstacle {
  enum Kind : std::uint8_t {
    kSwitchedOff,
    kHamiltonianNotDiagonal,
    kDecayNotDiagonal,
    kGeneratorVaries,
    kRequirementVaries,
    kCoefficientsNotPolynomial,
    kFlowNotPolynomial,
    kManyLevelsOccupied,
    kJumpSpreadsLevels,
    kMonitorNeedsWholeKet,
    kKickIsIntegrated,
    kIllConditioned,
    kExpectationsAct
  };

  Kind kind;
  int channel = 0;           ///< for the kinds that concern one
  std::string through = {};  ///< the label of the expression at fault, if one is known

  bool operator==(const Obstacle&) const = default;
};

/// All of a plan but its model.
struct BarePlan {
  /// Kets with more slots than this run in narrow batches.
  static constexpr int kLargestWideKet = DenseMatrix::kShortestRows;
  /// And so do models with more variables than this, whose Runge-Kutta stages would overflow a cache of 1 MB.
  static constexpr int kMostWideVariables = 128;

  Target target{};
  StartPlan start;
  std::vector<double> times;
  Method method;
  Adaptive accuracy;
  double dt = 0;       ///< of Euler, or the longest of Splitting
  int step_parts = 1;  ///< 1 or 2, into which Euler and Splitting cut each step, whatever has limited its length

  Path path = Path::kGeneral;
  bool few_levels = false;  ///< whether a ket is held as its occupied levels alone
  StateLayout layout;
  FieldPlan field;
  std::optional<PolynomialPlan> polynomial;
  std::optional<TaylorPlan> taylor;  ///< if the field is smooth and small
  DiagonalPlan diagonal;
  std::shared_ptr<const Modes> modes;
  SeriesPlan series;
  JumpPlan jumps;
  TriggersPlan triggers;
  MonitorPlan monitors;
  SplittingPlan splitting;
  CompiledStep compiled;
  StepSchedule schedule;  ///< it has no stretches for a fixed step
  Timeline timeline;
  TickRequest tick_request;
  std::vector<double> ticks;               ///< the times at which the outputs that integrate over time are sampled
  std::shared_ptr<const SobolPlan> sobol;  ///< null for random sampling
  std::vector<double> is_top_level;        ///< 1 or 0 for each level; empty unless the space is truncated
  std::vector<Obstacle> obstacles;
  std::vector<std::string> warnings;  ///< about the accuracy, known before the run
  int lookups = 0;                    ///< functions of time whose many constant pieces became a table

  [[nodiscard]] bool has_noise() const { return !monitors.substeps.empty(); }
  [[nodiscard]] bool is_wide() const {
    return layout.slots <= kLargestWideKet && layout.variables <= kMostWideVariables;
  }
  [[nodiscard]] int lanes() const { return (is_wide() ? kWide : kNarrow) * target.width; }
  /// Trajectories run in this many groups, by the remainder of their index.
  [[nodiscard]] std::uint64_t groups() const { return sobol ? kScrambles : 1; }
  [[nodiscard]] double span() const { return times.back() - times.front(); }

  /// The largest time in absolute value, which sets how finely time is resolved.
  [[nodiscard]] double latest_time() const { return std::max(std::abs(times.front()), std::abs(times.back())); }

  [[nodiscard]] double widest_gap() const {
    double widest = 0;
    for (std::size_t i = 1; i < times.size(); ++i) widest = std::max(widest, times[i] - times[i - 1]);
    return widest;
  }

  /// The time that thresholds are relative to at first. It is far less than the span if a trigger can stop the run,
  /// whose end may then stand for "never".
  [[nodiscard]] double least_horizon() const { return triggers.can_stop ? std::min(1e-12 * span(), 1.0) : span(); }

  /// Roughly what one thread allocates.
  [[nodiscard]] double workspace_bytes() const {
    const double kets = 24.0 + static_cast<double>(diagonal.diagonals.size());
    return kets * layout.slots * lanes() * sizeof(Complex);
  }
};

/// Its model is read only, and its copies share that.
struct Plan : BarePlan {
  std::shared_ptr<const Model> shared_model;
  const Model& model = *shared_model;
  /// Of the doubled ket, for each correlation or spectrum of an operator.
  std::vector<std::shared_ptr<const Plan>> second_runs;

  Plan(BarePlan bare, Model prepared)
      : BarePlan(std::move(bare)), shared_model(std::make_shared<const Model>(std::move(prepared))) {}
};

}  // namespace cqtraj::detail
