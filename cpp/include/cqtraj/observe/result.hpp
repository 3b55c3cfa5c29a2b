// What a range of trajectories adds up to.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <cstdint>
#include <iterator>
#include <memory>
#include <numeric>
#include <optional>
#include <span>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/observe/readout.hpp"
#include "cqtraj/observe/statistics.hpp"

namespace cqtraj {

class Result {
 public:
  Result(const std::shared_ptr<const detail::Readout>& readout, std::shared_ptr<const detail::Recording> recording)
      : Result(readout, false) {
    recording_ = std::move(recording);
    if (readout_->scrambles > 0) scrambles_.resize(readout_->scrambles, Result(readout, true));
  }

  [[nodiscard]] std::uint64_t ntraj() const { return count_; }

  /// The mean of a classical variable or an observable, at the output time with the given index.
  [[nodiscard]] Complex mean(const std::string& name, std::size_t time) const {
    const std::span<const double> parts = row(named<detail::MomentsOutput>(name), time);
    return {detail::item_at<Moment>(parts, 0).mean(),
            parts.size() > detail::kNumbersIn<Moment> ? detail::item_at<Moment>(parts, 1).mean() : 0};
  }

  /// The variance between trajectories.
  [[nodiscard]] double variance(const std::string& name, std::size_t time) const {
    return detail::variance_of(row(named<detail::MomentsOutput>(name), time), count());
  }

  /// Infinite for a single trajectory, which says nothing of the spread.
  [[nodiscard]] double standard_error(const std::string& name, std::size_t time) const {
    if (scrambles_.empty()) return detail::standard_error_of(variance(name, time), count());
    std::array<std::vector<double>, 3> columns;
    for (const Result& scramble : scrambles_) {
      columns[0].push_back(scramble.mean(name, time).real());
      columns[1].push_back(scramble.mean(name, time).imag());
      columns[2].push_back(scramble.count());
    }
    return detail::sobol_error(
        std::hypot(detail::error_between(columns[0], columns[2]), detail::error_between(columns[1], columns[2])),
        detail::standard_error_of(variance(name, time), count()), count());
  }

  /// The method's error in `mean`, as the run measured it, and the standard error of that. It is NaN if no trajectory
  /// was checked at that time. Throws InputError for a run without the check.
  [[nodiscard]] std::pair<Complex, double> bias(const std::string& name, std::size_t time) const {
    if (!readout_->has_check()) throw InputError("the run did not check its bias");
    const detail::CheckedTable& table = readout_->check.tables.front();
    const std::size_t times = readout_->arrays[named<detail::MomentsOutput>(name)].shape[0];
    const std::size_t back = times - 1 - time;
    if (back % table.stride(times) != 0) return {detail::kNaN, detail::kInfinity};
    std::vector<std::pair<Complex, double>> found;  // with finer steps, and then with longer ones if there are any
    for (const detail::Steps steps : detail::kCheckSteps) {
      for (std::size_t array = 0; array < arrays_.size(); ++array) {
        const detail::ArrayPlan& plan = readout_->arrays[array];
        if (plan.name != name || plan.kind != detail::CheckPlan::kind_of(steps, table.kind)) continue;
        const std::span<const double> parts = row(array, table.rows(times) - 1 - (back / table.stride(times)));
        const detail::BiasStatistics real = detail::bias_of(detail::item_at<detail::PairedSums>(parts, 0));
        const detail::BiasStatistics imaginary = plan.shape[1] == 2
                                                     ? detail::bias_of(detail::item_at<detail::PairedSums>(parts, 1))
                                                     : detail::BiasStatistics{};
        found.emplace_back(Complex(real.bias, imaginary.bias), std::hypot(real.bias_error, imaginary.bias_error));
      }
    }
    const auto& [finer, longer] = std::pair(found.front(), found.back());
    return detail::prefers_longer(std::abs(longer.first - finer.first), longer.second, finer.second) ? longer : finer;
  }

  /// The weighted mean of the Conditional with the given index.
  [[nodiscard]] double conditional_mean(std::size_t index, std::size_t time) const {
    const std::span<const double> sums = row(numbered<detail::ConditionalOutput>(index), time);
    return detail::statistics_of(detail::item_at<WeightedMoment>(sums, 0), count()).mean;
  }

