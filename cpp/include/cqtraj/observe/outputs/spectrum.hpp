// The spectrum of a value's fluctuations. With F[x] = Σ weight x(t₀ + τ) exp(-iωτ), and Y = F[conj <b>] in each
// trajectory:
//
//   an expression   has the variance of Y, under a Hann window;
//   an operator     has 2 Re F[<b†(t₀ + τ) b(t₀)>], less the same of the product of the means.
#pragma once

#include <algorithm>
#include <array>
#include <numbers>
#include <string>
#include <vector>

#include "cqtraj/observe/fourier.hpp"
#include "cqtraj/observe/history.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/weighted_sums.hpp"

namespace cqtraj::detail {

struct SpectrumOutput {
  static constexpr std::string_view kKind = "spectrum";
  static constexpr std::string_view kOperatorKind = "operator spectrum";

  HistoryPlan history;
  FourierTable table = {};
  std::size_t frequencies = 0;
  /// For an expression: [frequency, 4, WeightedMoment], of Y along the angles 0°, 45°, 90° and 135°, which together
  /// give the fourth moment of its size. For an operator: [frequency, 5, 6], with each of 2 Re F[...] and the parts of
  /// Y and of <b(t₀)>, times 1 and times each of them.
  int array = 0;

  template <class Compiler>
  static std::vector<SpectrumOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<SpectrumOutput> outputs;
    for (const Spectrum& spectrum : request.spectra) {
      const std::string label = text("spectra['", spectrum.name, "']");
      SpectrumOutput out{.history = compiler.history_from(spectrum.at, label),
                         .frequencies = spectrum.frequencies.size()};
      Operator value = spectrum.value;
      OperatorSum b = compiler.op(value, label + ".value");
      const bool is_classical = b.all_of(is_uniform);
      if (!is_classical) {
        value.emplace_back(ComplexExpr(-offset_of(b)));
        b = compiler.op(value, label + ".value");
        out.history.regression = compiler.regression(b.transformed(adjoint), b, out.history.first, label);
        out.history.regression->is_centred = true;
      }
      out.history.followed = compiler.expectation("", value, label + ".value");
      compiler.reserve(static_cast<double>(out.frequencies * sizeof(Complex)),
                       text(label, " with ", out.frequencies, " frequencies"));
      out.table = make_table(compiler.times_from(out.history.first), spectrum.frequencies, is_classical, label);
      out.array = compiler.array(
          is_classical ? ArrayPlan{kKind,
                                   spectrum.name,
                                   Merge::kWeighted,
                                   {out.frequencies, 4, kNumbersIn<WeightedMoment>},
                                   true}
                       : ArrayPlan{kOperatorKind, spectrum.name, Merge::kSum, {out.frequencies, 5, 6}, true});
      outputs.push_back(std::move(out));
    }
    return outputs;
  }

  template <Packs P>
  class Accumulator;

 private:
  /// What all the diagonal entries share. It changes no spectrum, and would cost the sums of products their digits.
  static Complex offset_of(const OperatorSum& op) {
    for (const auto& [coefficient, matrix] : op.parts()) {
      if (!coefficient.is_constant()) continue;
      const Eigen::VectorXcd diagonal = matrix.diagonal();
      return {std::clamp(0.0, diagonal.real().minCoeff(), diagonal.real().maxCoeff()),
              std::clamp(0.0, diagonal.imag().minCoeff(), diagonal.imag().maxCoeff())};
    }
    return 0;
  }

