// The steps of flow.hpp, with one node of a step in each lane.
#pragma once

#include <algorithm>
#include <memory>
#include <numeric>
#include <vector>

#include "cqtraj/filter/kernels.hpp"

namespace cqtraj::detail {

template <Packs P>
class LaneFlow final : public FlowSolver {
 public:
  LaneFlow(const BridgePlan& plan, const RealEquation& equation, const std::function<void()>& poll)
      : plan_(plan),
        equation_(equation),
        picture_(equation),
        velocity_(plan.velocity),
        coefficients_(plan.coefficients),
        exponential_(1, kPrecision, poll) {}

  void solve(FlowStep& step) override {
    // Picard's iteration takes about so many rounds at the step that is cheapest for an oscillator.
    constexpr int kUsualRounds = 32;
    // In radians: so far may the phase of a coupling turn in a step. The rule's end point then errs by under 10⁻⁹.
    constexpr double kLargestTurn = 16;
    // Up to this size of the state, a dense exponential takes a few milliseconds at most.
    constexpr int kLargestDense = 100;
    length_ = step.piece.length;
    int rounds = 1;
    displacements_.assign(kPacks * plan_.size, 0.0);
    while (!improve_path(step) && rounds < 2 * kUsualRounds) ++rounds;
    double error = 0;
    step.to = step.from;
    step.displacements.assign((kNodes + 1) * plan_.size, 0);
    for (int i = 0; i < plan_.size; ++i) {
      for (int node = 0; node < kNodes; ++node)
        step.displacements[((node + 1) * plan_.size) + i] = at_node(displacements_, node, i);
      step.to[i] += weighted(rule_.end, displacements_, i);
      error += integration_error(rates_, i) / scale_of(step, i);
    }

    evaluate(coefficients_, step, equation_.generators, weights_);
    step.decay = norm_ = coupling_norm_ = 0;
    double turn = 0;
    bool is_constant = true;
    for (int j = 0; j < equation_.generators; ++j) {
      const RealMatrix& part = equation_.parts[j];
      double size = 0;
      for (int node = 0; node < kNodes; ++node) {
        size += length_ * rule_.mean[node] * std::abs(at_node(weights_, node, j));
        is_constant &= at_node(weights_, node, j) == at_node(weights_, 0, j);
      }
      error += (part.norm + std::abs(part.shift)) * integration_error(weights_, j);
      norm_ += size * part.norm;
      coupling_norm_ += size * picture_.couplings[j].norm;
      step.decay += size * part.decay;
      turn += size * picture_.detunings[j];
    }
    const double steps = (coupling_norm_ / kLargestExponent) + (turn / kLargestTurn);
    // A term of Dyson's series costs about as much as eight of Taylor's.
    uses_exponential_ = is_constant && (equation_.size <= kLargestDense || norm_ < 8 * kLargestExponent * steps);
    step.excess = std::max({std::pow(error / FlowStep::kTolerance, 1.0 / kNodes), 1.0 * rounds / kUsualRounds,
                            uses_exponential_ ? 0 : steps});
    if (rounds == 2 * kUsualRounds || !std::isfinite(error + steps)) step.excess = kInfinity;
  }

  void propagate(ScaledVector& state) override {
    const Numbers last = std::exchange(means_, Numbers(equation_.generators));
    for (int j = 0; j < equation_.generators; ++j) {
      means_[j] = weighted(rule_.mean, weights_, j);
      state.log_scale += length_ * means_[j] * equation_.parts[j].shift;
    }
    if (!uses_exponential_) return sum_dyson_series(state.x);
    const auto add_product = [&](double factor, const double* x, double* y) {
      for (int j = 0; j < equation_.generators; ++j) equation_.parts[j].add_product(factor * length_ * means_[j], x, y);
    };
    state.log_scale += exponential_.apply(state.x, norm_, equation_.entries, add_product, means_ == last);
  }

 private:
  using Real = Lanes<P>;
  /// Some functions at all the nodes, as [pack of nodes, function].
  using Sampled = std::vector<Real>;

  static constexpr int kNodes = Collocation::kNodes;
  static constexpr int kPacks = kNodes / Real::kCount;
  /// Of the iteration and the series. It is far below the tolerance, so that a likelihood is smooth in its parameters.
  static constexpr double kPrecision = 1e-11;

  CQTRAJ_INLINE static Real load(const double* values, int pack) {
    Real out;
    std::copy_n(values + (pack * Real::kCount), Real::kCount, &out[0]);
    return out;
  }

  CQTRAJ_INLINE static double at_node(const Sampled& f, int node, std::size_t function) {
    return f[((node / Real::kCount) * (f.size() / kPacks)) + function][node % Real::kCount];
  }

  /// The weighted sum over the nodes of one function, less a constant.
  static double weighted(const Collocation::Weights& weights, const Sampled& f, std::size_t function, double less = 0) {
    Real sum = 0;
    for (int pack = 0; pack < kPacks; ++pack)
      sum = fma(load(weights.data(), pack), f[(pack * (f.size() / kPacks)) + function] - less, sum);
    return total(sum);
  }

  [[nodiscard]] double integration_error(const Sampled& f, int function) const {
    // Without its first value, a constant has no error at all, however large it is.
    const double first = at_node(f, 0, function);
    return length_ * (std::abs(weighted(rule_.tail[0], f, function, first)) +
                      std::abs(weighted(rule_.tail[1], f, function, first)));
  }

