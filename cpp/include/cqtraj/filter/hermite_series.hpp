// The exact map of a gap, however fast the generator L is beside it.
//
// Given only ξ = ∫ coupling dy, the state is the mean of the time-ordered exp ∫ (L + (ξ + ik) · X) ds over normal k,
// with X = coupling · signals. The mean of (ξ + ik)ⁿ is Hermite's polynomial He_n(ξ). So the map is Σ He_n(ξ) K_n,
// where the K_n are the Taylor coefficients of exp ∫ (L + λ · X) ds in λ, and do not depend on ξ.
#pragma once

#include <Eigen/Core>
#include <array>
#include <cmath>
#include <map>
#include <numeric>
#include <utility>
#include <vector>

namespace cqtraj::detail {

/// Polynomials in λ whose coefficients are blocks, side by side in one matrix.
class HermiteSeries {
 public:
  /// The order that leaves 10⁻⁹, for ∫ X of this size and ξ up to `largest`.
  static int order_for(double size, double largest) {
    double factor = size;  // sizeⁿ / n!, for the first n that is left out
    int order = 0;
    for (; factor * std::pow((largest * largest) + order + 1, 0.5 * (order + 1)) > 1e-9; ++order)
      factor *= size / (order + 2);
    return order;
  }

  static double terms_for(Eigen::Index rank, int order) {
    double count = 1;
    for (int k = 1; k <= rank; ++k) count *= static_cast<double>(order + k) / k;
    return count;
  }

  HermiteSeries(Eigen::Index rank, int order) : powers_{std::vector<int>(rank)} {
    std::map<std::vector<int>, Eigen::Index> places = {{powers_[0], 0}};
    for (std::size_t term = 0; term < powers_.size() && degree(powers_[term]) < order; ++term) {
      for (Eigen::Index a = 0; a < rank; ++a) {
        std::vector<int> raised = powers_[term];
        ++raised[a];
        const auto [place, is_new] = places.try_emplace(raised, terms());
        if (is_new) powers_.push_back(raised);
        raisings_.push_back({static_cast<Eigen::Index>(term), a, place->second});
      }
    }
    for (Eigen::Index left = 0; left < terms(); ++left) {
      for (Eigen::Index right = 0; right < terms() && degree(powers_[left]) + degree(powers_[right]) <= order;
           ++right) {
        std::vector<int> both = powers_[left];
        for (Eigen::Index a = 0; a < rank; ++a) both[a] += powers_[right][a];
        products_.push_back({left, right, places.at(both)});
      }
    }
    hermite_.resize(order + 1, rank);
    weights_.resize(terms());
  }

  [[nodiscard]] Eigen::Index terms() const { return std::ssize(powers_); }

  [[nodiscard]] Eigen::MatrixXd constant(const Eigen::MatrixXd& block) const {
    Eigen::MatrixXd out = Eigen::MatrixXd::Zero(block.rows(), block.cols() * terms());
    out.leftCols(block.cols()) = block;
    return out;
  }

  /// Multiplies by exp(generator + λ · signals). Returns the logarithm of a factor that it has taken out.
  double multiply(const Eigen::MatrixXd& generator, const std::vector<Eigen::MatrixXd>& signals,
                  Eigen::MatrixXd& series) const {
    const double norm = generator.cwiseAbs().colwise().sum().maxCoeff();
    if (!(norm > 2)) return add_taylor_terms(generator, signals, 1, series);
    const int squarings = std::min(std::ilogb(norm), 100);
    Eigen::MatrixXd map = constant(Eigen::MatrixXd::Identity(generator.rows(), generator.rows()));
    double scale = add_taylor_terms(generator, signals, std::ldexp(1, -squarings), map);
    for (int k = 0; k < squarings; ++k) {
      map = product(map, map);
      scale = (2 * scale) + rescale(map);
    }
    series = product(map, series);
    return scale + rescale(series);
  }

