// A run's check on itself. Some trajectories, chosen by index, run again with steps half as long and the same random
// numbers. The paired differences estimate the bias of every mean and variance, by Richardson extrapolation.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "cqtraj/observe/outputs/moments.hpp"

namespace cqtraj::detail {

/// One trajectory in 128 is checked, in runs that fill the widest batch. All are of the first group.
struct CheckedShare {
  std::uint64_t groups;
  std::uint64_t run;
  std::uint64_t period;  ///< from the start of one run to the next, in trajectories of that group

  explicit CheckedShare(const Plan& plan)
      : groups(plan.groups()), run(plan.is_wide() ? 32 : 8), period(128 * run / groups) {}

  /// The bits that the index of a checked trajectory does not have.
  [[nodiscard]] std::uint64_t other_bits() const { return ((period - run) * groups) + (groups - 1); }

  /// As (first, count), among the given trajectories of one group.
  [[nodiscard]] std::vector<std::pair<std::uint64_t, std::uint64_t>> within(std::uint64_t first,
                                                                            std::uint64_t count) const {
    std::vector<std::pair<std::uint64_t, std::uint64_t>> found;
    for (std::uint64_t done = 0; done < count && first % groups == 0;) {
      const std::uint64_t place = ((first / groups) + done) % period;
      if (place < run) found.emplace_back(first + (done * groups), std::min(run - place, count - done));
      done += period - place;
    }
    return found;
  }
};

struct BiasOutput {
  static constexpr std::string_view kKind = "bias";
  static constexpr std::string_view kFailuresKind = "failed checks";

  std::vector<Quantity> quantities;
  std::size_t columns = 0;
  std::size_t stride = 1;  ///< between the output times that are checked, counted back from the last
  std::size_t times = 0;   ///< that are checked
  /// Each quantity has one, of [checked time, part, 2, WeightedMoment]. Both are of the mean of a pair: the first is
  /// weighted by the pair's estimate of the bias, and the second by 1. An array that counts failures follows them.
  int first_array = 0;

  template <class Compiler>
  static std::vector<BiasOutput> plan(const Request& request, Compiler& compiler) {
    if (!request.check.value_or(!compiler.is_euler()) || compiler.moments().columns == 0) return {};
    BiasOutput out{compiler.moments().quantities, static_cast<std::size_t>(compiler.moments().columns)};
    // This keeps what a thread holds for the check below about 100 MB.
    constexpr std::size_t kMostValues = 1 << 17;
    while ((out.times = ((compiler.times() - 1) / out.stride) + 1) > 1 && out.times * out.columns > kMostValues)
      out.stride *= 2;
    out.first_array = compiler.arrays();
    for (const Quantity& quantity : out.quantities) {
      compiler.array(
          {kKind, quantity.name, Merge::kWeighted, {out.times, static_cast<std::size_t>(quantity.parts), 2, 9}});
    }
    compiler.array({kFailuresKind, "", Merge::kSum, {1}});
    return {out};
  }

  template <int P>
  class Accumulator;
};

template <int P>
class BiasOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const BiasOutput& output, const Station<P>& station)
      : output_(output),
        station_(station),
        share_(station.plan),
        // Halving the steps leaves a half of the bias at order one, a quarter at order two, and little at five.
        factor_(station.plan.path == Path::kEuler     ? 2
                : station.plan.monitors.turns.empty() ? 32.0 / 31
                                                      : 4.0 / 3) {}

  bool begin(const BlockStart& block) override {
    runs_ = share_.within(block.first, block.count);
    is_refined_ = false;
    failures_ = 0;
    if (runs_.empty()) return false;
    values_.resize(runs_.size() * share_.run * output_.times * output_.columns);
    sums_.assign(2 * output_.times * output_.columns, WeightedMoment());
    return true;
  }

  bool begin_refined() override { return is_refined_ = true; }
  void on_refined_failure(std::uint64_t count) override { failures_ += static_cast<double>(count); }

  Mask on_steps(Batch<P>& batch, Mask lanes, const IndexLanes<P>& /*first*/) override {
    return runs_.empty() ? 0 : lanes & checked_lanes(batch);
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const Mask checked = checked_lanes(batch);
    const std::size_t last = station_.plan.times.size() - 1;
    for (const int lane : LanesOf(checked == 0 ? 0 : sample.valid)) {
      const auto source = static_cast<int>(sample.source[lane]);
      const std::size_t back = last - sample.output[lane];
      if ((checked & only(source)) == 0 || (back & (output_.stride - 1)) != 0) continue;
      const std::size_t row = (output_.times - 1 - (back / output_.stride)) * output_.columns;
      double* const values =
          &values_[(place_of(batch.random.trajectory(source)) * output_.times * output_.columns) + row];
      for (std::size_t column = 0; column < output_.columns; ++column) {
        const double value = station_.values[column][lane];
        if (is_refined_) {
          const double middle = 0.5 * (values[column] + value);
          sums_[2 * (row + column)].add(factor_ * (values[column] - value), middle);
          sums_[(2 * (row + column)) + 1].add(1, middle);
        } else {
          values[column] = value;
        }
      }
    }
  }

  bool end(BlockSums& sums) override {
    if (runs_.empty()) return true;
    int array = output_.first_array;
    std::vector<WeightedMoment> own;
    for (const Quantity& quantity : output_.quantities) {
      own.clear();
      for (std::size_t row = quantity.output; 2 * row < sums_.size(); row += output_.columns) {
        own.insert(own.end(), &sums_[2 * row], &sums_[2 * row] + (2 * quantity.parts));
      }
      sums.arrays[array++] = Increments::of(own);
    }
    sums.arrays[array].values = {failures_};
    return true;
  }

 private:
  [[nodiscard]] Mask checked_lanes(const Batch<P>& batch) const {
    return batch.random.lanes_without(share_.other_bits());
  }

  /// Among the checked trajectories of the block.
  [[nodiscard]] std::size_t place_of(std::uint64_t trajectory) const {
    const std::uint64_t cycle = share_.period * share_.groups;
    return (((trajectory / cycle) - (runs_.front().first / cycle)) * share_.run) + (trajectory % cycle / share_.groups);
  }

  const BiasOutput& output_;
  const Station<P>& station_;
  CheckedShare share_;
  double factor_;
  std::vector<std::pair<std::uint64_t, std::uint64_t>> runs_;
  bool is_refined_ = false;
  double failures_ = 0;
  std::vector<double> values_;  ///< [trajectory, checked time, column], from the run itself
  std::vector<WeightedMoment> sums_;
};

}  // namespace cqtraj::detail
