// Bins in one or more classical variables.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/sample.hpp"
#include "cqtraj/lanes/grid.hpp"
#include "cqtraj/structure/lattice.hpp"

namespace cqtraj::detail {

struct Axis {
  int variable;
  Grid edges;
  double size = static_cast<double>(bins());

  [[nodiscard]] std::size_t bins() const { return edges.points().size() - 1; }

  /// The index of each value's bin. The values must lie between the outer edges.
  template <Packs P>
  [[nodiscard]] CQTRAJ_INLINE Lanes<P> find(const Lanes<P>& x) const {
    return min(edges.count_up_to(x), size) - 1;
  }
};

struct Binning {
  std::vector<Axis> axes;
  std::size_t bins = 1;

  /// One bin, which holds everything.
  Binning() = default;

  /// Checks the edges, and reserves the memory for `numbers` doubles in each bin.
  template <class Compiler>
  Binning(const std::vector<std::pair<Expr, std::vector<double>>>& given, double numbers, const std::string& label,
          Compiler& compiler) {
    if (given.empty()) throw InputError(label + ".bins needs at least one variable");
    double count = 1;
    for (const auto& [variable, edges] : given) {
      const int index = compiler.variable(variable, label + ".bins");
      check_edges(edges, text(label, ".bins['", compiler.model().variables[index], "']"));
      axes.push_back({index, Grid(Lattice(compiler.model()).with_exact_ties(index, edges))});
      count *= axes.back().size;
    }
    compiler.reserve((count + 1) * numbers * sizeof(double), text(label, " with ", count, " bins"));
    bins = static_cast<std::size_t>(count);
  }

  /// The flat index of each lane's bin. The last variable varies fastest, and the index `bins` means outside.
  template <Packs P>
  [[nodiscard]] CQTRAJ_INLINE Lanes<P> find(const Sample<P>& sample) const {
    Mask inside = Lanes<P>::kAll;
    Lanes<P> bin = 0;
    for (const Axis& axis : axes) {
      const Lanes<P>& x = sample.z[axis.variable];
      inside &= (x >= axis.edges.front()) & (x <= axis.edges.back());
      bin = fma(bin, axis.size, axis.find(x));
    }
    return select(inside, bin, static_cast<double>(static_cast<std::int64_t>(bins)));
  }

 private:
  static void check_edges(const std::vector<double>& edges, const std::string& label) {
    if (edges.size() < 2) throw InputError(label + " needs at least two edges");
    for (std::size_t i = 1; i < edges.size(); ++i) {
      if (!(edges[i] > edges[i - 1])) {
        throw InputError(text(label, " must increase and hold no NaN, but ", edges[i], " follows ", edges[i - 1]));
      }
    }
  }
};

}  // namespace cqtraj::detail
