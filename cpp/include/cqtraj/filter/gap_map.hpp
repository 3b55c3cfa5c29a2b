// What a gap between two samples does to the conditioned state, in real coordinates.
//
// With the generator L, and X = ∫ coupling · signals ds, Strang's splitting is
//
//     exp(∫ L ds / 2 - X² / 4) exp(ξ · X) exp(∫ L ds / 2 - X² / 4).
//
// Each factor is a Kraus map, so the state stays positive at any spacing (compare Rouchon and Ralph, 2015). L follows
// the likeliest path, by the commutator-free Magnus rule of order 4 on each piece. A small system also has the exact
// map of hermite_series.hpp.
#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "cqtraj/filter/gap_law.hpp"
#include "cqtraj/filter/hermite_series.hpp"
#include "cqtraj/model/conditioned_equation.hpp"
#include "cqtraj/structure/visibility.hpp"

namespace cqtraj::detail {

class GapMap {
 public:
  GapMap(const Model& model, ConditionedEquation equation, bool is_ket)
      : dim_(model.dim), is_ket_(is_ket), size_(is_ket ? 2 * dim_ : dim_ * dim_) {
    // Itô's rule reads a signal before the noise has moved z, and the path reads it meanwhile.
    const std::vector<SparseVector> shown = shown_records(model);
    for (std::size_t m = 0; m < shown.size(); ++m) {
      for (const auto& [n, share] : shown[m]) {
        for (const auto& [coefficient, matrix] : equation.signals[n].parts()) {
          const Expr slope = derivatives_along({share * coefficient}, model.monitors[m].gain, 0)[0];
          if (!slope.is(0)) equation.generator.add(finite_or_zero(slope), matrix, -0.5);
        }
      }
    }
    add_parts(equation.generator, -1);
    generators_ = std::ssize(parts_);
    for (int m = 0; m < std::ssize(equation.signals); ++m) add_parts(equation.signals[m], m);
    tape_ = Tape(coefficients_, model.declared());
    evaluator_.emplace(tape_);
    is_steady_ = std::ranges::all_of(coefficients_, &Expr::is_constant);
    has_steady_signals_ = std::ranges::all_of(std::span(coefficients_).subspan(generators_), &Expr::is_constant);
  }

  [[nodiscard]] const std::vector<Expr>& coefficients() const { return coefficients_; }
  [[nodiscard]] double norm_of(std::size_t part) const { return parts_[part].norm; }
  [[nodiscard]] bool is_signal(std::size_t part) const { return parts_[part].monitor >= 0; }
  [[nodiscard]] bool is_ket() const { return is_ket_; }
  [[nodiscard]] bool is_steady() const { return is_steady_; }
  [[nodiscard]] bool is_trivial() const { return parts_.empty(); }

  [[nodiscard]] Eigen::VectorXd to_real(const Eigen::VectorXcd& state) const {
    if (!is_ket_) return state.real() + state.imag();
    Eigen::VectorXd x(size_);
    for (int level = 0; level < dim_; ++level) x[level] = state[level].real(), x[dim_ + level] = state[level].imag();
    return x;
  }

  void to_complex(const Eigen::VectorXd& x, Eigen::VectorXcd& state) const {
    for (Eigen::Index k = 0; k < state.size(); ++k) {
      const double other = is_ket_ ? x[dim_ + k] : x[((k % dim_) * dim_) + (k / dim_)];
      state[k] = is_ket_ ? Complex(x[k], other) : 0.5 * Complex(x[k] + other, x[k] - other);
    }
  }

  /// Returns the logarithm of the trace of exp(scale) x.
  double normalise(Eigen::VectorXd& x, double scale) const {
    double trace = is_ket_ ? x.squaredNorm() : 0;
    for (int level = 0; !is_ket_ && level < dim_; ++level) trace += x[level * (dim_ + 1)];
    x *= 1 / (is_ket_ ? std::sqrt(trace) : trace);
    return std::log(trace) + ((is_ket_ ? 2 : 1) * scale);
  }

