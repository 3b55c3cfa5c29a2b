// The state that trajectories start from.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/linalg/dense.hpp"
#include "cqtraj/model/description.hpp"
#include "cqtraj/model/distribution.hpp"
#include "cqtraj/model/hermitian.hpp"
#include "cqtraj/model/model.hpp"

namespace cqtraj {

/// The most levels among which a density matrix may have coherences. They are diagonalised as one dense block.
inline constexpr int kMaxMixedLevels = 4096;

/// A ket, or a density matrix as a mixture of its eigenvectors. Either is normalised.
class QuantumState {
 public:
  /// The levels that are occupied, with their amplitudes.
  using Ket = std::vector<std::pair<int, Complex>>;

  /// A column is a ket, and a square matrix a density matrix.
  QuantumState(const Matrix& given) : dim_(static_cast<int>(given.rows())) {
    if (given.rows() < 1 || given.rows() > kMaxDimension || (given.cols() != 1 && given.cols() != given.rows())) {
      throw InputError(detail::text("the quantum state must be a ket or a square density matrix of dimension 1 to ",
                                    kMaxDimension, ", but has shape (", given.rows(), ", ", given.cols(), ")"));
    }
    detail::for_each_entry(given, [](int row, int, Complex value) {
      if (!std::isfinite(std::abs(value))) {
        throw InputError(detail::text("the quantum state is not finite: row ", row, " has a NaN or an infinity"));
      }
    });
    const double largest = detail::largest_entry(given);
    if (!std::isnormal(largest)) throw InputError("the quantum state is zero, and cannot be normalised");
    const Matrix state = detail::scaled(1 / largest, given);
    if (state.cols() == 1) {
      Ket ket;
      detail::for_each_entry(state, [&](int row, int, Complex value) { ket.emplace_back(row, value); });
      add(1, std::move(ket));
    } else {
      decompose(state);
      if (!(negative_ < kTolerance * std::accumulate(cumulative_.begin(), cumulative_.end(), 0.0))) {
        throw InputError("the density matrix is not positive semidefinite: it has a negative eigenvalue");
      }
    }
    std::partial_sum(cumulative_.begin(), cumulative_.end(), cumulative_.begin());
    const double total = cumulative_.back();
    for (double& weight : cumulative_) weight /= total;
  }

  template <class Dense>
  QuantumState(const Eigen::MatrixBase<Dense>& given) : QuantumState(Term(1, given).matrix) {}

  /// A ket that depends on the starting values of the classical variables. It is normalised for each trajectory.
  explicit QuantumState(const std::vector<ComplexExpr>& amplitudes)
      : dim_(static_cast<int>(amplitudes.size())), kets_(1), cumulative_{1} {
    for (int level = 0; level < dim_; ++level) {
      if (amplitudes[level].re.is(0) && amplitudes[level].is_real()) continue;
      kets_[0].emplace_back(level, 1);
      formulas_.insert(formulas_.end(), {amplitudes[level].re, amplitudes[level].im});
    }
    if (formulas_.empty()) throw InputError("the quantum state is zero, and cannot be normalised");
  }

  /// For a ket that depends on z: the real and the imaginary part at each occupied level. Empty for any other state.
  [[nodiscard]] const std::vector<Expr>& formulas() const { return formulas_; }
  [[nodiscard]] int dim() const { return dim_; }
  [[nodiscard]] const std::vector<Ket>& kets() const { return kets_; }
  [[nodiscard]] double weight(std::size_t ket) const {
    return cumulative_[ket] - (ket == 0 ? 0 : cumulative_[ket - 1]);
  }

  /// The ket that a uniform random number picks.
  [[nodiscard]] const Ket& pick(double unit) const {
    return kets_[std::lower_bound(cumulative_.begin(), cumulative_.end() - 1, unit) - cumulative_.begin()];
  }

  /// The probability of each ket and all before it.
  [[nodiscard]] const std::vector<double>& cumulative() const { return cumulative_; }

  /// The state repeated on several copies of the space, with equal amplitudes in all. It must have no formulas.
  [[nodiscard]] QuantumState on_copies(int copies) const {
    QuantumState out = *this;
    out.dim_ *= copies;
    for (Ket& ket : out.kets_) {
      const Ket one = std::exchange(ket, {});
      for (int k = 0; k < copies; ++k) {
        for (const auto& [level, amplitude] : one) ket.emplace_back((k * dim_) + level, amplitude / std::sqrt(copies));
      }
    }
    return out;
  }

  /// The most levels that any one ket occupies.
  [[nodiscard]] int occupied() const {
    std::size_t most = 0;
    for (const Ket& ket : kets_) most = std::max(most, ket.size());
    return static_cast<int>(most);
  }

 private:
  /// The error, relative to the trace, that an ODE solver's usual tolerance or single precision leaves in a matrix.
  static constexpr double kTolerance = 3e-5;

