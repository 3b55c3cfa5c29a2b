// The times at which a step has to end, so that no pulse is stepped over.
// Error control only sees a function where it samples it; interval bounds see all of it.
#pragma once

#include <algorithm>
#include <cmath>
#include <deque>
#include <unordered_set>
#include <vector>

#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

struct Landmarks {
  std::vector<double> turns;  ///< peaks, troughs and steep slopes
  std::vector<double> edges;  ///< the last time before each discontinuity; the next double lies beyond it
};

/// Finds the landmarks of one function of time.
class PulseSurvey {
 public:
  PulseSurvey(const Expr& function, double from, double to) : tape_({function}, 0) {
    std::deque<Cell> cells = {{sample(from), sample(to)}};
    // Widest cells first, so that the function's range is known before its details are judged against it.
    while (!cells.empty() && points_.size() < kMostPoints) {
      const Cell cell = cells.front();
      cells.pop_front();
      const double middle = cell.left.time + ((cell.right.time - cell.left.time) / 2);
      if (middle <= cell.left.time || middle >= cell.right.time || is_resolved(cell, middle)) continue;
      const Point point = sample(middle);
      cells.push_back({cell.left, point});
      cells.push_back({point, cell.right});
    }
    // Where the budget ran out, no step may be longer than the cells that were reached.
    for (const Cell& cell : cells) unresolved_.push_back(cell.left.time);
    if (!cells.empty()) {
      // Terms that cancel, as in sin^2 + cos^2, exhaust it too: their bounds stay far wider than their values.
      bounds_.run(Enclosure<double>::within({cells.front().left.time, cells.front().right.time}), nullptr);
      const double width = bounds_[0].range.high - bounds_[0].range.low;
      if (std::isfinite(width) && range() < 1e-6 * width) highest_ = lowest_;
    }
    std::erase_if(points_, [](const Point& point) { return !std::isfinite(point.value); });
    std::sort(points_.begin(), points_.end(), [](const Point& a, const Point& b) { return a.time < b.time; });
  }

  void add_to(Landmarks& landmarks) {
    if (!(range() > 0)) return;
    landmarks.turns.insert(landmarks.turns.end(), unresolved_.begin(), unresolved_.end());
    std::size_t start = 0;
    std::size_t extreme = 0;
    double direction = 0;
    for (std::size_t i = 1; i < points_.size(); ++i) {
      const double change = points_[i].value - points_[extreme].value;
      if (change * direction > 0) {
        extreme = i;
      } else if (std::abs(change) > 2 * kSlack * range()) {
        if (direction != 0) {
          add_stretch(start, extreme, landmarks);
          if (!is_edge(extreme - 1)) landmarks.turns.push_back(refine(extreme, direction));
        }
        start = extreme;
        extreme = i;
        direction = change > 0 ? 1 : -1;
      }
    }
    add_stretch(start, extreme, landmarks);
  }

 private:
  struct Point {
    double time;
    double value;
  };
  struct Cell {
    Point left;
    Point right;
  };

  static constexpr std::size_t kMostPoints = std::size_t{1} << 21;
  /// Features below this share of the function's range are left to error control.
  static constexpr double kSlack = 0.01;

  double value_at(double time) {
    values_.run(time, nullptr);
    return values_[0];
  }

  Point sample(double time) {
    const Point point{time, value_at(time)};
    if (std::isfinite(point.value)) {
      lowest_ = std::min(lowest_, point.value);
      highest_ = std::max(highest_, point.value);
    }
    points_.push_back(point);
    return point;
  }

  [[nodiscard]] double range() const { return highest_ - lowest_; }

