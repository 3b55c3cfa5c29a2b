// The quantum regression theorem, trajectory by trajectory, in a doubled Hilbert space (Breuer, Kappler and
// Petruccione, 1997).
//
// From the time t₀ on, a second run follows the pair (ψ, bψ) as one ket, with every operator acting on both halves.
// Then <a(t) b(t₀)> is the mean of <first|a|second>. The halves are scaled to equal norms, so the steps resolve both,
// and the estimate is bounded. The main run is left as it is. For <c(t₀) a(t) b(t₀)>, the pair is (c†ψ, bψ).
#pragma once

#include <algorithm>
#include <memory>
#include <numbers>
#include <span>
#include <vector>

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/integrators/stepper.hpp"
#include "cqtraj/observe/time_series.hpp"
#include "cqtraj/observe/top_levels.hpp"

namespace cqtraj::detail {

struct RegressionPlan {
  std::size_t index;                    ///< the position among a plan's second runs
  std::size_t first;                    ///< the index of t₀
  std::shared_ptr<const Plan> doubled;  ///< the plan of the doubled model, before its steps are set
  std::vector<Matrix> parts_of_a;
  RowOperator a;
  Tape coefficients;  ///< of a
  std::vector<Matrix> b;
  std::vector<Matrix> left_adjoint;  ///< none, if the first half is ψ itself
  int first_of_b;  ///< the index of b's first coefficient among the readout's values; those of c† follow
  /// A spectrum samples at the ticks, and has a = b†. The means of a and b in the trajectory's own ket are subtracted
  /// from them. The halves then start orthogonal and stay so on average, so this causes no bias. The product of the
  /// means is added back afterwards, free of the second run's noise.
  bool is_spectrum = false;

  [[nodiscard]] std::size_t coefficients_at_start() const { return b.size() + left_adjoint.size(); }
};

/// One half of a doubled ket, before it is normalised.
struct HalfKet {
  std::vector<Complex> amplitudes;
  double square = 0;  ///< the squared norm
  /// The squared norm if no terms cancelled. Where they do, as in (a - α)|α>, the rest may be only truncation error.
  double gross_square = 0;

  /// (op - mean) ψ, where op is the sum of the matrices times their coefficients.
  HalfKet(const std::vector<Complex>& ket, const std::vector<Matrix>& matrices, std::span<const double> coefficients,
          Complex mean)
      : gross_square(std::norm(mean)) {
    amplitudes.reserve(2 * ket.size());
    for (const Complex amplitude : ket) amplitudes.push_back(-mean * amplitude);
    for (std::size_t k = 0; k < matrices.size(); ++k) {
      for_each_entry(matrices[k], [&](int row, int column, Complex value) {
        const Complex term = coefficients[k] * value * ket[column];
        amplitudes[row] += term;
        gross_square += std::norm(term);
      });
    }
    for (const Complex amplitude : amplitudes) square += std::norm(amplitude);
    gross_square = std::max(gross_square, square);
  }
};

/// The product of the two halves' `square`, and the product of their `gross_square`.
struct DoubledWeights {
  double net = 0;
  double gross = 0;
};

/// Turns a normalised ket ψ into the normalised pair of c†ψ and (b - mean) ψ, with equal weights. If either vanishes,
/// the pair is (ψ, 0).
inline DoubledWeights make_doubled(std::vector<Complex>& ket, const RegressionPlan& plan,
                                   std::span<const double> coefficients, Complex mean) {
  const HalfKet first(ket, plan.left_adjoint, coefficients.subspan(plan.b.size()), plan.left_adjoint.empty() ? -1 : 0);
  const HalfKet second(ket, plan.b, coefficients, mean);
  const DoubledWeights weights{first.square * second.square, first.gross_square * second.gross_square};
  if (weights.net == 0) {
    ket.resize(2 * ket.size());
    return weights;
  }
  ket.clear();
  for (const HalfKet* half : {&first, &second}) {
    const double norm = std::numbers::sqrt2 * std::sqrt(half->square);
    for (const Complex amplitude : half->amplitudes) ket.push_back(amplitude / norm);
  }
  return weights;
}

class Regression {
 public:
  Regression() = default;
  Regression(const Regression&) = delete;
  Regression& operator=(const Regression&) = delete;
  virtual ~Regression() = default;

