// How the two runs of a pilot's pairs differ, in units of the spread between trajectories.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <set>
#include <vector>

#include "cqtraj/run/kernels.hpp"

namespace cqtraj::detail {

/// The values of one run, as [trajectory, time, quantity].
struct PathTable {
  const std::vector<double>& values;
  std::size_t times;
  std::size_t width;

  [[nodiscard]] Eigen::Map<const Eigen::ArrayXd, 0, Eigen::InnerStride<>> at(std::size_t time,
                                                                             std::size_t quantity) const {
    const auto stride = static_cast<Eigen::Index>(times * width);
    return {&values[(time * width) + quantity], static_cast<Eigen::Index>(values.size()) / stride,
            Eigen::InnerStride<>(stride)};
  }
};

inline double spread_of(const Eigen::ArrayXd& x) { return std::sqrt((x - x.mean()).square().mean()); }

/// The largest difference in a mean or a variance.
struct Difference {
  double size = 0;   ///< as far as it can be told from the noise, and at least that
  double least = 0;  ///< among those that are certain
  double noise = 0;
  std::size_t quantity = 0;
  double time = 0;
  std::size_t place = 0;           ///< among `means`
  std::vector<double> means = {};  ///< of each thing that was compared
};

/// What the quantities are judged against.
class Scales {
 public:
  /// The first so many quantities are variables, and the rest are expectations of operators of norm 1.
  /// `least` has a scale for each variable, below which its error does not matter.
  Scales(const PathTable& start, std::vector<double> least, const std::vector<int>& ignored)
      : variables_(least.size()),
        least_(std::move(least)),
        origin_(start.width),
        excursion_(start.width),
        is_ignored_(start.width) {
    for (std::size_t k = 0; k < start.width; ++k) origin_[k] = start.at(0, k).mean();
    for (const int variable : ignored) is_ignored_[variable] = true;
  }

  /// Of each quantity at one time, or 0 for one that does not count. `ages` are the times since the last switch.
  std::vector<double> at(const PathTable& coarse, const PathTable& fine, std::size_t time,
                         const std::vector<double>& ages) {
    std::vector<double> scales(fine.width);
    double widest = 0;
    for (std::size_t k = 0; k < fine.width; ++k) {
      scales[k] = spread_of(fine.at(time, k));
      if (k < variables_) widest = std::max(widest, scales[k]);
    }
    double of_ket = 0;
    for (std::size_t k = variables_; k < fine.width && fine.width - variables_ == 3; ++k)
      of_ket = std::max(of_ket, scales[k]);
    for (std::size_t k = 0; k < fine.width; ++k) {
      const double own = scales[k];
      const double mean = fine.at(time, k).mean();
      excursion_[k] = std::max(excursion_[k], std::abs(mean - origin_[k]));
      // What has no spread is held to a little less than the check lets pass.
      const double floor = std::max(3e-3 * excursion_[k], k < variables_ ? std::max(1e-9 * std::abs(mean), least_[k])
                                                                         : std::max(1e-4, 0.1 * of_ket));
      // A rare event may have come in one run alone, but a wild trajectory is not to set the scale.
      const double both = std::hypot(own, spread_of(coarse.at(time, k))) / std::numbers::sqrt2;
      scales[k] = std::max(own > floor ? std::min(both, 3 * own) : both, floor);
      // The far sites of a lattice have hardly begun to move, and no step would follow their first digits.
      const bool is_ahead = k < variables_ && own < 1e-3 * widest && ages[time - 1] > 0 &&
                            own > spread_of(fine.at(time - 1, k)) * std::pow(ages[time] / ages[time - 1], 6);
      if (is_ahead || is_ignored_[k] || (own == 0 && both < 1e-3 * widest && excursion_[k] == 0)) scales[k] = 0;
    }
    return scales;
  }