  /// The weight in each bin of the Density with the given index, last variable fastest, and then the weight outside.
  [[nodiscard]] Eigen::VectorXcd density(std::size_t index, std::size_t time) const {
    const std::size_t array = numbered<detail::DensityOutput>(index);
    const std::vector<std::size_t>& shape = readout_->arrays[array].shape;
    if (time >= shape[1]) throw std::out_of_range("there is no such output time");
    Eigen::VectorXcd out(shape[0]);
    for (Eigen::Index bin = 0; bin < out.size(); ++bin) {
      const double* const cell = &row(array, bin)[time * shape[2]];
      out[bin] = Complex(cell[0], shape[2] == 3 ? cell[1] : 0) / count();
    }
    return out;
  }

  /// The integral of ρ over one bin of the HybridState with the given index. The bin after the last is all outside.
  [[nodiscard]] Eigen::MatrixXcd hybrid_state(std::size_t index, std::size_t time, std::size_t bin) const {
    const std::size_t array = numbered<detail::HybridStateOutput>(index);
    const std::size_t dim = readout_->arrays[array].shape[3];
    if (bin >= readout_->arrays[array].shape[1]) throw InputError(detail::text("there is no bin ", bin));
    const std::span<const double> cell = row(array, time).subspan(3 * dim * dim * bin);
    const auto sum = [&](std::size_t i, std::size_t j) {
      return (cell[(i * dim) + j] + cell[((dim + i) * dim) + j]) / count();
    };
    Eigen::MatrixXcd out(dim, dim);
    for (std::size_t i = 0; i < dim; ++i) {
      for (std::size_t j = 0; j < dim; ++j)
        out.data()[(j * dim) + i] = {sum(std::min(i, j), std::max(i, j)), i > j ? sum(i, j) : i < j ? -sum(j, i) : 0};
    }
    return out;
  }

  /// The Correlation with the given name, `delay` output times after its own `at`.
  [[nodiscard]] Complex correlation(const std::string& name, std::size_t delay) const {
    const std::span<const double> parts = row(named<detail::CorrelationOutput>(name), delay);
    return {detail::item_at<Moment>(parts, 0).mean(), detail::item_at<Moment>(parts, 1).mean()};
  }

  /// The Spectrum with the given name, at the frequency with the given index.
  [[nodiscard]] double spectrum(const std::string& name, std::size_t frequency) const {
    for (std::size_t array = 0; array < arrays_.size(); ++array) {
      if (readout_->arrays[array].kind != detail::SpectrumOutput::kOperatorKind || readout_->arrays[array].name != name)
        continue;
      std::vector<double> means;
      for (const double sum : row(array, frequency)) means.push_back(sum / count());
      return detail::operator_spectrum_of(detail::item_at<detail::SpectralValues>(means, 0), count()).value;
    }
    const std::span<const double> sums = row(named<detail::SpectrumOutput>(name), frequency);
    return detail::classical_spectrum_of(detail::item_at<detail::Projections>(sums, 0), count()).value;
  }

  [[nodiscard]] Eigen::MatrixXcd rho(std::size_t time) const {
    const std::size_t array = numbered<detail::RhoOutput>(0);
    const auto dim = static_cast<Eigen::Index>(readout_->arrays[array].shape[1]);
    const auto* const first = reinterpret_cast<const Complex*>(row(array, time).data());
    return Eigen::Map<const Trajectory::ByTime<Complex>>(first, dim, dim) / count();
  }

  /// Each trajectory's peak population in the top levels of a truncated space, averaged over the trajectories.
  [[nodiscard]] double truncation() const {
    const std::vector<std::size_t> arrays = of_kind<detail::TruncationOutput>();
    return arrays.empty() ? 0 : arrays_[arrays[0]][0] / count();
  }

  [[nodiscard]] const std::vector<Trajectory>& trajectories() const { return kept_; }

  /// One of Request::paths, as [trajectory, time]. For a complex observable, each entry is a real and an imaginary
  /// part. The numbers last as long as any copy of the result does.
  [[nodiscard]] std::span<const double> path(const std::string& name) const {
    const detail::PathsOutput paths = readout_->paths();
    const std::size_t index =
        std::ranges::find(paths.quantities, name, &detail::Quantity::name) - paths.quantities.begin();
    if (!recording_ || index == paths.quantities.size())
      throw InputError(detail::text("the result has no path named '", name, "'"));
    return {recording_->array(index), count_ * paths.row_sizes[index]};
  }

