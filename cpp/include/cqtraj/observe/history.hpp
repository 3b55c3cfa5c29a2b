// What correlations and spectra need of each trajectory: its history, which is a value at every output time or tick
// from t₀ on, and the product of that with another value at t₀. Only a few trajectories are held at a time, so memory
// does not grow with their number.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/regression.hpp"

namespace cqtraj::detail {

struct HistoryPlan {
  std::size_t first = 0;  ///< the index of t₀ among the output times
  bool is_at_ticks = false;
  std::optional<Quantity> followed = {};
  bool is_differenced = false;  ///< if so, a finished history has the increment from each tick to the next
  /// The values at t₀ that multiply the history. For operators, the product comes from the regression instead.
  std::vector<Quantity> factors = {};
  std::optional<RegressionPlan> regression = {};
  std::optional<std::size_t> table = {};  ///< the index of the check's table
  /// The array that watches the regression's truncation. It has the weighted sums of a TopLevelWatch, then the total
  /// weight that they are measured against, and then the population of `cut_levels` at t₀.
  std::optional<int> top_array = {};
  std::vector<int> cut_levels = {};

  [[nodiscard]] std::optional<std::size_t> second_run() const {
    return regression ? std::optional(regression->index) : std::nullopt;
  }

  /// An operator such as a† lifts the ket, which may then reach a top level that the run itself never does.
  template <class Compiler>
  void watch_truncation(std::string_view kind, const std::string& name, const std::vector<int>& levels,
                        Compiler& compiler) {
    if (levels.empty() && compiler.model().top_levels.empty()) return;
    for (const int level : levels) {
      if (level < 0 || level >= compiler.model().dim) throw InputError(text(name, ": there is no level ", level));
    }
    cut_levels = levels;
    top_array = compiler.array({std::string(kind) + " at top", name, Merge::kSum, {kTopSums}});
  }

  static constexpr std::size_t kTopSums = kTopWindows + 3;
};

/// The base of the accumulators that need histories.
template <Packs P>
class HistoryAccumulator : public Accumulator<P> {
 public:
  HistoryAccumulator(const HistoryPlan& plan, const OutputContext<P>& context)
      : plan_(plan),
        context_(context),
        second_(plan.regression ? context.plan.second_runs[plan.regression->index].get() : nullptr),
        times_(sample_times(context.plan)),
        product_times_(second_ != nullptr ? sample_times(*second_) : times_),
        skipped_((plan.is_at_ticks ? context.plan.ticks : context.plan.times).size() - times_.size()),
        running_(Lanes<P>::kCount, blank()) {
    // Enough trajectories to fill the lanes of a second run, or to share the phases of a Fourier sum, within 32 MB.
    const std::size_t bytes = 16 * (times_.size() + product_times_.size() + (2 * context.plan.model.dim));
    finished_.resize(std::clamp<std::size_t>((32 << 20) / bytes, 8, plan.regression ? 512 : 128), blank());
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    if (!plan_.is_at_ticks) follow(sample);
    for (const int lane : LanesOf(sample.valid)) {
      if (sample.output[lane] == plan_.first) begin_history(running_[sample.source[lane]], batch, sample, lane);
    }
  }

  void on_tick(Batch<P>& /*batch*/, const Sample<P>& sample) final {
    if (plan_.is_at_ticks) follow(sample);
  }

  void on_finish(Batch<P>& batch, Mask lanes) final {
    if (plan_.regression && !regression_)
      regression_ = make_regression(*plan_.regression, *second_, batch.random.seed(), batch.cancelled);
    for (const int lane : LanesOf(lanes)) {
      running_[lane].page = plan_.table ? context_.notebook.page_of(batch.random.trajectory(lane)) : std::nullopt;
      std::swap(running_[lane], finished_[count_]);
      if (++count_ == finished_.size()) flush();
    }
  }

  /// Passes the finished trajectories to `add`.
  void flush() final {
    const std::span histories(finished_.data(), std::exchange(count_, 0));
    if (histories.empty()) return;
    std::vector<TimeSeries> products(plan_.regression || !plan_.factors.empty() ? histories.size() : 0,
                                     TimeSeries(product_times_.size()));
    if (plan_.regression) regress(histories, products);
    for (History& history : histories.first(plan_.is_differenced ? histories.size() : 0)) {
      for (std::vector<double>* part : {&history.followed.re, &history.followed.im}) {
        for (std::size_t t = 0; t + 1 < times_.size(); ++t) (*part)[t] = (*part)[t + 1] - (*part)[t];
      }
    }
    for (std::size_t k = 0; k < products.size(); ++k) {
      const TimeSeries& later = plan_.regression ? products[k] : histories[k].followed;
      const Complex factor = histories[k].factor;
      for (std::size_t t = 0; t < product_times_.size(); ++t) {
        const double re = later.re[t];
        products[k].re[t] = (factor.real() * re) - (factor.imag() * later.im[t]);
        products[k].im[t] = (factor.real() * later.im[t]) + (factor.imag() * re);
      }
    }
    add(histories, products);
  }

