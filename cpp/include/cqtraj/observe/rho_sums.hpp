// The sum of |ψ><ψ| over the trajectories of one block, at every output time.
#pragma once

#include <vector>

#include "cqtraj/observe/forms.hpp"
#include "cqtraj/observe/tally.hpp"

namespace cqtraj::detail {

template <int P>
class RhoSums {
 public:
  RhoSums(const Plan& plan, bool is_wanted)
      : dim_(plan.model.dim),
        tally_(is_wanted ? 2 * plan.times.size() * dim_ * dim_ : 0),
        products_(is_wanted && plan.is_wide() && !plan.few_levels ? 2 * dim_ * dim_ : 0, Lanes<P>(0)) {}

  void add(const Sample<P>& sample, LaneKet& scratch) {
    if (!products_.empty()) {
      add_small(sample);
      return;
    }
    for (const int lane : LanesOf(sample.valid)) {
      scratch.load(sample, lane);
      add_occupied(scratch, sample.output[lane]);
    }
  }

  Increments take() { return tally_.take(); }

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

  std::size_t dim_;
  Tally tally_;
  std::vector<Lanes<P>> products_;  ///< the parts of each entry; empty unless the kets are small and whole
};

}  // namespace cqtraj::detail
