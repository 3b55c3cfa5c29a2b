// A run's check on itself. Some trajectories, chosen by index, run again with the same random numbers and steps half as
// long. Under noise, more of them also run with steps four times as long, which costs less and shows more. The paired
// differences estimate the bias of every mean and variance, by Richardson extrapolation.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <utility>
#include <vector>

#include "cqtraj/observe/outputs/moments.hpp"
#include "cqtraj/observe/weighted_sums.hpp"

namespace cqtraj::detail {

/// The trajectories that are checked come in runs that fill the widest batch. All are of the first groups.
/// Finer steps take one in 128, or one in 512 under error control alone, whose pairs differ so little that few show a
/// bias. Longer steps take one in 16. Steps that the user chose may be far too long, so then twice as many are checked
/// with longer ones, and where those do not fit between the outputs, one in 16 of the first 32,768 with finer ones.
class CheckedShare {
 public:
  CheckedShare(const Plan& plan, CheckSteps check_steps) : groups_(plan.groups()), run_(plan.is_wide() ? 32 : 8) {
    const bool is_chosen = plan.dt != 0 && plan.schedule.stretches.empty();
    const std::uint64_t one_in = check_steps == CheckSteps::kLonger ? (is_chosen ? 8 : 16) : plan.dt == 0 ? 512 : 128;
    leading_ = std::max<std::uint64_t>(1, groups_ / one_in);
    period_ = early_period_ = one_in * run_ * leading_ / groups_;
    const std::vector<double>& ratios = plan.timeline.squared_ratios;
    const bool is_covered = ratios.size() > 1 && *std::min_element(ratios.begin() + 1, ratios.end()) > 8;
    if (check_steps == CheckSteps::kFiner && is_chosen && !plan.sobol && !is_covered) early_period_ = 16 * run_;
    // One pair decides nothing, and would cost a single long trajectory twice its own time.
    spares_first_ = check_steps == CheckSteps::kFiner && is_covered && !plan.sobol;
  }

  [[nodiscard]] std::uint64_t run() const { return run_; }

  template <Packs P>
  [[nodiscard]] CQTRAJ_INLINE Mask lanes_of(const Batch<P>& batch) const {
    const auto other_bits = [this](std::uint64_t period) { return ((period - run_) * groups_) + (groups_ - leading_); };
    Mask lanes = batch.random.lanes_without(other_bits(period_));
    if (early_period_ != period_) lanes |= batch.random.lanes_without(other_bits(early_period_) | ~(kEarly - 1));
    return lanes != 0 && spares_first_ ? lanes & ~batch.random.lanes_without(~std::uint64_t{0}) : lanes;
  }

  /// As (first, count), among the given trajectories of one group.
  [[nodiscard]] std::vector<std::pair<std::uint64_t, std::uint64_t>> within(std::uint64_t first,
                                                                            std::uint64_t count) const {
    std::vector<std::pair<std::uint64_t, std::uint64_t>> found;
    for (std::uint64_t done = spares_first_ && first == 0 ? 1 : 0; done < count && first % groups_ < leading_;) {
      const std::uint64_t index = first + (done * groups_);
      const std::uint64_t period = index < kEarly ? early_period_ : period_;
      const std::uint64_t place = index / groups_ % period;
      if (place < run_) found.emplace_back(index, std::min(run_ - place, count - done));
      done += period - place;
    }
    return found;
  }

 private:
  static constexpr std::uint64_t kEarly = 1 << 15;

  std::uint64_t groups_;
  std::uint64_t run_;
  std::uint64_t leading_;  ///< the groups that are checked
  std::uint64_t period_;   ///< from the start of one run to the next, in trajectories of a group
  std::uint64_t early_period_;
  bool spares_first_;
};

struct BiasOutput {
  static constexpr std::string_view kKind = "bias";
  static constexpr std::string_view kReachKind = "reach";
  static constexpr std::string_view kFailuresKind = "failed checks";
  static constexpr std::string_view kLongerKind = "longer bias";
  static constexpr std::string_view kLongerFailuresKind = "failed longer checks";