  void add(double weight, Ket ket) {
    negative_ -= std::min(weight, 0.0);
    if (weight <= 0) return;
    double square = 0;
    for (const auto& [level, amplitude] : ket) square += std::norm(amplitude);
    for (auto& [level, amplitude] : ket) amplitude /= std::sqrt(square);
    cumulative_.push_back(weight);
    kets_.push_back(std::move(ket));
  }

  void decompose(const Matrix& rho) {
    double trace = 0;
    double skew = 0;
    for (const double population : detail::real_diagonal(rho)) trace += std::abs(population);
    detail::for_each_entry(detail::skew_part(rho), [&](int, int, Complex value) { skew += std::norm(value); });
    if (std::sqrt(skew) > kTolerance * std::max(trace, 1.0)) throw InputError("the density matrix is not Hermitian");
    std::vector<int> place(dim_, -1);
    std::vector<int> coherent;
    detail::for_each_entry(rho, [&](int row, int column, Complex) {
      for (const int level : {row, column}) {
        if (row == column || place[level] >= 0) continue;
        place[level] = static_cast<int>(coherent.size());
        coherent.push_back(level);
      }
    });
    const int size = static_cast<int>(coherent.size());
    if (size > kMaxMixedLevels) {
      throw InputError(
          detail::text("the density matrix has coherences among ", size, " levels; the limit is ", kMaxMixedLevels));
    }
    Eigen::MatrixXcd block = Eigen::MatrixXcd::Zero(size, size);
    detail::for_each_entry(rho, [&](int row, int column, Complex value) {
      if (place[row] < 0) {
        add(value.real(), {{row, 1}});
      } else {
        block(place[row], place[column]) = value;
      }
    });
    if (size == 0) return;
    const detail::HermitianEigensystem system = detail::hermitian_eigensystem(block);
    for (int k = 0; k < size; ++k) {
      if (std::abs(system.values[k]) < 4 * size * detail::kEpsilon) continue;
      Ket ket;
      for (int i = 0; i < size; ++i) {
        if (system.vectors(i, k) != 0.0) ket.emplace_back(coherent[i], system.vectors(i, k));
      }
      add(system.values[k], std::move(ket));
    }
  }

  int dim_;
  double negative_ = 0;  ///< the sum of the magnitudes of the negative eigenvalues
  std::vector<Ket> kets_;
  std::vector<double> cumulative_;  ///< the probability of each ket and all before it
  std::vector<Expr> formulas_;
};

/// A quantum state, and a distribution for each classical variable in the order of their declaration.
struct State {
  QuantumState quantum;
  std::vector<Distribution> classical = {};
};

namespace detail {

inline void check_distribution(const Distribution& distribution, const std::string& label) {
  SharedValues numbers;
  if (const auto* fixed = std::get_if<double>(&distribution)) numbers = {*fixed};
  if (const auto* normal = std::get_if<Normal>(&distribution)) {
    numbers = {normal->mean, normal->std};
    if (normal->std < 0) {
      throw InputError(text(label, ": the std of a Normal must not be negative, but is ", normal->std));
    }
  }
  if (const auto* uniform = std::get_if<Uniform>(&distribution)) {
    numbers = {uniform->low, uniform->high - uniform->low};
    if (uniform->low > uniform->high) {
      throw InputError(text(label, ": a Uniform has low = ", uniform->low, " above high = ", uniform->high));
    }
  }
  if (const auto* samples = std::get_if<Samples>(&distribution)) numbers = samples->values;
  if (const auto* choice = std::get_if<Choice>(&distribution)) numbers = choice->values();
  if (numbers.size() == 0) throw InputError(text(label, ": Samples needs at least one value"));
  if (!std::all_of(numbers.begin(), numbers.end(), [](double x) { return std::isfinite(x); })) {
    throw InputError(text(label, " is not finite: it holds a NaN or an infinity"));
  }
}

/// Checks the classical distributions, which have the given names.
inline void check_classical(const std::vector<Distribution>& classical, const std::vector<std::string>& names) {
  if (classical.size() != names.size()) {
    throw InputError(text("the initial state has ", classical.size(), " classical values, but the model has ",
                          names.size(), " variables"));
  }
  std::size_t rows = 0;
  for (std::size_t i = 0; i < names.size(); ++i) {
    const std::string label = text("the initial value of '", names[i], "'");
    check_distribution(classical[i], label);
    const auto* samples = std::get_if<Samples>(&classical[i]);
    if (samples == nullptr) continue;
    if (rows != 0 && rows != samples->values.size()) {
      throw InputError(text(label, " has ", samples->values.size(), " Samples, but an earlier variable has ", rows,
                            "; they are drawn by the same row"));
    }
    rows = samples->values.size();
  }
}

inline void check_state(const State& state, const Model& model) {
  if (state.quantum.dim() != model.dim) {
    throw InputError(text("the initial state has dimension ", state.quantum.dim(), ", but the model's dimension is ",
                          model.dim, model.dim == 1 ? "; a model without matrices takes its dimension from dim" : ""));
  }
  check_classical(state.classical, model.variables);
}

}  // namespace detail
}  // namespace cqtraj
