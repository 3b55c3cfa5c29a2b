// Finds when the conditions of triggers turn true along a known path.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "cqtraj/filter/path.hpp"

namespace cqtraj::detail {

/// Of each trigger, whether its condition was false when it was last seen. Only then can it fire.
using Armed = std::vector<bool>;

class TriggerSearch {
 public:
  /// A condition may read one extra input, which says whether walls count.
  TriggerSearch(const std::vector<Expr>& conditions, int variables) {
    for (const Expr& e : conditions)
      conditions_.push_back({{{e}, variables, 1}, {for_bounds({e}), std::vector<bool>(variables), 1}});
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
  std::optional<double> first_turn(const PolynomialPath& path, Armed& armed) {
    constexpr int kMostRounds = 100'000;
    const Piece& piece = path.piece;
    // One threshold may be written in ways that round differently. Within this time, those count as the same.
    const double rounding = 256 * kEpsilon * (std::abs(piece.start) + piece.length);
    double first = kInfinity;
    armed_at_.assign(armed.size(), kInfinity);
    for (std::size_t k = 0; k < conditions_.size(); ++k) {
      PathBounds& bounds = conditions_[k].bounds;
      const auto over = [&](double from, double to) -> const Bounds& {
        return bounds.run_over(path, from, to), bounds[0];
      };
      const auto pass = [&](Mask /*lanes*/, Mask is_even, double from, double to) -> Mask {
        if (!(is_even != 0 ? bounds[0].range.low > 0 : holds(k, piece.start + to, path.at(to), false))) {
          armed_at_[k] = std::min(armed_at_[k], to);
          return 0;
        }
        if (!armed[k] && to <= armed_at_[k] + rounding) return 0;
        first = std::min(first, is_even != 0 ? from : to);
        return 1;
      };
      if (walk_edges<double>(1, piece.start, 0, std::min(first, piece.length), kMostRounds, over, pass) != 0)
        throw InputError(text("the condition of a trigger switches too often to follow after t = ", piece.start));
    }
    for (std::size_t k = 0; k < armed.size(); ++k) armed[k] = armed[k] || armed_at_[k] <= std::min(first, piece.length);
    if (first == kInfinity) return std::nullopt;
    return std::min(first + rounding, piece.length);
  }

 private:
  struct Condition {
    Formulas<double> value;
    PathBounds bounds;
  };

  std::vector<Condition> conditions_;
  Numbers armed_at_;  ///< the offset at which each condition is first false
};

}  // namespace cqtraj::detail
