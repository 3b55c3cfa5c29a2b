// The seam between the filter's vector code and the rest of it, which does not depend on the instruction set.
#pragma once

#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "cqtraj/filter/bridge.hpp"
#include "cqtraj/filter/quadrature.hpp"

namespace cqtraj::detail {

/// Finds bridges, one in each lane.
class BridgeSolver {
 public:
  BridgeSolver() = default;
  BridgeSolver(const BridgeSolver&) = delete;
  BridgeSolver& operator=(const BridgeSolver&) = delete;
  virtual ~BridgeSolver() = default;

  [[nodiscard]] virtual std::size_t lanes() const = 0;
  /// Fills in each bridge from its ends and its pieces. There are no more bridges than lanes.
  virtual void solve(std::span<Bridge* const> bridges) = 0;
  /// Then fills in their errors. That of each variable outside the density is measured in units of its `scales`.
  virtual void measure(std::span<Bridge* const> bridges, const Point& scales) = 0;
  /// Or else: where the first of them would end, if its noise had another strength ξ.
  virtual Point end_under(const Point& innovation) = 0;
};

/// One factor of the map of a gap: the exponential with these weights, as in a Bridge, or else an instant.
struct Factor {
  const double* weights;
  std::size_t piece;
  double length;
  const Instant* instant = nullptr;
  RealMatrix jump = {};  ///< of the instant
};

/// The mean over normal k of the product of the factors, with the signals X_a at the strengths ξ_a - m_a + i k_a, times
/// exp(m² / 2 - i k · m). It does not depend on the offsets m, but they keep the terms from cancelling.
struct FourierSum {
  std::vector<Factor> factors;
  std::vector<int> components;  ///< of ξ, that have a signal
  Point innovation;             ///< of those components
  Point offsets;
  const Quadrature* rule = nullptr;  ///< of which the real part is taken
  double precision = 0;
};

/// The map of a gap for a linear law, and operators that do not read z. It is the same for every record.
struct GapTable {
  /// ξ and then the expected change of z, as rows. They multiply 1, z - origin, and the change of the variables of
  /// the density.
  Point response;
  Point origin;
  Point allowance;  ///< by how much a recorded variable may miss what is expected of it
  double log_constant = 0;
  std::vector<int> components;  ///< of ξ, that have a signal
  int degree = 0;
  /// The map is a sum of dense blocks, each times a product of one He_n(ξ_a) for each of those components.
  std::vector<int> orders;  ///< [block, component]
  Point blocks;
};

/// A record that goes through a run of gaps by their tables.
struct TableLane {
  const double* samples;  ///< [time, variable]
  Point* z;
  ScaledVector* state;
  Point* history;        ///< if not null, it receives x and its log scale after each gap
  std::size_t done = 0;  ///< the last sample that it has reached
};

class StateKernels {
 public:
  StateKernels() = default;
  StateKernels(const StateKernels&) = delete;
  StateKernels& operator=(const StateKernels&) = delete;
  virtual ~StateKernels() = default;

  /// Applies the sum, with one k in each lane. Returns false if its terms cancel to too few digits.
  virtual bool apply(const FourierSum& sum, ScaledVector& state) = 0;

  /// Takes one record in each lane from the sample `first` towards `last`, where `tables[k]` ends at the sample k. It
  /// returns early if a lane needs attention: a sample does not fit its table, or the state has very small entries.
  virtual void advance(const GapTable* const* tables, std::size_t first, std::size_t last,
                       std::span<TableLane> lanes) = 0;
};

/// The size of the largest state that has tables. Beyond it, their dense blocks cost more than sparse exponentials.
inline constexpr int kLargestTable = 36;
/// Levels that hold so much less than the others get a scale of their own.
inline constexpr double kLayer = 1e-100;
/// A recorded variable outside the density may miss by this share of its expected change, since it was integrated.
inline constexpr double kSlackOfChange = 0.1;

// Defined in lane_bridges.hpp and lane_states.hpp, for the instruction set that those are compiled for.
CQTRAJ_LINKED std::unique_ptr<BridgeSolver> make_bridge_solver(const BridgePlan& plan, const RealEquation& equation);
CQTRAJ_LINKED std::unique_ptr<StateKernels> make_state_kernels(const BridgePlan& plan, const RealEquation& equation,
                                                               const std::function<void()>& poll);

}  // namespace cqtraj::detail
