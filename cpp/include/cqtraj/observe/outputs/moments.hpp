// The mean and spread of every classical variable and observable.
#pragma once

#include <algorithm>
#include <optional>
#include <set>
#include <vector>

#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/column_sums.hpp"
#include "cqtraj/observe/piecewise_sums.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

/// This output's values come first on the readout's tape, and are called the columns.
struct MomentsOutput {
  static constexpr std::string_view kKind = "moments";

  std::vector<Quantity> quantities;
  int columns = 0;
  int first_array = 0;  ///< each quantity has an array of [time, part, Moment], from this index on
  std::optional<PiecewisePlan> piecewise;
  std::optional<std::size_t> table;  ///< the index of the check's table

  template <class Compiler>
  static std::vector<MomentsOutput> plan(const Request& request, Compiler& compiler) {
    std::vector<Quantity> quantities;
    const std::vector<std::string>& variables = compiler.model().variables;
    std::set<std::string> names(variables.begin(), variables.end());
    quantities.reserve(variables.size() + request.observables.size());
    for (int i = 0; i < std::ssize(variables); ++i) {
      quantities.push_back({variables[i], compiler.value(Expr::variable(i), "the variable " + variables[i]), 1});
    }
    for (const Observable& observable : request.observables) {
      const std::string label = text("observables['", observable.name, "']");
      quantities.push_back(compiler.expectation(observable.name, observable.op, label));
      if (!names.insert(observable.name).second) {
        throw InputError(label + " has the name of a classical variable or another observable");
      }
    }
    return {of(std::move(quantities), compiler)};
  }

  /// The quantities must be all the values that the compiler has so far.
  template <class Compiler>
  static MomentsOutput of(std::vector<Quantity> quantities, Compiler& compiler) {
    MomentsOutput out;
    out.quantities = std::move(quantities);
    out.first_array = compiler.arrays();
    std::vector<CheckedTable::Piece> pieces;
    for (const Quantity& quantity : out.quantities) {
      out.columns += quantity.parts;
      pieces.push_back({quantity.name, static_cast<std::size_t>(quantity.parts)});
      compiler.array({kKind,
                      quantity.name,
                      Merge::kMoments,
                      {compiler.times(), static_cast<std::size_t>(quantity.parts), kNumbersIn<Moment>},
                      true});
    }
    compiler.reserve(static_cast<double>(out.columns * sizeof(Moment)),
                     text("the moments of ", out.quantities.size(), " observables"));
    out.piecewise = compiler.piecewise(0, {});
    out.table = compiler.check({kKind, CheckedTable::kMoments, std::move(pieces), 0});
    return out;
  }

  template <Packs P>
  void note(const Sample<P>& sample, const CheckedLanes<P>& checked, const OutputContext<P>& context) const {
    if (!table) return;
    checked.for_each(*table, sample.output, [&](int lane, std::size_t page, std::size_t row) {
      double* const values = checked.notebook.row(page, *table, row);
      for (int column = 0; column < columns; ++column) values[column] = context.values[column][lane];
    });
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class MomentsOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const MomentsOutput& output, const OutputContext<P>& context)
      : output_(output), context_(context), columns_(context.plan.times.size(), output.columns, context.values) {
    if (output.piecewise)
      piecewise_ = std::make_unique<PiecewiseSums<P>>(context.plan, context.forms, *output.piecewise);
  }

  bool begin(const BlockStart& block) override {
    summation_ = block.summation == Summation::kPiecewise && !piecewise_ ? Summation::kSampled : block.summation;
    if (summation_ == Summation::kPiecewise) {
      piecewise_->clear();
    } else {
      columns_.clear();
    }
    return summation_ != Summation::kPiecewise;
  }

  Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) override {
    if (summation_ != Summation::kPiecewise) return lanes;
    piecewise_->add(batch, lanes, passed.first, context_.ket);
    return 0;
  }

  void on_output(Batch<P>& /*batch*/, const Sample<P>& sample) override { columns_.add(sample); }

  void on_finish(Batch<P>& /*batch*/, Mask lanes) override {
    if (piecewise_) piecewise_->finish(lanes);
  }

  bool end(BlockSums& sums) override {
    const auto count = static_cast<double>(sums.count);
    const auto moments = summation_ == Summation::kPiecewise ? piecewise_->moments(count) : columns_.moments(count);
    const auto is_sound = [](const Moment& moment) {
      return std::abs(moment.mean()) + std::sqrt(moment.squares) < kLargestValue;
    };
    if (!moments || (summation_ != Summation::kValidated && !std::all_of(moments->begin(), moments->end(), is_sound)))
      return false;
    int array = output_.first_array;
    std::vector<Moment> own;
    for (const Quantity& quantity : output_.quantities) {
      own.clear();
      for (std::size_t row = quantity.output; row < moments->size(); row += output_.columns) {
        for (int part = 0; part < quantity.parts; ++part) own.push_back((*moments)[row + part]);
      }
      sums.arrays[array++] = Increments::of(own);
    }
    return true;
  }

 private:
  const MomentsOutput& output_;
  const OutputContext<P>& context_;
  ColumnSums<P> columns_;
  std::unique_ptr<PiecewiseSums<P>> piecewise_;
  Summation summation_ = Summation::kSampled;
};

}  // namespace cqtraj::detail
