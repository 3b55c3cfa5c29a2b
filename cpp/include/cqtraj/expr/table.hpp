// A function given by measured points.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/error.hpp"
#include "cqtraj/expr/pieces.hpp"
#include "cqtraj/expr/splines.hpp"

namespace cqtraj {

/// What a table gives outside the range of its points.
enum class Outside : std::uint8_t {
  kError,  ///< no value: a trajectory that gets there fails
  kHold,   ///< the value at the nearer end
  kZero
};

/// How a table joins its points.
enum class Interpolation : std::uint8_t {
  kCubic,     ///< the not-a-knot cubic spline
  kMonotone,  ///< cubics that do not overshoot the points
  kLinear,
  kStep  ///< y[i] holds from x[i] on
};

/// An interpolated function, or one of its derivatives. Copies share their data.
class Table {
 public:
  /// Without a `kind`, the table takes `suitable_kind`.
  Table(const std::vector<double>& x, const std::vector<double>& y, Outside outside = Outside::kError,
        std::optional<Interpolation> kind = std::nullopt)
      : Table(joined(x, y, outside, kind ? *kind : suitable_kind(x, y))) {}

  /// The spline, or monotone cubics if the spline would ring. Ringing is measured against the range of y, or against
  /// `least_range` if that is larger, as it may be for one part of a complex function.
  static Interpolation suitable_kind(const std::vector<double>& x, const std::vector<double>& y,
                                     double least_range = 0) {
    check(x, y);
    const auto [low, high] = std::ranges::minmax(y);
    const bool rings = detail::spline_rings(x, y, std::max(high - low, least_range));
    return rings ? Interpolation::kMonotone : Interpolation::kCubic;
  }

  [[nodiscard]] double operator()(double x) const { return (*pieces_)(x); }
  [[nodiscard]] Table derivative() const { return Table(pieces_->derivative()); }
  [[nodiscard]] std::pair<double, double> domain() const { return {pieces_->knots().front(), pieces_->knots().back()}; }

  /// The ends of the range at which the function jumps to its value outside.
  [[nodiscard]] std::vector<double> steps() const {
    std::vector<double> out;
    if (std::abs((*this)(domain().first) - pieces_->beyond()[0]) > 0) out.push_back(pieces_->first());
    if (std::abs((*this)(domain().second) - pieces_->beyond()[1]) > 0) out.push_back(pieces_->last());
    return out;
  }

  /// The least and greatest value between two arguments.
  [[nodiscard]] std::pair<double, double> range(double from, double to) const {
    const detail::PieceBounds<double> found = pieces_->bounds_over(from, from, to);
    return {found.low, found.high};
  }

  /// Every number that defines the function.
  [[nodiscard]] std::vector<double> numbers() const {
    std::vector<double> out = pieces_->knots().points();
    for (const auto& cubic : pieces_->cubics()) out.insert(out.end(), cubic.begin(), cubic.end());
    out.insert(out.end(), pieces_->beyond().begin(), pieces_->beyond().end());
    return out;
  }

  /// For the engine.
  [[nodiscard]] const detail::Pieces& pieces() const { return *pieces_; }

 private:
  explicit Table(detail::Pieces pieces) : pieces_(std::make_shared<const detail::Pieces>(std::move(pieces))) {}

  static void check(const std::vector<double>& x, const std::vector<double>& y) {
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
  }

  static detail::Pieces joined(std::vector<double> x, const std::vector<double>& y, Outside outside,
                               Interpolation kind) {
    check(x, y);
    std::vector<double> slopes;
    if (kind == Interpolation::kCubic) slopes = detail::spline_slopes(x, y);
    if (kind == Interpolation::kMonotone) slopes = detail::monotone_slopes(x, y);
    std::vector<detail::Pieces::Cubic> cubics;
    for (std::size_t i = 0; i + 1 < y.size(); ++i) {
      const double width = x[i + 1] - x[i];
      const double chord = (y[i + 1] - y[i]) / width;
      if (slopes.empty()) {
        cubics.push_back({y[i], kind == Interpolation::kLinear ? chord : 0, 0, 0});
        continue;
      }
      const double bend = (slopes[i] + slopes[i + 1] - 2 * chord) / width;
      cubics.push_back({y[i], slopes[i], ((chord - slopes[i]) / width) - bend, bend / width});
    }
    if (kind == Interpolation::kStep) cubics.push_back({y.back(), 0, 0, 0});
    std::array<double, 2> beyond = {detail::kNaN, detail::kNaN};
    if (outside == Outside::kHold) beyond = {y.front(), y.back()};
    if (outside == Outside::kZero) beyond = {0, 0};
    // The kinds are in order of smoothness.
    return {detail::Grid(std::move(x)), std::move(cubics), beyond, 2 - static_cast<int>(kind)};
  }

  std::shared_ptr<const detail::Pieces> pieces_;
};

}  // namespace cqtraj
