// The slopes at the knots that make a piecewise cubic through given points.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

namespace cqtraj::detail {

/// The slopes of the not-a-knot cubic spline.
inline std::vector<double> spline_slopes(const std::vector<double>& x, const std::vector<double>& y) {
  const std::size_t last = y.size() - 1;
  const auto width = [&](std::size_t i) { return x[i + 1] - x[i]; };
  const auto chord = [&](std::size_t i) { return (y[i + 1] - y[i]) / width(i); };
  if (last == 1) return {chord(0), chord(0)};
  if (last == 2) {
    const double curve = (chord(1) - chord(0)) / (width(0) + width(1));
    return {chord(0) - (curve * width(0)), chord(0) + (curve * width(0)), chord(1) + (curve * width(1))};
  }
  // A tridiagonal system: continuous second derivatives, and continuous third ones next to the ends.
  std::vector<double> below(last + 1);
  std::vector<double> middle(last + 1);
  std::vector<double> above(last + 1);
  std::vector<double> slopes(last + 1);
  for (std::size_t i = 1; i < last; ++i) {
    below[i] = width(i);
    middle[i] = 2 * (width(i - 1) + width(i));
    above[i] = width(i - 1);
    slopes[i] = 3 * ((width(i) * chord(i - 1)) + (width(i - 1) * chord(i)));
  }
  const auto close_end = [&](std::size_t row, std::size_t outer, std::size_t inner, double& neighbour) {
    const double both = width(outer) + width(inner);
    middle[row] = width(inner);
    neighbour = both;
    slopes[row] =
        (((width(outer) + (2 * both)) * width(inner) * chord(outer)) + (width(outer) * width(outer) * chord(inner))) /
        both;
  };
  close_end(0, 0, 1, above[0]);
  close_end(last, last - 1, last - 2, below[last]);
  for (std::size_t i = 1; i <= last; ++i) {
    const double factor = below[i] / middle[i - 1];
    middle[i] -= factor * above[i - 1];
    slopes[i] -= factor * slopes[i - 1];
  }
  slopes[last] /= middle[last];
  for (std::size_t i = last; i-- > 0;) slopes[i] = (slopes[i] - (above[i] * slopes[i + 1])) / middle[i];
  return slopes;
}

/// The slopes of the monotone cubic interpolant: a weighted harmonic mean of the neighbouring chords (Fritsch and
/// Butland, 1984), and at each end the slope of a parabola, limited so that it does not overshoot.
inline std::vector<double> monotone_slopes(const std::vector<double>& x, const std::vector<double>& y) {
  const std::size_t last = y.size() - 1;
  const auto width = [&](std::size_t i) { return x[i + 1] - x[i]; };
  const auto chord = [&](std::size_t i) { return (y[i + 1] - y[i]) / width(i); };
  const auto agree = [](double a, double b) { return (a > 0 && b > 0) || (a < 0 && b < 0); };
  if (last == 1) return {chord(0), chord(0)};
  std::vector<double> slopes(last + 1);
  for (std::size_t i = 1; i < last; ++i) {
    if (!agree(chord(i - 1), chord(i))) continue;
    const double left = width(i - 1) + (2 * width(i));
    const double right = (2 * width(i - 1)) + width(i);
    slopes[i] = (left + right) / ((left / chord(i - 1)) + (right / chord(i)));
  }
  const auto at_end = [&](std::size_t outer, std::size_t inner) {
    const double slope = chord(outer) + ((chord(outer) - chord(inner)) * width(outer) / (width(outer) + width(inner)));
    if (!agree(slope, chord(outer))) return 0.0;
    return std::abs(slope) > 3 * std::abs(chord(outer)) ? 3 * chord(outer) : slope;
  };
  slopes[0] = at_end(0, 1);
  slopes[last] = at_end(last - 1, last - 2);
  return slopes;
}

/// How far a cubic on [0, 1] with the given end slopes leaves the range between its end values, 0 and `rise`.
inline double overshoot(double rise, double first_slope, double last_slope) {
  const double cubic = first_slope + last_slope - (2 * rise);
  const double quadratic = rise - first_slope - cubic;
  double most = 0;
  // So many points find the extreme of a cubic to a few percent, which is enough to judge it.
  constexpr int kPoints = 8;
  for (int k = 1; k < kPoints; ++k) {
    const double s = static_cast<double>(k) / kPoints;
    const double value = s * (first_slope + (s * (quadratic + (s * cubic))));
    most = std::max({most, value - std::max(rise, 0.0), std::min(rise, 0.0) - value});
  }
  return most;
}

/// Whether the spline rings: it overshoots the points by more than a smooth function would. `range` is that of y.
inline bool spline_rings(const std::vector<double>& x, const std::vector<double>& y, double range) {
  // A peak may lie between two points. A sine with four points per period exceeds them by 21% of their range.
  constexpr double kAtPeak = 0.25;
  // Where the points are monotone, the spline of a step overshoots by 11%. The spline of a Gaussian or a tanh exceeds
  // this limit only if it is sampled so coarsely that monotone cubics are just as accurate.
  constexpr double kElsewhere = 0.01;
  const std::vector<double> slopes = spline_slopes(x, y);
  const std::size_t last = y.size() - 1;
  for (std::size_t i = 0; i < last; ++i) {
    const double rise = y[i + 1] - y[i];
    // Nothing is known beyond an end, so the function may turn there unless it is flat.
    const double before = i > 0 ? y[i] - y[i - 1] : -rise;
    const double after = i + 1 < last ? y[i + 2] - y[i + 1] : -rise;
    const auto [least, most] = std::minmax({before, rise, after});
    // Rounding on a plateau does not make it a peak.
    const bool turns = std::min(-least, most) > 1e-9 * range;
    const double width = x[i + 1] - x[i];
    if (overshoot(rise, slopes[i] * width, slopes[i + 1] * width) > (turns ? kAtPeak : kElsewhere) * range) return true;
  }
  return false;
}

}  // namespace cqtraj::detail
