// A model under construction, with the checks that the reductions of its channels share.
#pragma once

#include <algorithm>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/model/checks.hpp"
#include "cqtraj/model/continuity.hpp"
#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/model/rate_matrix.hpp"

namespace cqtraj::detail {

class Draft {
 public:
  explicit Draft(Model& model) : model_(model) {}

  Model& model() { return model_; }

  void pair(int q, int p) {
    partners_[q] = {p, -1};
    partners_[p] = {q, 1};
    is_paired_.resize(model_.inputs());
    is_paired_[q] = is_paired_[p] = true;
  }

  /// Requires margin >= 0. If bounds cannot prove that, every trajectory checks it. `weight` is as in Requirement. For
  /// a margin that may cancel down to rounding, `sources` are the expressions that it is computed from.
  void require(const Expr& margin, const std::string& complaint, double weight = 0,
               const std::vector<Expr>& sources = {}) {
    // Whether a negative rate of under 1e-12 matters depends on the length of the run, so the planner judges it.
    const double undecided = weight > 0 ? 1e-12 / weight : 0;
    if (margin.is_constant() && margin.value() < -undecided) throw InputError(complaint);
    if (global_bounds(margin).low >= 0) return;
    const std::vector<Expr> parts = subexpressions({margin});
    const bool rings = std::any_of(parts.begin(), parts.end(), [](const Expr& e) {
      return e.op() == Op::kTable && e.table()->pieces().smoothness() == 2;
    });
    model_.requirements.push_back(
        {complaint + (rings ? "; a cubic Table overshoots its points, and one with kind='monotone' does not" : ""),
         margin_from(margin, sources), weight});
  }

  void neglect(const std::string& what, double size) {
    if (size > 0) model_.neglected.push_back({what, size});
  }

  void require_zero(const Residual& residual, const std::string& complaint) {
    if (residual.value.is(0)) return;
    const Residual certain{on_real_domain(residual.value), residual.scale, residual.rounding};
    if (spot_check(certain, model_.inputs()) == SpotCheck::kDiffers) throw InputError(complaint);
    require(residual.margin(), complaint, 0, {residual.value});
  }

  OperatorSum hermitian_op(const Operator& terms, const std::string& label) {
    OperatorSum op = check_.op(terms, label);
    const double rounding = rounding_of(terms);
    neglect(text("a part of ", label, " that is not Hermitian"), neglected_skew(op, rounding));
    for (const Residual& residual : hermiticity_residuals(op, rounding)) {
      require_zero(residual, label + " is not Hermitian: its terms must add up to their own adjoint");
    }
    return op;
  }

  /// The velocities that Hamilton's equations give for an energy.
  SparseVector hamiltonian_flow(const ComplexExpr& energy, const std::string& label, std::vector<Labelled>& written) {
    const Expr h = Checker(model_, written).real(energy, label);
    is_paired_.resize(model_.inputs());
    SparseVector velocity;
    for (const auto& [variable, slope] : gradient(h)) {
      if (!is_paired_[variable]) continue;
      const auto [partner, sign] = partners_.at(variable);
      velocity[partner] = sign > 0 ? slope : -slope;
    }
    const std::string name = text("a derivative of ", quote(label, energy));
    for (const auto& [variable, value] : velocity) written.push_back({name, value});
    if (const Expr may_jump = part_that_can_jump(h, is_paired_); !may_jump.is(0)) {
      const std::string complaint = quote(label, energy) + " has a step, where its force would be infinite; " +
                                    "smooth it, for example with tanh";
      if (shows_discontinuity(may_jump, is_paired_)) throw InputError(complaint);
      std::vector<int> canonical = variables_in({may_jump});
      std::erase_if(canonical, [this](int variable) { return !is_paired_[variable]; });
      model_.continuities.push_back({complaint, may_jump, canonical});
    }
    return velocity;
  }

  void require_pairs(const std::string& what) const {
    if (partners_.empty()) throw InputError(what + ", which needs a pair of classical variables to act on");
  }

  std::vector<OperatorSum> operators_of(const std::vector<Operator>& given, const std::string& label) {
    if (given.empty()) throw InputError(label + ".operators is empty");
    std::vector<OperatorSum> ops;
    ops.reserve(given.size());
    for (const Operator& op : given) ops.push_back(check_.op(op, text(label, ".operators[", ops.size(), "]")));
    return ops;
  }

  /// Checks the shape and the entries of a matrix, and returns whether it is constant.
  bool check_coefficients(const RateMatrix& matrix, std::size_t rows, std::size_t columns, const std::string& label) {
    if (matrix.size() != rows ||
        std::any_of(matrix.begin(), matrix.end(), [&](const auto& row) { return row.size() != columns; })) {
      throw InputError(text(label, " must have shape (", rows, ", ", columns, "), but has shape (", matrix.size(), ", ",
                            matrix.empty() ? 0 : matrix.back().size(), ")"));
    }
    bool constant = true;
    for (std::size_t a = 0; a < rows; ++a) {
      for (std::size_t b = 0; b < columns; ++b) {
        constant &= check_.complex(matrix[a][b], text(label, "[", a, "][", b, "]")).is_constant();
      }
    }
    return constant;
  }

  bool check_hermitian_coefficients(const RateMatrix& matrix, std::size_t size, const std::string& label) {
    const bool constant = check_coefficients(matrix, size, size, label);
    const double rounding = rounding_of(matrix);
    for (std::size_t a = 0; a < size; ++a) {
      for (std::size_t b = 0; b <= a; ++b) {
        const ComplexExpr difference = matrix[a][b] - conj(matrix[b][a]);
        // An entry that should vanish may hold the rounding of the diagonal entries in its row and column. The factor
        // undoes the 1e-9 by which a Residual multiplies its scale.
        const Expr scale = magnitude(matrix[a][b].re) + magnitude(matrix[a][b].im) +
                           (std::min(1.0, 1e9 * rounding) * sqrt(abs(matrix[a][a].re * matrix[b][b].re)));
        for (const Expr& part : {difference.re, difference.im}) {
          require_zero({part, scale, rounding}, text(label, " is not Hermitian: entry [", a, "][", b,
                                                     "] is not the conjugate of [", b, "][", a, "]"));
        }
      }
    }
    return constant;
  }

  /// The modes of a rate matrix that may vary, with the requirement that it is positive semidefinite.
  std::vector<RateMode> positive_modes(const RateMatrix& matrix, const std::string& complaint, double rounding,
                                       double weight = 0) {
    std::vector<Expr> margins;
    std::vector<RateMode> modes = varying_modes(matrix, margins, rounding);
    std::vector<Expr> entries;
    for (std::size_t a = 0; a < matrix.size(); ++a) {
      for (std::size_t b = 0; b <= a; ++b) append(entries, {matrix[a][b].re, matrix[a][b].im});
    }
    for (const Expr& margin : margins) require(margin, complaint, weight, entries);
    return modes;
  }

 private:
  Model& model_;
  Checker check_{model_, model_.written};
  /// For each variable of a pair: its partner, and the sign with which ∂H/∂variable enters the partner's velocity.
  std::map<int, std::pair<int, int>> partners_;
  std::vector<bool> is_paired_;
};

}  // namespace cqtraj::detail