  /// Runs the states, and writes <first|a - m|second> at every output time or tick. On entry, `out` holds the m.
  /// Returns the sums of a TopLevelWatch, in which each state counts with its weight.
  virtual std::vector<double> run(std::span<const Continuation> states, std::span<const double> weights,
                                  std::span<TimeSeries> out) = 0;
};

template <Packs P>
class LaneRegression final : public Regression, private Listener<P> {
 public:
  LaneRegression(const RegressionPlan& plan, const Plan& doubled, std::uint64_t seed,
                 const std::atomic<bool>& cancelled)
      : plan_(plan),
        batch_(doubled, seed, cancelled),
        coefficients_(plan.coefficients),
        stepper_(make_stepper<P>(batch_, *this)),
        watch_(doubled) {}

  std::vector<double> run(std::span<const Continuation> states, std::span<const double> weights,
                          std::span<TimeSeries> out) override {
    batch_.continuations = states;
    out_ = out;
    watch_.begin(weights);
    stepper_->run(0, states.size());
    return watch_.end();
  }

 private:
  [[nodiscard]] Detail detail() const override { return Detail::kAmplitudes; }
  Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& /*passed*/) override {
    watch_.on_steps(batch, lanes);
    return plan_.is_spectrum ? 0 : lanes;
  }
  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override { watch_.on_jumps(batch, jumps.lanes); }
  void on_finish(Batch<P>& batch, Mask lanes) override { watch_.on_finish(batch, lanes); }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    if (!plan_.is_spectrum) on_tick(batch, sample);
  }

  void on_tick(Batch<P>& batch, const Sample<P>& sample) override {
    coefficients_.run(sample.time, sample.z.data());
    ComplexLanes<P> total{0, 0};
    const ComplexLanes<P>* const first = sample.amplitude.data();
    for_each_row(plan_.a, coefficients_.from(0), first + (sample.amplitude.size() / 2),
                 [&](int row, const ComplexLanes<P>& value) { total = total + (conj(first[row]) * value); });
    ComplexLanes<P> overlap{0, 0};
    const std::size_t levels = sample.amplitude.size() / 2;
    for (std::size_t level = 0; plan_.is_spectrum && level < levels; ++level)
      overlap = overlap + (conj(first[level]) * first[levels + level]);
    for (const int lane : LanesOf(sample.valid)) {
      const auto source = static_cast<int>(sample.source[lane]);
      if (!std::isfinite(total.re[lane] + total.im[lane])) batch.fail(source, "a correlation is not finite");
      double& re = out_[batch.place[source]].re[sample.output[lane]];
      double& im = out_[batch.place[source]].im[sample.output[lane]];
      const Complex mean(re, im);
      re = total.re[lane] - ((mean.real() * overlap.re[lane]) - (mean.imag() * overlap.im[lane]));
      im = total.im[lane] - ((mean.real() * overlap.im[lane]) + (mean.imag() * overlap.re[lane]));
    }
  }

  const RegressionPlan& plan_;
  Batch<P> batch_;
  Evaluator<Lanes<P>> coefficients_;
  std::unique_ptr<Stepper<P>> stepper_;
  TopLevelWatch<P> watch_;
  std::span<TimeSeries> out_;
};

template <class = void>
std::unique_ptr<Regression> make_regression(const RegressionPlan& plan, const Plan& doubled, std::uint64_t seed,
                                            const std::atomic<bool>& cancelled) {
  // Flipping a fixed, irregular set of the seed's bits makes the second run's random numbers independent of the
  // first's.
  const std::uint64_t other = seed ^ 0x5851F42D4C957F2D;
  if (doubled.is_wide()) return std::make_unique<LaneRegression<kWide>>(plan, doubled, other, cancelled);
  return std::make_unique<LaneRegression<kNarrow>>(plan, doubled, other, cancelled);
}

}  // namespace cqtraj::detail
