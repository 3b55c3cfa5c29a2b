// What the triggers do to a path that noise has brought to an edge. A Brownian path crosses an edge infinitely often
// once it has touched it, so the triggers go on firing for as long as they leave z on an edge.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cqtraj/structure/walls.hpp"

namespace cqtraj::detail {

struct Recrossing {
  bool leads_away = false;  ///< whether the first firing surely leaves z on no edge
  bool returns = false;     ///< whether the firings go round in a circle, as on the seam of a ring
  int counter = -1;         ///< a variable that each such round adds to, or -1
  int source = 0;           ///< the channel that does so
};

class Recrossings {
 public:
  /// `noise_driven` are all the edges that noise crosses.
  Recrossings(const std::vector<TriggerShape>& triggers, const std::vector<const Surface*>& noise_driven,
              const Dynamics& dynamics)
      : triggers_(triggers), noise_driven_(noise_driven), dynamics_(dynamics), is_tested_(dynamics.moves.size()) {
    for (const TriggerShape& shape : triggers) {
      for (const int variable : variables_in({shape.trigger->when})) is_tested_[variable] = true;
    }
  }

  Recrossing from(const Surface& surface) {
    const std::vector<EdgePoint> starts = surface.points(dynamics_);
    Recrossing out{.leads_away = !starts.empty()};
    for (const EdgePoint& start : starts) {
      point_ = start;
      depth_in_noise_ = start.depth / std::sqrt(start.value(surface.variance));
      if (!std::isnormal(depth_in_noise_)) {
        out.leads_away = false;
        continue;
      }
      is_on_.clear();
      for (const Surface* edge : noise_driven_)
        is_on_.push_back(std::abs(start.value(edge->g)) <= kRounding * start.value(magnitude(edge->g)));
      largest_shift_.assign(start.z.size(), 0);
      sources_.assign(start.z.size(), 0);
      firings_ = 0;
      // After two rounds, whatever happens only once has happened.
      const bool goes_on = cross_all() && cross_all();
      const std::vector<double> before = point_.z;
      out.leads_away &= firings_ == 1 && std::ranges::count(is_on_, true) == 0;
      if (!goes_on || !cross_all()) continue;
      std::vector<int> changed;
      for (int i = 0; i < std::ssize(before); ++i) {
        if (std::abs(point_.z[i] - before[i]) > 1e-6 * largest_shift_[i]) changed.push_back(i);
      }
      // A change in what a condition reads may end the firings, as in a relay or with a stop on the count.
      if (std::ranges::any_of(changed, [&](int variable) { return is_tested_[variable]; })) continue;
      out.returns = true;
      if (!changed.empty()) out.counter = changed.front(), out.source = sources_[changed.front()];
    }
    return out;
  }

 private:
  /// Relative to the terms of g, within which z counts as on an edge.
  static constexpr double kRounding = 1e-11;

  /// Crosses each edge that the point is on, both ways. Returns whether triggers have fired, and none has stopped.
  bool cross_all() {
    const int before = firings_;
    for (std::size_t k = 0; k < noise_driven_.size(); ++k) {
      for (const double side : {-1.0, 1.0}) {
        if (!is_on_[k]) continue;
        EdgePoint here = point_;
        here.depth = depth_in_noise_ * std::sqrt(here.value(noise_driven_[k]->variance));
        bool has_fired = false;
        for (const TriggerShape& shape : triggers_) {
          if (!owns(shape, *noise_driven_[k]) || !shape.fires(*noise_driven_[k], here, side)) continue;
          if (shape.trigger->stop || !fire(shape, *noise_driven_[k], here, side)) return false;
          has_fired = true;
        }
        firings_ += has_fired ? 1 : 0;
      }
    }
    return firings_ > before;
  }

  static bool owns(const TriggerShape& shape, const Surface& surface) {
    return std::ranges::any_of(shape.edges, [&](const TriggerEdge& edge) { return edge.surface.g.same_as(surface.g); });
  }

  /// Returns whether the place that it leads to is known.
  bool fire(const TriggerShape& shape, const Surface& surface, const EdgePoint& here, double side) {
    SparseVector shift;
    for (const std::optional<SparseVector>& own : shape.shifts) {
      if (!own) return false;
      shift.insert(own->begin(), own->end());
    }
    const EdgePoint before = point_;
    for (const auto& [variable, change] : shift) {
      const auto differs = [&, i = variable](const auto& own) { return !component(*own, i).same_as(shift.at(i)); };
      if (is_tested_[variable] && std::ranges::any_of(shape.shifts, differs)) return false;
      if (vanishes(change, surface, here, side)) continue;
      // A shift may switch on the edge itself, so it is read a few roundings inside.
      const double size = surface.beside(here, 1e-10 * side).value(change);
      point_.z[variable] += size;
      largest_shift_[variable] = std::max(largest_shift_[variable], std::abs(size));
      sources_[variable] = shape.trigger->source;
    }
    for (std::size_t k = 0; k < noise_driven_.size(); ++k) {
      const double old = before.value(noise_driven_[k]->g);
      const double now = point_.value(noise_driven_[k]->g);
      if (now != old)
        is_on_[k] = std::abs(now) <= kRounding * (std::abs(old) + point_.value(magnitude(noise_driven_[k]->g)));
    }
    return true;
  }

  const std::vector<TriggerShape>& triggers_;
  const std::vector<const Surface*>& noise_driven_;
  const Dynamics& dynamics_;
  std::vector<bool> is_tested_;  ///< whether a condition reads each variable
  // The path that is being followed.
  EdgePoint point_ = {};
  double depth_in_noise_ = 0;
  std::vector<bool> is_on_;            ///< of each noise-driven edge
  std::vector<double> largest_shift_;  ///< of each variable
  std::vector<int> sources_;           ///< of the last shift of each
  int firings_ = 0;
};

}  // namespace cqtraj::detail
