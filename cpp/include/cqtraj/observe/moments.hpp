// Mergeable moments. Each is held about a centre that is one of its own samples,
// so the variance stays right however large the mean is beside the spread.
#pragma once

#include <algorithm>
#include <array>

namespace cqtraj {

/// The mean and spread of one real quantity at one time. The number of samples is kept elsewhere.
struct Moment {
  double centre = 0;
  double offset = 0;   ///< the mean minus the centre
  double squares = 0;  ///< the sum of squared distances from the mean

  [[nodiscard]] double mean() const { return centre + offset; }

  /// Pools two sets of samples, by the update of Chan, Golub and LeVeque.
  void merge(double count, const Moment& other, double other_count) {
    if (other_count == 0) return;
    if (count == 0) {
      *this = other;
      return;
    }
    const double gap = (other.centre - centre) + (other.offset - offset);
    const double share = other_count / (count + other_count);
    offset += gap * share;
    squares += other.squares + (gap * gap * count * share);
  }
};

/// Sums for a quantity x with weights w, enough for its weighted mean and variance and the errors of both.
struct WeightedMoment {
  double centre = 0;
  std::array<double, 3> first{};   ///< the sums of w (x - centre)^k
  std::array<double, 5> second{};  ///< the sums of w^2 (x - centre)^k

  void add(double weight, double value) {
    if (is_empty()) centre = value;
    add_powers(first, weight, value - centre);
    add_powers(second, weight * weight, value - centre);
  }

  void merge(const WeightedMoment& other) {
    if (is_empty()) centre = other.centre;
    add_shifted(first, other.first, other.centre - centre);
    add_shifted(second, other.second, other.centre - centre);
  }

 private:
  [[nodiscard]] bool is_empty() const { return first[0] == 0 && second[0] == 0; }

  template <std::size_t N>
  static void add_powers(std::array<double, N>& sums, double term, double distance) {
    for (double& sum : sums) {
      sum += term;
      term *= distance;
    }
  }

  /// Converts sums of powers of d into sums of powers of d + shift, by the binomial theorem, and adds them to `sums`.
  template <std::size_t N>
  static void add_shifted(std::array<double, N>& sums, std::array<double, N> other, double shift) {
    for (std::size_t pass = 1; pass < N; ++pass) {
      for (std::size_t k = N - 1; k >= pass; --k) other[k] += shift * other[k - 1];
    }
    for (std::size_t k = 0; k < N; ++k) sums[k] += other[k];
  }
};

namespace detail {

/// Plain sums of the distances from a centre, which are quicker to add to than a Moment.
struct CentredSums {
  double centre = 0;
  double sum = 0;
  double squares = 0;

  /// The first value becomes the centre.
  void add(double value, bool is_first) {
    if (is_first) centre = value;
    sum += value - centre;
    squares += (value - centre) * (value - centre);
  }

  [[nodiscard]] Moment moment(double count) const {
    return {centre, sum / count, std::max(squares - (sum / count * sum), 0.0)};
  }
};

}  // namespace detail
}  // namespace cqtraj
