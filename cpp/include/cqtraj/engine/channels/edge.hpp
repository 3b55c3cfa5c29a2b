// Evaluates one edge g(z, t) = 0 for all lanes, and moves z onto it.
#pragma once

#include <vector>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class Edge {
 public:
  using Real = Lanes<P>;

  Edge(Batch<P>& batch, const EdgePlan& plan) : batch_(batch), plan_(plan), details_(plan.details, batch.z()) {
    for (const int i : plan.moved) moved_.push_back(batch.z() + i);
  }

  /// Computes the details (see EdgePlan::Detail) at the batch's current time and state.
  void evaluate() { details_.run(batch_.time); }

  const Real& operator[](EdgePlan::Detail which) const { return details_[which]; }

  /// The gain of g: how much it changes for a unit Wiener increment, in the k-th of the edge's substeps.
  [[nodiscard]] const Real& gain(std::size_t k) const {
    return details_[static_cast<int>(EdgePlan::kFirstMove + plan_.moved.size() + k)];
  }

  /// Moves z from close by to `margin` beyond the edge, by Newton's method. `side` is the sign that g is to have there.
  /// Afterwards the details are those of the new point.
  [[gnu::noinline]] void place(MaskOf<P> lanes, const Real& side, const Real& margin) {
    // Each round doubles the correct digits, and a flat edge needs only one round.
    constexpr double kMostRounds = 8;
    Real rounds = 0;
    Real change;
    const auto look = [&] {
      evaluate();
      const Real rounding = format_of(details_[EdgePlan::kDistance]).rounding() * details_[EdgePlan::kRounding];
      const Real depth = margin + rounding;
      change = fma(side, depth, -details_[EdgePlan::kDistance]);
      lanes &= (abs(change) > 0.25 * depth) & (rounds < kMostRounds);
    };
    const auto move = [&] {
      for (int k = 0; k < std::ssize(moved_); ++k) {
        Real& value = *moved_[k];
        const Real moved = fma(change, details_[EdgePlan::kFirstMove + k], value);
        value.set(lanes & is_finite(moved), moved);
      }
      rounds += 1;
      look();
    };
    look();
    while_any(lanes, move, moved_, details_.outputs(), change, rounds);
  }

 private:
  Batch<P>& batch_;
  const EdgePlan& plan_;
  Evaluator<Real> details_;
  std::vector<Real*> moved_;
};

}  // namespace cqtraj::detail