 private:
  std::size_t variables_;
  std::vector<double> least_;
  std::vector<double> origin_;
  std::vector<double> excursion_;  ///< of the mean
  std::vector<bool> is_ignored_;
};

/// Compares the runs at the times that count. Few pairs are averaged over `pooled` times in a row, as well.
inline Difference difference_between(const PathTable& coarse, const PathTable& fine, const std::vector<double>& times,
                                     const std::vector<std::vector<double>>& scales, std::size_t pooled) {
  const Eigen::Index pairs = fine.at(0, 0).size();
  const auto counted = std::ranges::count_if(scales, [](const auto& one) { return !one.empty(); });
  // The largest of many noisy means is too large by about so many errors.
  const double chance = std::sqrt(2 * std::log(2.0 * static_cast<double>(counted * fine.width) + 2));
  Difference out;
  const auto note = [&](const Eigen::ArrayXd& d, std::size_t quantity, std::size_t time, bool is_whole) {
    const double mean = std::abs(d.mean());
    const double error = spread_of(d) / std::sqrt(static_cast<double>(pairs));
    const double size = is_whole ? std::max(mean - (0.5 * chance * error), error) : mean - ((chance + 1) * error);
    if (!(size <= out.size)) {
      out.size = std::isfinite(size) ? size : kInfinity;
      out.quantity = quantity;
      out.time = times[time];
      out.place = out.means.size();
      out.noise = error;
    }
    if (mean > (chance + 1.5) * error) out.least = std::max(out.least, mean - error);
    out.means.push_back(mean);
  };
  for (std::size_t k = 0; k < fine.width; ++k) {
    std::array<Eigen::ArrayXd, 2> sums = {Eigen::ArrayXd::Zero(pairs), Eigen::ArrayXd::Zero(pairs)};
    double terms = 0;
    for (std::size_t time = 1; time < times.size(); ++time) {
      if (scales[time].empty()) continue;
      const double per_scale = scales[time][k] > 0 ? 1 / scales[time][k] : 0;
      const double mean = fine.at(time, k).mean();
      const Eigen::ArrayXd a = (coarse.at(time, k) - mean) * per_scale;
      const Eigen::ArrayXd b = (fine.at(time, k) - mean) * per_scale;
      // A variance is judged against its own error, which is larger for a law with heavy tails.
      const double tails = std::max(
          2.0, std::numbers::sqrt2 *
                   std::min(spread_of(b.square()) + spread_of(a.square()), 2 * std::sqrt(static_cast<double>(pairs))) /
                   2);
      const std::array<Eigen::ArrayXd, 2> differences = {a - b, (a.square() - b.square()) / tails};
      const bool closes = ++terms == static_cast<double>(pooled) || time + 1 == times.size();
      for (std::size_t moment = 0; moment < 2; ++moment) {
        note(differences.at(moment), k, time, pooled == 1);
        sums.at(moment) += differences.at(moment);
        if (closes && pooled > 1) note(sums.at(moment) / terms, k, time, true);
        if (closes) sums.at(moment).setZero();
      }
      if (closes) terms = 0;
    }
  }
  return out;
}

/// The first variable in which a pair has parted by far more than all the others spread. A step that is unstable for
/// a few trajectories would otherwise make those the scale of everything.
inline std::optional<std::size_t> wild_variable(const PathTable& coarse, const PathTable& fine,
                                                const std::set<int>& among) {
  constexpr double kWild = 100;
  for (const std::size_t k : among) {
    const Eigen::ArrayXd a = coarse.at(fine.times - 1, k);
    const Eigen::ArrayXd b = fine.at(fine.times - 1, k);
    std::vector<double> sorted(b.begin(), b.end());
    std::ranges::sort(sorted);
    const double middle = sorted[sorted.size() / 2];
    const double bulk = sorted[sorted.size() * 3 / 4] - sorted[sorted.size() / 4];
    const Eigen::ArrayXd farther = (a - middle).abs().max((b - middle).abs());
    if (bulk > 1e-9 * std::abs(middle) && ((a - b).abs() > (0.5 * farther).max(kWild * bulk)).any()) return k;
  }
  return std::nullopt;
}

/// How far one step ends from two halves, over the step's own change. Without this test, a long stationary run can
/// alias. Both runs have two times.
inline Difference miss_between(const PathTable& coarse, const PathTable& fine, const std::vector<double>& scales,
                               std::size_t variables) {
  // A few trajectories say nothing, as where a jump has come in one run and not yet in the other.
  constexpr double kFewest = 8;
  Difference out;
  for (std::size_t first = 0; first < std::min(variables + 1, fine.width); ++first) {
    Eigen::ArrayXd misses = Eigen::ArrayXd::Zero(fine.at(0, 0).size());
    double change = 0;
    // The ket counts as one.
    for (std::size_t k = first; k < (first < variables ? first + 1 : fine.width); ++k) {
      if (scales[k] == 0) continue;
      const double unit = first < variables ? scales[k] : 1;
      misses += ((coarse.at(1, k) - fine.at(1, k)) / unit).square();
      change += ((fine.at(1, k) - fine.at(0, k)) / unit).square().mean() + std::pow(1e-3 * scales[k] / unit, 2);
    }
    const double miss = std::sqrt(misses.mean() / change);
    if (misses.sum() * misses.sum() < kFewest * misses.square().sum() || !(miss > out.size)) continue;
    out.size = miss;
    out.quantity = first;
  }
  return out;
}

}  // namespace cqtraj::detail