  /// Reads the coefficients along a bridge, for all that follows.
  void follow(std::span<const GapPiece> pieces, const Bridge& bridge) {
    pieces_ = pieces;
    bridge_ = &bridge;
    if (is_steady_ && values_.cols() == bridge.path.cols()) return;
    values_.resize(tape_.outputs(), bridge.path.cols());
    for (Eigen::Index node = 0; node < values_.cols(); ++node) {
      evaluator_->run(pieces[node / 3].time_of(node % 3), bridge.path.col(node).data());
      std::copy_n(evaluator_->from(0), values_.rows(), values_.col(node).data());
    }
  }

  /// Strang's splitting, over the pieces between two events. These and the following return as `normalise` does.
  double split(std::size_t first, std::size_t end, Eigen::VectorXd& x) {
    if (is_trivial()) return 0;
    const auto time_after = [&](std::size_t k) { return pieces_[k - 1].start + pieces_[k - 1].length; };
    const double length = time_after(end) - pieces_[first].start;
    if (!(has_repeated_signals_ && bridge_->is_repeated)) {
      integrate_signals(first, end);
      if (size_ == kQubit) square_ = qubit_square();
      has_repeated_signals_ = has_steady_signals_ && bridge_->is_repeated;
    }
    // A stretch has its share of the noise's square, which is more than the square of its share.
    const double square_rate = -0.5 * (time_after(pieces_.size()) - pieces_.front().start) / (length * length);
    double scale = 0;
    double elapsed = 0;
    bool has_measured = false;
    for (std::size_t half = 2 * first; half < 2 * end; ++half) {
      const double own = 0.5 * pieces_[half / 2].length;
      weigh_half(half, nullptr);
      scale += exponentiate(0, generators_, own * square_rate, x);
      elapsed += own;
      if (has_measured || elapsed < 0.4999 * length) continue;
      scale += measure(bridge_->innovation, x);
      has_measured = true;
    }
    return normalise(x, scale);
  }

  /// Multiplies by the mean of exp(ξ · X) at ξ = centre ± spread, with the X of the whole gap.
  double tilt(const Eigen::VectorXd& centre, const Eigen::VectorXd& spread, Eigen::VectorXd& x) {
    if (generators_ == std::ssize(parts_)) return 0;
    integrate_signals(0, pieces_.size());
    Eigen::VectorXd other = x;
    const double first = normalise(x, measure(centre + spread, x));
    const double second = normalise(other, measure(centre - spread, other));
    const double share = 1 / (1 + std::exp(second - first));
    x = (share * x) + ((1 - share) * other);
    normalise(x, 0);
    return std::max(first, second) + std::log(0.5 / std::max(share, 1 - share));
  }

  /// The exact map, unless the system is large or the gap a strong measurement.
  std::optional<double> expand(Eigen::VectorXd& x) {
    Expansion series;
    if (!prepare(bridge_->innovation.norm(), series)) return std::nullopt;
    develop(x, series);
    x.noalias() = series.blocks * weights_of(series, bridge_->innovation, series.order);
    return normalise(x, series.scale);
  }

  /// Keeps the exact map for all the gaps that are like this one, where the map is steady.
  void tabulate() {
    table_ = Expansion();
    if (!prepare(kLargestInnovation, *table_)) return table_.reset();
    develop(Eigen::MatrixXd::Identity(size_, size_), *table_);
  }

  /// When the gaps that repeat have become others.
  void forget() {
    table_.reset();
    has_repeated_signals_ = false;
  }

