// Multiplies the ket in place by a power series in an operator, such as an exponential. Each lane ends its own series.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class PowerSeries {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  PowerSeries(Batch<P>& batch, const RowOperator& op)
      : batch_(batch), op_(op), slots_(batch.plan.layout.slots), powers_(2 * slots_, {0, 0}) {}

  /// Calls `take_order(order, add)` for the orders 1, 2, ..., until that has cleared all lanes of `open`. It has to
  /// call `add(power_of, term_of)`, with the arguments of `add_term`. `carried` is all else that it changes.
  template <class TakeOrder, class... Carried>
  void sum(const Real* coefficients, MaskOf<P>& open, TakeOrder take_order, Carried&... carried) {
    const std::span ket(batch_.ket(), slots_);
    std::span power(powers_.data(), slots_);
    std::span next(powers_.data() + slots_, slots_);
    Counter<P> order = 1;
    const auto go_on_from = [&](const Amplitude* last) {
      take_order(order, [&](const auto& power_of, const auto& term_of) {
        return add_term(coefficients, last, next.data(), power_of, term_of);
      });
      std::swap(power, next);
      order += 1;
    };
    go_on_from(ket.data());
    while_any(open, [&] { go_on_from(power.data()); }, ket, power, order, carried...);
  }

 private:
  /// Each amplitude of the next power is `power_of(that of op × last, that of last)`, and the ket gains `term_of` that.
  /// Returns the squared norm of the next power.
  template <class PowerOf, class TermOf>
  CQTRAJ_KERNEL Real add_term(const Real* coefficients, const Amplitude* last, Amplitude* next, PowerOf power_of,
                              TermOf term_of) {
    Amplitude* const ket = batch_.ket();
    // The first product reads the ket, which must not change until that product is complete.
    const bool is_first = last == ket;
    Real square = 0;
    for_each_row(op_, coefficients, last, [&](int row, const Amplitude& value) {
      const Amplitude power = power_of(value, last[row]);
      next[row] = power;
      square += norm(power);
      if (!is_first) ket[row] = ket[row] + term_of(power);
    });
    for (std::size_t slot = 0; is_first && slot < slots_; ++slot) ket[slot] = ket[slot] + term_of(next[slot]);
    return square;
  }

  Batch<P>& batch_;
  const RowOperator& op_;
  std::size_t slots_;
  std::vector<Amplitude> powers_;  ///< the last two
};

}  // namespace cqtraj::detail
