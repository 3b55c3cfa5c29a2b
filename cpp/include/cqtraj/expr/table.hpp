// A function given by measured points.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <limits>
#include <utility>
#include <vector>

#include "cqtraj/error.hpp"
#include "cqtraj/lanes/grid.hpp"

namespace cqtraj {

/// What a table gives outside the range of its points.
enum class Outside : std::uint8_t {
  kError,  ///< no value: a trajectory that gets there fails
  kHold,   ///< the value at the nearer end
  kZero
};

/// The not-a-knot cubic spline through some points, or one of its derivatives.
class Table {
 public:
  Table(std::vector<double> x, const std::vector<double>& y, Outside outside = Outside::kError)
      : knots_(checked(std::move(x), y)) {
    const std::vector<double> slopes = knot_slopes(y);
    for (std::size_t i = 0; i + 1 < y.size(); ++i) {
      const double width = knots_[i + 1] - knots_[i];
      const double chord = (y[i + 1] - y[i]) / width;
      const double bend = (slopes[i] + slopes[i + 1] - 2 * chord) / width;
      pieces_.push_back({y[i], slopes[i], ((chord - slopes[i]) / width) - bend, bend / width});
    }
    if (outside == Outside::kHold) beyond_ = {y.front(), y.back()};
    if (outside == Outside::kZero) beyond_ = {0, 0};
  }

  [[nodiscard]] double operator()(double x) const {
    if (x < knots_.front() - slack()) return beyond_[0];
    if (x > knots_.back() + slack()) return beyond_[1];
    const std::size_t piece = piece_at(x);
    const auto& c = pieces_[piece];
    const double offset = x - knots_[piece];
    return c[0] + (offset * (c[1] + (offset * (c[2] + (offset * c[3])))));
  }

  [[nodiscard]] Table derivative() const {
    Table out = *this;
    for (auto& c : out.pieces_) c = {c[1], 2 * c[2], 3 * c[3], 0};
    for (double& value : out.beyond_) value *= 0;
    return out;
  }

  [[nodiscard]] std::pair<double, double> domain() const { return {knots_.front(), knots_.back()}; }

  /// The ends of the range at which the function jumps to its value outside.
  [[nodiscard]] std::vector<double> steps() const {
    std::vector<double> out;
    if (std::abs((*this)(knots_.front()) - beyond_[0]) > 0) out.push_back(knots_.front() - slack());
    if (std::abs((*this)(knots_.back()) - beyond_[1]) > 0) out.push_back(knots_.back() + slack());
    return out;
  }

  /// The least and greatest value between two arguments.
  [[nodiscard]] std::pair<double, double> range(double from, double to) const {
    double low = std::numeric_limits<double>::infinity();
    double high = -low;
    const auto include = [&](double x) {
      const double value = (*this)(std::clamp(x, from, to));
      low = std::fmin(low, value);
      high = std::fmax(high, value);
    };
    include(from);
    include(to);
    for (std::size_t i = piece_at(from), last = piece_at(to); i <= last; ++i) {
      const auto& c = pieces_[i];
      include(knots_[i]);
      include(knots_[i + 1]);
      const double q = -(c[2] + std::copysign(std::sqrt((c[2] * c[2]) - (3 * c[3] * c[1])), c[2]));
      for (const double turn : {q / (3 * c[3]), c[1] / q}) {
        if (turn > 0 && turn < knots_[i + 1] - knots_[i]) include(knots_[i] + turn);
      }
    }
    return {low, high};
  }

  /// The shortest distance over which the function could cross its whole range.
  [[nodiscard]] double feature_width() const {
    const auto [low, high] = range(knots_.front(), knots_.back());
    const auto [falling, rising] = derivative().range(knots_.front(), knots_.back());
    const double whole = knots_.back() - knots_.front();
    return high > low ? std::min(whole, (high - low) / std::max(-falling, rising)) : whole;
  }

  /// Every number that defines the function.
  [[nodiscard]] std::vector<double> numbers() const {
    std::vector<double> out = knots_.points();
    for (const auto& piece : pieces_) out.insert(out.end(), piece.begin(), piece.end());
    out.insert(out.end(), beyond_.begin(), beyond_.end());
    return out;
  }

 private:
  static std::vector<double> checked(std::vector<double> x, const std::vector<double>& y) {
    if (x.size() != y.size())
      throw InputError(detail::text("Table: x has ", x.size(), " points, but y has ", y.size()));
    if (x.size() < 2) throw InputError("Table: x and y need at least 2 points");
    for (std::size_t i = 0; i < y.size(); ++i) {
      if (!std::isfinite(x[i]) || !std::isfinite(y[i])) {
        throw InputError(detail::text("Table: point ", i, " is not finite (NaN or infinite)"));
      }
      if (i > 0 && x[i] <= x[i - 1]) {
        throw InputError(detail::text("Table: x must increase, but x[", i, "] = ", x[i], " follows ", x[i - 1]));
      }
    }
    return x;
  }

  /// Rounding may carry an argument so far past an end.
  [[nodiscard]] double slack() const { return 1e-12 * (knots_.back() - knots_.front()); }

  [[nodiscard]] std::size_t piece_at(double x) const {
    if (!(x > knots_.front())) return 0;
    return x < knots_.back() ? knots_.count_up_to(x) - 1 : pieces_.size() - 1;
  }

  [[nodiscard]] std::vector<double> knot_slopes(const std::vector<double>& y) const {
    const std::size_t last = y.size() - 1;
    const auto width = [&](std::size_t i) { return knots_[i + 1] - knots_[i]; };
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

  detail::Grid knots_;
  std::vector<std::array<double, 4>> pieces_;  ///< powers of the distance from each piece's left knot
  /// The values to the left and right of the range.
  std::array<double, 2> beyond_ = {std::numeric_limits<double>::quiet_NaN(), std::numeric_limits<double>::quiet_NaN()};
};

}  // namespace cqtraj