  std::optional<double> look_up(const Eigen::VectorXd& innovation, Eigen::VectorXd& x) {
    if (!table_ || innovation.squaredNorm() > kLargestInnovation * kLargestInnovation) return std::nullopt;
    const bool is_usual = innovation.squaredNorm() < kUsualInnovation * kUsualInnovation;
    const auto weights = weights_of(*table_, innovation, is_usual ? table_->usual_order : table_->order);
    if (size_ == kQubit) {
      Eigen::Matrix4d map = Eigen::Matrix4d::Zero();
      for (Eigen::Index k = 0; k < weights.size(); ++k) map += weights[k] * table_->blocks.block<4, 4>(0, 4 * k);
      x.head<4>() = map * Eigen::Vector4d(x.head<4>());
    } else {
      term_.setZero(size_);
      for (Eigen::Index k = 0; k < weights.size(); ++k)
        term_.noalias() += weights[k] * table_->blocks.middleCols(k * size_, size_).lazyProduct(x);
      x.swap(term_);
    }
    return normalise(x, table_->scale);
  }

 private:
  using Sparse = Eigen::SparseMatrix<double, Eigen::RowMajor>;

  /// A qubit's matrices need no heap and no indices, which would take most of the time.
  static constexpr Eigen::Index kQubit = 4;
  static constexpr Eigen::Index kLargestDense = 64;
  /// Pure noise passes it in one gap of 10⁸.
  static constexpr double kLargestInnovation = 6;
  static constexpr double kUsualInnovation = 2;

  struct Part {
    Sparse matrix;
    Eigen::MatrixXd dense;  ///< of a small system
    double norm;
    int monitor;  ///< or -1 in the generator
  };

  struct Expansion {
    HermiteSeries* series = nullptr;
    std::vector<Eigen::Index> components;  ///< of ξ, that have a signal
    int order = 0;
    int usual_order = 0;  ///< that will do for a usual ξ
    Eigen::MatrixXd blocks;
    double scale = 0;
  };

  void add_parts(const OperatorSum& op, int monitor) {
    for (const auto& [coefficient, matrix] : op.parts()) {
      std::vector<Eigen::Triplet<double>> entries;
      const auto add = [&](int row, int column, double value) { entries.emplace_back(row, column, value); };
      if (!is_ket_) for_each_real_entry(matrix, dim_, add);
      for_each_entry(is_ket_ ? matrix : Matrix(), [&](int row, int column, Complex value) {
        for (const int half : {0, dim_}) {
          if (value.real() != 0) add(half + row, half + column, value.real());
          if (value.imag() != 0) add(half + row, dim_ - half + column, half == 0 ? -value.imag() : value.imag());
        }
      });
      Part& part = parts_.emplace_back(Part{Sparse(size_, size_), {}, norm_bound(matrix), monitor});
      part.matrix.setFromTriplets(entries.begin(), entries.end());
      if (size_ <= kLargestDense) part.dense = part.matrix;
      coefficients_.push_back(coefficient);
    }
  }

  /// The weight of each part in each component of X.
  void integrate_signals(std::size_t first, std::size_t end) {
    const Eigen::Index rank = bridge_->innovation.size();
    has_repeated_signals_ = false;
    signals_.setZero(std::ssize(parts_), rank);
    for (auto node = static_cast<Eigen::Index>(3 * first); node < static_cast<Eigen::Index>(3 * end); ++node)
      add_signals(node, GapPiece::kSimpson[node % 3] * pieces_[node / 3].length, signals_);
  }

  void add_signals(Eigen::Index node, double weight, Eigen::MatrixXd& total) const {
    for (Eigen::Index j = generators_; j < total.rows(); ++j) {
      for (Eigen::Index a = 0; a < total.cols(); ++a)
        total(j, a) += weight * values_(j, node) * bridge_->coupling((parts_[j].monitor * total.cols()) + a, node);
    }
  }

  /// The weights of the generator's parts over half a piece, and those of the signals if they are wanted.
  void weigh_half(std::size_t half, Eigen::MatrixXd* signals) {
    constexpr std::array<double, 3> kMagnus = {1. / 4, 1. / 3, -1. / 12};
    weights_.setZero(std::ssize(parts_));
    for (std::size_t k = 0; k < 3; ++k) {
      const auto node = static_cast<Eigen::Index>((3 * (half / 2)) + k);
      const double weight = kMagnus[half % 2 == 0 ? k : 2 - k] * pieces_[half / 2].length;
      for (Eigen::Index j = 0; j < generators_; ++j) weights_[j] += weight * values_(j, node);
      if (signals != nullptr) add_signals(node, weight, *signals);
    }
  }

