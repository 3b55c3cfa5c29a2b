// A piecewise cubic, whose bounds over any interval take logarithmic time to find.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <tuple>
#include <utility>
#include <vector>

#include "cqtraj/lanes/grid.hpp"

namespace cqtraj::detail {

/// Bounds on a piecewise function and on its slope, over an interval of its argument.
template <class T>
struct PieceBounds {
  T low;
  T high;
  T least_slope;
  T most_slope;
  T window_low;  ///< the window: arguments near the start, over which it is nearly one polynomial
  T window_high;
  T detail;      ///< the most by which the function differs from a single cubic
  T has_corner;  ///< 1 if the window ends at a kink or a jump
};

class Pieces {
 public:
  using Cubic = std::array<double, 4>;  ///< the coefficients, in powers of the distance from a piece's left knot

  /// `beyond` has the values to the left and to the right of all knots. `smoothness` is the number of derivatives that
  /// are continuous at the knots, or -1 if the function jumps. There is a cubic for each pair of neighbouring knots,
  /// and there may be one more, which holds only at the last knot.
  Pieces(Grid knots, std::vector<Cubic> cubics, std::array<double, 2> beyond, int smoothness)
      : knots_(std::move(knots)), cubics_(std::move(cubics)), beyond_(beyond), smoothness_(smoothness) {
    const std::size_t count = cubics_.size();
    tree_.resize(2 * count);
    for (std::size_t i = 0; i < count; ++i) tree_[count + i] = extremes(i, knots_[i], end_of(i));
    for (std::size_t i = count - 1; i > 0; --i) tree_[i] = tree_[2 * i].joined(tree_[(2 * i) + 1]);
    change_in_slack_ = 2 * slack() * std::max(-tree_[1].low[1], tree_[1].high[1]);
  }

  /// The value at x. It is exactly zero if the function changes sign within the rounding of x. A particle then rests at
  /// the bottom of a symmetric well, where rounding would otherwise drive it in a way that no step resolves.
  [[nodiscard]] double operator()(double x) const {
    if (x < first()) return beyond_[0];
    if (x > last()) return beyond_[1];
    const std::size_t piece = piece_at(x);
    const double value = horner(cubics_[piece], x - knots_[piece]);
    const bool at_kink = is_slope_of_kinks_ && std::min(x - knots_[piece], end_of(piece) - x) <= slack();
    return (at_kink || std::abs(value) < change_in_slack_) && changes_sign_at(x, piece) ? 0 : value;
  }

  [[nodiscard]] Pieces derivative() const {
    std::vector<Cubic> cubics = cubics_;
    for (Cubic& cubic : cubics) cubic = differentiated(cubic);
    Pieces out(knots_, std::move(cubics), {0 * beyond_[0], 0 * beyond_[1]}, std::max(-1, smoothness_ - 1));
    out.is_slope_of_kinks_ = smoothness_ == 0;
    return out;
  }

  [[nodiscard]] const Grid& knots() const { return knots_; }
  [[nodiscard]] const std::vector<Cubic>& cubics() const { return cubics_; }
  [[nodiscard]] const std::array<double, 2>& beyond() const { return beyond_; }
  [[nodiscard]] int smoothness() const { return smoothness_; }

  // Rounding may carry an argument a little past an end.
  [[nodiscard]] double first() const { return knots_.front() - slack(); }
  [[nodiscard]] double last() const { return knots_.back() + slack(); }

  /// The bounds over the arguments from `low` to `high`, for a step that begins at `start`.
  [[nodiscard]] PieceBounds<double> bounds_over(double start, double low, double high) const {
    Extremes found;
    if (low <= last() && high >= first()) found = extremes(std::max(low, first()), std::min(high, last()));
    int smoothness = piece_at(low) == piece_at(high) ? 2 : smoothness_;
    for (const bool right : {false, true}) {
      if (right ? high <= last() : low >= first()) continue;
      found.include(0, beyond_.at(right ? 1 : 0));
      found.include(1, 0);
      if (right ? low <= last() : high >= first()) smoothness = -1;
    }
    // The best polynomial of degree k errs by at most half the range of the k-th derivative, times factors[k].
    const double length = high - low;
    const std::array<double, 4> factors = {1, length / 2, length * length / 8, length * length * length / 48};
    double detail = found.width(0);
    for (int k = 1; k <= smoothness + 1; ++k) detail = std::fmin(detail, factors.at(k) * found.width(k));
    const bool jumps = smoothness < 0 && found.width(0) > 0;
    PieceBounds<double> out{found.low[0],
                            found.high[0],
                            jumps ? -kInfinity : found.low[1],
                            jumps ? kInfinity : found.high[1],
                            0,
                            0,
                            detail,
                            smoothness < 1 ? 1.0 : 0.0};
    if (!(out.low <= out.high)) out.low = out.high = kNaN;
    std::tie(out.window_low, out.window_high) = window(start);
    return out;
  }

