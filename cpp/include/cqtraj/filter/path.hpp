// The path of z along one piece as a polynomial in time, with bounds on any stretch of it.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <vector>

#include "cqtraj/expr/edge_search.hpp"
#include "cqtraj/filter/flow.hpp"

namespace cqtraj::detail {

using Bounds = Enclosure<double>;

class PolynomialPath {
 public:
  Piece piece;

  /// Interpolates `values`, as [node, variable], at the given fractions of the piece. The first fraction is 0.
  PolynomialPath(const Piece& own, std::span<const double> fractions, std::span<const double> values)
      : piece(own),
        fractions_(fractions),
        size_(values.size() / fractions.size()),
        newton_(values.begin(), values.end()) {
    if (std::ranges::all_of(values, [](double x) { return x == 0; })) return;
    for (std::size_t order = 1; order < fractions.size(); ++order) {
      for (std::size_t k = fractions.size() - 1; k >= order; --k) {
        const double inverse = 1 / (fractions[k] - fractions[k - order]);
        for (std::size_t i = k * size_; i < (k + 1) * size_; ++i)
          newton_[i] = (newton_[i] - newton_[i - size_]) * inverse;
      }
    }
  }

  /// The parabola along one piece of a bridge.
  PolynomialPath(const Bridge& bridge, std::size_t k)
      : PolynomialPath(bridge.pieces[k], Piece::kNodes, {bridge.node(3 * k).data(), 3 * bridge.from.size()}) {}

  explicit PolynomialPath(const FlowStep& step)
      : PolynomialPath(step.piece, Collocation::rule().fractions, step.displacements) {
    std::ranges::copy(step.from, newton_.begin());
  }

  /// Bounds on one variable, between two offsets from the start of the piece.
  [[nodiscard]] Bounds over(std::size_t variable, double from, double to) const {
    const std::size_t degree = fractions_.size() - 1;
    std::array<double, Collocation::kNodes + 1> taylor{};
    for (std::size_t k = 0; k <= degree; ++k) taylor[k] = newton_[(k * size_) + variable];
    // Each round of Horner's rule moves one more centre of Newton's form to `from`. The first round gives the value.
    const double centre = from / piece.length;
    for (std::size_t round = 0; round < (to > from ? degree : 1); ++round) {
      for (std::size_t k = degree; k-- > round;) taylor[k] += (centre - fractions_[k - round]) * taylor[k + 1];
    }
    const double share = (to - from) / piece.length;
    Bounds::Range slopes(share * taylor[1]);
    double power = share;
    for (std::size_t k = 2; k <= degree; ++k) slopes = slopes + Bounds::Range::between(0, (power *= share) * taylor[k]);
    return Bounds::along(taylor[0], slopes);
  }

  [[nodiscard]] Point at(double offset) const {
    Point z(size_);
    for (std::size_t i = 0; i < size_; ++i) z[i] = over(i, offset, offset).start;
    return z;
  }

 private:
  std::span<const double> fractions_;
  std::size_t size_;  ///< of z
  Numbers newton_;    ///< the divided differences, as [order, variable]
};

/// Formulas that are bounded along a path.
class PathBounds : public Formulas<Bounds> {
 public:
  /// The `frozen` variables keep the value that they have in the middle of the piece.
  PathBounds(const std::vector<Expr>& marked, const std::vector<bool>& frozen, int extras)
      : Formulas(marked, static_cast<int>(frozen.size()), extras),
        read_(variables_in(marked)),
        frozen_(frozen),
        ranges_(frozen.size(), Bounds(0.0)) {}

  void run_over(const PolynomialPath& path, double from, double to) {
    const double middle = 0.5 * path.piece.length;
    for (const int i : read_) ranges_[i] = frozen_[i] ? path.over(i, middle, middle) : path.over(i, from, to);
    run(Bounds::along(path.piece.start + from, to - from), ranges_.data());
  }

 private:
  std::vector<int> read_;
  std::vector<bool> frozen_;
  std::vector<Bounds> ranges_;
};

}  // namespace cqtraj::detail