  double measure(const Eigen::VectorXd& innovation, Eigen::VectorXd& x) {
    weights_.noalias() = signals_.lazyProduct(innovation);
    return exponentiate(generators_, std::ssize(parts_), 0, x);
  }

  template <class Square>
  [[nodiscard]] Square dense_sum(const double* weights, Eigen::Index first, Eigen::Index end) const {
    Square total = Square::Zero(size_, size_);
    for (Eigen::Index j = first; j < end; ++j)
      total += weights[j] * Eigen::Map<const Square>(parts_[j].dense.data(), size_, size_);
    return total;
  }

  [[nodiscard]] Eigen::Matrix4d qubit_square() const {
    Eigen::Matrix4d total = Eigen::Matrix4d::Zero();
    for (Eigen::Index a = 0; a < signals_.cols(); ++a) {
      const auto signal = dense_sum<Eigen::Matrix4d>(signals_.col(a).data(), generators_, std::ssize(parts_));
      total.noalias() += signal * signal;
    }
    return total;
  }

  [[nodiscard]] double norm_of_sum(const double* weights, Eigen::Index first, Eigen::Index end) const {
    double total = 0;
    for (Eigen::Index j = first; j < end; ++j) total += std::abs(weights[j]) * parts_[j].norm;
    return total;
  }

  void add_image(const double* weights, double factor, Eigen::Index first, Eigen::Index end, const Eigen::VectorXd& x,
                 Eigen::VectorXd& total) const {
    for (Eigen::Index j = first; j < end; ++j) {
      if (weights[j] != 0) total.noalias() += parts_[j].matrix * (factor * weights[j] * x);
    }
  }

  /// Multiplies by the exponential of some weighted parts and `square` X². Returns the logarithm of what it takes out.
  double exponentiate(Eigen::Index first, Eigen::Index end, double square, Eigen::VectorXd& x) {
    const Eigen::Index parts = std::ssize(parts_);
    double norm = norm_of_sum(weights_.data(), first, end);
    for (Eigen::Index a = 0; square != 0 && a < signals_.cols(); ++a)
      norm += std::abs(square) * std::pow(norm_of_sum(signals_.col(a).data(), generators_, parts), 2);
    if (size_ == kQubit) {
      const Eigen::Matrix4d exponent = dense_sum<Eigen::Matrix4d>(weights_.data(), first, end) + (square * square_);
      Eigen::Vector4d own = x;
      Eigen::Vector4d term;
      const double scale = sum_series(norm, own, term, [&](Eigen::Vector4d& v) { v = exponent * v; });
      x.head<4>() = own;
      return scale;
    }
    return sum_series(norm, x, term_, [&](Eigen::VectorXd& v) {
      image_.setZero(size_);
      add_image(weights_.data(), 1, first, end, v, image_);
      for (Eigen::Index a = 0; square != 0 && a < signals_.cols(); ++a) {
        inner_.setZero(size_);
        add_image(signals_.col(a).data(), square, generators_, parts, v, inner_);
        add_image(signals_.col(a).data(), 1, generators_, parts, inner_, image_);
      }
      v.swap(image_);
    });
  }

  /// Taylor's, in parts where the terms would cancel.
  template <class Vector, class Multiply>
  static double sum_series(double norm, Vector& x, Vector& term, Multiply multiply) {
    if (!(norm < 1e8)) return kNaN;
    const int parts = 1 + static_cast<int>(norm / 4);
    double scale = 0;
    for (int part = 0; part < parts; ++part) {
      term = x;
      // The terms that are left out are smaller again, and below 10⁻⁹ in a short gap.
      const double negligible = 1e-15 * x.squaredNorm();
      for (int order = 1; term.squaredNorm() > negligible; ++order) {
        multiply(term);
        term *= 1.0 / (order * parts);
        x += term;
      }
      if (parts == 1) break;
      scale += std::log(x.norm());
      x.normalize();
    }
    return scale;
  }

