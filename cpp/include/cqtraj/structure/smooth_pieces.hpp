// Cuts a line into pieces on which some functions are smooth, and finds the edges between them.
#pragma once

#include <cmath>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "cqtraj/expr/edge_search.hpp"
#include "cqtraj/expr/tape.hpp"

namespace cqtraj::detail {

struct SmoothPieces {
  std::vector<double> cuts;                      ///< a few samples between two of these show all that happens there
  std::vector<std::pair<double, double>> edges;  ///< the tiny intervals that no piece can cross: steps, kinks, poles
};

/// Along the line through `point` = (t, z) on which the input `place` goes from `low` to `high`. A variation below an
/// output's `tolerance` does not count. Nothing, if there are more pieces than `most`.
inline std::optional<SmoothPieces> pieces_along(const Tape& tape, std::span<const double> point, int place, double low,
                                                double high, std::span<const double> tolerance, int most) {
  using Bounds = Enclosure<double>;
  Evaluator<Bounds> evaluator(tape);
  std::vector<Bounds> inputs(point.begin(), point.end());
  // To the search, the functions look constant wherever they are resolved.
  Bounds missed;
  const auto over = [&](double from, double to) -> const Bounds& {
    // The bounds are not rounded outwards, so without a margin an edge just before `to` could be lost.
    const double margin = 4 * kEpsilon * (std::abs(from) + std::abs(to));
    inputs[place] = Bounds(from, {to - from, to - from + margin}, {from, to}, {});
    evaluator.run(inputs[0], inputs.data() + 1);
    missed.unresolved = {};
    for (int i = 0; i < tape.outputs(); ++i) {
      if (evaluator[i].unresolved.size > tolerance[i]) missed.unresolved = missed.unresolved + evaluator[i].unresolved;
    }
    missed.range = {0, missed.unresolved.size};
    return missed;
  };
  SmoothPieces out{{low}, {}};
  const auto pass = [&](Mask /*lanes*/, Mask is_resolved, double from, double to) {
    if (is_resolved != 0) {
      // The search approaches an edge in ever shorter stretches, which are joined again here.
      if (from > out.cuts.back() && over(out.cuts.back(), to).range.width() > 0) out.cuts.push_back(from);
    } else if (!out.edges.empty() && from - out.edges.back().second <= 1e-13 * std::abs(from)) {
      // Rounding can spread one edge over several neighbouring numbers.
      out.cuts.back() = out.edges.back().second = to;
    } else {
      out.edges.emplace_back(from, to);
      out.cuts.push_back(to);
    }
    return static_cast<Mask>(std::ssize(out.cuts) > most);
  };
  // The origin only sets the resolution next to zero, at about 10⁻²⁰ of the line. An edge takes some tens of rounds.
  const Mask stuck = walk_edges<double>(1, 2e-5 * (high - low), low, high, 2000 + (100 * most), over, pass);
  return stuck != 0 || std::ssize(out.cuts) > most ? std::nullopt : std::optional(std::move(out));
}

}  // namespace cqtraj::detail
