// The sum of |ψ><ψ| at every output time.
#pragma once

#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

struct RhoOutput {
  static constexpr std::string_view kKind = "rho";

  int array;                         ///< of [time, row, column, real or imaginary]
  std::optional<std::size_t> table;  ///< of the check, whose columns are the packed entries

  template <class Compiler>
  static std::vector<RhoOutput> plan(const Request& request, Compiler& compiler) {
    if (!request.store_rho) return {};
    const auto dim = static_cast<std::size_t>(compiler.model().dim);
    compiler.need_kets();
    compiler.reserve(static_cast<double>(dim * dim * sizeof(Complex)), text("store_rho with dimension ", dim));
    return {{compiler.array({kKind, "", Merge::kSum, {compiler.times(), dim, dim, 2}}),
             compiler.check({kKind, CheckedTable::kMeans, {{"", dim * dim}}, 0})}};
  }

  template <Packs P>
  void note(const Sample<P>& sample, const CheckedLanes<P>& checked, const OutputContext<P>& context) const {
    if (!table) return;
    checked.for_each(*table, sample.output, [&](int lane, std::size_t page, std::size_t row) {
      double* const entries = checked.notebook.row(page, *table, row);
      context.ket.load(sample, lane);
      context.ket.for_each_packed_entry([&](std::size_t place, double value) { entries[place] = value; });
    });
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class RhoOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const RhoOutput& output, const OutputContext<P>& context)
      : array_(output.array),
        scratch_(context.ket),
        dim_(context.plan.model.dim),
        tally_(2 * context.plan.times.size() * dim_ * dim_),
        products_(context.plan.is_wide() && !context.plan.few_levels ? 2 * dim_ * dim_ : 0, Lanes<P>(0)) {}

  void on_output(Batch<P>& /*batch*/, const Sample<P>& sample) override {
    if (!products_.empty()) {
      add_small(sample);
      return;
    }
    for (const int lane : LanesOf(sample.valid)) {
      scratch_.load(sample, lane);
      add_occupied(scratch_, sample.output[lane]);
    }
  }

  bool end(BlockSums& sums) override {
    sums.arrays[array_] = tally_.take();
    return true;
  }

 private:
  void add_small(const Sample<P>& sample) {
    Lanes<P>* product = products_.data();
    for (const ComplexLanes<P>& a : sample.amplitude) {
      for (const ComplexLanes<P>& b : sample.amplitude) {
        *product++ = (a.re * b.re) + (a.im * b.im);
        *product++ = (a.im * b.re) - (a.re * b.im);
      }
    }
    const std::size_t size = products_.size();
    for (const int lane : LanesOf(sample.valid)) {
      double* const sums = tally_.at(sample.output[lane] * size, size);
      for (std::size_t i = 0; i < size; i += 2) {
        sums[i] += products_[i][lane];
        sums[i + 1] += products_[i + 1][lane];
      }
    }
  }

  void add_occupied(const LaneKet& state, std::size_t time) {
    const Complex* const ket = state.vector().data();
    const bool is_dense = 2 * state.occupied().size() > dim_;
    for (const int row : state.occupied()) {
      const std::size_t start = 2 * ((time * dim_) + row) * dim_;
      double* const whole_row = is_dense ? tally_.at(start, 2 * dim_) : nullptr;
      const Complex a = ket[row];
      // Written out, because Eigen's rounding would depend on the alignment of each thread's array.
      for (const std::size_t column : state.occupied()) {
        double* const entry = is_dense ? whole_row + (2 * column) : tally_.at(start + (2 * column), 2);
        const Complex b = ket[column];
        entry[0] += (a.real() * b.real()) + (a.imag() * b.imag());
        entry[1] += (a.imag() * b.real()) - (a.real() * b.imag());
      }
    }
  }

  int array_;
  LaneKet& scratch_;
  std::size_t dim_;
  Tally tally_;
  std::vector<Lanes<P>> products_;  ///< the parts of each entry; empty unless the kets are small and whole
};

}  // namespace cqtraj::detail
