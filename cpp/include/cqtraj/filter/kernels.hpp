// The interfaces of the filter's vector code, which is compiled for each instruction set. The rest is compiled once.
#pragma once

#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "cqtraj/filter/flow.hpp"

namespace cqtraj::detail {

struct FilterKernel {
  FilterKernel() = default;
  FilterKernel(const FilterKernel&) = delete;
  FilterKernel& operator=(const FilterKernel&) = delete;
  virtual ~FilterKernel() = default;
};

struct FlowSolver : FilterKernel {
  /// Fills in a step from its piece, its start and its scales.
  virtual void solve(FlowStep& step) = 0;
  /// Carries a state along the step that was solved last.
  virtual void propagate(ScaledVector& state) = 0;
};

/// Finds bridges, one in each lane.
struct BridgeSolver : FilterKernel {
  [[nodiscard]] virtual std::size_t lanes() const = 0;
  /// Fills in each bridge from its ends and its pieces. There are no more bridges than lanes.
  virtual void solve(std::span<Bridge* const> bridges) = 0;
  /// After `solve`: fills in their errors. That of a variable outside the density is in units of its entry in `scales`.
  virtual void measure(std::span<Bridge* const> bridges, const Point& scales) = 0;
  /// After `solve`, in place of `measure`: where the first bridge would end if it had another innovation.
  virtual Point end_under(const Numbers& innovation) = 0;

  /// `solve` for any number of bridges.
  void solve_all(std::span<Bridge> all) {
    std::vector<Bridge*> some;
    for (Bridge& bridge : all) {
      some.push_back(&bridge);
      if (some.size() == lanes() || &bridge == &all.back()) solve(some), some.clear();
    }
  }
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
  Numbers innovation;           ///< of those components
  Numbers offsets;
  const Quadrature* rule = nullptr;  ///< of which the real part is taken
  double precision = 0;
};

struct FourierSolver : FilterKernel {
  /// Applies the sum, with one k in each lane. Returns false if its terms cancel to too few digits.
  virtual bool apply(const FourierSum& sum, ScaledVector& state) = 0;
};

/// The map of a gap for a linear law, and operators that do not read z. It is the same for every record.
struct GapTable {
  static constexpr int kMostOrders = 32;
  /// So many entries of a block are summed at a time, in registers.
  static constexpr int kTile = 16;

  /// The rows give ξ, and then the expected change of z. They multiply 1, z - origin, and the change of the variables
  /// of the density.
  Numbers response;
  Point origin;
  Point allowance;  ///< by how much a recorded variable may miss what is expected of it
  double log_constant = 0;
  std::vector<int> components;  ///< of ξ, that have a signal
  int degree = 0;
  /// The map is a sum of dense blocks, each times a product of one He_n(ξ_a) for each of those components.
  std::vector<int> orders;  ///< [block, component]
  Eigen::MatrixXd blocks;   ///< a column for each, padded to whole tiles
};

/// Levels that hold so much less than the others get a scale of their own.
inline constexpr double kLayer = 1e-100;
/// A recorded variable outside the density may miss by so many standard deviations of its prediction,
inline constexpr double kMostDeviations = 10;
/// and also by this share of its expected change, since it was integrated.
inline constexpr double kSlackOfChange = 0.1;

/// One record, on its way through some tables.
struct TableRun {
  const double* samples;  ///< from the end of the first gap on
  double* z;
  ScaledVector* state;  ///< a density matrix
};

/// Applies tables, with one record in each lane.
struct TableSolver : FilterKernel {
  /// The most tables to give at once. Their samples then stay in the cache.
  static constexpr std::size_t kMostGaps = 256;

  [[nodiscard]] virtual std::size_t lanes() const = 0;
  /// Crosses one gap for each table. Returns the number of gaps crossed, which is less if a sample does not fit its
  /// table or a level needs a scale of its own.
  virtual std::size_t cross(std::span<const GapTable* const> tables, std::span<TableRun> runs) = 0;
};

// These are defined in lane_*.hpp.
CQTRAJ_LINKED std::unique_ptr<TableSolver> make_table_solver(const BridgePlan& plan, int dim);
CQTRAJ_LINKED std::unique_ptr<FlowSolver> make_flow_solver(const BridgePlan& plan, const RealEquation& equation,
                                                           const std::function<void()>& poll);
CQTRAJ_LINKED std::unique_ptr<BridgeSolver> make_bridge_solver(const BridgePlan& plan, const RealEquation& equation);
CQTRAJ_LINKED std::unique_ptr<FourierSolver> make_fourier_solver(const RealEquation& equation,
                                                                 const std::function<void()>& poll);

}  // namespace cqtraj::detail
