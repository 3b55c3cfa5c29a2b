// What a gap between two samples does to the conditioned state, along the likeliest path of z.
//
// Given only ξ = ∫ coupling dy, the state is the mean over normal k of the time-ordered exp ∫ (A + (ξ + ik) · X) ds,
// with the generator A and X = coupling · signals. That Fourier sum is exact however long the gap is.
//
// Its expansion for a short gap is much cheaper, and is taken wherever its measured error is small. With B = A + ξ · X:
//
//     exp(B - X² / 2 + [X, [X, B]] / 12 + [X, B]² / 24).
//
// The last term mixes the state. The map of a qubit comes with its bridge.
#pragma once

#include <algorithm>
#include <map>
#include <numeric>
#include <utility>
#include <vector>

#include "cqtraj/filter/events.hpp"

namespace cqtraj::detail {

class GapMap {
 public:
  GapMap(const RealEquation& equation, int rank, JumpMaps& jumps, const std::function<void()>& poll)
      : equation_(equation),
        rank_(rank),
        generators_(equation.generators),
        signals_(equation.signals()),
        stride_(generators_ + (rank * signals_)),
        jumps_(jumps),
        fourier_(make_fourier_solver(equation, poll)),
        exponential_(1, 1e-10, poll) {}

  /// A bound on the norm of X, for one component of ξ.
  [[nodiscard]] double strength(const Bridge& bridge, int component) const {
    double total = 0;
    for (std::size_t first = 0; first < bridge.weights.size(); first += stride_)
      total += norm_of(generators_, signals_, &bridge.weights[first + generators_ + (component * signals_)]);
    return total;
  }

  /// A bound on the norm of the generator over the gap, and of X².
  [[nodiscard]] double extent(const Bridge& bridge) const {
    double total = 0;
    for (std::size_t k = 0; k < bridge.weights.size(); k += stride_)
      total += norm_of(0, generators_, &bridge.weights[k]);
    for (int a = 0; a < rank_; ++a) total += std::pow(strength(bridge, a), 2);
    return total;
  }

  /// Adds the error of the expansion to `errors`, if that is within the tolerance or cannot be avoided.
  void apply(const Bridge& bridge, const Numbers& innovation, const Errors& tolerance, ScaledVector& state,
             Errors& errors) {
    // Up to this size, the exact sum takes microseconds, so only errors that are too small to see are worth it.
    constexpr int kSmall = 16;
    constexpr Errors kUnseen = {0, 1e-5, 1e-6};
    const bool has_own_noise = &innovation == &bridge.innovation;
    if (has_own_noise && bridge.map_errors.is_within(tolerance) && bridge.map_errors.is_within(kUnseen)) {
      const std::array<double, kQubit> x = {state.x[0], state.x[1], state.x[2], state.x[3]};
      for (int i = 0; i < kQubit; ++i)
        state.x[i] = std::inner_product(x.begin(), x.end(), &bridge.map[i * kQubit], 0.0);
      state.log_scale += bridge.map.back();
      return;
    }
    if (signals_ == 0) return expand(bridge, innovation, state);
    const bool is_small = !equation_.is_ket && equation_.size <= kSmall && rank_ <= 2;
    if (is_small && apply_fourier_sum(bridge, innovation, tolerance, state)) return;
    ScaledVector start = state;
    expand(bridge, innovation, state);
    const Errors own = correct(bridge, innovation, state.x);
    if (!own.is_within(tolerance) && !is_small && !equation_.is_ket &&
        apply_fourier_sum(bridge, innovation, tolerance, start)) {
      state = std::move(start);
      return;
    }
    // No subdivision of the gap would get from such errors to the tolerance.
    if (equation_.is_ket && own.random + own.systematic > 0.3) throw NeedsDensityMatrix();
    if (own.random + own.systematic > 100) refuse_gap(bridge.start(), bridge.end());
    errors.random += own.random;
    errors.systematic += own.systematic;
  }

 private:
  /// Of the sum of `count` parts from `first` on, with these weights.
  [[nodiscard]] double norm_of(int first, int count, const double* weights) const {
    double total = 0;
    for (int j = 0; j < count; ++j) total += std::abs(weights[j]) * equation_.parts[first + j].norm;
    return total;
  }

  void add_product(int first, int count, const double* weights, double factor, const double* x, double* y) const {
    for (int j = 0; j < count; ++j) {
      if (weights[j] != 0) equation_.parts[first + j].add_product(factor * weights[j], x, y);
    }
  }

