// The spectrum of a value's fluctuations. With F[x] = ∫ x(t₀ + τ) exp(-iωτ) dτ over the ticks, and Y = F[conj <b>] in
// each trajectory:
//
//   an expression   has the variance of Y, under a Hann window;
//   a current       has the same, with Y the sum over the expression's increments from tick to tick;
//   an operator     has 2 Re F[<b†(t₀ + τ) b(t₀)>], less the same of the product of the means.
//
// A sum over increments has the exact shot noise, whether that comes of diffusion or of jumps, at any spacing of the
// ticks.
//
// The same sums over parts of the window show the error that its finite length makes.
#pragma once

#include <algorithm>
#include <array>
#include <numbers>
#include <optional>
#include <string>
#include <vector>

#include "cqtraj/observe/fourier.hpp"
#include "cqtraj/observe/history.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/weighted_sums.hpp"

namespace cqtraj::detail {

struct SpectrumOutput {
  static constexpr std::string_view kKind = "spectrum";
  static constexpr std::string_view kHalvesKind = "spectrum halves";
  static constexpr std::string_view kOperatorKind = "operator spectrum";
  static constexpr std::string_view kTailKind = "operator spectrum tail";
  static constexpr std::string_view kEndsKind = "operator spectrum ends";
  static constexpr Passes kPasses = Passes::kAll;
  /// An operator's spectrum takes five values from each trajectory at each frequency: 2 Re F[...], and the real and
  /// imaginary parts of Y and of <b(t₀)>. These are also the columns of its check. An expression's check has only the
  /// two parts of Y.
  static constexpr std::size_t kValues = 5;
  /// An increment averages a current over a gap Δ, which lowers all but the shot noise by (ωΔ)²/12: here by 0.3%. With
  /// fewer ticks, the shot noise would also hide that bias from the check.
  static constexpr double kTicksPerPeriodOfCurrent = 32;

  HistoryPlan history;
  std::vector<double> frequencies;
  /// The index of the sums. For an expression they are [frequency, 4, WeightedMoment], for the projections of Y along
  /// 0°, 45°, 90° and 135°, which together give the fourth moment of |Y|. For an operator they are [frequency, 5, 6]:
  /// each of the five values, followed by its products with all five.
  int array = 0;
  /// The same sums over parts of the window, along a first axis of length two. An expression has the two halves there.
  /// An operator has only the second half, for the real and then the imaginary part of F. Runs from before format 4
  /// have no such array.
  std::optional<int> parts_array = {};
  /// For an operator: <b†b>, and the array of its WeightedMoments at t₀ and at the last time. The two differ if the
  /// state is not stationary.
  std::optional<Quantity> intensity = {};
  int ends_array = 0;

  template <class Compiler>
  static std::vector<SpectrumOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<SpectrumOutput> outputs;
    for (const Spectrum& spectrum : request.spectra) {
      const std::string label = text("spectra['", spectrum.name, "']");
      const std::size_t count = spectrum.frequencies.size();
      SpectrumOutput out{{start_of(spectrum, request, label, compiler), true}, spectrum.frequencies};
      if (count == 0 || out.history.first + 1 == compiler.times())
        throw InputError(label + " needs a frequency, and an output time after `at`");
      compiler.need_ticks(out.history.first, spectrum.frequencies, spectrum.current ? kTicksPerPeriodOfCurrent : 4);
      out.history.is_differenced = spectrum.current;
      Operator value = spectrum.value;
      OperatorSum b = compiler.op(value, label + ".value");
      const bool is_classical = b.all_of(is_uniform);
      if (!is_classical && spectrum.current) {
        throw InputError(label +
                         " is of a current, which is the rate of change of a classical variable, but its value "
                         "is an operator; let a Monitor or a Jump drive a variable, and name that");
      }
      if (!is_classical) {
        value.emplace_back(ComplexExpr(-offset_of(b)));
        b = compiler.op(value, label + ".value");
        out.history.regression = compiler.regression(b.transformed(adjoint), b, {}, out.history, label);
        out.history.watch_truncation(kOperatorKind, spectrum.name, spectrum.cut_levels, compiler);
      }
      out.history.followed = compiler.expectation("", value, label + ".value");
      const std::string_view kind = is_classical ? kKind : kOperatorKind;
      const Merge rule = is_classical ? Merge::kWeighted : Merge::kSum;
      std::vector<std::size_t> shape = {count, 4, kNumbersIn<WeightedMoment>};
      if (!is_classical) shape = {count, kValues, kValues + 1};
      out.array = compiler.array({kind, spectrum.name, rule, shape, true});
      out.history.table = compiler.check({kind,
                                          is_classical ? CheckedTable::kMoments : CheckedTable::kMeans,
                                          {{spectrum.name, count * (is_classical ? 2 : kValues)}},
                                          {},
                                          out.history.second_run()});
      shape.insert(shape.begin(), 2);
      if (!request.package.ticks_are_outputs) {
        out.parts_array = compiler.array({is_classical ? kHalvesKind : kTailKind, spectrum.name, rule, shape});
      }
      if (out.parts_array && !is_classical && !spectrum.at) {
        out.intensity = compiler.real_expectation(b.adjoint_times(b), label + ".value");
        out.ends_array = compiler.array({kEndsKind, spectrum.name, Merge::kWeighted, {2, kNumbersIn<WeightedMoment>}});
      }
      outputs.push_back(std::move(out));
    }
    return outputs;
  }

