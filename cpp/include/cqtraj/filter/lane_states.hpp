// The vector code that carries states across gaps: the Fourier sum of one gap, and the tables of many.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "cqtraj/filter/kernels.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneFourier final : public FourierSolver {
 public:
  LaneFourier(const RealEquation& equation, const std::function<void()>& poll)
      : equation_(equation), exponential_({1, 0}, 0, poll) {}

  bool apply(const FourierSum& sum, ScaledVector& state) override {
    const Quadrature& rule = *sum.rule;
    double largest = -kInfinity;
    total_.x.clear();
    exponential_.precision = sum.precision;
    strengths_.resize(sum.components.size());
    for (std::size_t first = 0; first < rule.size(); first += Real::kCount) {
      Real weight = 0;
      Real phase = 0;
      for (int lane = 0; lane < Real::kCount; ++lane) {
        const QuadratureNode& node = rule[std::min(first + lane, rule.size() - 1)];
        weight[lane] = first + lane < rule.size() ? node.weight : 0;
        for (std::size_t a = 0; a < strengths_.size(); ++a) strengths_[a].im[lane] = node.point[a];
      }
      part_.log_scale = state.log_scale;
      for (std::size_t a = 0; a < strengths_.size(); ++a) {
        strengths_[a].re = sum.innovation[a] - sum.offsets[a];
        phase -= sum.offsets[a] * strengths_[a].im;
        part_.log_scale += 0.5 * sum.offsets[a] * sum.offsets[a];
      }
      x_.resize(state.x.size());
      for (std::size_t i = 0; i < x_.size(); ++i) x_[i] = {state.x[i], 0};
      for (const Factor& factor : sum.factors) part_.log_scale += multiply(factor, sum.components);
      const Amplitude turned = (phase == 0) == Real::kAll ? Amplitude{weight, 0} : weight * cis(-phase);
      part_.x.resize(x_.size());
      for (std::size_t i = 0; i < x_.size(); ++i) part_.x[i] = total(dot(turned, x_[i]));
      largest = std::max(largest, part_.log_scale);
      if (first == 0) std::swap(total_, part_);
      if (first > 0) total_.add(part_);
    }
    // An offset comes with a long series, which leaves the terms at the length 1. This keeps three digits of their sum.
    constexpr double kCancelled = -27;
    const bool has_offset = std::ranges::any_of(sum.offsets, [](double m) { return m != 0; });
    if (has_offset && !(equation_.log_trace(total_) - largest > kCancelled)) return false;
    std::swap(state, total_);
    return true;
  }

 private:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  /// Applies one factor of the sum. Returns the logarithm of a scale that it has taken out.
  double multiply(const Factor& factor, const std::vector<int>& components) {
    image_.assign(x_.size(), Amplitude{});
    if (factor.instant != nullptr) {
      factor.jump.add_product(1.0, x_.data(), image_.data());
      x_.swap(image_);
      return rescale(x_);
    }
    const int generators = equation_.generators;
    const auto signal_weights = [&](std::size_t a) {
      return factor.weights + generators + (components[a] * equation_.signals());
    };
    double shift = 0;
    double own_norm = 0;
    for (int j = 0; j < generators; ++j) {
      shift += factor.weights[j] * equation_.parts[j].shift;
      own_norm += std::abs(factor.weights[j]) * equation_.parts[j].norm;
    }
    Real norms = own_norm;
    for (std::size_t a = 0; a < components.size(); ++a) {
      double signal = 0;
      for (int j = 0; j < equation_.signals(); ++j)
        signal += std::abs(signal_weights(a)[j]) * equation_.parts[generators + j].norm;
      norms += signal * sqrt(norm(strengths_[a]));
    }
    for (int lane = 0; lane < Real::kCount; ++lane) own_norm = std::max(norms[lane], own_norm);
    return shift +
           exponential_.apply(x_, own_norm, equation_.entries, [&](double share, const Amplitude* x, Amplitude* y) {
             for (int j = 0; j < generators; ++j) equation_.parts[j].add_product(share * factor.weights[j], x, y);
             for (std::size_t a = 0; a < components.size(); ++a) {
               for (std::size_t i = 0; i < image_.size(); ++i) image_[i] = strengths_[a] * x[i];
               for (int j = 0; j < equation_.signals(); ++j)
                 equation_.parts[generators + j].add_product(share * signal_weights(a)[j], image_.data(), y);
             }
           });
  }

  const RealEquation& equation_;
  MatrixExponential<Amplitude> exponential_;
  std::vector<Amplitude> strengths_;
  std::vector<Amplitude> x_;
  std::vector<Amplitude> image_;
  ScaledVector part_;
  ScaledVector total_;
};