  bool prepare(double largest, Expansion& out) {
    // Beyond these, the terms would cancel to fewer than six digits, and the series would take seconds.
    constexpr double kStrongest = 2;
    constexpr double kMostEntries = 6e4;
    if (is_ket_ || size_ > kLargestDense || !(largest <= kLargestInnovation)) return false;
    Eigen::VectorXd sizes = Eigen::VectorXd::Zero(bridge_->innovation.size());
    for (std::size_t k = 0; k < pieces_.size(); ++k) {
      integrate_signals(k, k + 1);
      for (Eigen::Index a = 0; a < sizes.size(); ++a)
        sizes[a] += norm_of_sum(signals_.col(a).data(), generators_, std::ssize(parts_));
    }
    if (!(sizes.norm() <= kStrongest)) return false;
    for (Eigen::Index a = 0; a < sizes.size(); ++a) {
      if (sizes[a] > 0) out.components.push_back(a);
    }
    out.order = HermiteSeries::order_for(sizes.norm(), largest);
    out.usual_order = HermiteSeries::order_for(sizes.norm(), std::min(largest, kUsualInnovation));
    const std::pair shape(std::ssize(out.components), out.order);
    const double terms = HermiteSeries::terms_for(shape.first, shape.second);
    if (terms * static_cast<double>(size_ * size_) > kMostEntries || terms > 500) return false;
    out.series = &shapes_.try_emplace(shape, shape.first, shape.second).first->second;
    return true;
  }

  void develop(const Eigen::MatrixXd& block, Expansion& out) {
    out.blocks = out.series->constant(block);
    for (std::size_t half = 0; half < 2 * pieces_.size(); ++half) {
      signals_.setZero();
      weigh_half(half, &signals_);
      std::vector<Eigen::MatrixXd> signals;
      signals.reserve(out.components.size());
      for (const Eigen::Index a : out.components)
        signals.push_back(dense_sum<Eigen::MatrixXd>(signals_.col(a).data(), generators_, std::ssize(parts_)));
      out.scale +=
          out.series->multiply(dense_sum<Eigen::MatrixXd>(weights_.data(), 0, generators_), signals, out.blocks);
    }
  }

  Eigen::Map<const Eigen::VectorXd> weights_of(const Expansion& expansion, const Eigen::VectorXd& innovation,
                                               int order) {
    if (std::ssize(expansion.components) == innovation.size())
      return expansion.series->weights(innovation.data(), order);
    chosen_.clear();
    for (const Eigen::Index a : expansion.components) chosen_.push_back(innovation[a]);
    return expansion.series->weights(chosen_.data(), order);
  }

  int dim_;
  bool is_ket_;
  Eigen::Index size_;
  std::vector<Part> parts_;  ///< those of the generator, and then those of the signals
  Eigen::Index generators_;
  std::vector<Expr> coefficients_;
  bool is_steady_;
  bool has_steady_signals_;
  bool has_repeated_signals_ = false;  ///< whether `signals_` are those of every repeated bridge
  Tape tape_;
  std::optional<Evaluator<double>> evaluator_;
  std::map<std::pair<std::ptrdiff_t, int>, HermiteSeries> shapes_;  ///< by rank and order
  std::optional<Expansion> table_;

  std::span<const GapPiece> pieces_;
  const Bridge* bridge_ = nullptr;
  Eigen::MatrixXd values_;   ///< [part, node]
  Eigen::MatrixXd signals_;  ///< [part, component of X]
  Eigen::VectorXd weights_;
  Eigen::Matrix4d square_ = Eigen::Matrix4d::Zero();  ///< X², of a qubit
  Eigen::VectorXd term_;
  Eigen::VectorXd image_;
  Eigen::VectorXd inner_;
  std::vector<double> chosen_;
};

}  // namespace cqtraj::detail
