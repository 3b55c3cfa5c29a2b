// A request, checked and compiled. Every reported quantity is an expression in z, t and a few forms <ψ|M|ψ>.
#pragma once

#include <string>
#include <variant>
#include <vector>

#include "cqtraj/observe/outputs/bias.hpp"
#include "cqtraj/observe/outputs/conditional.hpp"
#include "cqtraj/observe/outputs/correlation.hpp"
#include "cqtraj/observe/outputs/density.hpp"
#include "cqtraj/observe/outputs/hybrid_state.hpp"
#include "cqtraj/observe/outputs/kept.hpp"
#include "cqtraj/observe/outputs/moments.hpp"
#include "cqtraj/observe/outputs/rho.hpp"
#include "cqtraj/observe/outputs/spectrum.hpp"
#include "cqtraj/observe/outputs/stationary.hpp"
#include "cqtraj/observe/outputs/truncation.hpp"

namespace cqtraj::detail {

/// Every kind of output. The moments come first, and the check last.
using Output = std::variant<MomentsOutput, DensityOutput, HybridStateOutput, ConditionalOutput, CorrelationOutput,
                            SpectrumOutput, StationaryOutput, RhoOutput, TruncationOutput, KeptOutput, BiasOutput>;

struct Readout {
  Tape tape;
  std::vector<Form> forms;          ///< the tape's extra inputs
  std::vector<std::string> labels;  ///< of each of its values, for messages
  Detail detail = Detail::kNothing;
  bool needs_kets = false;  ///< whether an output reads the amplitudes themselves
  std::vector<Output> outputs;
  std::vector<ArrayPlan> arrays;
  std::size_t scrambles = 0;  ///< 0 for random sampling
  /// For each quantity, the most that one rare event could change it in a trajectory; 0 if that is not known.
  std::vector<double> event_sizes;

  [[nodiscard]] bool has_check() const { return std::holds_alternative<BiasOutput>(outputs.back()); }
  [[nodiscard]] const MomentsOutput& moments() const { return std::get<MomentsOutput>(outputs.front()); }
};

}  // namespace cqtraj::detail
