// The edges of `floor` and of a Table of steps, which have many.
#pragma once

#include <algorithm>
#include <numeric>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/expr/calculus.hpp"
#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

inline bool is_staircase(const Expr& e) {
  return e.op() == Op::kFloor || (e.op() == Op::kTable && e.table()->pieces().smoothness() < 0);
}

/// A function of the staircase's argument that is a whole number at each of its steps, and nowhere else.
inline Expr step_number(const Expr& stairs) {
  if (stairs.op() == Op::kFloor) return stairs[0];
  std::vector<double> knots = stairs.table()->pieces().knots().points();
  const double span = knots.back() - knots.front();
  knots.insert(knots.begin(), knots.front() - span);
  knots.push_back(knots.back() + span);
  std::vector<double> numbers(knots.size());
  std::iota(numbers.begin(), numbers.end(), 0);
  numbers.front() += 0.5;
  numbers.back() -= 0.5;
  return interpolate(Table(knots, numbers, Outside::kHold, Interpolation::kLinear), stairs[0]);
}

/// The distance to the nearest whole number, with a sign that changes at each. A sine would be flat between two, and
/// send Newton's method far away.
inline Expr zigzag(const Expr& x) {
  const Expr nearest = floor(x + 0.5);
  return (x - nearest) * (1 - (2 * (nearest - (2 * floor(0.5 * nearest)))));
}

/// Finds those steps of a staircase at which a function of its height changes.
class StepsThatCount {
 public:
  /// `function` has the height as its extra input.
  explicit StepsThatCount(const Expr& function) : tape_({function}, 0, 1), values_(tape_), bounds_(tape_) {}

  /// As values of the argument, unless they are many.
  std::optional<std::vector<double>> of(const Expr& stairs) {
    // Any whole number that a double holds.
    constexpr double kFarthest = 0x1p53;
    if (stairs.op() == Op::kFloor) search(-kFarthest, kFarthest);
    if (stairs.op() == Op::kTable) walk(stairs.table()->pieces());
    return has_given_up_ ? std::nullopt : std::optional(found_);
  }

 private:
  /// Each is an edge that every step has to test.
  static constexpr std::size_t kMostSteps = 16;
  /// Bisection takes about a hundred bounds for each.
  static constexpr int kMostBounds = 4096;

  void note(double place, double below, double above) {
    const auto at = [&](double height) {
      values_.extra(0) = height;
      values_.run(0, nullptr);
      return values_[0];
    };
    const double before = at(below);
    const double after = at(above);
    if (before != after && !(std::isnan(before) && std::isnan(after))) found_.push_back(place);
    has_given_up_ |= found_.size() > kMostSteps;
  }

  void walk(const Pieces& pieces) {
    double height = pieces.beyond()[0];
    for (std::size_t i = 0; i < pieces.cubics().size(); ++i) {
      const Pieces::Cubic& cubic = pieces.cubics()[i];
      has_given_up_ |= cubic != Pieces::Cubic{cubic[0], 0, 0, 0};
      note(i == 0 ? pieces.first() : pieces.knots()[i], std::exchange(height, cubic[0]), cubic[0]);
    }
    note(pieces.last(), height, pieces.beyond()[1]);
  }

  void search(double low, double high) {
    has_given_up_ |= ++tries_ > kMostBounds;
    if (has_given_up_) return;
    if (high - low == 1) return note(high, low, high);
    bounds_.extra(0) = Enclosure<double>::within(Interval<double>(low, high));
    bounds_.run(Enclosure<double>(0.0), nullptr);
    if (bounds_[0].range.low == bounds_[0].range.high) return;
    search(low, 0.5 * (low + high));
    search(0.5 * (low + high), high);
  }

  Tape tape_;
  Evaluator<double> values_;
  Evaluator<Enclosure<double>> bounds_;
  std::vector<double> found_;
  int tries_ = 0;
  bool has_given_up_ = false;
};

/// If e reads nothing but one staircase, and changes at few of its steps: the comparisons that switch at those.
inline std::optional<std::vector<Expr>> comparisons_behind(const Expr& e) {
  const std::vector<Expr> parts = subexpressions({e});
  const auto stairs = std::find_if(parts.rbegin(), parts.rend(), is_staircase);
  if (stairs == parts.rend() || e.uses(kUsesExtra)) return std::nullopt;
  const Expr function = with_replaced(e, *stairs, extra_input(0));
  if (function.uses(kUsesTime | kUsesVariable)) return std::nullopt;
  const std::optional<std::vector<double>> places = StepsThatCount(function).of(*stairs);
  if (!places) return std::nullopt;
  std::vector<Expr> out;
  for (const double place : *places) out.push_back((*stairs)[0] < place);
  return out;
}

}  // namespace cqtraj::detail
