// The weight of an operator in each bin of some classical variables.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/lanes/grid.hpp"
#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/binning.hpp"
#include "cqtraj/observe/polynomials.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

struct DensityOutput {
  static constexpr std::string_view kKind = "density";

  Quantity weight;
  Binning binning;
  std::optional<PiecewisePlan> piecewise = {};  ///< of the weight, and then each axis
  int array = 0;                                ///< of [time, bin or outside, parts and then the squared modulus]

  [[nodiscard]] std::size_t cell_size() const { return weight.parts + 1; }
  [[nodiscard]] std::size_t size_per_time() const { return (binning.bins + 1) * cell_size(); }

  template <class Compiler>
  static std::vector<DensityOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<DensityOutput> outputs;
    for (const Density& density : request.densities) {
      const std::string label = text("densities['", density.name, "']");
      const Quantity weight = compiler.expectation(density.name, density.op, label + ".operator");
      DensityOutput out{weight, Binning(density.edges, weight.parts + 1.0, label, compiler)};
      std::vector<int> variables;
      variables.reserve(out.binning.axes.size());
      for (const Axis& axis : out.binning.axes) variables.push_back(axis.variable);
      if (weight.parts == 1) out.piecewise = compiler.piecewise(weight.output, variables);
      out.array = compiler.array(
          {kKind, density.name, Merge::kSum, {compiler.times(), out.binning.bins + 1, out.cell_size()}, true});
      outputs.push_back(std::move(out));
    }
    return outputs;
  }

  template <int P>
  class Accumulator;
};

template <int P>
class DensityOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  using Real = Lanes<P>;

  Accumulator(const DensityOutput& output, const Station<P>& station)
      : output_(output), station_(station), tally_(station.plan.times.size() * output.size_per_time()) {
    if (output.piecewise) polynomials_.emplace(station.plan, station.forms, *output.piecewise);
  }

  bool begin(const BlockStart& block) override {
    unsound_ = 0;
    is_piecewise_ = polynomials_ && block.care == Care::kPiecewise;
    return !is_piecewise_;
  }

  CQTRAJ_KERNEL Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) override {
    if (!is_piecewise_ || !polynomials_) return lanes;
    Polynomials<P>& polynomials = *polynomials_;
    polynomials.expand(batch, station_.ket);
    const double cells = static_cast<double>(output_.binning.bins + 1);
    Pack ascending;
    for (int i = 0; i < kWidth; ++i) ascending[i] = i * cells;
    int queued = 0;
    Mask unsound = 0;
    polynomials.template for_each_pack<false>(
        batch, lanes & polynomials.have_weight(), passed, [&](std::uint32_t first, Mask valid, auto next) {
          const Lanes<kNarrow> weight = next();
          const Lanes<kNarrow> bin = output_.binning.template find<kNarrow>([&](const Axis&) { return next(); });
          unsound |= valid & ~(abs(weight) < kLargestValue);
          pack::store(&weights_[queued], weight.packs[0]);
          pack::store(&cells_[queued], bin.packs[0] + (ascending + (first * cells)));
          queued += std::popcount(valid);
          if (queued > kQueue - kWidth) add_queue(std::exchange(queued, 0));
        });
    add_queue(queued);
    unsound_ |= unsound;
    return 0;
  }

  CQTRAJ_KERNEL void on_output(Batch<P>& /*batch*/, const Sample<P>& sample) override {
    const Real bin = output_.binning.find(sample);
    const Real* const weight = station_.values + output_.weight.output;
    for (const int lane : LanesOf(sample.valid)) {
      const std::size_t cell =
          (sample.output[lane] * (output_.binning.bins + 1)) + static_cast<std::int64_t>(bin[lane]);
      if (output_.weight.parts == 1) {
        add_real(cell, weight[0][lane]);
        continue;
      }
      const Complex value(weight[0][lane], weight[1][lane]);
      double* const sums = tally_.at(3 * cell, 3);
      sums[0] += value.real();
      sums[1] += value.imag();
      sums[2] += (value.real() * value.real()) + (value.imag() * value.imag());
    }
  }

  bool end(BlockSums& sums) override {
    sums.arrays[output_.array] = tally_.take();
    return unsound_ == 0;
  }

 private:
  /// Bins are found first and added to afterwards, so that neither loop waits for the other's branches or memory.
  static constexpr int kQueue = 512;

  CQTRAJ_INLINE void add_real(std::size_t cell, double weight) {
    double* const sums = tally_.pair(cell);
    sums[0] += weight;
    sums[1] += weight * weight;
  }

  [[gnu::noinline]] void add_queue(int count) {
    for (int k = 0; k < count; ++k) add_real(static_cast<std::int64_t>(cells_[k]), weights_[k]);
  }

  const DensityOutput& output_;
  const Station<P>& station_;
  Tally tally_;
  std::optional<Polynomials<P>> polynomials_;
  bool is_piecewise_ = false;
  Mask unsound_ = 0;  ///< if not 0, samples have to find the trajectory at fault
  std::array<double, kQueue> weights_{};
  std::array<double, kQueue> cells_{};  ///< the time times the number of cells, plus the bin
};

}  // namespace cqtraj::detail
