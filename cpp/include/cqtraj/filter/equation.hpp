// The equation of the conditioned state, dx = Σ a_j A_j x dt + Σ s_j S_j x dy_m(j), in real coordinates.
//
// A ket has its real parts and then its imaginary parts. A density matrix has the coordinates Re ρ_ij + Im ρ_ij.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "cqtraj/filter/exponential.hpp"
#include "cqtraj/model/conditioned_equation.hpp"
#include "cqtraj/structure/visibility.hpp"

namespace cqtraj::detail {

/// An evaluator that owns its tape.
template <class T>
class Formulas : std::unique_ptr<const Tape>, public Evaluator<T> {
 public:
  Formulas(const std::vector<Expr>& outputs, int variables, int extras = 0)
      : unique_ptr(std::make_unique<Tape>(outputs, variables, extras)), Evaluator<T>(*get()) {}
};

/// The derivative of each expression along the noise of one monitor.
inline std::vector<Expr> along_noise(const std::vector<Expr>& expressions, const MonitorChannel& monitor) {
  std::vector<Expr> out = derivatives_along(expressions, monitor.gain, 0);
  for (Expr& e : out) e = finite_or_zero(e);
  return out;
}

struct RealEquation {
  /// The extra inputs of the coefficients. Both are 0 in the equation as Itô would write it.
  enum Input : std::uint8_t {
    kAlongPath,  ///< 1 where the coefficients are read along a smooth path
    kGap,        ///< the length of the gap, over which a Brownian bridge wiggles about that path
    kInputs
  };

  int dim;
  bool is_ket;
  int size;                       ///< of x
  OperatorSum generator;          ///< Σ a_j A_j, in complex coordinates
  std::vector<RealMatrix> parts;  ///< the A_j, and then the S_j
  std::vector<Expr> coefficients;
  int generators = 0;         ///< the number of A_j
  std::vector<int> monitors;  ///< m(j), for each S_j
  double entries = 0;         ///< of all the parts

  /// `unseen` is the share of each channel's jumps that leave z where it is.
  RealEquation(const Model& model, std::span<const Expr> unseen, bool as_ket)
      : dim(model.dim), is_ket(as_ket), size(is_ket ? 2 * dim : dim * dim) {
    const ConditionedEquation equation(model, unseen, is_ket);
    generator = equation.generator;
    add_path_terms(model, equation);
    add(generator, -1);
    generators = static_cast<int>(parts.size());
    for (int m = 0; m < std::ssize(equation.signals); ++m) add(equation.signals[m], m);
  }

  [[nodiscard]] int signals() const { return static_cast<int>(monitors.size()); }

  /// The part that one of the weights of a Bridge multiplies.
  [[nodiscard]] const RealMatrix& part_of(int weight) const {
    return parts[weight < generators ? weight : generators + ((weight - generators) % signals())];
  }

  /// A probability is of this degree in x.
  [[nodiscard]] double power() const { return is_ket ? 2 : 1; }

  /// The real form of a matrix that acts on the ket, or on the entries of ρ.
  [[nodiscard]] RealMatrix real_matrix(const Matrix& matrix, bool takes_out_shift) const {
    std::vector<Eigen::Triplet<Complex>> found;
    const auto note = [&](int row, int column, double value) { found.emplace_back(row, column, value); };
    if (!is_ket) for_each_real_entry(matrix, dim, note);
    for_each_entry(is_ket ? matrix : Matrix(), [&](int row, int column, Complex value) {
      for (const int half : {0, dim}) {
        note(half + row, half + column, value.real());
        note(half + row, dim - half + column, half == 0 ? -value.imag() : value.imag());
      }
    });
    return {from_triplets(size, found), takes_out_shift};
  }

  /// The entry ρ_ij.
  [[nodiscard]] Complex entry(const double* x, int i, int j) const {
    if (is_ket) return {(x[i] * x[j]) + (x[dim + i] * x[dim + j]), (x[dim + i] * x[j]) - (x[i] * x[dim + j])};
    return {0.5 * (x[(i * dim) + j] + x[(j * dim) + i]), 0.5 * (x[(i * dim) + j] - x[(j * dim) + i])};
  }

  [[nodiscard]] double trace(const double* x) const {
    double out = 0;
    for (int i = 0; i < size; i += is_ket ? 1 : dim + 1) out += is_ket ? x[i] * x[i] : x[i];
    return out;
  }

  [[nodiscard]] double log_trace(const ScaledVector& state) const {
    return std::log(trace(state.x.data())) + (power() * state.log_scale);
  }

  /// ⟨a|b⟩, of two kets.
  [[nodiscard]] Complex overlap(const std::vector<double>& a, const std::vector<double>& b) const {
    Complex out;
    for (int i = 0; i < dim; ++i) out += Complex(a[i], -a[dim + i]) * Complex(b[i], b[dim + i]);
    return out;
  }

 private:
  /// What the noise adds where an operator reads z. With ∂ along the noise of a monitor, Itô's rule adds -∂S/2, since
  /// it reads a signal before the noise has moved z. The wiggles of the bridge add h (∂²A + 2 [∂A, S]) / 12.
  void add_path_terms(const Model& model, const ConditionedEquation& equation) {
    const std::vector<SparseVector> shown = shown_records(model);
    for (std::size_t m = 0; m < shown.size(); ++m) {
      const auto slope_of = [&](const Expr& e) { return along_noise({e}, model.monitors[m])[0]; };
      for (const auto& [n, share] : shown[m]) {
        for (const auto& [coefficient, matrix] : equation.signals[n].parts()) {
          const Expr slope = slope_of(share * coefficient);
          if (!slope.is(0)) generator.add(extra_input(kAlongPath) * slope, matrix, -0.5);
        }
      }
      for (const auto& [coefficient, matrix] : equation.generator.parts()) {
        const Expr slope = slope_of(coefficient);
        if (slope.is(0)) continue;
        if (!slope_of(slope).is(0)) generator.add(extra_input(kGap) * slope_of(slope), matrix, 1.0 / 12);
        for (const auto& [strength, signal] : equation.signals[m].parts()) {
          const Matrix commutator = combine(1, multiply(matrix, signal), -1, multiply(signal, matrix));
          generator.add(extra_input(kGap) * slope * strength, commutator, 1.0 / 6);
        }
      }
    }
  }

  void add(const OperatorSum& op, int monitor) {
    for (const auto& [coefficient, matrix] : op.parts()) {
      parts.push_back(real_matrix(matrix, monitor < 0));
      coefficients.push_back(coefficient);
      entries += static_cast<double>(parts.back().entries.size());
      if (monitor >= 0) monitors.push_back(monitor);
    }
  }
};

}  // namespace cqtraj::detail