 protected:
  struct History {
    TimeSeries followed;
    Complex factor = 0;
    Continuation state = {};
    DoubledWeights weights = {};
    double at_cut = 0;                     ///< the population of the cut levels at t₀
    std::optional<std::size_t> page = {};  ///< in the notebook, if the trajectory is checked
  };

  /// `products` is empty unless the plan has factors or a regression. For a spectrum, each lacks the product of the
  /// trajectory's own means.
  virtual void add(std::span<const History> histories, std::span<const TimeSeries> products) = 0;

  /// To be called at the end of each block.
  void hand_over_top_sums(BlockSums& sums) {
    if (plan_.top_array) sums.arrays[*plan_.top_array].values = top_sums_;
    std::ranges::fill(top_sums_, 0);
  }

  [[nodiscard]] const OutputContext<P>& context() const { return context_; }
  /// The times of the followed values, from t₀ on.
  [[nodiscard]] std::span<const double> times() const { return times_; }
  /// The times of the products. They differ from `times()` if a second run has ticks of its own.
  [[nodiscard]] std::span<const double> product_times() const { return product_times_; }

 private:
  [[nodiscard]] bool is_centred() const { return plan_.regression && plan_.regression->is_spectrum; }
  [[nodiscard]] History blank() const { return {TimeSeries(plan_.followed ? times_.size() : 0)}; }

  [[nodiscard]] std::span<const double> sample_times(const Plan& plan) const {
    const std::vector<double>& all = plan_.is_at_ticks ? plan.ticks : plan.times;
    return {std::ranges::lower_bound(all, context_.plan.times[plan_.first]), all.end()};
  }

  void follow(const Sample<P>& sample) {
    if (!plan_.followed) return;
    const Lanes<P>* const values = context_.values + plan_.followed->output;
    for (const int lane : LanesOf(sample.valid)) {
      if (sample.output[lane] < skipped_) continue;
      TimeSeries& followed = running_[sample.source[lane]].followed;
      followed.re[sample.output[lane] - skipped_] = values[0][lane];
      if (plan_.followed->parts == 2) followed.im[sample.output[lane] - skipped_] = values[1][lane];
    }
  }

  void regress(std::span<History> histories, std::span<TimeSeries> products) {
    std::vector<Continuation> states;
    std::vector<double> weights;
    for (History& history : histories) {
      states.push_back(std::move(history.state));
      // Each half has only half of the doubled ket's population.
      weights.push_back(2 * history.weights.net);
      top_sums_[kTopWindows + 1] += history.weights.gross;
      top_sums_[kTopWindows + 2] += history.at_cut;
    }
    // Subtracting any number from b† adds no bias. The trajectory's own mean at about that time leaves the least noise.
    for (std::size_t k = 0; is_centred() && k < products.size(); ++k) {
      for (std::size_t t = 0, own = 0; t < product_times_.size(); ++t) {
        while (own + 1 < times_.size() && times_[own + 1] <= product_times_[t]) ++own;
        products[k].re[t] = histories[k].followed.re[own];
        products[k].im[t] = -histories[k].followed.im[own];
      }
    }
    const std::vector<double> at_top = regression_->run(states, weights, products);
    for (std::size_t k = 0; k < at_top.size(); ++k) top_sums_[k] += at_top[k];
  }

  [[gnu::noinline]] void begin_history(History& history, Batch<P>& batch, const Sample<P>& sample, int lane) {
    history.factor = 1;
    for (const Quantity& factor : plan_.factors) history.factor *= context_.value_of(factor, lane);
    if (!plan_.regression) return;
    const auto source = static_cast<int>(sample.source[lane]);
    Continuation& state =
        history.state = {batch.random.trajectory(source), {}, {}, batch[Scalar::kStopped][source] > 0, plan_.first > 0};
    for (const Lanes<P>& z : sample.z) state.z.push_back(z[lane]);
    context_.ket.load(sample, lane);
    const Eigen::VectorXcd& ket = context_.ket.vector();
    state.ket.assign(ket.data(), ket.data() + ket.size());
    history.at_cut = 0;
    for (const int level : plan_.cut_levels) history.at_cut += std::norm(ket[level]);
    std::vector<double> coefficients;
    coefficients.reserve(plan_.regression->coefficients_at_start());
    for (std::size_t k = 0; k < plan_.regression->coefficients_at_start(); ++k)
      coefficients.push_back(context_.values[plan_.regression->first_of_b + k][lane]);
    const Complex mean = is_centred() && plan_.followed ? context_.value_of(*plan_.followed, lane) : 0;
    history.weights = make_doubled(state.ket, *plan_.regression, coefficients, mean);
    history.factor = 2 * std::sqrt(history.weights.net);
  }

  const HistoryPlan& plan_;
  const OutputContext<P>& context_;
  const Plan* second_;
  std::span<const double> times_;
  std::span<const double> product_times_;
  std::size_t skipped_;           ///< the number of output times or ticks before t₀
  std::vector<History> running_;  ///< in each lane
  std::vector<History> finished_;
  std::size_t count_ = 0;  ///< how many of `finished_` are in use
  std::unique_ptr<Regression> regression_;
  std::vector<double> top_sums_ = std::vector<double>(HistoryPlan::kTopSums);
};

}  // namespace cqtraj::detail
