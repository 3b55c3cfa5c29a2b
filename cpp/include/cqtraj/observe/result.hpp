// What a range of trajectories adds up to.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <iterator>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/observe/readout.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj {

/// One trajectory, whole.
struct Trajectory {
  template <class Scalar>
  using ByTime = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  std::uint64_t index = 0;
  ByTime<double> z;
  ByTime<Complex> psi;  ///< normalised, and defined up to a global phase
  std::vector<double> event_times;
  std::vector<int> event_channels;
  std::vector<double> before;  ///< z before each event, one after the other
  std::vector<double> after;
};

namespace detail {

/// The sums over some trajectories. The large arrays are whole in a result, and increments in a block.
template <class Array>
struct Sums {
  std::uint64_t count = 0;
  std::vector<Moment> moments;               ///< [time, column]
  std::vector<WeightedMoment> conditionals;  ///< [time, conditional]
  std::vector<Array> histograms;
  Array rho;  ///< [time, row, column, real or imaginary]
  double top_population = 0;
  std::vector<Trajectory> kept;
};

using BlockSums = Sums<Increments>;

}  // namespace detail

class Result {
 public:
  Result(const detail::Plan& plan, std::shared_ptr<const detail::Readout> readout)
      : readout_(std::move(readout)), times_(plan.times.size()), dim_(plan.model.dim) {
    sums_.moments.resize(times_ * readout_->columns);
    sums_.conditionals.resize(times_ * readout_->conditionals.size());
    for (const detail::Histogram& histogram : readout_->histograms) {
      sums_.histograms.emplace_back(times_ * histogram.size_per_time());
    }
    if (readout_->store_rho) sums_.rho.resize(2 * times_ * dim_ * dim_);
  }

  [[nodiscard]] std::uint64_t ntraj() const { return sums_.count; }

  /// Of a classical variable or an observable, at the output time with the given index.
  [[nodiscard]] Complex mean(const std::string& name, std::size_t time) const {
    const auto [moment, parts] = find(name, time);
    return {moment[0].mean(), parts == 2 ? moment[1].mean() : 0};
  }

  /// The variance between trajectories.
  [[nodiscard]] double variance(const std::string& name, std::size_t time) const {
    const auto [moment, parts] = find(name, time);
    return (moment[0].squares + (parts == 2 ? moment[1].squares : 0)) / std::max(1.0, count() - 1);
  }

  /// Infinite for a single trajectory, which says nothing of the spread.
  [[nodiscard]] double standard_error(const std::string& name, std::size_t time) const {
    return ntraj() < 2 ? detail::kInfinity : std::sqrt(variance(name, time) / count());
  }

  /// The weighted mean of the Conditional with the given index.
  [[nodiscard]] double conditional_mean(std::size_t index, std::size_t time) const {
    const WeightedMoment& sums = sums_.conditionals.at((time * readout_->conditionals.size()) + index);
    return sums.centre + (sums.first[1] / sums.first[0]);
  }

  /// The weight in each bin of the Density with the given index, last variable fastest, and then the weight outside.
  [[nodiscard]] Eigen::VectorXcd density(std::size_t index, std::size_t time) const {
    const detail::Histogram& histogram = readout_->histograms.at(index);
    const double* cell = &sums_.histograms[index].at(time * histogram.size_per_time());
    Eigen::VectorXcd out(histogram.bins + 1);
    for (Complex& weight : out) {
      weight = Complex(cell[0], histogram.weight.parts == 2 ? cell[1] : 0) / count();
      cell += histogram.cell_size();
    }
    return out;
  }

  [[nodiscard]] Eigen::MatrixXcd rho(std::size_t time) const {
    const auto* const first = reinterpret_cast<const Complex*>(&sums_.rho.at(2 * time * dim_ * dim_));
    const auto dim = static_cast<Eigen::Index>(dim_);
    return Eigen::Map<const Trajectory::ByTime<Complex>>(first, dim, dim) / count();
  }

  /// The mean over trajectories of the most that the top levels of a truncated space held.
  [[nodiscard]] double truncation() const { return sums_.top_population / count(); }

  [[nodiscard]] const std::vector<Trajectory>& trajectories() const { return sums_.kept; }

  // The rest is for the engine and its bindings.

  [[nodiscard]] const detail::Sums<std::vector<double>>& sums() const { return sums_; }

  void add(detail::BlockSums block) {
    const auto block_count = static_cast<double>(block.count);
    for (std::size_t i = 0; i < block.moments.size(); ++i) {
      sums_.moments[i].merge(count(), block.moments[i], block_count);
    }
    for (std::size_t i = 0; i < block.conditionals.size(); ++i) sums_.conditionals[i].merge(block.conditionals[i]);
    for (std::size_t i = 0; i < block.histograms.size(); ++i) block.histograms[i].add_to(sums_.histograms[i]);
    block.rho.add_to(sums_.rho);
    std::move(block.kept.begin(), block.kept.end(), std::back_inserter(sums_.kept));
    sums_.top_population += block.top_population;
    sums_.count += block.count;
  }

 private:
  [[nodiscard]] double count() const { return static_cast<double>(sums_.count); }

  [[nodiscard]] std::pair<const Moment*, int> find(const std::string& name, std::size_t time) const {
    for (const detail::Quantity& quantity : readout_->quantities) {
      if (quantity.name == name) {
        return {&sums_.moments.at((time * readout_->columns) + quantity.output), quantity.parts};
      }
    }
    throw InputError(detail::text("the result has no variable or observable '", name, "'"));
  }

  std::shared_ptr<const detail::Readout> readout_;
  std::size_t times_;
  std::size_t dim_;
  detail::Sums<std::vector<double>> sums_;
};

}  // namespace cqtraj
