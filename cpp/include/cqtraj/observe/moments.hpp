// Mergeable moments. Each is held about a centre that is one of its own samples,
// so the variance stays right however large the mean is beside the spread.
#pragma once

#include <array>

namespace cqtraj {

/// The mean and spread of one real quantity at one time. Its owner holds the count.
struct Moment {
  double centre = 0;
  double offset = 0;   ///< the mean, less the centre
  double squares = 0;  ///< the sum of squared distances from the mean

  [[nodiscard]] double mean() const { return centre + offset; }

  /// Chan, Golub and LeVeque's update.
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
  std::array<double, 3> first{};   ///< of w (x - centre)^k
  std::array<double, 5> second{};  ///< of w^2 (x - centre)^k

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

  /// Adds sums of powers of d as sums of powers of d + shift.
  template <std::size_t N>
  static void add_shifted(std::array<double, N>& sums, std::array<double, N> other, double shift) {
    for (std::size_t pass = 1; pass < N; ++pass) {
      for (std::size_t k = N - 1; k >= pass; --k) other[k] += shift * other[k - 1];
    }
    for (std::size_t k = 0; k < N; ++k) sums[k] += other[k];
  }
};

}  // namespace cqtraj
