// The quantum regression theorem, trajectory by trajectory, in a doubled Hilbert space (Breuer, Kappler and
// Petruccione, 1997).
//
// From the time t₀ on, a second run follows the pair (ψ, bψ) as one ket, with every operator acting on both halves.
// Then <a(t) b(t₀)> is the mean of <first|a|second>. Both halves have the same weight, so steps resolve both, and the
// estimate is bounded. The run that it branches from is left as it is.
#pragma once

#include <memory>
#include <numbers>
#include <span>
#include <vector>

#include "cqtraj/batch/kets.hpp"
#include "cqtraj/integrators/stepper.hpp"
#include "cqtraj/observe/time_series.hpp"

namespace cqtraj::detail {

struct RegressionPlan {
  std::size_t index;                    ///< among the second runs of a plan
  std::size_t first;                    ///< the index of t₀
  std::shared_ptr<const Plan> doubled;  ///< without its steps
  std::vector<Matrix> parts_of_a;
  RowOperator a;
  Tape coefficients;  ///< of a
  std::vector<Matrix> b;
  int first_of_b;  ///< the place of its coefficients among the readout's values
  /// A spectrum samples at the ticks, and has a = b†. Both are taken less their means in the trajectory's own ket. The
  /// halves then start orthogonal and stay so on average, so no bias comes of it. The product of the means is added
  /// back, without the second run's noise.
  bool is_spectrum = false;
};

/// Turns a normalised ket ψ into the normalised pair of ψ and (b - mean) ψ, with equal weights. b is the sum of the
/// matrices times their coefficients. Returns the norm of (b - mean) ψ.
inline double append_second_half(std::vector<Complex>& ket, const std::vector<Matrix>& matrices,
                                 const std::vector<double>& coefficients, Complex mean) {
  const std::size_t levels = ket.size();
  for (std::size_t level = 0; level < levels; ++level) ket.push_back(-mean * ket[level]);
  const std::span second = std::span(ket).last(levels);
  for (std::size_t k = 0; k < matrices.size(); ++k) {
    for_each_entry(matrices[k],
                   [&](int row, int column, Complex value) { second[row] += coefficients[k] * value * ket[column]; });
  }
  double square = 0;
  for (const Complex amplitude : second) square += std::norm(amplitude);
  if (square == 0) return 0;
  for (Complex& amplitude : second) amplitude /= std::sqrt(square);
  for (Complex& amplitude : ket) amplitude *= std::numbers::sqrt2 / 2;
  return std::sqrt(square);
}

class Regression {
 public:
  Regression() = default;
  Regression(const Regression&) = delete;
  Regression& operator=(const Regression&) = delete;
  virtual ~Regression() = default;

  /// Writes <first|a - m|second> at every output time or tick, for each of the states. `out` comes with the numbers m.
  virtual void run(std::span<const Continuation> states, std::span<TimeSeries> out) = 0;
};

template <Packs P>
class LaneRegression final : public Regression, private Listener<P> {
 public:
  LaneRegression(const RegressionPlan& plan, const Plan& doubled, std::uint64_t seed,
                 const std::atomic<bool>& cancelled)
      : plan_(plan),
        batch_(doubled, seed, cancelled),
        coefficients_(plan.coefficients),
        stepper_(make_stepper<P>(batch_, *this)) {}

  void run(std::span<const Continuation> states, std::span<TimeSeries> out) override {
    batch_.continuations = states;
    out_ = out;
    stepper_->run(0, states.size());
  }

 private:
  [[nodiscard]] Detail detail() const override { return Detail::kAmplitudes; }
  Mask on_steps(Batch<P>& /*batch*/, Mask lanes, const Passed<P>& /*passed*/) override {
    return plan_.is_spectrum ? 0 : lanes;
  }
  void on_jumps(Batch<P>& /*batch*/, const Jumps<P>& /*jumps*/) override {}
  void on_finish(Batch<P>& /*batch*/, Mask /*lanes*/) override {}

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
  std::span<TimeSeries> out_;
};

template <class = void>
std::unique_ptr<Regression> make_regression(const RegressionPlan& plan, const Plan& doubled, std::uint64_t seed,
                                            const std::atomic<bool>& cancelled) {
  // Its random numbers are independent of those that led to its start.
  const std::uint64_t other = seed ^ 0x5851F42D4C957F2D;
  if (doubled.is_wide()) return std::make_unique<LaneRegression<kWide>>(plan, doubled, other, cancelled);
  return std::make_unique<LaneRegression<kNarrow>>(plan, doubled, other, cancelled);
}

}  // namespace cqtraj::detail
