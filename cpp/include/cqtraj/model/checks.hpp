// Turns the pieces of a description into checked ones. Every message names the piece.
#pragma once

#include <string>
#include <vector>

#include "cqtraj/model/description.hpp"
#include "cqtraj/model/model.hpp"
#include "cqtraj/model/spot_check.hpp"

namespace cqtraj::detail {

inline std::string quote(const std::string& label, const ComplexExpr& e) {
  return e.source.empty() ? label : text(label, " '", e.source, "'");
}

/// Checks parts of a description against a model's variables and dimension. It appends each expression to `written`, so
/// that a run can name the expression if its value is not finite.
class Checker {
 public:
  Checker(const Model& model, std::vector<Labelled>& written, int draws = 0)
      : model_(model), written_(written), draws_(draws) {}

  ComplexExpr complex(const ComplexExpr& e, const std::string& label) {
    for (const Expr& part : {e.re, e.im}) {
      if (part.uses(kUsesNonFinite)) {
        throw InputError(text(quote(label, e), " is not finite: it holds a NaN, an infinity or a division by zero"));
      }
      if (part.is_constant()) continue;
      try {
        const Tape resolves_every_name({part}, model_.inputs(), draws_);
      } catch (const InputError& error) {
        throw InputError(text(quote(label, e), ": ", error.what()));
      }
      written_.push_back({quote(label, e), part});
    }
    return e;
  }

  /// The real part of an expression that has to be real. An imaginary part passes if rounding explains it: if it is
  /// below 1e-13 of the real part, or about 1e-9 of its own terms. Where only a run can tell, the run checks it.
  Expr real(const ComplexExpr& e, const std::string& label) {
    complex(e, label);
    const Scaled imaginary = split_factor(e.im);
    const Scaled real = split_factor(e.re);
    if (e.is_real() || (imaginary.rest.same_as(real.rest) && std::abs(imaginary.factor / real.factor) < 1e-13))
      return e.re;
    const Residual residual{e.im, magnitude(e.im) + (1e-4 * abs(e.re))};
    if (spot_check({on_real_domain(e.im), residual.scale}, model_.inputs(), draws_) != SpotCheck::kVanishes) {
      throw InputError(text(quote(label, e), " must be real, but has an imaginary part"));
    }
    written_.push_back({quote(label, e) + " has an imaginary part here, so its real value",
                        Expr::make(Op::kStandIn, {e.re + min(sqrt(residual.margin()), 0), e.re})});
    return written_.back().value;
  }

  SparseVector components(const Components& given, const std::string& label) {
    SparseVector out;
    for (const auto& [variable, value] : given) {
      const int index = variable_index(variable, label);
      add_to(out, index, real(value, text(label, "['", model_.variables[index], "']")));
    }
    return out;
  }

  [[nodiscard]] int variable_index(const Expr& variable, const std::string& label) const {
    if (variable.op() != Op::kVariable || variable.index() < 0 || variable.index() >= model_.named()) {
      throw InputError(text(label, " names something that is not a classical variable of the model"));
    }
    return variable.index();
  }

  OperatorSum op(const Operator& terms, const std::string& label) {
    OperatorSum out(model_.dim);
    for (std::size_t i = 0; i < terms.size(); ++i) {
      const std::string name = terms.size() == 1 ? label : text(label, "[", i, "]");
      const bool is_identity = terms[i].matrix.rows() == 0 && terms[i].matrix.cols() == 0;
      if (!is_identity) check_matrix(terms[i].matrix, name);
      OperatorSum term(model_.dim);
      term.add(1, is_identity ? identity(model_.dim) : terms[i].matrix);
      out.add(complex(terms[i].coefficient, name), term);
    }
    check_finite(out, label);
    return out;
  }

  static void check_finite(const OperatorSum& op, const std::string& label) {
    for (const OperatorSum::Part& part : op.parts()) check_entries(part.matrix, label);
  }

  void check_matrix(const Matrix& matrix, const std::string& label) const {
    if (matrix.rows() != matrix.cols()) {
      throw InputError(
          text(label, " must be a square matrix, but has shape (", matrix.rows(), ", ", matrix.cols(), ")"));
    }
    if (matrix.rows() != model_.dim) {
      throw InputError(text(label, " has shape (", matrix.rows(), ", ", matrix.cols(),
                            "), but the model's dimension is ", model_.dim));
    }
    check_entries(matrix, label);
  }

 private:
  static void check_entries(const Matrix& matrix, const std::string& label) {
    for_each_entry(matrix, [&](int row, int column, Complex value) {
      if (!std::isfinite(value.real()) || !std::isfinite(value.imag())) {
        throw InputError(text(label, " is not finite: entry (", row, ", ", column, ") is NaN or infinite"));
      }
    });
  }

  const Model& model_;
  std::vector<Labelled>& written_;
  int draws_;
};

}  // namespace cqtraj::detail