/// A `Size` of the state or a number of `Variables` that is not 0 lets the compiler unroll the loops.
template <Packs P, int Size, int Variables>
class LaneTables final : public TableSolver {
 public:
  LaneTables(const BridgePlan& plan, int dim) : plan_(plan), dim_(dim) {}

  [[nodiscard]] std::size_t lanes() const override { return Real::kCount; }

  std::size_t cross(std::span<const GapTable* const> tables, std::span<TableRun> runs) override {
    // A table changes the trace by less than e³⁰, so the entries stay within the range of a double for so many gaps.
    constexpr std::size_t kGapsUnscaled = 8;
    samples_.resize(tables.size() * variables());
    for (int lane = 0; lane < Real::kCount; ++lane) {
      // Spare lanes repeat the first record.
      const TableRun& run = runs[lane < std::ssize(runs) ? lane : 0];
      for (std::size_t k = 0; k < samples_.size(); ++k) samples_[k][lane] = run.samples[k];
      for (int i = 0; i < variables(); ++i) z_[i][lane] = run.z[i];
      for (int i = 0; i < size(); ++i) x_[i][lane] = run.state->x[i];
    }
    log_scale_ = 0;
    std::size_t done = 0;
    while (done < tables.size() && move_z(*tables[done], &samples_[done * variables()])) {
      move_state(*tables[done]);
      if (++done % kGapsUnscaled == 0 && !keep_in_range()) break;
    }
    for (int lane = 0; lane < std::ssize(runs); ++lane) {
      for (int i = 0; i < variables(); ++i) runs[lane].z[i] = z_[i][lane];
      for (int i = 0; i < size(); ++i) runs[lane].state->x[i] = x_[i][lane];
      runs[lane].state->log_scale += log_scale_[lane];
    }
    return done;
  }

 private:
  using Real = Lanes<P>;
  /// The compiler can tell arrays of a fixed length apart, and keep their entries in registers.
  template <int Count>
  using Reals = std::conditional_t<Count == 0, std::vector<Real>, std::array<Real, Count>>;

  template <int Count>
  static Reals<Count> zeros(int count) {
    Reals<Count> out{};
    if constexpr (Count == 0) out.resize(count);
    return out;
  }

  [[nodiscard]] int size() const { return Size > 0 ? Size : dim_ * dim_; }
  [[nodiscard]] int variables() const { return Variables > 0 ? Variables : plan_.size; }

  /// Finds ξ. Returns false, and leaves z alone, if the sample of some lane does not fit the table.
  CQTRAJ_INLINE bool move_z(const GapTable& table, Real* sample) {
    // The polynomials of a table are accurate up to this ξ², which pure noise passes in one gap of 10⁸.
    constexpr double kLargestSquare = 36;
    const int rank = Variables == 1 ? 1 : plan_.rank;
    const double* entry = table.response.data();
    const auto next_row = [&] {
      Real out = *entry++;
      for (int i = 0; i < variables(); ++i) out = fma(*entry++, z_[i] - table.origin[i], out);
      for (int a = 0; a < rank; ++a) {
        const int i = Variables == 1 ? 0 : plan_.noisy[a];
        out = fma(*entry++, sample[i] - z_[i], out);
      }
      return out;
    };
    Real squares = 0;
    for (int a = 0; a < rank; ++a) innovation_[a] = next_row(), squares += innovation_[a] * innovation_[a];
    Mask fits = squares <= kLargestSquare;
    for (int i = 0; i < variables() && variables() > rank; ++i) {
      const Real change = next_row();
      sample[i] = select(is_finite(sample[i]), sample[i], z_[i] + change);
      fits &= abs(sample[i] - (z_[i] + change)) <= fma(kSlackOfChange, abs(change), table.allowance[i]);
    }
    if (fits != Real::kAll) return false;
    for (int i = 0; i < variables(); ++i) z_[i] = sample[i];
    log_scale_ += fma(-0.5, squares, table.log_constant);
    return true;
  }

