// What an output of two times needs of each trajectory: a value at every time from t₀ on, and its product with another
// at t₀. It holds a few trajectories at a time, so memory does not grow with their number.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/regression.hpp"

namespace cqtraj::detail {

struct HistoryPlan {
  std::size_t first = 0;  ///< the index of t₀
  std::size_t times = 0;  ///< from there on
  std::optional<Quantity> followed = {};
  /// The product is with this value at t₀, or else it comes from the regression, if there is one.
  std::optional<Quantity> factor = {};
  std::optional<RegressionPlan> regression = {};
};

/// The base of such an accumulator.
template <Packs P>
class HistoryAccumulator : public Accumulator<P> {
 public:
  HistoryAccumulator(const HistoryPlan& plan, const OutputContext<P>& context)
      : plan_(plan), context_(context), running_(Lanes<P>::kCount, blank()) {
    // Enough to keep the lanes of a second run busy, within about 32 MB.
    const std::size_t bytes = 32 * (plan.times + context.plan.model.dim);
    finished_.resize(plan.regression ? std::clamp<std::size_t>((32 << 20) / bytes, 8, 512) : 32, blank());
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) final {
    const Lanes<P>* const values = plan_.followed ? context_.values + plan_.followed->output : nullptr;
    const bool is_complex = plan_.followed && plan_.followed->parts == 2;
    for (const int lane : LanesOf(sample.valid)) {
      const std::size_t time = sample.output[lane] - plan_.first;
      if (time >= plan_.times) continue;
      History& history = running_[sample.source[lane]];
      if (values != nullptr) history.followed.re[time] = values[0][lane];
      if (is_complex) history.followed.im[time] = values[1][lane];
      if (time == 0) begin_history(history, batch, sample, lane);
    }
  }

  void on_finish(Batch<P>& batch, Mask lanes) final {
    if (plan_.regression && !regression_)
      regression_ = make_regression(*plan_.regression, batch.random.seed(), batch.cancelled);
    for (const int lane : LanesOf(lanes)) {
      std::swap(running_[lane], finished_[count_]);
      if (++count_ == finished_.size()) flush();
    }
  }

 protected:
  struct History {
    TimeSeries followed;
    Complex factor = 0;
    Continuation state = {};
  };

  /// The products are there if the plan has any.
  virtual void add(std::span<const History> histories, std::span<const TimeSeries> products) = 0;

  /// Passes the finished trajectories to `add`.
  void flush() {
    const std::span histories(finished_.data(), std::exchange(count_, 0));
    if (histories.empty()) return;
    std::vector<TimeSeries> products(plan_.regression || plan_.factor ? histories.size() : 0, TimeSeries(plan_.times));
    if (plan_.regression) {
      std::vector<Continuation> states;
      for (History& history : histories) states.push_back(std::move(history.state));
      for (std::size_t k = 0; is_centred() && k < products.size(); ++k) {
        products[k] = histories[k].followed;
        for (double& part : products[k].im) part = -part;
      }
      regression_->run(states, products);
    }
    for (std::size_t k = 0; k < products.size(); ++k) {
      const TimeSeries& later = plan_.regression ? products[k] : histories[k].followed;
      const Complex factor = histories[k].factor;
      for (std::size_t t = 0; t < plan_.times; ++t) {
        const double re = later.re[t];
        products[k].re[t] = (factor.real() * re) - (factor.imag() * later.im[t]);
        products[k].im[t] = (factor.real() * later.im[t]) + (factor.imag() * re);
      }
      const TimeSeries& mean = histories[k].followed;
      for (std::size_t t = 0; is_centred() && t < plan_.times; ++t) {
        products[k].re[t] += (mean.re[t] * mean.re[0]) + (mean.im[t] * mean.im[0]);
        products[k].im[t] += (mean.re[t] * mean.im[0]) - (mean.im[t] * mean.re[0]);
      }
    }
    add(histories, products);
  }

 private:
  [[nodiscard]] bool is_centred() const { return plan_.regression && plan_.regression->is_centred; }
  [[nodiscard]] History blank() const { return {TimeSeries(plan_.followed ? plan_.times : 0)}; }

  [[gnu::noinline]] void begin_history(History& history, Batch<P>& batch, const Sample<P>& sample, int lane) {
    if (const std::optional<Quantity>& factor = plan_.factor) {
      history.factor = {context_.values[factor->output][lane],
                        factor->parts == 2 ? context_.values[factor->output + 1][lane] : 0};
    }
    if (!plan_.regression) return;
    const auto source = static_cast<int>(sample.source[lane]);
    Continuation& state =
        history.state = {batch.random.trajectory(source), {}, {}, batch[Scalar::kStopped][source] > 0, plan_.first > 0};
    for (const Lanes<P>& z : sample.z) state.z.push_back(z[lane]);
    context_.ket.load(sample, lane);
    const Eigen::VectorXcd& ket = context_.ket.vector();
    state.ket.assign(ket.data(), ket.data() + ket.size());
    state.ket.resize(2 * ket.size());
    const std::span second = std::span(state.ket).last(ket.size());
    int place = plan_.regression->first_of_b;
    for (const Matrix& matrix : plan_.regression->b) {
      const double coefficient = context_.values[place++][lane];
      for_each_entry(matrix,
                     [&](int row, int column, Complex value) { second[row] += coefficient * value * ket[column]; });
    }
    for (Eigen::Index level = 0; is_centred() && level < ket.size(); ++level)
      second[level] -= Complex(history.followed.re[0], history.followed.im[0]) * ket[level];
    double square = 0;
    for (const Complex amplitude : second) square += std::norm(amplitude);
    history.factor = 2 * std::sqrt(square);
    if (square == 0) return;
    for (Complex& amplitude : second) amplitude /= std::sqrt(square);
    for (Complex& amplitude : state.ket) amplitude *= std::numbers::sqrt2 / 2;
  }

  const HistoryPlan& plan_;
  const OutputContext<P>& context_;
  std::vector<History> running_;  ///< in each lane
  std::vector<History> finished_;
  std::size_t count_ = 0;  ///< of those in use
  std::unique_ptr<Regression> regression_;
};

}  // namespace cqtraj::detail
