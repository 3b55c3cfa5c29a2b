// The vector code that carries states across gaps: the Fourier sum of one gap, and tables for many records at once.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "cqtraj/filter/kernels.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneStates final : public StateKernels {
 public:
  LaneStates(const BridgePlan& plan, const RealEquation& equation, const std::function<void()>& poll)
      : plan_(plan), equation_(equation), exponential_({1, 0}, poll) {}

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

  void advance(const GapTable* const* tables, std::size_t first, std::size_t last,
               std::span<TableLane> lanes) override {
    const int variables = plan_.size;
    // Spare lanes repeat the last record.
    const auto lane_of = [&](int lane) -> TableLane& { return lanes[std::min<std::size_t>(lane, lanes.size() - 1)]; };
    samples_.resize((last - first) * variables);
    z_.resize(variables);
    state_.resize(equation_.size);
    for (int lane = 0; lane < Real::kCount; ++lane) {
      const double* const own = lane_of(lane).samples + ((first + 1) * variables);
      for (std::size_t k = 0; k < samples_.size(); ++k) samples_[k][lane] = own[k];
      log_scale_[lane] = lane_of(lane).state->log_scale;
      for (int i = 0; i < variables; ++i) z_[i][lane] = (*lane_of(lane).z)[i];
      for (int i = 0; i < equation_.size; ++i) state_[i][lane] = lane_of(lane).state->x[i];
    }
    Mask has_moved = Real::kAll;
    bool has_small_entries = false;
    std::size_t sample = first;
    while (sample < last && has_moved == Real::kAll && !has_small_entries) {
      Real* const next = &samples_[(sample++ - first) * variables];
      has_moved =
          equation_.size == kQubit ? take_gap<kQubit>(*tables[sample], next) : take_gap<0>(*tables[sample], next);
      if (sample % kGapsUnscaled == 0) has_small_entries = rescale_lanes(has_moved);
      for (int lane = 0; lanes[0].history != nullptr && lane < std::ssize(lanes); ++lane) {
        for (const Real& entry : state_) lanes[lane].history->push_back(entry[lane]);
        lanes[lane].history->push_back(log_scale_[lane]);
      }
    }
    for (int lane = 0; lane < std::ssize(lanes); ++lane) {
      lanes[lane].done = (has_moved & only(lane)) != 0 ? sample : sample - 1;
      lanes[lane].state->log_scale = log_scale_[lane];
      for (int i = 0; i < variables; ++i) (*lanes[lane].z)[i] = z_[i][lane];
      for (int i = 0; i < equation_.size; ++i) lanes[lane].state->x[i] = state_[i][lane];
    }
  }

 private:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  /// A table changes the trace by less than e³⁰, so the squares of the entries stay within the range of a double.
  static constexpr std::size_t kGapsUnscaled = 8;
  /// The polynomials of a table are accurate up to this ξ², which pure noise passes in one gap of 10⁸.
  static constexpr double kLargestSquare = 36;

  /// Returns the logarithm of a factor that it has taken out.
  double multiply(const Factor& factor, const std::vector<int>& components) {
    image_.assign(x_.size(), Amplitude{});
    if (factor.instant != nullptr) {
      factor.jump.add_product(1, x_.data(), image_.data());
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
    return shift + exponential_.apply(x_, own_norm, equation_.entries, [&](const Amplitude* x, Amplitude* y) {
      for (int j = 0; j < generators; ++j) equation_.parts[j].add_product(factor.weights[j], x, y);
      for (std::size_t a = 0; a < components.size(); ++a) {
        for (std::size_t i = 0; i < image_.size(); ++i) image_[i] = strengths_[a] * x[i];
        for (int j = 0; j < equation_.signals(); ++j)
          equation_.parts[generators + j].add_product(signal_weights(a)[j], image_.data(), y);
      }
    });
  }

  /// Finds ξ and moves z. Returns the lanes whose sample fits the table; the others stay as they are.
  CQTRAJ_INLINE Mask move_z(const GapTable& table, Real* next) {
    const int variables = plan_.size;
    const double* entry = table.response.data();
    const auto next_output = [&] {
      Real out = *entry++;
      for (int i = 0; i < variables; ++i) out = fma(*entry++, z_[i] - table.origin[i], out);
      for (int a = 0; a < plan_.rank; ++a) out = fma(*entry++, next[plan_.noisy[a]] - z_[plan_.noisy[a]], out);
      return out;
    };
    Real squares = 0;
    for (Real& xi : innovation_) xi = next_output(), squares = fma(xi, xi, squares);
    Mask fits = squares <= kLargestSquare;
    for (int i = 0; i < variables && variables > plan_.rank; ++i) {
      const Real change = next_output();
      next[i] = select(is_finite(next[i]), next[i], z_[i] + change);
      fits &= abs(next[i] - (z_[i] + change)) <= fma(kSlackOfChange, abs(change), table.allowance[i]);
    }
    for (int i = 0; i < variables; ++i) z_[i].set(fits, next[i]);
    log_scale_.set(fits, log_scale_ + fma(-0.5, squares, table.log_constant));
    return fits;
  }

  /// A `Size` of 0 stands for any.
  template <int Size>
  CQTRAJ_INLINE Mask take_gap(const GapTable& table, Real* next) {
    const Mask fits = move_z(table, next);
    const int size = Size > 0 ? Size : equation_.size;
    const int count = static_cast<int>(table.components.size());
    const int stride = table.degree + 1;
    if (std::ssize(hermite_) < count * stride) hermite_.resize(count * stride);
    for (int a = 0; a < count; ++a) {
      const Real xi = innovation_[table.components[a]];
      Real before = 0;
      Real now = 1;
      for (int n = 0; n < stride; ++n) {
        hermite_[(a * stride) + n] = now;
        before = std::exchange(now, fnma(n, before, xi * now));
      }
    }
    std::array<Real, Size * Size> fixed;
    Real* const map = Size > 0 ? fixed.data() : map_.data();
#pragma GCC unroll 16
    for (int k = 0; k < size * size; ++k) map[k] = table.blocks[k];
    const int* order = table.orders.data() + count;
    for (std::size_t first = size * size; first < table.blocks.size(); first += size * size) {
      Real weight = hermite_[*order++];
      for (int a = 1; a < count; ++a) weight *= hermite_[(a * stride) + *order++];
#pragma GCC unroll 16
      for (int k = 0; k < size * size; ++k) map[k] = fma(table.blocks[first + k], weight, map[k]);
    }
#pragma GCC unroll 4
    for (int i = 0; i < size; ++i) {
      map[i * size] *= state_[0];
#pragma GCC unroll 4
      for (int j = 1; j < size; ++j) map[i * size] = fma(map[(i * size) + j], state_[j], map[i * size]);
    }
#pragma GCC unroll 4
    for (int i = 0; i < size; ++i) state_[i].set(fits, map[i * size]);
    return fits;
  }

  /// Returns whether some entry needs a scale of its own.
  bool rescale_lanes(Mask lanes) {
    Real trace = 0;
    for (int level = 0; level < equation_.dim; ++level) trace += state_[level * (equation_.dim + 1)];
    trace = select(lanes, trace, 1);
    log_scale_ += log(trace);
    const Real factor = 1 / trace;
    Mask is_small = 0;
    for (Real& entry : state_) entry *= factor;
    for (int level = 0; level < equation_.dim; ++level) {
      const Real& population = state_[level * (equation_.dim + 1)];
      is_small |= (population > 0) & (population < kLayer);
    }
    return is_small != 0;
  }

  const BridgePlan& plan_;
  const RealEquation& equation_;

  TaylorExponential<Amplitude> exponential_;
  std::vector<Amplitude> strengths_;
  std::vector<Amplitude> x_;
  std::vector<Amplitude> image_;
  ScaledVector part_;
  ScaledVector total_;

  std::vector<Real> samples_;  ///< of a run, as [time, variable]
  std::vector<Real> z_;
  std::vector<Real> innovation_ = std::vector<Real>(plan_.rank);
  std::vector<Real> state_;
  std::vector<Real> hermite_;
  std::vector<Real> map_ = std::vector<Real>(equation_.size <= kLargestTable ? equation_.size * equation_.size : 0);
  Real log_scale_ = 0;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::unique_ptr<StateKernels> make_state_kernels(const BridgePlan& plan, const RealEquation& equation,
                                                               const std::function<void()>& poll) {
  return std::make_unique<LaneStates<kNarrow>>(plan, equation, poll);
}

}  // namespace cqtraj::detail
