// The ways round a ring between two samples, for a record that does not list the crossings of the seam as events.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "cqtraj/filter/gap_edges.hpp"

namespace cqtraj::detail {

struct Winding {
  /// A winding is left out if its odds are so many e-folds below the best.
  static constexpr double kNegligible = 10;

  std::vector<Instant> crossings;  ///< of which only the times and the shifts are known
  double log_odds = 0;             ///< against no crossing, under a Gaussian law about the flow
};

/// How a seam moves z.
inline Point shift_across(GapEdge& seam, double time, Point z) {
  seam.place(time, z.data(), 0);
  for (int i = 0; i < std::ssize(z); ++i) z[i] = seam.shift(i);
  return z;
}

/// Whether the model has a ring, and none of the record's events crosses a seam. `z` is the start of the record.
inline bool lacks_windings(GapEdges& edges, const Record& record, const Point& z, std::size_t named) {
  for (GapEdge& edge : edges.all) {
    const Point shift = edge.is_seam ? shift_across(edge, record.times[0], z) : Point();
    const auto agree = [](double own, double recorded) {
      return std::abs(recorded - own) <= 1e-3 * std::abs(own) || own == 0;
    };
    for (std::size_t first = 0; edge.is_seam && first < record.shifts.size(); first += named) {
      if (std::ranges::equal(std::span(shift).first(named), record.shifts.subspan(first, named), agree)) return false;
    }
  }
  return std::ranges::any_of(edges.all, &GapEdge::is_seam);
}

/// Those that are not negligible, with the likeliest last. `flow` has no noise, and starts at the first sample. It is
/// not wrapped. `to` is the second sample.
inline std::vector<Winding> windings_of(GapEdges& edges, const Bridge& flow, const Point& to) {
  constexpr double kMostTurns = 1000;
  const double start = flow.start();
  const double gap = flow.end() - start;
  std::vector<Winding> all(1);
  for (GapEdge& edge : edges.all) {
    if (!edge.is_seam) continue;
    const Point shift = shift_across(edge, start, flow.from);
    Point unwrapped = to;
    for (std::size_t i = 0; i < to.size(); ++i) unwrapped[i] -= shift[i];
    const GapEdge::View early = edge.view(start, flow.from.data());
    const double late = edge.view(flow.end(), to.data()).distance;
    const double period = late - edge.view(flow.end(), unwrapped.data()).distance;
    const double miss = late - edge.view(flow.end(), flow.last_node().data()).distance;
    const double variance = early.noise * early.noise * gap;
    const double most_turns =
        (miss + std::sqrt((0.25 * period * period) + (2 * Winding::kNegligible * variance))) / period;
    if (!(period > 0 && early.distance >= 0 && late <= period)) continue;
    if (!(most_turns < kMostTurns)) refuse_gap(start, flow.end());
    for (std::size_t k = 0, known = all.size(); k < known; ++k) {
      // Crossings of the opposite seam would only undo these.
      const auto is_opposite = [&](const Instant& other) {
        return std::inner_product(shift.begin(), shift.end(), other.shift.begin(), 0.0) < 0;
      };
      for (int turns = 1; turns <= most_turns && std::ranges::none_of(all[k].crossings, is_opposite); ++turns) {
        Winding winding = all[k];
        winding.log_odds += ((miss * miss) - std::pow(miss - (turns * period), 2)) / (2 * variance);
        // The times are those of a straight line, and lie strictly within the gap.
        const double way = early.distance + (turns * period) - late + 1e-300;
        for (int n = 0; n < turns; ++n) {
          const double time = start + (0.999 * gap * (early.distance + (n * period)) / way);
          winding.crossings.push_back({time, Point(to.size(), kNaN), shift, {}});
        }
        all.push_back(std::move(winding));
      }
    }
  }
  std::ranges::sort(all, {}, &Winding::log_odds);
  std::erase_if(
      all, [best = all.back().log_odds](const Winding& one) { return one.log_odds < best - Winding::kNegligible; });
  return all;
}

}  // namespace cqtraj::detail