  /// The events of all trajectories, or nothing without Request::events.
  [[nodiscard]] std::optional<Events> events() const {
    const auto is_events = [](const auto& output) { return std::holds_alternative<detail::EventsOutput>(output); };
    if (!recording_ || std::ranges::none_of(readout_->outputs, is_events)) return std::nullopt;
    // Under Sobol sampling, the trajectories of a block's groups alternate.
    const std::size_t stride = std::max<std::size_t>(1, scrambles_.size());
    const auto for_each_trajectory = [&](auto visit) {
      for (const auto& block : events_) {
        std::int64_t begin = 0;
        for (std::size_t row = block->first - recording_->first(); const std::int64_t count : block->events.counts) {
          visit(row, block->events, begin, count);
          row += stride;
          begin += count;
        }
      }
    };
    Events all{std::vector<std::int64_t>(count_), {}, {}};
    for_each_trajectory(
        [&](std::size_t row, const Events&, std::int64_t, std::int64_t count) { all.counts[row] = count; });
    std::vector<std::int64_t> starts(count_ + 1);
    std::partial_sum(all.counts.begin(), all.counts.end(), starts.begin() + 1);
    all.times.resize(starts.back());
    all.channels.resize(starts.back());
    for_each_trajectory([&](std::size_t row, const Events& part, std::int64_t begin, std::int64_t count) {
      std::copy_n(part.times.begin() + begin, count, all.times.begin() + starts[row]);
      std::copy_n(part.channels.begin() + begin, count, all.channels.begin() + starts[row]);
    });
    return all;
  }

  // The rest is for the engine and its bindings.

  [[nodiscard]] const detail::Readout& readout() const { return *readout_; }
  /// Null for a pilot.
  [[nodiscard]] const std::shared_ptr<const detail::Recording>& recording() const { return recording_; }
  [[nodiscard]] const std::vector<detail::ArrayPlan>& array_plans() const { return readout_->arrays; }
  [[nodiscard]] const std::vector<double>& array(std::size_t index) const { return arrays_[index]; }

  /// The result of each Sobol scramble. These have only the arrays that error bars are computed from.
  [[nodiscard]] const std::vector<Result>& scrambles() const { return scrambles_; }

  /// Merges the sums of the next block, which has one entry for each group.
  void add(std::vector<detail::BlockSums> groups) {
    const auto earlier = std::ssize(kept_);
    for (detail::BlockSums& group : groups) {
      add_arrays(group);
      if (!scrambles_.empty()) scrambles_[group.group].add_arrays(group);
      std::move(group.kept.begin(), group.kept.end(), std::back_inserter(kept_));
      if (group.events) events_.push_back(std::move(group.events));
    }
    std::sort(kept_.begin() + earlier, kept_.end(), [](const auto& a, const auto& b) { return a.index < b.index; });
  }

 private:
  Result(std::shared_ptr<const detail::Readout> readout, bool is_scramble) : readout_(std::move(readout)) {
    for (const detail::ArrayPlan& array : readout_->arrays)
      arrays_.emplace_back(is_scramble && !array.has_errors ? 0 : array.size());
  }

  void add_arrays(const detail::BlockSums& block) {
    for (std::size_t i = 0; i < arrays_.size(); ++i) {
      if (!arrays_[i].empty())
        block.arrays[i].add_to(readout_->arrays[i].merge, arrays_[i], count(), static_cast<double>(block.count));
    }
    count_ += block.count;
  }

  [[nodiscard]] double count() const { return static_cast<double>(count_); }

  template <class Kind>
  [[nodiscard]] std::vector<std::size_t> of_kind() const {
    std::vector<std::size_t> found;
    for (std::size_t i = 0; i < arrays_.size(); ++i) {
      if (readout_->arrays[i].kind == Kind::kKind) found.push_back(i);
    }
    return found;
  }

  template <class Kind>
  [[nodiscard]] std::size_t numbered(std::size_t index) const {
    return of_kind<Kind>().at(index);
  }

  template <class Kind>
  [[nodiscard]] std::size_t named(const std::string& name) const {
    for (const std::size_t array : of_kind<Kind>()) {
      if (readout_->arrays[array].name == name) return array;
    }
    throw InputError(detail::text("the result has nothing of that kind named '", name, "'"));
  }

  /// The numbers of an array at one index of its first axis, which is mostly time.
  [[nodiscard]] std::span<const double> row(std::size_t array, std::size_t time) const {
    const std::size_t length = arrays_[array].size() / readout_->arrays[array].shape[0];
    return {&arrays_[array].at(time * length), length};
  }

  std::shared_ptr<const detail::Readout> readout_;
  std::uint64_t count_ = 0;
  std::vector<std::vector<double>> arrays_;
  std::vector<Trajectory> kept_;
  /// The run may still be filling the rows beyond `count_`.
  std::shared_ptr<const detail::Recording> recording_;
  std::vector<std::shared_ptr<const detail::BlockEvents>> events_;
  std::vector<Result> scrambles_;
};

}  // namespace cqtraj
