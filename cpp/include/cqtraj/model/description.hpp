// The parts that a user writes a model in.
#pragma once

#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/expr/complex.hpp"
#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/linalg/matrix.hpp"

namespace cqtraj {

/// coefficient * matrix.
struct Term {
  ComplexExpr coefficient = 1;
  Matrix matrix;  ///< left empty for the identity

  Term(ComplexExpr factor) : coefficient(std::move(factor)) {}
  Term(ComplexExpr factor, const Matrix& sparse) : coefficient(std::move(factor)), matrix(sparse) {}
  template <class Dense>
  Term(ComplexExpr factor, const Eigen::MatrixBase<Dense>& dense)
      : coefficient(std::move(factor)), matrix(detail::to_sparse(dense.template cast<Complex>())) {}
};

/// A sum of terms, such as {{q, sigma_z}, {0.75, sigma_x}}.
using Operator = std::vector<Term>;

/// A value for some of the classical variables, such as {{p, -0.3}}.
using Components = std::vector<std::pair<Expr, ComplexExpr>>;

/// What a jump does to the classical point: a shift, or a flow for some duration.
struct Kick {
  Components shift = {};
  Components flow = {};
  std::optional<ComplexExpr> duration = {};
  std::vector<Draw> draws = {};  ///< Expr::draw(i) has the distribution draws[i]
};

/// Fires at rate * <L†L>, applies L, and kicks.
struct Jump {
  Operator op;
  ComplexExpr rate = 1;
  Kick kick = {};
};

/// Adds h L†L to the Hamiltonian, fires at <L†L> / tau, and follows the flow of h for a time tau.
struct Coupling {
  Operator op;
  ComplexExpr h;
  ComplexExpr tau;
};

/// The sum of rates[a][b] L_a rho L_b†, with one kick for all.
struct CorrelatedJumps {
  std::vector<Operator> ops;
  std::vector<std::vector<ComplexExpr>> rates;
  Kick kick = {};
};

/// A weak measurement of an operator, whose record drives the classical point through the gain.
struct Monitor {
  Operator op;
  Components gain = {};
  ComplexExpr efficiency = 1;
  Operator feedback = {};  ///< F, which adds F dy/dt to the Hamiltonian just after the measurement
};

/// Measures both quadratures of an operator c: a Monitor of c / √2 for I, and one of -ic / √2 for Q.
struct Heterodyne {
  Operator op;
  Components gain_i = {};
  Components gain_q = {};
  ComplexExpr efficiency = 1;
};

/// Adds h to the Hamiltonian and its force to the classical variables, with the noise and collapse that this requires.
struct BackReaction {
  Operator op;
  Components noise = {};  ///< σ in dz = <F> dt + σ dW
  ComplexExpr efficiency = 1;
};

/// Adds h to the Hamiltonian, and the expectation of its force to the drift. The dynamics are then nonlinear in ρ.
struct MeanField {
  Operator op;
};

/// Whenever the condition turns true, and at the start if it is true then, one of the jumps fires.
struct Trigger {
  ComplexExpr when;
  std::vector<Jump> jumps = {};  ///< the sum of their rate × L†L must be the identity
  bool stop = false;             ///< whether z and the ket then stay as they are
};

/// Monitors and noise from the coefficients of the master equation. It adds
///   D0[a][b] (L_a ρ L_b† - {L_b† L_a, ρ} / 2) - ∂_i (D1[i][a] L_a ρ + h.c.) + ∂_i ∂_j (D2[i][j] ρ).
struct Diffusion {
  std::vector<Operator> ops;
  std::vector<Expr> variables;
  std::vector<std::vector<ComplexExpr>> d0;
  std::vector<std::vector<ComplexExpr>> d1;
  std::vector<std::vector<ComplexExpr>> d2;
};

}  // namespace cqtraj
