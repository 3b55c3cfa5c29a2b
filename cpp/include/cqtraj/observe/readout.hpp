// A request, checked and compiled. Every reported quantity is an expression in z, t and a few forms <ψ|M|ψ>.
#pragma once

#include <numeric>
#include <string>
#include <variant>
#include <vector>

#include "cqtraj/observe/outputs/conditional.hpp"
#include "cqtraj/observe/outputs/correlation.hpp"
#include "cqtraj/observe/outputs/density.hpp"
#include "cqtraj/observe/outputs/events.hpp"
#include "cqtraj/observe/outputs/final_states.hpp"
#include "cqtraj/observe/outputs/hybrid_state.hpp"
#include "cqtraj/observe/outputs/kept.hpp"
#include "cqtraj/observe/outputs/moments.hpp"
#include "cqtraj/observe/outputs/paths.hpp"
#include "cqtraj/observe/outputs/reach.hpp"
#include "cqtraj/observe/outputs/rho.hpp"
#include "cqtraj/observe/outputs/spectrum.hpp"
#include "cqtraj/observe/outputs/stationary.hpp"
#include "cqtraj/observe/outputs/truncation.hpp"

namespace cqtraj::detail {

/// Every kind of output. The moments come first.
using Output = std::variant<MomentsOutput, DensityOutput, HybridStateOutput, ConditionalOutput, CorrelationOutput,
                            SpectrumOutput, StationaryOutput, RhoOutput, TruncationOutput, KeptOutput, PathsOutput,
                            EventsOutput, ReachOutput, FinalStatesOutput>;

struct Readout {
  Tape tape;
  std::vector<Form> forms;          ///< the tape's extra inputs
  std::vector<std::string> labels;  ///< the name of each of the tape's values, for messages
  Detail detail = Detail::kNothing;
  bool needs_kets = false;  ///< whether an output reads the amplitudes themselves
  std::vector<Output> outputs;
  std::vector<ArrayPlan> arrays;
  CheckPlan check;  ///< without tables if the run does not check itself
  TickRequest ticks;
  double highest_frequency = 0;             ///< of any spectrum
  std::vector<RegressionPlan> second_runs;  ///< for the correlations and spectra of operators
  double memory_limit = kInfinity;          ///< in bytes
  double bytes_per_tick = 0;                ///< in each thread
  std::size_t scrambles = 0;                ///< 0 for random sampling
  /// For each quantity, the most that one rare event could change it in a trajectory; 0 if that is not known.
  std::vector<double> event_sizes;

  [[nodiscard]] bool has_check() const { return !check.tables.empty(); }
  [[nodiscard]] const MomentsOutput& moments() const { return std::get<MomentsOutput>(outputs.front()); }

  /// The output for paths, which has no quantities if the request asks for none.
  [[nodiscard]] PathsOutput paths() const {
    for (const Output& output : outputs) {
      if (const auto* const found = std::get_if<PathsOutput>(&output)) return *found;
    }
    return {};
  }

  /// The memory that the paths of one trajectory take.
  [[nodiscard]] double bytes_of_paths() const {
    const std::vector<std::size_t> sizes = paths().row_sizes;
    return sizeof(double) * std::accumulate(sizes.begin(), sizes.end(), 0.0);
  }

  /// The memory that one copy of all the arrays takes.
  [[nodiscard]] double bytes_of_sums() const {
    double bytes = 0;
    for (const ArrayPlan& array : arrays) bytes += static_cast<double>(array.size() * sizeof(double));
    return bytes;
  }

  /// The most trajectories in a block, for the notes on the checked ones among them to stay within about 32 MB.
  [[nodiscard]] std::uint64_t largest_block(const Plan& plan, bool is_pilot) const {
    std::uint64_t numbers = 1;
    for (const CheckedTable& table : check.tables) numbers += table.dense_size(plan.times.size());
    return (std::uint64_t{1} << 22) / numbers * CheckedShare::widest(plan, is_pilot).one_in();
  }

  void require_memory(double bytes, const std::string& what) const {
    constexpr double kGibibyte = 1 << 30;
    if (bytes > memory_limit) {
      throw MemoryLimitError(
          text(what, " needs ", bytes / kGibibyte, " GiB of memory; the limit is ", memory_limit / kGibibyte, " GiB"));
    }
  }
};

}  // namespace cqtraj::detail
