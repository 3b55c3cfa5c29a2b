// The sum of |ψ><ψ| at every output time, and that of the squared modulus of each element, for its standard error.
#pragma once

#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

struct RhoOutput {
  static constexpr std::string_view kKind = "rho";
  static constexpr std::string_view kSquaresKind = "rho squares";
  /// Sobol sampling keeps a copy for each of 32 scrambles. A ρ of more bytes than this goes without those, and has the
  /// larger error bars of random sampling.
  static constexpr std::size_t kLargestWithScrambles = 1 << 22;

  int array;                         ///< the index of the sums, which are [time, row, column, real or imaginary]
  int squares_array;                 ///< the index of the squared moduli, which are [time, row, column]
  std::optional<std::size_t> table;  ///< the check's table, whose columns are the packed entries

  template <class Compiler>
  static std::vector<RhoOutput> plan(const Request& request, Compiler& compiler) {
    if (!request.store_rho) return {};
    const auto dim = static_cast<std::size_t>(compiler.model().dim);
    compiler.need_kets();
    compiler.reserve(static_cast<double>(dim * dim * (sizeof(Complex) + sizeof(double))),
                     text("store_rho with dimension ", dim));
    const bool has_scrambles = compiler.times() * dim * dim * sizeof(Complex) <= kLargestWithScrambles;
    return {{compiler.array({kKind, "", Merge::kSum, {compiler.times(), dim, dim, 2}, has_scrambles}),
             compiler.array({kSquaresKind, "", Merge::kSum, {compiler.times(), dim, dim}}),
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
      : output_(output),
        scratch_(context.ket),
        dim_(context.plan.model.dim),
        tally_(2 * context.plan.times.size() * dim_ * dim_),
        squares_(context.plan.times.size() * dim_ * dim_),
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
    sums.arrays[output_.array] = tally_.take();
    sums.arrays[output_.squares_array] = squares_.take();
    return true;
  }

 private:
  CQTRAJ_INLINE static void add(double re, double im, double* entry, double& square) {
    entry[0] += re;
    entry[1] += im;
    square += (re * re) + (im * im);
  }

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
      double* const squares = squares_.at(sample.output[lane] * size / 2, size / 2);
      for (std::size_t i = 0; i < size / 2; ++i)
        add(products_[2 * i][lane], products_[(2 * i) + 1][lane], sums + (2 * i), squares[i]);
    }
  }

  void add_occupied(const LaneKet& state, std::size_t time) {
    const Complex* const ket = state.vector().data();
    const bool is_dense = 2 * state.occupied().size() > dim_;
    for (const int row : state.occupied()) {
      const std::size_t start = ((time * dim_) + row) * dim_;
      double* const whole_row = is_dense ? tally_.at(2 * start, 2 * dim_) : nullptr;
      double* const row_of_squares = is_dense ? squares_.at(start, dim_) : nullptr;
      const Complex a = ket[row];
      // Written out, because Eigen's rounding would depend on the alignment of each thread's array.
      for (const std::size_t column : state.occupied()) {
        double* const entry = is_dense ? whole_row + (2 * column) : tally_.at(2 * (start + column), 2);
        const Complex b = ket[column];
        add((a.real() * b.real()) + (a.imag() * b.imag()), (a.imag() * b.real()) - (a.real() * b.imag()), entry,
            is_dense ? row_of_squares[column] : *squares_.at(start + column, 1));
      }
    }
  }

  const RhoOutput& output_;
  LaneKet& scratch_;
  std::size_t dim_;
  Tally tally_;
  Tally squares_;
  std::vector<Lanes<P>> products_;  ///< scratch for |ψ><ψ|; empty unless the kets are small and hold all levels
};

}  // namespace cqtraj::detail
