// The weight of an operator in each bin of some classical variables.
#pragma once

#include <cstring>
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

/// Time is the fastest axis of the sums, since a trajectory stays in one bin for many output times.
struct DensityOutput {
  static constexpr std::string_view kKind = "density";

  Quantity weight;
  Binning binning;
  std::optional<PiecewisePlan> piecewise = {};  ///< the polynomials of the weight, and then of each axis
  int array = 0;                                ///< sums: [bin or outside, time, parts and then the squared modulus]
  std::optional<std::size_t> table = {};        ///< the check's table, whose columns are [bin or outside, part]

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
      out.table = compiler.check(
          {kKind, CheckedTable::kSparseMeans, {{density.name, (out.binning.bins + 1) * weight.parts}}, 0});
      outputs.push_back(std::move(out));
    }
    return outputs;
  }

  template <Packs P>
  void note(const Sample<P>& sample, const CheckedLanes<P>& checked, const OutputContext<P>& context) const {
    if (!table) return;
    const Lanes<P> bin = binning.find(sample);
    checked.for_each(*table, sample.output, [&](int lane, std::size_t page, std::size_t row) {
      for (int part = 0; part < weight.parts; ++part) {
        checked.notebook.add(page, *table, row, (static_cast<std::size_t>(bin[lane]) * weight.parts) + part,
                             context.values[weight.output + part][lane]);
      }
    });
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class DensityOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  using Real = Lanes<P>;

  Accumulator(const DensityOutput& output, const OutputContext<P>& context)
      : output_(output), context_(context), tally_(context.plan.times.size() * output.size_per_time()) {
    if (!output.piecewise) return;
    polynomials_.emplace(context.plan, context.forms, *output.piecewise);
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
    bad_lanes_ = 0;
    is_piecewise_ = polynomials_ && block.summation == Summation::kPiecewise;
    return !is_piecewise_;
  }

  CQTRAJ_KERNEL Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) override {
    if (!is_piecewise_ || !polynomials_) return lanes;
    Polynomials<P>& polynomials = *polynomials_;
    polynomials.expand(batch, context_.ket);
    const auto outside = static_cast<double>(output_.binning.bins);
    Real base = 0;
    for (const Coordinate& one : still_) base = one.added(base, polynomials[one.constant], outside);
    const Real origin = min(base, outside) * static_cast<double>(context_.plan.times.size());
    Pack ascending;
    for (int i = 0; i < kWidth; ++i) ascending[i] = i;
    int queued = 0;
    IndexLanes<P> next = passed.first;
    // Each round takes one pack of output times from every lane. A loop for each lane would have its end mispredicted.
    for (Mask open = lanes & polynomials.have_weight(); open != 0;) {
      for (const int lane : LanesOf(std::exchange(open, 0))) {
        const std::uint32_t first = next[lane];
        const Pack delay = polynomials.delays(batch, lane, first);
        pack::store(&weights_[queued], polynomials.value(0, weight_degree_, lane, delay).packs[0]);
        pack::store(&still_cells_[queued], ascending + (origin[lane] + static_cast<double>(first)));
        for (Coordinate& one : moving_) {
          pack::store(&one.values[queued], polynomials.value(one.constant, one.degree, lane, delay).packs[0]);
        }
        const auto left = static_cast<int>(passed.stop[lane] - first);
        queued += std::min(kWidth, left);
        next[lane] = first + kWidth;
        open |= static_cast<Mask>(left > kWidth) << lane;
      }
      if (queued > kQueue - (Real::kCount * kWidth)) add_queue(std::exchange(queued, 0));
    }
    add_queue(queued);
    return 0;
  }

  CQTRAJ_KERNEL void on_output(Batch<P>& /*batch*/, const Sample<P>& sample) override {
    const Real bin = output_.binning.find(sample);
    const Real* const weight = context_.values + output_.weight.output;
    for (const int lane : LanesOf(sample.valid)) {
      const std::uint64_t cell =
          (static_cast<std::int64_t>(bin[lane]) * context_.plan.times.size()) + sample.output[lane];
      if (output_.weight.parts == 1) {
        const double real = weight[0][lane];
        tally_.add_with_squares(&cell, &real, 1);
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
    return bad_lanes_ == 0;
  }

 private:
  /// Values are queued, then binned, and then summed, so that no loop waits for the branches of another.
  static constexpr int kQueue = 2 * Real::kCount * kWidth;
  using Queue = std::array<double, kQueue>;

  /// An axis, with its polynomial.
  struct Coordinate {
    const Axis* axis;
    int constant;
    int degree;
    double stride;
    Queue values{};

    /// The flat index of the bin, with this axis added in. It is `outside` or more once any value lies outside.
    [[nodiscard]] CQTRAJ_INLINE Real added(const Real& bin, const Real& x, double outside) const {
      return select((x >= axis->edges.front()) & (x <= axis->edges.back()), fma(axis->find(x), stride, bin), outside);
    }
  };

  CQTRAJ_INLINE static Real load(const Queue& queue, int first) {
    Real out;
    CQTRAJ_EACH_PACK(i) out.packs[i] = pack::load(&queue[first + (i * kWidth)]);
    return out;
  }

  CQTRAJ_KERNEL void add_queue(int count) {
    const auto outside = static_cast<double>(output_.binning.bins);
    const auto times = static_cast<double>(context_.plan.times.size());
    for (int first = 0; first < count; first += Real::kCount) {
      Real bin = 0;
      for (const Coordinate& one : moving_) bin = one.added(bin, load(one.values, first), outside);
      const Real still = load(still_cells_, first);
      Real cell = fma(bin, times, still);
      if (const Mask is_outside = cell >= outside * times; is_outside != 0) {
        cell.set(is_outside, fma(outside - floor((still + 0.5) * (1 / times)), times, still));
      }
      CQTRAJ_EACH_PACK(i) {
        const Bits whole = pack::to_integer(cell.packs[i]);
        std::memcpy(&cells_[first + (i * kWidth)], &whole, sizeof whole);
      }
      // The sums outgrow the cache, and each pack of times starts in another place.
      CQTRAJ_EACH_PACK(i) tally_.prefetch(2 * cells_[first + (i * kWidth)]);
      bad_lanes_ |=
          ~(abs(load(weights_, first)) < kLargestValue) & (Real::kAll >> std::max(0, first + Real::kCount - count));
    }
    tally_.add_with_squares(cells_.data(), weights_.data(), count);
  }

  const DensityOutput& output_;
  const OutputContext<P>& context_;
  Tally tally_;
  std::optional<Polynomials<P>> polynomials_;
  int weight_degree_ = 0;
  std::vector<Coordinate> still_;  ///< the axes that do not move between jumps, and are binned once for a step
  std::vector<Coordinate> moving_;
  bool is_piecewise_ = false;
  Mask bad_lanes_ = 0;  ///< if not 0, the block runs again with samples, to find the trajectory at fault
  Queue weights_{};
  Queue still_cells_{};  ///< the part of each cell's index that comes from the time and the still axes
  std::array<std::uint64_t, kQueue> cells_{};
};

}  // namespace cqtraj::detail