  template <Packs P>
  class Accumulator;

 private:
  /// The index of t₀. The initial state is forgotten in about the correlation time, and the window has to be longer
  /// than that, so by default the first third of the run is left out.
  template <class Compiler>
  static std::size_t start_of(const Spectrum& spectrum, const Request& request, const std::string& label,
                              Compiler& compiler) {
    if (spectrum.at || request.package.ticks_are_outputs) return compiler.start_at(spectrum.at, label);
    const std::vector<double> times = compiler.times_from(0);
    const auto share = [&](double part) { return std::lerp(times.front(), times.back(), part); };
    const double start = *std::ranges::lower_bound(times, share(0.333));
    if (start > share(0.667)) {
      throw InputError(label +
                       " leaves out the first third of the run, so that the start is forgotten, and needs an "
                       "output time in the middle third to begin at; give more times, or `at`");
    }
    return compiler.start_at(start, label);
  }

  /// The multiple of the identity that all diagonal entries share. It changes no spectrum, and is subtracted because it
  /// would cost the sums of products their digits.
  static Complex offset_of(const OperatorSum& op) {
    for (const auto& [coefficient, matrix] : op.parts()) {
      if (!coefficient.is_constant()) continue;
      const Eigen::VectorXcd diagonal = matrix.diagonal();
      return {std::clamp(0.0, diagonal.real().minCoeff(), diagonal.real().maxCoeff()),
              std::clamp(0.0, diagonal.imag().minCoeff(), diagonal.imag().maxCoeff())};
    }
    return 0;
  }
};

template <Packs P>
class SpectrumOutput::Accumulator final : public HistoryAccumulator<P> {
 public:
  Accumulator(const SpectrumOutput& output, const OutputContext<P>& context)
      : HistoryAccumulator<P>(output.history, context),
        output_(output),
        count_(output.frequencies.size()),
        has_sums_(context.steps == Steps::kOwn) {
    const auto hann = output.history.is_differenced ? FourierRule::kHannOfIncrements : FourierRule::kHann;
    if (is_classical()) rules_.emplace_back(this->times(), hann, 0, 1);
    for (const double from : {0.0, 0.5}) {
      if (!is_classical()) {
        rules_.emplace_back(this->times(), FourierRule::kFlat, from, from + 0.5);
        product_rules_.emplace_back(this->product_times(), FourierRule::kFlat, from, from + 0.5);
      } else if (has_sums_ && output.parts_array) {
        rules_.emplace_back(this->times(), hann, from, from + 0.5);
      }
    }
  }

  bool begin(const BlockStart& /*block*/) override {
    for (auto& window : projections_) window.fill(WeightedSums(is_classical() ? count_ : 0));
    products_.assign(is_classical() ? 0 : 3 * count_ * kProducts, 0);
    ends_.assign(2, {});
    return true;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    HistoryAccumulator<P>::on_output(batch, sample);
    if (!output_.intensity) return;
    for (const int lane : LanesOf(sample.valid)) {
      const bool is_last = sample.output[lane] + 1 == batch.plan.times.size();
      if (is_last || sample.output[lane] == output_.history.first)
        ends_[is_last ? 1 : 0].add(1, this->context().values[output_.intensity->output][lane]);
    }
  }

  bool end(BlockSums& sums) override {
    for (std::size_t window = 0; window < (output_.parts_array ? 3 : 1); ++window) {
      std::vector<double>& values = sums.arrays[window == 0 ? output_.array : output_.parts_array.value_or(0)].values;
      for (std::size_t f = 0; f < count_; ++f) {
        if (is_classical()) {
          for (const WeightedSums& projection : projections_.at(window)) projection.read(f, values);
        } else {
          values.insert(values.end(), products_at(window, f), products_at(window, f) + kProducts);
        }
      }
    }
    if (output_.intensity) sums.arrays[output_.ends_array] = Increments::of(ends_);
    this->hand_over_top_sums(sums);
    return true;
  }

 private:
  using History = typename HistoryAccumulator<P>::History;
  using Values = std::array<double, kValues>;

  static constexpr std::size_t kProducts = kValues * (kValues + 1);

  /// F[x] or F[conj x] of some complex series.
  struct Transforms {
    std::vector<FourierSums> sums;
    bool is_complex;

