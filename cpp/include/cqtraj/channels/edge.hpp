// One edge g(z, t) = 0, as the lanes see it.
#pragma once

#include "cqtraj/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class Edge {
 public:
  using Real = Lanes<P>;

  Edge(Batch<P>& batch, const EdgePlan& plan) : batch_(batch), plan_(plan), details_(plan.details, batch.z()) {}

  /// At the batch's state.
  void evaluate() { details_.run(batch_.time); }

  const Real& operator[](EdgePlan::Detail which) const { return details_[which]; }

  /// Of g, in the k-th of the plan's substeps.
  [[nodiscard]] const Real& gain(std::size_t k) const {
    return details_[static_cast<int>(EdgePlan::kFirstMove + plan_.moved.size() + k)];
  }

  /// Moves z from close by to just beyond the edge, by Newton's method. `side` is the sign that g is to have there.
  /// The details are then those of that point.
  [[gnu::noinline]] void place(Mask lanes, const Real& side, const Real& margin) {
    // Each round doubles the digits, and a straight edge needs one.
    constexpr int kMostRounds = 8;
    evaluate();
    for (int round = 0; round < kMostRounds; ++round) {
      const Real depth = margin + details_[EdgePlan::kRounding];
      const Real change = fma(side, depth, -details_[EdgePlan::kDistance]);
      lanes &= abs(change) > 0.25 * depth;
      if (lanes == 0) return;
      for (int k = 0; k < std::ssize(plan_.moved); ++k) {
        Real& value = batch_.z()[plan_.moved[k]];
        const Real moved = fma(change, details_[EdgePlan::kFirstMove + k], value);
        value.set(lanes & is_finite(moved), moved);
      }
      evaluate();
    }
  }

 private:
  Batch<P>& batch_;
  const EdgePlan& plan_;
  Evaluator<Real> details_;
};

}  // namespace cqtraj::detail