  /// Writes the integrals of the functions from the start of the step to each node.
  CQTRAJ_KERNEL void integrate(const Sampled& f, Real* out) const {
    const std::size_t count = f.size() / kPacks;
    for (std::size_t i = 0; i < count; ++i) {
      std::array<Real, kPacks> sums{};
#pragma GCC unroll 16
      for (int node = 0; node < kNodes; ++node) {
#pragma GCC unroll 8
        for (int pack = 0; pack < kPacks; ++pack)
          sums[pack] = fma(load(rule_.integral[node].data(), pack), at_node(f, node, i), sums[pack]);
      }
      for (int pack = 0; pack < kPacks; ++pack) out[(pack * count) + i] = length_ * sums[pack];
    }
  }

  /// Evaluates the first `count` formulas along the path.
  void evaluate(Evaluator<Real>& formulas, const FlowStep& step, int count, Sampled& out) {
    out.resize(kPacks * count);
    for (int pack = 0; pack < kPacks; ++pack) {
      for (int i = 0; i < plan_.size; ++i) point_[i] = step.from[i] + displacements_[(pack * plan_.size) + i];
      formulas.run(fma(length_, load(&rule_.fractions[1], pack), step.piece.start), point_.data());
      std::copy_n(formulas.from(0), count, out.begin() + (pack * count));
    }
  }

  [[nodiscard]] double scale_of(const FlowStep& step, int variable) const {
    return step.scales[variable] + std::abs(at_node(displacements_, kNodes - 1, variable));
  }

  /// One round of Picard's iteration. Returns whether it has changed nothing.
  bool improve_path(const FlowStep& step) {
    evaluate(velocity_, step, plan_.size, rates_);
    scratch_ = displacements_;
    integrate(rates_, displacements_.data());
    Mask is_settled = Real::kAll;
    for (int i = 0; i < plan_.size; ++i) {
      // The second term is the rounding of z, which the velocity passes on.
      const double allowed = (kPrecision * scale_of(step, i)) + (32 * kEpsilon * std::abs(step.from[i]));
      for (std::size_t k = i; k < scratch_.size(); k += plan_.size)
        is_settled &= abs(displacements_[k] - scratch_[k]) <= allowed;
    }
    return is_settled == Real::kAll;
  }

  /// Takes a state at all the nodes out of the interaction picture if `sign` is 1, and into it if that is -1.
  CQTRAJ_KERNEL void rotate(Sampled& x, double sign) const {
    for (const auto& [first, second, turn] : turns_) {
      const ComplexLanes<P> turned = ComplexLanes<P>{turn.re, sign * turn.im} * ComplexLanes<P>{x[first], x[second]};
      x[first] = turned.re;
      x[second] = turned.im;
    }
  }

  void sum_dyson_series(Numbers& x) {
    const int size = equation_.size;
    const int parts = equation_.generators;
    scratch_.resize(weights_.size());
    integrate(weights_, scratch_.data());
    turns_.clear();
    for (const auto& [pair, rates] : picture_.rotations) {
      for (int pack = 0; pack < kPacks; ++pack) {
        Real phase = 0;
        for (int j = 0; j < parts; ++j) phase = fma(rates[j], scratch_[(pack * parts) + j], phase);
        turns_.push_back({(pack * size) + pair.first, (pack * size) + pair.second, cis(phase)});
      }
    }
    states_.clear();
    for (int pack = 0; pack < kPacks; ++pack) states_.insert(states_.end(), x.begin(), x.end());
    series_.sum(states_, coupling_norm_, kPrecision, [&](double /*factor*/, const Real* last, Real* next) {
      scratch_.assign(last, last + states_.size());
      rotate(scratch_, 1);
      rates_.assign(states_.size(), 0.0);
      for (int pack = 0; pack < kPacks; ++pack) {
        for (int j = 0; j < parts; ++j)
          picture_.couplings[j].add_product(weights_[(pack * parts) + j], &scratch_[pack * size], &rates_[pack * size]);
      }
      rotate(rates_, -1);
      integrate(rates_, next);
    });
    for (int i = 0; i < size; ++i) x[i] += weighted(rule_.end, states_, i, x[i]);
    for (const auto& [pair, rates] : picture_.rotations) {
      const double phase = length_ * std::inner_product(rates.begin(), rates.end(), means_.begin(), 0.0);
      const Complex turned = std::polar(1.0, phase) * Complex(x[pair.first], x[pair.second]);
      x[pair.first] = turned.real();
      x[pair.second] = turned.imag();
    }
  }

  /// The rotation of one pair of coordinates, at one pack of nodes.
  struct Turn {
    int first;
    int second;
    ComplexLanes<P> factor;
  };

  const BridgePlan& plan_;
  const RealEquation& equation_;
  InteractionPicture picture_;
  const Collocation& rule_ = Collocation::rule();
  Evaluator<Real> velocity_;
  Evaluator<Real> coefficients_;
  MatrixExponential<double> exponential_;
  Series<Real> series_;

  // Of the step that was solved last.
  double length_ = 0;
  double norm_ = 0;                ///< of the generator, integrated over the step
  double coupling_norm_ = 0;       ///< likewise, in the interaction picture
  bool uses_exponential_ = false;  ///< of a generator that is constant over the step, in place of Dyson's series
  Sampled displacements_;
  Sampled weights_;  ///< the coefficients of the generator's parts
  Numbers means_;    ///< of those

  std::vector<Real> point_ = std::vector<Real>(plan_.size);
  std::vector<Turn> turns_;
  Sampled states_;
  Sampled rates_;
  Sampled scratch_;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::unique_ptr<FlowSolver> make_flow_solver(const BridgePlan& plan, const RealEquation& equation,
                                                           const std::function<void()>& poll) {
  return std::make_unique<LaneFlow<kNarrow>>(plan, equation, poll);
}

}  // namespace cqtraj::detail
