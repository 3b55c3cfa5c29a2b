// The weight of an operator in each bin of some classical variables.
#pragma once

#include <vector>

#include "cqtraj/lanes/grid.hpp"
#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

struct Axis {
  int variable;
  Grid edges;

  [[nodiscard]] std::size_t bins() const { return edges.points().size() - 1; }

  /// The bins of values between the outer edges.
  template <int P>
  [[nodiscard]] CQTRAJ_INLINE Lanes<P> find(const Lanes<P>& x) const {
    return min(edges.count_up_to(x), static_cast<double>(bins())) - 1;
  }
};

struct DensityOutput {
  static constexpr std::string_view kKind = "density";

  Quantity weight;
  std::vector<Axis> axes = {};
  std::size_t bins = 1;
  int array = 0;  ///< of [time, bin or outside, parts and then the squared modulus]

  [[nodiscard]] std::size_t cell_size() const { return weight.parts + 1; }
  [[nodiscard]] std::size_t size_per_time() const { return (bins + 1) * cell_size(); }

  template <class Compiler>
  static std::vector<DensityOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<DensityOutput> outputs;
    for (const Density& density : request.densities) {
      const std::string label = text("densities['", density.name, "']");
      if (density.edges.empty()) throw InputError(label + ".bins needs at least one variable");
      DensityOutput out{compiler.expectation(density.name, density.op, label + ".operator")};
      double bins = 1;
      for (const auto& [variable, edges] : density.edges) {
        const int index = compiler.variable(variable, label + ".bins");
        out.axes.push_back(make_axis(index, edges, text(label, ".bins['", compiler.model().variables[index], "']")));
        bins *= static_cast<double>(out.axes.back().bins());
      }
      compiler.reserve((bins + 1) * static_cast<double>(out.cell_size() * sizeof(double)),
                       text(label, " with ", bins, " bins"));
      out.bins = static_cast<std::size_t>(bins);
      out.array =
          compiler.array({kKind, density.name, Merge::kSum, {compiler.times(), out.bins + 1, out.cell_size()}, true});
      outputs.push_back(std::move(out));
    }
    return outputs;
  }

  template <int P>
  class Accumulator;

 private:
  static Axis make_axis(int variable, const std::vector<double>& edges, const std::string& label) {
    if (edges.size() < 2) throw InputError(label + " needs at least two edges");
    for (std::size_t i = 1; i < edges.size(); ++i) {
      if (!(edges[i] > edges[i - 1])) {
        throw InputError(text(label, " must increase and hold no NaN, but ", edges[i], " follows ", edges[i - 1]));
      }
    }
    return {variable, Grid(edges)};
  }
};

template <int P>
class DensityOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  using Real = Lanes<P>;

  Accumulator(const DensityOutput& output, const Station<P>& station)
      : output_(output), station_(station), tally_(station.plan.times.size() * output.size_per_time()) {}

  bool begin(const BlockStart& block) override {
    const std::size_t size = station_.plan.times.size() * output_.size_per_time();
    const bool is_busy = output_.size_per_time() <= 2 * block.count && size < (std::size_t{1} << 31);
    sums_ = is_busy && output_.weight.parts == 1 ? tally_.whole() : nullptr;
    return true;
  }

  CQTRAJ_KERNEL void on_output(Batch<P>& /*batch*/, const Sample<P>& sample) override {
    Mask inside = sample.valid;
    Real bin = 0;
    for (const Axis& axis : output_.axes) {
      const Real& x = sample.z[axis.variable];
      inside &= (x >= axis.edges.front()) & (x <= axis.edges.back());
      bin = fma(bin, static_cast<double>(axis.bins()), axis.find(x));
    }
    const std::size_t size = output_.cell_size();
    const std::size_t size_per_time = output_.size_per_time();
    const Real offset = static_cast<double>(size) * select(inside, bin, static_cast<double>(output_.bins));
    const Real* const weight = station_.values + output_.weight.output;
    if (sums_ != nullptr) {
      add_real(sample, IndexLanes<P>::of(offset), *weight);
      return;
    }
    for (const int lane : LanesOf(sample.valid)) {
      double* const cell =
          tally_.at((sample.output[lane] * size_per_time) + static_cast<std::int64_t>(offset[lane]), size);
      double square = 0;
      for (std::size_t part = 0; part + 1 < size; ++part) {
        cell[part] += weight[part][lane];
        square += weight[part][lane] * weight[part][lane];
      }
      cell[size - 1] += square;
    }
  }

  bool end(BlockSums& sums) override {
    sums.arrays[output_.array] = tally_.take();
    return true;
  }

 private:
  /// The commonest case, in one addition for each lane.
  CQTRAJ_INLINE void add_real(const Sample<P>& sample, IndexLanes<P> place, const Real& weight) {
    using Pair = double __attribute__((vector_size(16), aligned(8), may_alias));
    const auto size_per_time = static_cast<std::uint32_t>(output_.size_per_time());
    const std::uint32_t* const output = sample.output;
    for (int lane = 0; lane < Real::kCount; ++lane) place[lane] += output[lane] * size_per_time;
    const Real square = weight * weight;
    double* const sums = sums_;
    for (const int lane : LanesOf(sample.valid & ~(weight == 0)))
      *reinterpret_cast<Pair*>(sums + place[lane]) += Pair{weight[lane], square[lane]};
  }

  const DensityOutput& output_;
  const Station<P>& station_;
  Tally tally_;
  double* sums_ = nullptr;  ///< the whole tally, if this block fills much of it
};

}  // namespace cqtraj::detail
