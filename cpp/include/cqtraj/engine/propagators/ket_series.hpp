// The Taylor series of a small ket, from those of its generator's coefficients.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/lanes/lanes.hpp"
#include "cqtraj/plan/row_operator.hpp"

namespace cqtraj::detail {

/// With dψ/dx = unit Σ c(x) M ψ, the term of order n + 1 is unit / (n + 1) Σ M Σ_k c_k ψ_(n - k).
template <Packs P>
class KetSeries {
 public:
  using Real = Lanes<P>;

  /// `start` has the real and imaginary part of each amplitude, and `terms` the orders from 1 on of each of those.
  KetSeries(const RowOperator& generator, const Real* start, Real* terms, int order)
      : generator_(generator), start_(start), terms_(terms), order_(order), parts_(2 * std::ssize(generator.rows)) {}

  /// The next varying coefficient, by where each of its terms is.
  void add_coefficient(std::vector<const Real*> terms) {
    Coefficient added{std::move(terms), parts_, 0};
    const RowOperator::Entry* const entries = generator_.entries.data();
    for (const RowOperator::Row& row : generator_.rows) {
      for (int k = row.end[RowOperator::kImaginary]; k < row.end.back(); ++k) {
        if (entries[k].coefficient != std::ssize(coefficients_)) continue;
        added.first = std::min(added.first, 2L * entries[k].column);
        added.end = std::max(added.end, (2L * entries[k].column) + 2);
      }
    }
    coefficients_.push_back(std::move(added));
    products_.resize(products_.size() + parts_, Real(0));
  }

  CQTRAJ_KERNEL void expand(const Real& unit) {
    for (int n = 0; n < order_; ++n) {
      Real* products = products_.data();
      for (const Coefficient& coefficient : coefficients_) {
        std::ptrdiff_t part = coefficient.first;
        // As many at once as the registers hold, since each term of the coefficient is then loaded less often.
        for (; (kWidth == 8 || P == kSymbolic) && part + 4 <= coefficient.end; part += 4)
          convolve<4>(coefficient, n, part, products);
        for (; part < coefficient.end; part += 2) convolve<2>(coefficient, n, part, products);
        products += parts_;
      }
      apply(n, unit * (1.0 / (n + 1)));
    }
  }

 private:
  struct Coefficient {
    std::vector<const Real*> terms;
    std::ptrdiff_t first;  ///< of the parts that its matrix reads
    std::ptrdiff_t end;
  };

  template <int Count>
  CQTRAJ_INLINE void convolve(const Coefficient& coefficient, int n, std::ptrdiff_t first, Real* products) const {
    const std::ptrdiff_t order = order_;
    const int degree = static_cast<int>(coefficient.terms.size()) - 1;
    const Real* const* const factors = coefficient.terms.data();
    Real totals[Count];
    const Real last = n <= degree ? *factors[n] : 0;
#pragma GCC unroll 4
    for (int j = 0; j < Count; ++j) totals[j] = last * start_[first + j];
    // The newest term comes last, so that the rest need not wait for it.
    const Real* const newest = terms_ + (first * order) + n - 1;
    for (int k = std::min(n - 1, degree); k >= 0; --k) {
      const Real factor = *factors[k];
#pragma GCC unroll 4
      for (int j = 0; j < Count; ++j) totals[j] = fma(factor, newest[(j * order) - k], totals[j]);
    }
#pragma GCC unroll 4
    for (int j = 0; j < Count; ++j) products[first + j] = totals[j];
  }

  CQTRAJ_INLINE void apply(int n, const Real& factor) {
    const std::ptrdiff_t order = order_;
    const std::ptrdiff_t parts = parts_;
    const Real* const products = products_.data();
    const Real* const ket = n == 0 ? start_ : terms_ + n - 1;
    const std::ptrdiff_t stride = n == 0 ? 1 : order;
    const RowOperator::Entry* const entries = generator_.entries.data();
    const RowOperator::Entry* entry = entries;
    Real* out = terms_ + n;
    for (const RowOperator::Row& row : generator_.rows) {
      ComplexLanes<P> sum{0, 0};
#pragma GCC unroll 4
      for (int kind = RowOperator::kReal; kind <= RowOperator::kVaryingImaginary; ++kind) {
        const bool varies = kind >= RowOperator::kVaryingReal;
        for (; entry != entries + row.end[kind]; ++entry) {
          const Real* const re = varies ? products + (entry->coefficient * parts) + (2L * entry->column)
                                        : ket + (2L * entry->column * stride);
          const Real* const im = re + (varies ? 1 : stride);
          const Real value = entry->value;
          if (kind == RowOperator::kReal || kind == RowOperator::kVaryingReal) {
            sum = {fma(value, *re, sum.re), fma(value, *im, sum.im)};
          } else {
            sum = {fnma(value, *im, sum.re), fma(value, *re, sum.im)};
          }
        }
      }
      out[0] = factor * sum.re;
      out[order] = factor * sum.im;
      out += 2 * order;
    }
  }

  const RowOperator& generator_;
  const Real* start_;
  Real* terms_;
  int order_;
  std::ptrdiff_t parts_;
  std::vector<Coefficient> coefficients_;
  std::vector<Real> products_;  ///< [coefficient, part], of the current order
};

}  // namespace cqtraj::detail