  /// Lists the factors of a gap. The two halves of a piece are one factor if they commute well enough.
  void list_factors(const Bridge& bridge, double tolerance) {
    sum_.factors.clear();
    merged_.resize(bridge.weights.size() / 2);
    for (std::size_t k = 0; k < bridge.pieces.size(); ++k) {
      const Piece& piece = bridge.pieces[k];
      const double* const early = bridge.weights.data() + (2 * k * stride_);
      double* const both = merged_.data() + (k * stride_);
      double size = 0;
      double variation = 0;
      for (int j = 0; j < stride_; ++j) {
        const double norm = equation_.part_of(j).norm;
        both[j] = early[j] + early[stride_ + j];
        size += norm * std::abs(both[j]);
        variation += norm * std::abs(early[j] - early[stride_ + j]);
      }
      const bool is_one = variation * std::min(0.25 * size, 1.0) <= tolerance;
      sum_.factors.push_back({is_one ? both : early, k, (is_one ? 1 : 0.5) * piece.length, piece.instant});
      if (!is_one) sum_.factors.push_back({early + stride_, k, 0.5 * piece.length});
    }
  }

  /// The weights of the signals in ξ · X, from weights as a Bridge has them.
  [[nodiscard]] Numbers signal_weights(const double* weights, const Numbers& innovation) const {
    Numbers out(signals_);
    for (int k = 0; k < rank_ * signals_; ++k) out[k % signals_] += innovation[k / signals_] * weights[generators_ + k];
    return out;
  }

  /// The expansion without its commutators. Each factor has the share of X² that its length gives it.
  void expand(const Bridge& bridge, const Numbers& innovation, ScaledVector& state) {
    list_factors(bridge, exponential_.precision);
    whole_.assign(stride_, 0);
    for (std::size_t k = 0; k < bridge.weights.size(); ++k) whole_[k % stride_] += bridge.weights[k];
    const auto x_of = [&](int a) { return whole_.data() + generators_ + (a * signals_); };
    for (const Factor& factor : sum_.factors) {
      if (factor.instant != nullptr) {
        jumps_.apply(*factor.instant, bridge.node(3 * factor.piece), state);
        continue;
      }
      const Numbers noise = signal_weights(factor.weights, innovation);
      const double square = -0.5 * factor.length / (bridge.end() - bridge.start());
      double norm = norm_of(0, generators_, factor.weights) + norm_of(generators_, signals_, noise.data());
      for (int a = 0; a < rank_; ++a) norm -= square * std::pow(norm_of(generators_, signals_, x_of(a)), 2);
      for (int j = 0; j < generators_; ++j) state.log_scale += factor.weights[j] * equation_.parts[j].shift;
      const auto by_exponent = [&](double share, const double* x, double* y) {
        add_product(0, generators_, factor.weights, share, x, y);
        add_product(generators_, signals_, noise.data(), share, x, y);
        for (int a = 0; a < rank_ && signals_ > 0; ++a) {
          inner_.assign(equation_.size, 0);
          add_product(generators_, signals_, x_of(a), share, x, inner_.data());
          add_product(generators_, signals_, x_of(a), square, inner_.data(), y);
        }
      };
      state.log_scale += exponential_.apply(state.x, norm, equation_.entries, by_exponent, is_steady_);
    }
  }

  /// After `expand`: adds the double commutator at the end of the gap. Returns the error of the expansion, which it
  /// measures by applying the commutators to the state.
  Errors correct(const Bridge& bridge, const Numbers& innovation, Numbers& state) const {
    using Vector = Eigen::VectorXd;
    const Numbers noise = signal_weights(whole_.data(), innovation);
    const auto by_signal = [&](const double* weights, const Vector& x) {
      Vector y = Vector::Zero(x.size());
      add_product(generators_, signals_, weights, 1, x.data(), y.data());
      return y;
    };
    const auto by_exponent = [&](const Vector& x) {
      Vector y = rank_ > 1 ? by_signal(noise.data(), x) : Vector::Zero(x.size());
      add_product(0, generators_, whole_.data(), 1, x.data(), y.data());
      return y;
    };
    Eigen::Map<Vector> out(state.data(), equation_.size);
    const Vector psi = out.normalized();
    const auto across = [&](const Vector& v) { return (v - (v.dot(psi) * psi)).norm(); };
    const Vector b = by_exponent(psi);
    Vector correction = Vector::Zero(psi.size());
    double size = across(b);
    Errors errors;
    for (int a = 0; a < rank_; ++a) {
      const double* const weights = whole_.data() + generators_ + (a * signals_);
      if (norm_of(generators_, signals_, weights) == 0) continue;
      const Vector x = by_signal(weights, psi);
      const Vector bx = by_exponent(x);
      const Vector xb = by_signal(weights, b);
      correction += (by_signal(weights, xb - (2 * bx)) + by_exponent(by_signal(weights, x))) / 12;
      size += std::hypot(1, innovation[a]) * across(x);
      errors.systematic += std::pow(across(bx - xb), 2) / 12;
      // The expansion does not know how an instant or a pulse commutes with X.
      if (std::ranges::any_of(bridge.pieces, &Piece::instant)) errors.random += 0.25 * std::pow(across(x), 2);
    }
    const double change = correction.norm();
    errors.random += equation_.power() * change * (bridge.pieces.size() > 1 ? 1 : std::min(size, 1.0));
    // A large term is no correction, and could make the state negative.
    if (change < 0.01) out += out.norm() * correction;
    return errors;
  }