 private:
  /// The least and greatest values of the function and of its three derivatives.
  struct Extremes {
    std::array<double, 4> low = {kInfinity, kInfinity, kInfinity, kInfinity};
    std::array<double, 4> high = {-kInfinity, -kInfinity, -kInfinity, -kInfinity};

    void include(int order, double value) {
      low.at(order) = std::min(low.at(order), value);
      high.at(order) = std::max(high.at(order), value);
    }
    [[nodiscard]] double width(int order) const { return std::max(0.0, high.at(order) - low.at(order)); }
    [[nodiscard]] Extremes joined(const Extremes& other) const {
      Extremes out;
      for (int k = 0; k < 4; ++k) {
        out.low[k] = std::min(low[k], other.low[k]);
        out.high[k] = std::max(high[k], other.high[k]);
      }
      return out;
    }
  };

  static double horner(const Cubic& c, double x) { return c[0] + (x * (c[1] + (x * (c[2] + (x * c[3]))))); }
  static Cubic differentiated(const Cubic& c) { return {c[1], 2 * c[2], 3 * c[3], 0}; }

  /// The rounding that an argument may carry. It allows for thousands of operations on numbers of the table's span.
  [[nodiscard]] double slack() const { return 1e-12 * (knots_.back() - knots_.front()); }
  [[nodiscard]] double end_of(std::size_t piece) const {
    return knots_[std::min(piece + 1, knots_.points().size() - 1)];
  }

  [[nodiscard]] std::size_t piece_at(double x) const {
    if (!(x > knots_.front())) return 0;
    return x < knots_.back() ? knots_.count_up_to(x) - 1 : cubics_.size() - 1;
  }

  [[nodiscard, gnu::noinline]] bool changes_sign_at(double x, std::size_t piece) const {
    // On a logarithmic grid a piece may be shorter than the slack, and the test must stay a tiny part of the piece.
    const double reach = std::min(slack(), 1e-6 * (end_of(piece) - knots_[piece]));
    const auto at = [&](double point) { return horner(cubics_[piece_at(point)], point - knots_[piece_at(point)]); };
    return std::min(at(x - reach), at(x + reach)) < 0 && std::max(at(x - reach), at(x + reach)) > 0;
  }

  /// A step may cross one smooth knot, but no corner.
  [[nodiscard]] std::pair<double, double> window(double x) const {
    if (x < first()) return {-kInfinity, std::nextafter(first(), -kInfinity)};
    if (x > last()) return {std::nextafter(last(), kInfinity), kInfinity};
    const std::size_t piece = piece_at(x);
    const std::size_t reach = smoothness_ >= 1 ? 1 : 0;
    return {piece <= reach ? first() : knots_[piece - reach],
            piece + reach + 1 >= cubics_.size() ? last() : std::nextafter(end_of(piece + reach), -kInfinity)};
  }

  [[nodiscard]] Extremes extremes(std::size_t piece, double from, double to) const {
    Extremes out;
    from -= knots_[piece];
    to -= knots_[piece];
    Cubic c = cubics_[piece];
    // The candidates for extremes: the zeros of the first derivative, in a form that does not cancel, and of the
    // second.
    const double q = -(c[2] + std::copysign(std::sqrt((c[2] * c[2]) - (3 * c[3] * c[1])), c[2]));
    const std::array<double, 5> places = {from, to, q / (3 * c[3]), c[1] / q, -c[2] / (3 * c[3])};
    for (int order = 0; order < 4; ++order, c = differentiated(c)) {
      for (const double x : places) {
        if (x >= from && x <= to) out.include(order, horner(c, x));
      }
    }
    return out;
  }

  [[nodiscard]] Extremes extremes(double from, double to) const {
    const std::size_t left = piece_at(from);
    const std::size_t right = piece_at(to);
    if (left == right) return extremes(left, from, to);
    Extremes out = extremes(left, from, end_of(left)).joined(extremes(right, knots_[right], to));
    // The whole pieces between, from a segment tree.
    for (std::size_t a = cubics_.size() + left + 1, b = cubics_.size() + right; a < b; a /= 2, b /= 2) {
      if (a % 2 == 1) out = out.joined(tree_[a++]);
      if (b % 2 == 1) out = out.joined(tree_[--b]);
    }
    return out;
  }

  Grid knots_;
  std::vector<Cubic> cubics_;
  std::array<double, 2> beyond_;
  int smoothness_;
  bool is_slope_of_kinks_ = false;
  double change_in_slack_ = 0;  ///< the most that the function changes over the slack, away from jumps
  std::vector<Extremes> tree_;  ///< a segment tree: entry i joins 2i and 2i + 1, and the pieces fill the second half
};

}  // namespace cqtraj::detail
