// A request, checked and compiled. Every reported quantity is an expression in z, t and a few forms <ψ|M|ψ>.
#pragma once

#include <string>
#include <variant>
#include <vector>

#include "cqtraj/observe/outputs/conditional.hpp"
#include "cqtraj/observe/outputs/density.hpp"
#include "cqtraj/observe/outputs/kept.hpp"
#include "cqtraj/observe/outputs/moments.hpp"
#include "cqtraj/observe/outputs/rho.hpp"
#include "cqtraj/observe/outputs/truncation.hpp"

namespace cqtraj::detail {

/// Every kind of output. The moments come first.
using Output = std::variant<MomentsOutput, DensityOutput, ConditionalOutput, RhoOutput, TruncationOutput, KeptOutput>;

struct Readout {
  Tape tape;
  std::vector<Form> forms;          ///< the tape's extra inputs
  std::vector<std::string> labels;  ///< of each of its values, for messages
  Detail detail = Detail::kNothing;
  bool needs_kets = false;  ///< whether an output reads the amplitudes themselves
  std::vector<Output> outputs;
  std::vector<ArrayPlan> arrays;

  [[nodiscard]] const MomentsOutput& moments() const { return std::get<MomentsOutput>(outputs.front()); }
};

}  // namespace cqtraj::detail