    [[nodiscard]] Complex at(std::size_t series, std::size_t f, bool is_conjugate) const {
      const FourierSums& re = sums[is_complex ? 2 * series : series];
      if (!is_complex) return {re.cosine[f], -re.sine[f]};
      const FourierSums& im = sums[(2 * series) + 1];
      const double sign = is_conjugate ? -1 : 1;
      return {re.cosine[f] + (sign * im.sine[f]), (sign * im.cosine[f]) - re.sine[f]};
    }
  };

  [[nodiscard]] bool is_classical() const { return !output_.history.regression; }
  double* products_at(std::size_t window, std::size_t f) { return &products_[((window * count_) + f) * kProducts]; }

  template <class Items, class SeriesOf>
  std::vector<Transforms> transformed(const std::vector<FourierRule>& rules, const Items& items, bool is_complex,
                                      SeriesOf series_of) const {
    std::vector<const double*> series;
    for (const auto& item : items) {
      series.push_back(std::invoke(series_of, item).re.data());
      if (is_complex) series.push_back(std::invoke(series_of, item).im.data());
    }
    std::vector<Transforms> found;
    found.reserve(rules.size());
    for (const FourierRule& rule : rules) found.push_back({rule.transform(series, output_.frequencies), is_complex});
    return found;
  }

  void add(std::span<const History> histories, std::span<const TimeSeries> products) override {
    const bool is_complex = output_.history.followed.value_or(Quantity{}).parts == 2;
    const std::vector<Transforms> means = transformed(rules_, histories, is_complex, &History::followed);
    const std::vector<Transforms> correlations = transformed(product_rules_, products, true, std::identity());
    for (std::size_t k = 0; k < histories.size(); ++k) {
      const std::optional<std::size_t> page = histories[k].page;
      double* const notes = page ? this->context().notebook.row(*page, output_.history.table.value_or(0)) : nullptr;
      if (is_classical()) {
        add_projections(means, k, notes);
      } else {
        add_products(means, correlations, k, {histories[k].followed.re[0], histories[k].followed.im[0]}, notes);
      }
    }
  }

  void add_projections(const std::vector<Transforms>& windows, std::size_t series, double* notes) {
    for (std::size_t window = 0; window < windows.size(); ++window) {
      for (std::size_t first = 0; first < count_; first += kWidth) {
        Pack u;
        Pack v;
        for (int i = 0; i < kWidth; ++i) {
          const Complex y = windows[window].at(series, first + i, true);
          u[i] = y.real();
          v[i] = -y.imag();
          if (notes == nullptr || window > 0 || first + i >= count_) continue;
          notes[2 * (first + i)] = y.real();
          notes[(2 * (first + i)) + 1] = y.imag();
        }
        const Pack values[] = {u, (u + v) * (std::numbers::sqrt2 / 2), v, (v - u) * (std::numbers::sqrt2 / 2)};
        for (int angle = 0; has_sums_ && angle < 4; ++angle)
          projections_.at(window).at(angle).add(first / kWidth, kWholePack, pack::broadcast(1), values[angle]);
      }
    }
  }

  /// The transforms are of the two halves of the window. `start` is <b(t₀)>.
  void add_products(const std::vector<Transforms>& means, const std::vector<Transforms>& correlations,
                    std::size_t series, Complex start, double* notes) {
    const auto values_of = [&](Complex correlation, Complex y) {
      const double whole = correlation.real() + (y.real() * start.real()) - (y.imag() * start.imag());
      return Values{2 * whole, y.real(), y.imag(), start.real(), start.imag()};
    };
    const auto over_i = [](Complex x) { return Complex(x.imag(), -x.real()); };
    for (std::size_t f = 0; f < count_; ++f) {
      const Complex late_y = means[1].at(series, f, true);
      const Complex late = correlations[1].at(series, f, false);
      const std::array windows = {
          values_of(correlations[0].at(series, f, false) + late, means[0].at(series, f, true) + late_y),
          values_of(late, late_y), values_of(over_i(late), over_i(late_y))};
      if (notes != nullptr) std::ranges::copy(windows[0], notes + (f * kValues));
      for (std::size_t window = 0; has_sums_ && window < windows.size(); ++window) {
        double* sum = products_at(window, f);
        for (const double one : windows.at(window)) {
          *sum++ += one;
          for (const double other : windows.at(window)) *sum++ += one * other;
        }
      }
    }
  }

  const SpectrumOutput& output_;
  std::size_t count_;  ///< the number of frequencies
  bool has_sums_;
  std::vector<FourierRule> rules_;          ///< for the followed value
  std::vector<FourierRule> product_rules_;  ///< for the second run
  // For the whole window, and then its two parts.
  std::array<std::array<WeightedSums, 4>, 3> projections_;
  std::vector<double> products_;
  std::vector<WeightedMoment> ends_;
};

}  // namespace cqtraj::detail
