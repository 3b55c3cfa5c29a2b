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
  /// Whether each thread sums into a second copy of the bins, by packs of times. That is kept below 64 MB.
  [[nodiscard]] bool has_cells(std::size_t times) const {
    return weight.parts == 1 && (binning.bins + 1) * (times + 7) * 2 * sizeof(double) <= std::size_t{1} << 26;
  }

  template <class Compiler>
  static std::vector<DensityOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<DensityOutput> outputs;
    for (const Density& density : request.densities) {
      const std::string label = text("densities['", density.name, "']");
      const Quantity weight = compiler.expectation(density.name, density.op, label + ".operator");
      DensityOutput out{weight, Binning(density.edges, weight.parts + 1.0, label, compiler)};
      std::vector<int> variables;
      for (const Axis& axis : out.binning.axes) variables.push_back(axis.variable);
      if (out.has_cells(compiler.times())) out.piecewise = compiler.piecewise(weight.output, variables);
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
      : output_(output),
        station_(station),
        tally_(station.plan.times.size() * output.size_per_time()),
        packs_((station.plan.times.size() + kWidth - 1) / kWidth) {
    if (!output.has_cells(station.plan.times.size())) return;
    cells_.resize((output.binning.bins + 1) * packs_);
    is_touched_.resize(cells_.size());
    if (output.piecewise) polynomials_.emplace(station.plan, station.forms, *output.piecewise);
  }

  bool begin(const BlockStart& block) override {
    unsound_ = 0;
    is_piecewise_ = polynomials_ && block.care == Care::kPiecewise;
    return !is_piecewise_;
  }

  CQTRAJ_KERNEL Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) override {
    if (!is_piecewise_) return lanes;
    Polynomials<P>& polynomials = *polynomials_;
    polynomials.expand(batch, station_.ket);
    polynomials.for_each_pack(
        batch, lanes & polynomials.have_weight(), passed, [&](std::size_t index, Mask valid, auto next) {
          const Lanes<kNarrow> weight = next();
          unsound_ |= valid & ~(abs(weight) < kLargestValue);
          add(index, valid, output_.binning.template find<kNarrow>([&](const Axis&) { return next(); }).packs[0],
              weight.packs[0]);
        });
    return 0;
  }

  CQTRAJ_KERNEL void on_output(Batch<P>& /*batch*/, const Sample<P>& sample) override {
    const Real bin = output_.binning.find(sample);
    const Real* const weight = station_.values + output_.weight.output;
    if (cells_.empty()) {
      for (const int lane : LanesOf(sample.valid)) {
        const double imaginary = output_.weight.parts == 2 ? weight[1][lane] : 0;
        double* const sums = in_tally(sample.output[lane], static_cast<std::size_t>(bin[lane]));
        sums[0] += weight[0][lane];
        sums[1] += imaginary;
        sums[output_.weight.parts] += (weight[0][lane] * weight[0][lane]) + (imaginary * imaginary);
      }
    } else if (sample.layout == Layout::kRuns) {
      CQTRAJ_EACH_PACK(i)
        add(sample.output[i * kWidth] / kWidth, (sample.valid >> (i * kWidth)) & kWholePack, bin.packs[i],
            weight->packs[i]);
    } else {
      for (const int lane : LanesOf(sample.valid)) {
        Cell& cell = cell_at(sample.output[lane] / kWidth, bin[lane]);
        cell.sum[sample.output[lane] % kWidth] += weight[0][lane];
        cell.squares[sample.output[lane] % kWidth] += weight[0][lane] * weight[0][lane];
      }
    }
  }

  bool end(BlockSums& sums) override {
    for (const std::size_t place : touched_) {
      const Cell cell = std::exchange(cells_[place], Cell{});
      is_touched_[place] = 0;
      for (const int i : LanesOf(~pack::equal(pack::abs(cell.sum) + cell.squares, Pack{}) & kWholePack)) {
        double* const pair = in_tally(((place % packs_) * kWidth) + i, place / packs_);
        pair[0] = cell.sum[i];
        pair[1] = cell.squares[i];
      }
    }
    touched_.clear();
    sums.arrays[output_.array] = tally_.take();
    return unsound_ == 0;
  }

 private:
  /// One bin of a real weight, at consecutive times. A trajectory mostly stays in its bin for many of them.
  struct Cell {
    Pack sum;
    Pack squares;
  };

  double* in_tally(std::size_t time, std::size_t bin) {
    return tally_.at((time * output_.size_per_time()) + (bin * output_.cell_size()), output_.cell_size());
  }

  CQTRAJ_INLINE Cell& cell_at(std::size_t index, double bin) {
    const std::size_t place = (static_cast<std::int64_t>(bin) * packs_) + index;
    if (is_touched_[place] == 0) touch(place);
    return cells_[place];
  }

  [[gnu::noinline]] void touch(std::size_t place) {
    is_touched_[place] = 1;
    touched_.push_back(place);
  }

  CQTRAJ_INLINE void add(std::size_t index, Mask lanes, Pack bin, Pack weight) {
    while (lanes != 0) {
      const double common = bin[first_lane(lanes)];
      const Mask together = lanes & pack::equal(bin, pack::broadcast(common));
      Cell& cell = cell_at(index, common);
      const Pack own = pack::select(together, weight, Pack{});
      cell.sum += own;
      cell.squares += own * own;
      lanes &= ~together;
    }
  }

  const DensityOutput& output_;
  const Station<P>& station_;
  Tally tally_;
  std::size_t packs_;        ///< of times
  std::vector<Cell> cells_;  ///< [bin, pack of times]; empty if the tally is added to directly
  std::vector<std::uint8_t> is_touched_;
  std::vector<std::size_t> touched_;
  std::optional<Polynomials<P>> polynomials_;
  bool is_piecewise_ = false;
  Mask unsound_ = 0;  ///< if not 0, samples have to find the trajectory at fault
};

}  // namespace cqtraj::detail
