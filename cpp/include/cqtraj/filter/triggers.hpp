// Finds when the conditions of triggers turn true along a known path.
#pragma once

#include <algorithm>
#include <deque>
#include <optional>
#include <vector>

#include "cqtraj/filter/gap_pieces.hpp"

namespace cqtraj::detail {

/// Of each trigger, whether its condition was false when it was last seen. Only then can it fire.
using Armed = std::vector<bool>;

class TriggerSearch {
 public:
  /// A condition may read one extra input, which says whether walls count.
  TriggerSearch(const std::vector<Expr>& conditions, int variables) : ranges_(variables, Bounds(0.0)) {
    for (const Expr& condition : conditions) conditions_.emplace_back(condition, variables);
  }

  bool holds(std::size_t trigger, double time, const Point& z, bool with_walls = true) {
    Evaluator<double>& value = conditions_[trigger].value;
    value.extra(0) = with_walls ? 1 : 0;
    value.run(time, z.data());
    return value[0] > 0;
  }

  /// The triggers that have turned true at this point.
  std::vector<int> due(double time, const Point& z, Armed& armed, bool with_walls = true) {
    std::vector<int> found;
    for (int k = 0; k < std::ssize(conditions_); ++k) {
      if (!holds(k, time, z, with_walls)) {
        armed[k] = true;
      } else if (armed[k]) {
        found.push_back(k);
      }
    }
    return found;
  }

  /// Fires those that are due together, in the order of the model, and then all that they set off. `act(trigger)` makes
  /// a firing, moves z, and returns whether the path has stopped.
  template <class Act>
  void fire(const double& time, const Point& z, Armed& armed, bool with_walls, Act act) {
    constexpr int kMostInARow = 1000;
    bool has_stopped = false;
    for (int round = 0; !has_stopped; ++round) {
      const std::vector<int> firing = due(time, z, armed, with_walls);
      if (firing.empty()) return;
      if (round == kMostInARow) throw InputError(text("the model's triggers fire without end at t = ", time));
      for (const int k : firing) has_stopped |= act(k);
      for (const int k : firing) armed[k] = !holds(k, time, z, with_walls);
    }
  }

  /// The offset within a piece at which a condition first turns true. It arms the triggers up to there.
  std::optional<double> first_turn(const Parabola& path, Armed& armed) {
    constexpr int kMostRounds = 100'000;
    const Piece& piece = path.piece;
    double first = kInfinity;
    armed_at_.assign(armed.size(), kInfinity);
    for (std::size_t k = 0; k < conditions_.size(); ++k) {
      Evaluator<Bounds>& bounds = conditions_[k].bounds;
      const auto over = [&](double from, double to) -> const Bounds& {
        for (std::size_t i = 0; i < ranges_.size(); ++i) ranges_[i] = path.over(i, from, to);
        bounds.run(Bounds::along(piece.start + from, to - from), ranges_.data());
        return bounds[0];
      };
      const auto pass = [&](Mask /*lanes*/, Mask is_even, double from, double to) -> Mask {
        if (!(is_even != 0 ? bounds[0].range.low > 0 : holds(k, piece.start + to, path.at(to), false))) {
          armed_at_[k] = std::min(armed_at_[k], to);
          return 0;
        }
        if (!armed[k] && armed_at_[k] == kInfinity) return 0;
        first = std::min(first, is_even != 0 ? from : to);
        return 1;
      };
      if (walk_edges<double>(1, piece.start, 0, std::min(first, piece.length), kMostRounds, over, pass) != 0)
        throw InputError(text("the condition of a trigger switches too often to follow after t = ", piece.start));
    }
    for (std::size_t k = 0; k < armed.size(); ++k) armed[k] = armed[k] || armed_at_[k] <= std::min(first, piece.length);
    if (first == kInfinity) return std::nullopt;
    // One threshold may be written in ways that round differently, and all of those are to hold.
    return std::min(first + (256 * kEpsilon * (std::abs(piece.start) + piece.length)), piece.length);
  }

 private:
  struct Condition {
    Tape plain;
    Tape marked;
    Evaluator<double> value;
    Evaluator<Bounds> bounds;

    Condition(const Expr& e, int variables)
        : plain({e}, variables, 1), marked(for_bounds({e}), variables, 1), value(plain), bounds(marked) {}
  };

  std::deque<Condition> conditions_;
  std::vector<Bounds> ranges_;
  Point armed_at_;
};

}  // namespace cqtraj::detail
