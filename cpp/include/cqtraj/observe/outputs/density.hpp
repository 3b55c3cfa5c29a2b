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

/// Time runs fastest in its sums, since a trajectory stays in one bin for many output times.
struct DensityOutput {
  static constexpr std::string_view kKind = "density";

  Quantity weight;
  Binning binning;
  std::optional<PiecewisePlan> piecewise = {};  ///< of the weight, and then each axis
  int array = 0;                                ///< of [bin or outside, time, parts and then the squared modulus]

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
          {kKind, density.name, Merge::kSum, {out.binning.bins + 1, compiler.times(), out.cell_size()}, true});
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
    if (!output.piecewise) return;
    polynomials_.emplace(station.plan, station.forms, *output.piecewise);
    const std::vector<int>& degrees = output.piecewise->degrees;
    weight_degree_ = degrees[0];
    int constant = weight_degree_ + 1;
    auto stride = static_cast<double>(output.binning.bins);
    for (std::size_t k = 0; k < output.binning.axes.size(); ++k) {
      const Axis& axis = output.binning.axes[k];
      stride /= axis.size;
      (degrees[k + 1] == 0 ? still_ : moving_).push_back({&axis, constant, degrees[k + 1], stride});
      constant += degrees[k + 1] + 1;
    }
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
    const auto outside = static_cast<double>(output_.binning.bins);
    const auto times = static_cast<double>(station_.plan.times.size());
    Real base = 0;
    for (const Coordinate& one : still_) base = one.added(base, polynomials[one.constant], outside);
    Pack ascending;
    for (int i = 0; i < kWidth; ++i) ascending[i] = i;
    int queued = 0;
    Mask unsound = 0;
    for (const int lane : LanesOf(lanes & polynomials.have_weight())) {
      for (std::uint32_t first = passed.first[lane]; first < passed.stop[lane]; first += kWidth) {
        const int count = std::min<int>(kWidth, static_cast<int>(passed.stop[lane] - first));
        const Pack delay = polynomials.delays(batch, lane, first);
        const Lanes<kNarrow> weight = polynomials.value(0, weight_degree_, lane, delay);
        Lanes<kNarrow> bin = base[lane];
        for (const Coordinate& one : moving_)
          bin = one.added(bin, polynomials.value(one.constant, one.degree, lane, delay), outside);
        unsound |= ~(abs(weight) < kLargestValue) & (kWholePack >> (kWidth - count));
        pack::store(&weights_[queued], weight.packs[0]);
        pack::store(&cells_[queued], (min(bin, outside).packs[0] * times) + (ascending + static_cast<double>(first)));
        queued += count;
        if (queued > kQueue - kWidth) add_queue(std::exchange(queued, 0));
      }
    }
    add_queue(queued);
    unsound_ |= unsound;
    return 0;
  }

  CQTRAJ_KERNEL void on_output(Batch<P>& /*batch*/, const Sample<P>& sample) override {
    const Real bin = output_.binning.find(sample);
    const Real* const weight = station_.values + output_.weight.output;
    for (const int lane : LanesOf(sample.valid)) {
      const std::size_t cell =
          (static_cast<std::int64_t>(bin[lane]) * station_.plan.times.size()) + sample.output[lane];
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
  /// An axis, with its polynomial.
  struct Coordinate {
    const Axis* axis;
    int constant;
    int degree;
    double stride;

    /// The bin so far, with this axis counted in. It is `outside` or more once any value is.
    template <int Q>
    [[nodiscard]] CQTRAJ_INLINE Lanes<Q> added(const Lanes<Q>& bin, const Lanes<Q>& x, double outside) const {
      return select((x >= axis->edges.front()) & (x <= axis->edges.back()), fma(axis->find(x), stride, bin), outside);
    }
  };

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
  int weight_degree_ = 0;
  std::vector<Coordinate> still_;  ///< between jumps, and so binned once for a whole step
  std::vector<Coordinate> moving_;
  bool is_piecewise_ = false;
  Mask unsound_ = 0;  ///< if not 0, samples have to find the trajectory at fault
  std::array<double, kQueue> weights_{};
  std::array<double, kQueue> cells_{};  ///< the bin times the number of times, plus the time
};

}  // namespace cqtraj::detail