  /// He_n(ξ), for each term up to this order.
  Eigen::Map<const Eigen::VectorXd> weights(const double* xi, int order) {
    for (Eigen::Index a = 0; a < hermite_.cols(); ++a) {
      double before = 0;
      double now = hermite_(0, a) = 1;
      for (int n = 0; n < order; ++n) {
        before = std::exchange(now, (xi[a] * now) - (n * before));
        hermite_(n + 1, a) = now;
      }
    }
    if (hermite_.cols() == 1) return {hermite_.data(), order + 1};
    const auto count = static_cast<Eigen::Index>(std::round(terms_for(hermite_.cols(), order)));
    for (Eigen::Index term = 0; term < count; ++term) {
      weights_[term] = 1;
      for (Eigen::Index a = 0; a < hermite_.cols(); ++a) weights_[term] *= hermite_(powers_[term][a], a);
    }
    return {weights_.data(), count};
  }

 private:
  static int degree(const std::vector<int>& powers) { return std::accumulate(powers.begin(), powers.end(), 0); }

  static double rescale(Eigen::MatrixXd& series) {
    const double size = series.cwiseAbs().maxCoeff();
    series /= size;
    return std::log(size);
  }

  double add_taylor_terms(const Eigen::MatrixXd& generator, const std::vector<Eigen::MatrixXd>& signals, double share,
                          Eigen::MatrixXd& series) const {
    // A qubit's products are several times quicker at a fixed size.
    if (series.rows() == 4) sum_taylor<4>(generator, signals, share, series);
    if (series.rows() != 4) sum_taylor<Eigen::Dynamic>(generator, signals, share, series);
    return rescale(series);
  }

  template <int Size>
  void sum_taylor(const Eigen::MatrixXd& generator, const std::vector<Eigen::MatrixXd>& signals, double share,
                  Eigen::MatrixXd& series) const {
    using Square = Eigen::Map<const Eigen::Matrix<double, Size, Size>>;
    using Columns = Eigen::Matrix<double, Size, Eigen::Dynamic>;
    const Eigen::Index size = series.rows();
    const Eigen::Index width = series.cols() / terms();
    Eigen::Map<Columns> total(series.data(), size, series.cols());
    Columns term = total;
    Columns next(size, series.cols());
    bool matters = true;
    for (int k = 1; k < 200 && matters; ++k) {
      for (Eigen::Index j = 0; j < term.cols(); ++j)
        next.col(j).noalias() = Square(generator.data(), size, size) * term.col(j);
      for (const auto& [from, a, to] : raisings_) {
        for (Eigen::Index j = 0; j < width; ++j)
          next.col((to * width) + j).noalias() += Square(signals[a].data(), size, size) * term.col((from * width) + j);
      }
      term = (share / k) * next;
      total += term;
      // The highest coefficients are tiny, and their polynomials huge, so each needs its own digits.
      matters = (term.colwise().squaredNorm().array() > 1e-22 * total.colwise().squaredNorm().array()).any();
    }
  }

  [[nodiscard]] Eigen::MatrixXd product(const Eigen::MatrixXd& map, const Eigen::MatrixXd& series) const {
    const Eigen::Index size = map.rows();
    const Eigen::Index width = series.cols() / terms();
    Eigen::MatrixXd out = Eigen::MatrixXd::Zero(series.rows(), series.cols());
    for (const auto& [left, right, to] : products_) {
      const Eigen::Map<const Eigen::MatrixXd> block(map.col(left * size).data(), size, size);
      for (Eigen::Index j = 0; j < width; ++j)
        out.col((to * width) + j).noalias() += block * series.col((right * width) + j);
    }
    return out;
  }

  std::vector<std::vector<int>> powers_;               ///< of each term, by rising degree
  std::vector<std::array<Eigen::Index, 3>> raisings_;  ///< a term, a component of λ, and their product
  std::vector<std::array<Eigen::Index, 3>> products_;  ///< two terms, and theirs
  Eigen::MatrixXd hermite_;
  Eigen::VectorXd weights_;
};

}  // namespace cqtraj::detail
