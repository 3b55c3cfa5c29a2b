// One step along a record without noise, by Gauss-Legendre collocation.
//
// Picard's iteration finds z at the nodes of the step, and Dyson's series the conditioned state. The state is taken in
// the interaction picture of the imaginary diagonal of its generator, so that a step has to resolve the frequencies of
// the transitions, and not the energies of the levels.
#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <utility>
#include <vector>

#include "cqtraj/filter/bridge.hpp"

namespace cqtraj::detail {

/// Weights for the values of a function at the nodes, on a step of the length 1.
struct Collocation {
  /// A whole number of vectors on any processor. A step then covers about one period of an oscillation.
  static constexpr int kNodes = 16;
  using Weights = std::array<double, kNodes>;

  Numbers fractions = {0};                 ///< of the step: its start, and then the nodes
  std::array<Weights, kNodes> integral{};  ///< [node, upper limit]: for the integral up to each node
  Weights mean{};
  Weights end{};                  ///< for the value at the end of the step, of a function that starts from 0
  std::array<Weights, 2> tail{};  ///< for the two highest Legendre coefficients, scaled to the error of an integral

  static const Collocation& rule() {
    static const Collocation kRule;
    return kRule;
  }

 private:
  Collocation() {
    const Quadrature gauss = gauss_legendre(kNodes);
    for (const QuadratureNode& node : gauss) fractions.push_back(0.5 * (1 + node.point[0]));
    const std::span<const double> nodes = std::span(fractions).subspan(1);
    for (int m = 0; m < kNodes; ++m) {
      const double x = gauss[m].point[0];
      mean[m] = gauss[m].weight;
      end[m] = lagrange(fractions, m + 1, 1);
      tail[0][m] = (m % 2 == 0 ? 0.1 : -0.1) * std::sqrt(mean[m] * (1 - (x * x)));
      tail[1][m] = x * tail[0][m];
      for (int n = 0; n < kNodes; ++n) {
        for (int k = 0; k < kNodes; ++k)
          integral[m][n] += nodes[n] * gauss[k].weight * lagrange(nodes, m, nodes[n] * nodes[k]);
      }
    }
  }
};

/// The parts of the generator, each split into a rotation of pairs of coordinates and the couplings that remain.
struct InteractionPicture {
  std::map<std::pair<int, int>, Numbers> rotations;  ///< for a real and an imaginary part, their rate in each part
  std::vector<RealMatrix> couplings;
  Numbers detunings;  ///< of each part: the largest difference of its rates across any coupling

  explicit InteractionPicture(const RealEquation& equation) {
    const std::vector<OperatorSum::Part>& parts = equation.generator.parts();
    for (std::size_t j = 0; j < parts.size(); ++j) {
      const Matrix diagonal = diagonal_part(parts[j].matrix);
      const Matrix rotation = combine(0.5, diagonal, -0.5, adjoint(diagonal));
      couplings.push_back(equation.real_matrix(combine(1, parts[j].matrix, -1, rotation), true));
      for (const auto& [row, column, rate] : equation.real_matrix(rotation, false).entries) {
        if (row > column) rotations.try_emplace({column, row}, parts.size()).first->second[j] = rate;
      }
      const Numbers rates = real_diagonal(scaled(Complex(0, -1), rotation));
      double& detuning = detunings.emplace_back();
      for (const OperatorSum::Part& other : parts) {
        for_each_entry(other.matrix, [&](int row, int column, Complex /*value*/) {
          detuning = std::max(detuning, std::abs(rates[row] - rates[column]));
        });
      }
    }
  }
};

struct FlowStep {
  /// Of one step, in the entries of the state and relative to the scale of each variable.
  static constexpr double kTolerance = 1e-8;

  Piece piece = {0, 0};
  Point from;
  Point scales;  ///< of the variables

  Point to;
  Numbers displacements;  ///< of z from its start, as [fraction of the Collocation, variable]
  double excess = 0;      ///< the length over the longest that is accurate; infinite if z has not converged
  double decay = 0;       ///< a bound on the e-folds by which one level falls behind another
};

}  // namespace cqtraj::detail