  CQTRAJ_INLINE void move_state(const GapTable& table) {
    constexpr int kTile = GapTable::kTile;
    const int count = Variables == 1 ? 1 : static_cast<int>(table.components.size());
    const int degree = table.degree;
    for (int a = 0; a < count; ++a) {
      const Real xi = innovation_[Variables == 1 ? 0 : table.components[a]];
      Real before = 0;
      Real now = 1;
      for (int n = 1; n <= degree; ++n) {
        before = std::exchange(now, fma(xi, now, (1.0 - n) * before));
        hermite_[a][n] = now;
      }
      hermite_[a][0] = 1;
    }
    for (Real& entry : image_) entry = 0;
    const Eigen::Index blocks = table.blocks.cols();
    for (int first = 0; first < size() * size(); first += kTile) {
      std::array<Real, kTile> map;
      const double* own = &table.blocks(first, 0);
#pragma GCC unroll 16
      for (int k = 0; k < kTile; ++k) map[k] = own[k];
      for (Eigen::Index block = 1; block < blocks; ++block) {
        Real weight = hermite_[0][Variables == 1 ? block : table.orders[block * count]];
        for (int a = 1; a < count; ++a) weight *= hermite_[a][table.orders[(block * count) + a]];
        own += Size > 0 ? kTile : table.blocks.rows();
#pragma GCC unroll 16
        for (int k = 0; k < kTile; ++k) map[k] = fma(weight, own[k], map[k]);
      }
      int row = first % size();
      int column = first / size();
#pragma GCC unroll 16
      for (int k = 0; k < kTile; ++k) {
        if (column < size()) image_[row] = fma(map[k], x_[column], image_[row]);
        if (++row == size()) row = 0, ++column;
      }
    }
    for (int i = 0; i < size(); ++i) x_[i] = image_[i];
  }

  /// Returns false if some level needs a scale of its own.
  CQTRAJ_INLINE bool keep_in_range() {
    Real trace = 0;
    for (int i = 0; i < size(); i += dim_ + 1) trace += x_[i];
    Mask needs_layers = 0;
    for (int i = 0; i < size(); i += dim_ + 1) needs_layers |= (x_[i] > 0) & (x_[i] < kLayer * trace);
    // A logarithm costs as much as a gap, so a state is rescaled only when it has to be.
    if (const Mask is_far = (trace < 1e-20) | (trace > 1e20)) {
      for (Real& entry : x_) entry.set(is_far, entry / trace);
      log_scale_ += select(is_far, log(trace), 0);
    }
    return needs_layers == 0;
  }

  const BridgePlan& plan_;
  int dim_;
  std::vector<Real> samples_;  ///< [gap, variable]
  Reals<Variables> z_ = zeros<Variables>(plan_.size);
  Reals<Variables> innovation_ = z_;
  Reals<Size> x_ = zeros<Size>(size());
  Reals<Size> image_ = x_;
  Real log_scale_ = 0;
  /// He_n(ξ), for each component of ξ that has a signal.
  std::vector<std::array<Real, GapTable::kMostOrders>> hermite_{plan_.noisy.size()};
};

// NOLINTBEGIN(misc-definitions-in-headers)
CQTRAJ_LINKED std::unique_ptr<TableSolver> make_table_solver(const BridgePlan& plan, int dim) {
  if (dim * dim != kQubit) return std::make_unique<LaneTables<kNarrow, 0, 0>>(plan, dim);
  if (plan.size > 1) return std::make_unique<LaneTables<kNarrow, kQubit, 0>>(plan, dim);
  return std::make_unique<LaneTables<kNarrow, kQubit, 1>>(plan, dim);
}

CQTRAJ_LINKED std::unique_ptr<FourierSolver> make_fourier_solver(const RealEquation& equation,
                                                                 const std::function<void()>& poll) {
  return std::make_unique<LaneFourier<kNarrow>>(equation, poll);
}
// NOLINTEND(misc-definitions-in-headers)

}  // namespace cqtraj::detail