  /// With the weights of the trapezoidal rule.
  static FourierTable make_table(std::vector<double> delays, const std::vector<double>& frequencies, bool has_window,
                                 const std::string& label) {
    if (delays.size() < 3 || frequencies.empty())
      throw InputError(label + " needs a frequency, and at least 3 output times from `at` on");
    const double start = delays.front();
    for (double& delay : delays) delay -= start;
    std::vector<double> weights(delays.size());
    double widest = 0;
    for (std::size_t t = 1; t < delays.size(); ++t) {
      widest = std::max(widest, delays[t] - delays[t - 1]);
      for (const std::size_t end : {t - 1, t}) weights[end] += 0.5 * (delays[t] - delays[t - 1]);
    }
    for (const double frequency : frequencies) {
      if (std::abs(frequency) * widest <= std::numbers::pi * (1 + 1e-9)) continue;
      throw InputError(text(label, " asks for the frequency ", frequency, ", but output times that are ", widest,
                            " apart resolve only those up to the Nyquist frequency, ", std::numbers::pi / widest,
                            "; give more times"));
    }
    double power = 0;
    for (std::size_t t = 0; has_window && t < delays.size(); ++t) {
      const double window = std::pow(std::sin(std::numbers::pi * delays[t] / delays.back()), 2);
      power += weights[t] * window * window;
      weights[t] *= window;
    }
    for (double& weight : weights) weight /= has_window ? std::sqrt(power) : 1;
    return {delays, weights, frequencies};
  }
};

template <Packs P>
class SpectrumOutput::Accumulator final : public HistoryAccumulator<P> {
 public:
  Accumulator(const SpectrumOutput& output, const OutputContext<P>& context)
      : HistoryAccumulator<P>(output.history, context), output_(output) {}

  bool begin(const BlockStart& /*block*/) override {
    projections_.fill(WeightedSums(is_classical() ? output_.frequencies : 0));
    products_.assign(is_classical() ? 0 : 30 * output_.frequencies, 0);
    return true;
  }

  bool end(BlockSums& sums) override {
    this->flush();
    std::vector<double>& values = sums.arrays[output_.array].values = products_;
    for (std::size_t f = 0; is_classical() && f < output_.frequencies; ++f) {
      for (const WeightedSums& projection : projections_) projection.read(f, values);
    }
    return true;
  }

 private:
  using History = typename HistoryAccumulator<P>::History;
  using Sums = FourierTable::Sums;

  [[nodiscard]] bool is_classical() const { return !output_.history.regression; }

  void add(std::span<const History> histories, std::span<const TimeSeries> products) override {
    const bool is_complex = output_.history.followed.value_or(Quantity{}).parts == 2;
    std::vector<const double*> series;
    for (std::size_t k = 0; k < histories.size(); ++k) {
      series.push_back(histories[k].followed.re.data());
      if (is_complex) series.push_back(histories[k].followed.im.data());
      if (!is_classical()) series.insert(series.end(), {products[k].re.data(), products[k].im.data()});
    }
    std::vector<Sums> sums = output_.table.transform(series);
    for (std::size_t k = 0; k < histories.size(); ++k) {
      Sums* const own = &sums[k * (series.size() / histories.size())];
      // This leaves Re Y and -Im Y.
      for (std::size_t f = 0; is_complex && f < output_.frequencies; ++f) {
        own[0].cosine[f] -= own[1].sine[f];
        own[0].sine[f] += own[1].cosine[f];
      }
      if (is_classical()) {
        add_projections(own[0]);
      } else {
        add_products(own[0], own + (is_complex ? 2 : 1), histories[k].followed);
      }
    }
  }

  void add_projections(const Sums& y) {
    for (std::size_t f = 0; f < output_.frequencies; f += kWidth) {
      const Pack u = pack::load(&y.cosine[f]);
      const Pack v = pack::load(&y.sine[f]);
      const Pack values[] = {u, (u + v) * (std::numbers::sqrt2 / 2), v, (v - u) * (std::numbers::sqrt2 / 2)};
      for (int angle = 0; angle < 4; ++angle)
        projections_.at(angle).add(f / kWidth, kWholePack, pack::broadcast(1), values[angle]);
    }
  }

  void add_products(const Sums& y, const Sums* correlation, const TimeSeries& followed) {
    double* sum = products_.data();
    for (std::size_t f = 0; f < output_.frequencies; ++f) {
      const std::array<double, 5> values = {2 * (correlation[0].cosine[f] + correlation[1].sine[f]), y.cosine[f],
                                            -y.sine[f], followed.re[0], followed.im[0]};
      for (const double one : values) {
        *sum++ += one;
        for (const double other : values) *sum++ += one * other;
      }
    }
  }

  const SpectrumOutput& output_;
  std::array<WeightedSums, 4> projections_;
  std::vector<double> products_;
};

}  // namespace cqtraj::detail
