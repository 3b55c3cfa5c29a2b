// The hybrid state itself: the sum of |ψ><ψ| in each bin.
#pragma once

#include <string>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/binning.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

struct HybridStateOutput {
  static constexpr std::string_view kKind = "hybrid state";

  Binning binning;
  /// The index of the sums, which are [time, bin or outside, 3, row, column]. The first two matrices sum the even and
  /// the odd trajectories apart, which shows the bias of an entropy. Both have packed entries, as in LaneKet. The third
  /// matrix sums the squared moduli.
  int array = 0;
  std::string name;
  std::optional<std::size_t> table;  ///< the check's table, whose columns are [bin or outside, row, column]

  template <class Compiler>
  static std::vector<HybridStateOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<HybridStateOutput> outputs;
    const auto dim = static_cast<std::size_t>(compiler.model().dim);
    for (const HybridState& state : request.hybrid_states) {
      compiler.need_kets();
      Binning binning(state.edges, static_cast<double>(3 * dim * dim), text("densities['", state.name, "']"), compiler);
      const int array =
          compiler.array({kKind, state.name, Merge::kSum, {compiler.times(), binning.bins + 1, 3, dim, dim}, true});
      const auto table =
          compiler.check({kKind, CheckedTable::kSparseMeans, {{state.name, (binning.bins + 1) * dim * dim}}, 0});
      outputs.push_back({std::move(binning), array, state.name, table});
    }
    return outputs;
  }

  template <Packs P>
  void note(const Sample<P>& sample, const CheckedLanes<P>& checked, const OutputContext<P>& context) const {
    if (!table) return;
    const Lanes<P> bin = binning.find(sample);
    const auto dim = static_cast<std::size_t>(context.plan.model.dim);
    checked.for_each(*table, sample.output, [&](int lane, std::size_t page, std::size_t row) {
      context.ket.load(sample, lane);
      context.ket.for_each_packed_entry([&](std::size_t place, double value) {
        checked.notebook.add(page, *table, row, (static_cast<std::size_t>(bin[lane]) * dim * dim) + place, value);
      });
    });
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class HybridStateOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const HybridStateOutput& output, const OutputContext<P>& context)
      : output_(output),
        ket_(context.ket),
        dim_(context.plan.model.dim),
        tally_(context.plan.times.size() * (output.binning.bins + 1) * 3 * dim_ * dim_) {}

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const Lanes<P> bin = output_.binning.find(sample);
    const std::size_t size = dim_ * dim_;
    for (const int lane : LanesOf(sample.valid)) {
      ket_.load(sample, lane);
      const std::size_t cell =
          3 * size * ((sample.output[lane] * (output_.binning.bins + 1)) + static_cast<std::size_t>(bin[lane]));
      const std::size_t half = batch.random.trajectory(static_cast<int>(sample.source[lane])) % 2;
      for (const std::size_t row : ket_.occupied()) {
        double* const sums = tally_.at(cell + (half * size) + (row * dim_), dim_);
        double* const squares = tally_.at(cell + (2 * size) + (row * dim_), dim_);
        const Complex a = ket_.vector().data()[row];
        for (const std::size_t column : ket_.occupied()) {
          const Complex b = ket_.vector().data()[column];
          const double real = (a.real() * b.real()) + (a.imag() * b.imag());
          const double imaginary = (a.imag() * b.real()) - (a.real() * b.imag());
          sums[column] += column >= row ? real : imaginary;
          squares[column] += (real * real) + (imaginary * imaginary);
        }
      }
    }
  }

  bool end(BlockSums& sums) override {
    sums.arrays[output_.array] = tally_.take();
    return true;
  }

 private:
  const HybridStateOutput& output_;
  LaneKet& ket_;
  std::size_t dim_;
  Tally tally_;
};

}  // namespace cqtraj::detail