  /// Whether the function changes little in the cell, and hardly leaves the values at its ends.
  bool is_resolved(const Cell& cell, double middle) {
    if (!std::isfinite(cell.left.value) && !std::isfinite(cell.right.value)) return !std::isfinite(value_at(middle));
    bounds_.run(Enclosure<double>::within({cell.left.time, cell.right.time}), nullptr);
    const Interval<double> ends(std::fmin(cell.left.value, cell.right.value),
                                std::fmax(cell.left.value, cell.right.value));
    const double slack = (kSlack * range()) + (16 * kEpsilon * std::abs(ends.high));
    return bounds_[0].range.low >= ends.low - slack && bounds_[0].range.high <= ends.high + slack &&
           ends.high - ends.low <= range() / 4;
  }

  [[nodiscard]] bool is_edge(std::size_t i) const {
    return std::nextafter(points_[i].time, kInfinity) == points_[i + 1].time &&
           std::abs(points_[i + 1].value - points_[i].value) > kSlack * range();
  }

  /// Marks the discontinuities of a stretch that only rises or only falls, and its steepest part if that is narrow.
  void add_stretch(std::size_t first, std::size_t last, Landmarks& landmarks) const {
    const double whole = points_.back().time - points_.front().time;
    double steepest = 8 * std::abs(points_[last].value - points_[first].value) /
                      std::min(whole, points_[last].time - points_[first].time);
    double where = kNaN;
    for (std::size_t i = first; i < last; ++i) {
      const double slope = std::abs(points_[i + 1].value - points_[i].value) / (points_[i + 1].time - points_[i].time);
      if (is_edge(i)) {
        landmarks.edges.push_back(points_[i].time);
      } else if (slope > steepest) {
        steepest = slope;
        where = (points_[i].time + points_[i + 1].time) / 2;
      }
    }
    if (!std::isnan(where)) landmarks.turns.push_back(where);
  }

  /// The time of the extremum next to point i. An outer function may make a far narrower pulse of it.
  double refine(std::size_t i, double direction) {
    Point best = points_[i];
    double low = points_[i - 1].time;
    double high = points_[i + 1].time;
    for (int round = 0; round < 60; ++round) {
      const bool left_is_wider = best.time - low > high - best.time;
      const double time = best.time + (0.382 * ((left_is_wider ? low : high) - best.time));
      const double value = value_at(time);
      if ((value - best.value) * direction > 0) {
        (left_is_wider ? high : low) = best.time;
        best = {time, value};
      } else {
        (left_is_wider ? low : high) = time;
      }
    }
    return best.time;
  }

  Tape tape_;
  Evaluator<double> values_{tape_};
  Evaluator<Enclosure<double>> bounds_{tape_};
  std::vector<Point> points_;
  std::vector<double> unresolved_;
  double lowest_ = kInfinity;
  double highest_ = -kInfinity;
};

/// The landmarks of every part of the expressions that depends on time alone, sorted.
inline Landmarks find_landmarks(const std::vector<Expr>& expressions, double from, double to) {
  Landmarks landmarks;
  Fingerprints curved;
  for (const Expr& e : subexpressions(expressions)) {
    if (!e.uses(kUsesTime) || e.uses(kUsesVariable | kUsesExtra) || e.arity() == 0) continue;
    const bool is_sum = e.op() == Op::kAdd || e.op() == Op::kSub;
    const bool is_multiple = (e.op() == Op::kMul && e[0].is_constant()) || (e.op() == Op::kDiv && e[1].is_constant());
    if ((is_sum || is_multiple) && !curved.contains(e[0].fingerprint()) && !curved.contains(e[1].fingerprint()))
      continue;
    curved.insert(e.fingerprint());
    // A multiple has the landmarks of what it scales, and a long train of pulses those of its pulses.
    if (is_multiple || (is_sum && subexpressions({e}).size() > 40)) continue;
    PulseSurvey(e, from, to).add_to(landmarks);
  }
  for (std::vector<double>* times : {&landmarks.turns, &landmarks.edges}) {
    std::sort(times->begin(), times->end());
    times->erase(std::unique(times->begin(), times->end()), times->end());
  }
  return landmarks;
}

}  // namespace cqtraj::detail
