// Some variables and observables in every trajectory, at every output time.
#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

/// This output has no sums. It fills the arrays of the run's Recording, one for each quantity.
struct PathsOutput {
  static constexpr std::string_view kKind = "paths";

  std::vector<Quantity> quantities;
  std::vector<std::size_t> row_sizes;  ///< the numbers that one trajectory has of each quantity

  template <class Compiler>
  static std::vector<PathsOutput> plan(const Request& request, Compiler& compiler) {
    if (request.paths.empty()) return {};
    const std::vector<Quantity>& known = compiler.moments().quantities;
    PathsOutput out;
    for (const std::string& name : request.paths) {
      const auto found = std::ranges::find(known, name, &Quantity::name);
      if (found == known.end()) throw InputError(text("paths: '", name, "' is neither a variable nor an observable"));
      out.quantities.push_back(*found);
      out.row_sizes.push_back(compiler.times() * found->parts);
    }
    return {out};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class PathsOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const PathsOutput& output, const OutputContext<P>& context) : output_(output), context_(context) {}

  bool begin(const BlockStart& block) override {
    recording_ = block.recording;
    return recording_ != nullptr;
  }

  Mask on_steps(Batch<P>& /*batch*/, Mask lanes, const Passed<P>& /*passed*/) override {
    return recording_ != nullptr ? lanes : 0;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const std::size_t times = context_.plan.times.size();
    const std::uint64_t first = recording_->first();
    std::array<std::size_t, Lanes<P>::kCount> cells{};
    for (const int lane : LanesOf(sample.valid)) {
      const std::uint64_t row = batch.random.trajectory(static_cast<int>(sample.source[lane])) - first;
      cells[lane] = (row * times) + sample.output[lane];
    }
    for (std::size_t k = 0; k < output_.quantities.size(); ++k) {
      const auto& [name, output, parts] = output_.quantities[k];
      for (int part = 0; part < parts; ++part) {
        const Lanes<P>& values = context_.values[output + part];
        double* const array = recording_->array(k) + part;
        for (const int lane : LanesOf(sample.valid)) array[cells[lane] * parts] = values[lane];
      }
    }
  }

  bool end(BlockSums& /*sums*/) override { return true; }

 private:
  const PathsOutput& output_;
  const OutputContext<P>& context_;
  const Recording* recording_ = nullptr;
};

}  // namespace cqtraj::detail