  std::vector<Quantity> quantities;
  std::size_t columns = 0;
  std::size_t stride = 1;  ///< between the output times that are checked, counted back from the last
  std::size_t times = 0;   ///< that are checked
  /// Each quantity has one, of [checked time, part, 2, WeightedMoment]. Both are of the mean of a pair: the first is
  /// weighted by the pair's estimate of the bias, and the second by 1. An array that counts failures follows them,
  /// and for longer steps all their runs too. For finer ones, another has the largest size of each quantity in such a
  /// run, between the output times too, and then their number.
  int first_array = 0;
  CheckSteps check_steps = CheckSteps::kFiner;

  template <class Compiler>
  static std::vector<BiasOutput> plan(const Request& request, Compiler& compiler) {
    if (!request.check.value_or(!compiler.is_euler()) || compiler.moments().columns == 0) return {};
    BiasOutput out{compiler.moments().quantities, static_cast<std::size_t>(compiler.moments().columns)};
    // This keeps what a thread holds for the check below about 100 MB.
    constexpr std::size_t kMostValues = 1 << 17;
    while ((out.times = ((compiler.times() - 1) / out.stride) + 1) > 1 && out.times * out.columns > kMostValues)
      out.stride *= 2;
    std::vector<BiasOutput> outputs;
    for (const CheckSteps check_steps : {CheckSteps::kLonger, CheckSteps::kFiner}) {
      const bool is_finer = check_steps == CheckSteps::kFiner;
      if (!is_finer && !compiler.has_longer_steps()) continue;
      out.check_steps = check_steps;
      out.first_array = compiler.arrays();
      for (const Quantity& quantity : out.quantities) {
        compiler.array({is_finer ? kKind : kLongerKind,
                        quantity.name,
                        Merge::kWeighted,
                        {out.times, static_cast<std::size_t>(quantity.parts), 2, kNumbersIn<WeightedMoment>}});
      }
      compiler.array({is_finer ? kFailuresKind : kLongerFailuresKind, "", Merge::kSum, {is_finer ? 1U : 2U}});
      if (is_finer) compiler.array({kReachKind, "", Merge::kSum, {out.quantities.size() + 1}});
      outputs.push_back(out);
    }
    return outputs;
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class BiasOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const BiasOutput& output, const OutputContext<P>& context)
      : output_(output),
        context_(context),
        share_(context.plan, output.check_steps),
        packs_(((output.times * output.columns) + kWidth - 1) / kWidth),
        factors_(packs_, pack::broadcast(kNaN)) {
    const Plan& plan = context.plan;
    const double order = plan.path == Path::kEuler ? 1 : plan.has_noise() ? plan.schedule.order : 5;
    for (std::size_t row = 0; row < output.times; ++row) {
      const std::size_t time = plan.times.size() - 1 - ((output.times - 1 - row) * output.stride);
      const double square = output.check_steps == CheckSteps::kFiner ? 0.25
                            : time == 0                              ? 16
                                                                     : plan.timeline.squared_ratios[time];
      if (square == 0) continue;
      std::fill_n(reinterpret_cast<double*>(factors_.data()) + (row * output.columns), output.columns,
                  1 / (1 - std::pow(square, order / 2)));
    }
  }

  bool begin(const BlockStart& block) override {
    runs_ = share_.within(block.first, block.count);
    run_ = 0;
    is_refined_ = false;
    failures_ = 0;
    if (runs_.empty()) return false;
    peaks_.assign(output_.quantities.size(), 0);
    reach_.assign(peaks_.size() + 1, 0);
    for (std::vector<Pack>& values : values_)
      values.assign(runs_.size() * share_.run() * packs_, pack::broadcast(kNaN));
    return true;
  }

