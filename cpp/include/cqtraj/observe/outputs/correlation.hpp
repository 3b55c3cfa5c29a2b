// <a(t) b(t₀)>, or <c(t₀) a(t) b(t₀)>.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "cqtraj/observe/history.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct CorrelationOutput {
  static constexpr std::string_view kKind = "correlation";
  static constexpr Passes kPasses = Passes::kAll;

  HistoryPlan history;
  int array = 0;  ///< the index of the sums, which are [time from t₀ on, real or imaginary part, Moment]

  template <class Compiler>
  static std::vector<CorrelationOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<CorrelationOutput> outputs;
    for (const Correlation& correlation : request.correlations) {
      const std::string label = text("correlations['", correlation.name, "']");
      HistoryPlan history{compiler.start_at(correlation.at, label)};
      const OperatorSum b = compiler.op(correlation.b, label + ".b");
      std::optional<OperatorSum> left;
      if (!correlation.left.empty()) left = compiler.op(correlation.left, label + ".left");
      if (b.all_of(is_uniform) && (!left || left->all_of(is_uniform))) {
        history.followed = compiler.expectation("", correlation.a, label + ".a");
        history.factors = {compiler.expectation("", correlation.b, label + ".b")};
        if (left) history.factors.push_back(compiler.expectation("", correlation.left, label + ".left"));
      } else {
        history.regression = compiler.regression(compiler.op(correlation.a, label + ".a"), b, left, history, label);
        history.watch_truncation(kKind, correlation.name, correlation.cut_levels, compiler);
      }
      history.table =
          compiler.check({kKind, CheckedTable::kMeans, {{correlation.name, 2}}, history.first, history.second_run()});
      const int array = compiler.array(
          {kKind, correlation.name, Merge::kMoments, {compiler.times() - history.first, 2, kNumbersIn<Moment>}, true});
      outputs.push_back({std::move(history), array});
    }
    return outputs;
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class CorrelationOutput::Accumulator final : public HistoryAccumulator<P> {
 public:
  Accumulator(const CorrelationOutput& output, const OutputContext<P>& context)
      : HistoryAccumulator<P>(output.history, context), output_(output) {}

  bool begin(const BlockStart& /*block*/) override {
    sums_.assign(2 * this->times().size(), {});
    count_ = 0;
    return true;
  }

  bool end(BlockSums& sums) override {
    sums.arrays[output_.array] = Increments::of(sums_, count_);
    this->hand_over_top_sums(sums);
    return true;
  }

 private:
  void add(std::span<const typename HistoryAccumulator<P>::History> histories,
           std::span<const TimeSeries> products) override {
    Notebook& notebook = this->context().notebook;
    for (std::size_t k = 0; k < histories.size(); ++k) {
      if (histories[k].page && output_.history.table)
        note(notebook, *histories[k].page, *output_.history.table, products[k]);
    }
    if (this->context().steps != Steps::kOwn) return;
    for (const TimeSeries& product : products) {
      for (std::size_t k = 0; k < sums_.size(); ++k)
        sums_[k].add((k % 2 == 0 ? product.re : product.im)[k / 2], count_ == 0);
      ++count_;
    }
  }

  void note(Notebook& notebook, std::size_t page, std::size_t table, const TimeSeries& product) const {
    for (std::size_t row = 0; row < notebook.shape(table).rows; ++row) {
      const std::size_t delay = notebook.time_of(table, row) - output_.history.first;
      notebook.row(page, table, row)[0] = product.re[delay];
      notebook.row(page, table, row)[1] = product.im[delay];
    }
  }

  const CorrelationOutput& output_;
  std::vector<CentredSums> sums_;
  double count_ = 0;
};

}  // namespace cqtraj::detail