  /// The rule for one k: Gauss's with so many nodes, or for a negative code the trapezoids with that period in ξ.
  static Quadrature rule_of(int code) {
    // The normal density is 10⁻¹⁶ there.
    constexpr double kFarthest = 8.6;
    if (code > 0) return gauss_hermite(code);
    const double spacing = 2 * std::numbers::pi / -code;
    Quadrature out;
    for (int n = 0; (n + 0.5) * spacing < kFarthest; ++n) {
      const double k = (n + 0.5) * spacing;
      for (const double sign : {-1.0, 1.0})
        out.push_back({{sign * k}, spacing * std::exp(-0.5 * k * k) / std::sqrt(2 * std::numbers::pi)});
    }
    return out;
  }

  /// Returns false, and leaves the state alone, if the sum would take too long or cancels.
  bool apply_fourier_sum(const Bridge& bridge, const Numbers& innovation, const Errors& tolerance,
                         ScaledVector& state) {
    // Beyond this strength, Gauss's rule needs more nodes than the trapezoids do.
    constexpr double kWeak = 2;
    // The square of this is the gap in measurement times. A longer one suggests times in the wrong unit.
    constexpr double kStrongest = 800;
    const double most_nodes = 1e6 / equation_.size;
    const double precision = std::clamp(tolerance.systematic / 100, 1e-11, 1e-8);
    codes_.clear();
    sum_.components.clear();
    sum_.innovation.clear();
    sum_.offsets.clear();
    sum_.precision = precision;
    double nodes = 1;
    for (int a = 0; a < rank_; ++a) {
      const double x = strength(bridge, a);
      if (x == 0) continue;
      if (!(x < kStrongest)) return false;
      sum_.components.push_back(a);
      sum_.innovation.push_back(innovation[a]);
      sum_.offsets.push_back(x <= kWeak ? 0 : std::clamp(innovation[a], -x, x));
      // Gauss's rule with n nodes errs by x²ⁿ n! / (2n)!.
      int count = 2;
      for (double error = x * x * x * x / 12; x <= kWeak && error > precision; count += 2)
        error *= x * x * x * x / (4 * ((2 * count) + 1) * ((2 * count) + 3));
      // The trapezoids add images of the density of ξ, one period away, where it has to be negligible.
      const int period = 4 * static_cast<int>(std::ceil((x + std::abs(sum_.offsets.back()) + 9) / 4));
      codes_.push_back(x <= kWeak ? count : -period);
      nodes *= x <= kWeak ? count : 3 * period;
      if (x > kWeak) sum_.precision = kEpsilon;
    }
    if (nodes > std::max(most_nodes, 5000.0)) return false;
    Quadrature& rule = rules_[codes_];
    if (rule.empty()) {
      rule = {{{}, codes_.empty() ? 1.0 : 2.0}};
      for (const int code : codes_) rule = product(rule, rule_of(code));
      // The terms of k and -k are conjugate.
      std::erase_if(rule, [](const QuadratureNode& node) { return !node.point.empty() && node.point[0] < 0; });
    }
    sum_.rule = &rule;
    list_factors(bridge, 10 * precision);
    for (Factor& factor : sum_.factors) {
      if (factor.instant != nullptr)
        factor.jump = jumps_.matrix_of(*factor.instant, factor.instant->causes, bridge.node(3 * factor.piece));
    }
    return fourier_->apply(sum_, state);
  }

  const RealEquation& equation_;
  int rank_;
  int generators_;
  int signals_;
  int stride_;  ///< of a bridge's weights
  JumpMaps& jumps_;
  std::unique_ptr<FourierSolver> fourier_;
  MatrixExponential<double> exponential_;
  /// Whether every exponent is a multiple of the same matrix.
  bool is_steady_ = signals_ == 0 && std::ranges::all_of(equation_.coefficients, &Expr::is_constant);
  std::map<std::vector<int>, Quadrature> rules_;  ///< by their codes
  std::vector<int> codes_;
  FourierSum sum_;
  Numbers merged_;
  Numbers whole_;  ///< the sum of the weights over the gap
  Numbers inner_;
};

}  // namespace cqtraj::detail
