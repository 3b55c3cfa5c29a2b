// Means, variances and standard errors from sums.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <span>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/observe/sums.hpp"

namespace cqtraj::detail {

/// The variance between trajectories, from the Moment of a real value or those of a complex one's two parts.
inline double variance_of(std::span<const double> moments, double count) {
  double squares = 0;
  for (std::size_t part = 0; part < moments.size() / kNumbersIn<Moment>; ++part)
    squares += item_at<Moment>(moments, part).squares;
  return squares / std::max(1.0, count - 1);
}

/// One trajectory says nothing of the spread, so its error is infinite.
inline double standard_error_of(double variance, double count) {
  return count < 2 ? kInfinity : std::sqrt(variance / count);
}

/// The standard error of a mean. `cell` has the means of the value's parts, and then the mean of its squared modulus.
inline double standard_error_of_cell(std::span<const double> cell, double count) {
  double square = 0;
  for (const double part : cell.first(cell.size() - 1)) square += part * part;
  return standard_error_of(std::max(cell.back() - square, 0.0) * count / std::max(1.0, count - 1), count);
}

/// The standard error of a weighted mean of independent estimates, from their spread. A weight of 0 leaves one out.
inline double error_between(std::span<const double> estimates, std::span<const double> weights) {
  double groups = 0;
  double total = 0;
  double mean = 0;
  for (std::size_t k = 0; k < weights.size(); ++k) {
    if (weights[k] == 0) continue;
    ++groups;
    total += weights[k];
    mean += (estimates[k] - mean) * (weights[k] / total);
  }
  double squares = 0;
  for (std::size_t k = 0; k < weights.size(); ++k) {
    if (weights[k] != 0) squares += std::pow((estimates[k] - mean) * (weights[k] / total), 2);
  }
  return groups == 0 ? kNaN : groups == 1 ? kInfinity : std::sqrt(squares * groups / (groups - 1));
}

/// The error under Sobol sampling, from the error `between` the scrambles and the error that `random` sampling would
/// have. All scrambles may count the same number of events by accident, and yet be off by a trajectory or two. So the
/// error also includes three times the spread between trajectories, divided by their number.
inline double sobol_error(double between, double random, double count) {
  return std::hypot(between, 3 * random / std::sqrt(count));
}

struct WeightedStatistics {
  double mean;
  double mean_error;
  double variance;
  double variance_error;
  double weight;
};

/// Both moments are ratios of sums, so their errors include that of the weight (the delta method).
inline WeightedStatistics statistics_of(const WeightedMoment& sums, double count) {
  const auto& w = sums.first;
  const auto& s = sums.second;
  const double m = w[1] / w[0];
  const double spread = (w[2] / w[0]) - (m * m);
  const double variance = spread < 0 ? 0 : spread;
  const double second = s[2] - (2 * m * s[1]) + (m * m * s[0]);
  const double fourth = s[4] - (4 * m * s[3]) + (6 * m * m * s[2]) - (4 * m * m * m * s[1]) + (m * m * m * m * s[0]);
  // Bessel's correction, for the effective number of trajectories. With only one, up to rounding, the error is
  // infinite.
  const double freedom = (w[0] * w[0]) - s[0];
  const auto error = [&](double squares) {
    if (freedom > 1e-12 * sums.second[0]) return std::sqrt(std::max(squares, 0.0) / freedom);
    return sums.first[0] > 0 ? kInfinity : kNaN;
  };
  return {sums.centre + m, error(second), variance,
          error(fourth - (2 * variance * second) + (variance * variance * s[0])), w[0] / count};
}

struct Estimate {
  double value;
  double error;
};

/// The moments of a complex Fourier sum's projections along four angles.
using Projections = std::array<WeightedMoment, 4>;

/// The variance of the Fourier sum Y. Its error needs |Y|⁴, which is 2/3 of the sum of the projections' fourth powers.
inline Estimate classical_spectrum_of(const Projections& sums, double count) {
  double square = 0;
  double fourth = 0;
  for (const WeightedMoment& projection : sums) {
    const WeightedStatistics one = statistics_of(projection, count);
    square += one.variance / 2;
    fourth += (2.0 / 3) * (((count - 1) * one.variance_error * one.variance_error) + (one.variance * one.variance));
  }
  return {square * count / std::max(1.0, count - 1),
          standard_error_of(std::max(fourth - (square * square), 0.0), count)};
}

/// One of the five values that SpectrumOutput describes.
struct SpectralValue {
  double mean;
  std::array<double, 5> products;  ///< the mean of its product with each of the five
};
using SpectralValues = std::array<SpectralValue, 5>;

/// The spectrum is a function of the five means, so its error follows by the delta method.
inline Estimate operator_spectrum_of(const SpectralValues& values, double count) {
  const auto mean = [&](std::size_t i) { return values.at(i).mean; };
  const std::array<double, 5> slopes = {1, -2 * mean(3), 2 * mean(4), -2 * mean(1), 2 * mean(2)};
  double variance = 0;
  for (std::size_t i = 0; i < 5; ++i) {
    for (std::size_t j = 0; j < 5; ++j)
      variance += slopes.at(i) * slopes.at(j) * (values.at(i).products.at(j) - (mean(i) * mean(j)));
  }
  return {mean(0) - (2 * ((mean(1) * mean(3)) - (mean(2) * mean(4)))),
          standard_error_of(std::max(variance, 0.0), count)};
}

/// The moments of the midpoints of the check's pairs.
struct PairedSums {
  WeightedMoment weighted;  ///< weighted by each pair's estimate of the bias
  WeightedMoment plain;
};

/// What the pairs show of one real quantity at one time.
struct BiasStatistics {
  double pairs;
  double bias;
  double bias_error;
  double variance_bias;
  double variance_bias_error;
  double variance_spread;  ///< the standard error of the variance, times the root of the number of trajectories
  double mean;             ///< of the pairs' midpoints
  double variance;
};

/// From the two WeightedMoments that CheckedTable describes. With differences d and means m of the pairs, the bias of
/// the variance is 2 Cov(d, m).
inline BiasStatistics bias_of(const PairedSums& sums) {
  const auto& [weighted, plain] = sums;
  const double pairs = plain.first[0];
  const WeightedStatistics of_means = statistics_of(plain, pairs);
  const auto error = [&](double total, double squares) {
    return standard_error_of(std::max(squares - (total * total / pairs), 0.0) / (pairs - 1), pairs);
  };
  const double shift = (plain.centre - weighted.centre) + (plain.first[1] / pairs);
  const auto& w = weighted.first;
  const auto& s = weighted.second;
  const double cross = w[1] - (shift * w[0]);
  return {pairs,
          w[0] / pairs,
          error(w[0], s[0]),
          2 * cross / std::max(pairs - 1, std::min(pairs, 1.0)),
          2 * error(cross, s[2] - (2 * shift * s[1]) + (shift * shift * s[0])),
          of_means.variance_error * std::sqrt(pairs),
          of_means.mean,
          of_means.variance};
}

/// Whether the estimate from longer steps has the smaller error, and the estimate from finer steps agrees with it
/// within three standard errors.
inline bool prefers_longer(double difference, double longer_error, double finer_error) {
  return longer_error < finer_error && difference <= 3 * std::hypot(longer_error, finer_error);
}

}  // namespace cqtraj::detail