  bool begin_refined(CheckSteps check_steps) override { return is_refined_ = check_steps == output_.check_steps; }
  void on_refined_failure(std::uint64_t count) override { failures_ += static_cast<double>(count); }

  Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& /*passed*/) override {
    return runs_.empty() ? 0 : lanes & share_.lanes_of(batch);
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    const Mask checked = share_.lanes_of(batch);
    const std::size_t last = context_.plan.times.size() - 1;
    for (const int lane : LanesOf(checked == 0 ? 0 : sample.valid)) {
      const auto source = static_cast<int>(sample.source[lane]);
      const std::size_t back = last - sample.output[lane];
      if ((checked & only(source)) == 0 || (back & (output_.stride - 1)) != 0) continue;
      const std::size_t row = output_.times - 1 - (back >> std::countr_zero(output_.stride));
      Pack* const own = &values_.at(is_refined_ ? 1 : 0)[place_of(batch.random.trajectory(source)) * packs_];
      double* const values = reinterpret_cast<double*>(own) + (row * output_.columns);
      for (std::size_t column = 0; column < output_.columns; ++column) values[column] = context_.values[column][lane];
    }
  }

  void on_progress(const Sample<P>& sample) override {
    for (std::size_t k = 0; k < peaks_.size(); ++k) {
      const Quantity& quantity = output_.quantities[k];
      const Lanes<P> size =
          max(abs(context_.values[quantity.output]), abs(context_.values[quantity.output + quantity.parts - 1]));
      peaks_[k].set(sample.valid & (size < kLargestValue), max(size, peaks_[k]));
    }
  }

  void on_finish(Batch<P>& /*batch*/, Mask lanes) override {
    for (const int lane : LanesOf(is_refined_ ? lanes : 0)) {
      for (std::size_t k = 0; k < peaks_.size(); ++k) reach_[k] += std::exchange(peaks_[k][lane], 0);
      ++reach_.back();
    }
  }

  bool end(BlockSums& sums) override {
    if (runs_.empty()) return true;
    WeightedSums weighted(packs_ * kWidth);
    WeightedSums plain = weighted;
    for (std::size_t k = 0; k < packs_; ++k) {
      for (std::size_t first = 0; first < values_[0].size(); first += packs_) {
        const Pack middle = 0.5 * (values_[0][first + k] + values_[1][first + k]);
        const Pack bias = factors_[k] * (values_[0][first + k] - values_[1][first + k]);
        const Mask paired = pack::less(pack::abs(bias), pack::broadcast(kLargestBias));
        weighted.add(k, paired, bias, middle);
        plain.add(k, paired, pack::broadcast(1), middle);
      }
    }
    int array = output_.first_array;
    for (const Quantity& quantity : output_.quantities) {
      std::vector<double>& own = sums.arrays[array++].values;
      own.reserve(output_.times * quantity.parts * 2 * kNumbersIn<WeightedMoment>);
      for (std::size_t row = 0; row < output_.times; ++row) {
        for (int part = 0; part < quantity.parts; ++part) {
          for (const WeightedSums* side : {&weighted, &plain})
            side->read((row * output_.columns) + quantity.output + part, own);
        }
      }
    }
    sums.arrays[array].values = {failures_};
    if (output_.check_steps == CheckSteps::kFiner) {
      sums.arrays[array + 1].values = reach_;
    } else {
      sums.arrays[array].values.push_back(failures_ + reach_.back());
    }
    return true;
  }

 private:
  /// Beyond this, its fourth power would overflow.
  static constexpr double kLargestBias = 1e75;

  /// Among the checked trajectories of the block.
  std::size_t place_of(std::uint64_t trajectory) {
    while (run_ + 1 < runs_.size() && runs_[run_ + 1].first <= trajectory) ++run_;
    while (runs_[run_].first > trajectory) --run_;
    return (run_ * share_.run()) + ((trajectory - runs_[run_].first) >> std::countr_zero(context_.plan.groups()));
  }

  const BiasOutput& output_;
  const OutputContext<P>& context_;
  CheckedShare share_;
  std::size_t packs_;          ///< of one trajectory's values
  std::vector<Pack> factors_;  ///< that turn a difference into a bias; NaN where the other run passes over the time
  std::vector<std::pair<std::uint64_t, std::uint64_t>> runs_;
  std::size_t run_ = 0;  ///< the last that was looked up
  bool is_refined_ = false;
  double failures_ = 0;
  std::vector<Lanes<P>> peaks_;
  std::vector<double> reach_;
  /// [trajectory, checked time, column], from the run itself and from the other one; NaN where there is none.
  std::array<std::vector<Pack>, 2> values_;
};

}  // namespace cqtraj::detail
