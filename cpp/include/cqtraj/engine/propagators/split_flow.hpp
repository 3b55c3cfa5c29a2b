// The classical flow over each half of a step under noise. Groups of variables move in turn, and in the second half in
// the reverse order. For a particle each half is a leapfrog step, with its friction exact.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/diagnosis.hpp"

namespace cqtraj::detail {

template <Packs P>
class SplitFlow {
 public:
  using Real = Lanes<P>;

  explicit SplitFlow(Batch<P>& batch) : batch_(batch), plan_(batch.plan.splitting), dampings_(plan_.dampings.size()) {
    std::size_t widest = 0;
    for (const FlowGroup& group : plan_.groups) {
      rates_.emplace_back(group.rates, batch.z());
      if (group.rule != FlowGroup::kExact) widest = std::max(widest, group.variables.size());
    }
    start_.resize(widest, Real(0));
    total_.resize(widest, Real(0));
  }

  /// The factor on the noise of a damped variable, which makes its variance exact at any step.
  [[nodiscard]] const Real& noise_factor(int damping) const { return dampings_[damping].noise; }

  [[gnu::noinline]] void set_step(const Real& h) {
    half_ = 0.5 * h;
    for (std::size_t k = 1; k < dampings_.size(); ++k) {
      const Real exponent = plan_.dampings[k] * h;
      // What e^-18 leaves in each half is below rounding, and yet it can carry the noise.
      const Real change = expm1(max(0.5 * exponent, -18));
      const Real decay = 1 + change;
      const Real whole = change * (2 + change);
      dampings_[k] = {decay, change * (1 / plan_.dampings[k]), sqrt(whole * (2 + whole) / (2 * exponent)) / decay};
    }
  }

  /// The batch's time is the middle of the step.
  void take_half(bool is_second) {
    const std::size_t count = rates_.size();
    for (std::size_t turn = 0; turn < count; ++turn) {
      const std::size_t k = is_second ? count - 1 - turn : turn;
      const FlowGroup& group = plan_.groups[k];
      if (group.rule == FlowGroup::kExact) {
        evaluate(rates_[k], group, batch_.time);
        move_exactly(group, rates_[k].from(0));
      } else if (group.rule == FlowGroup::kMidpoint) {
        take_midpoint_rule(group, rates_[k]);
      } else {
        take_classical_rule(group, rates_[k], is_second);
      }
    }
  }

 private:
  struct Damping {
    Real decay = 1;
    Real gain = 0;
    Real noise = 1;
  };

  CQTRAJ_INLINE void evaluate(Evaluator<Real>& rates, const FlowGroup& group, const Real& time) {
    rates.run(time);
    if (group.rates.size() != 0) require_finite(batch_, rates.from(0), group.rates.outputs());
  }

  CQTRAJ_INLINE void move_exactly(const FlowGroup& group, const Real* rates) {
    Real* const z = batch_.z();
    const Real length = group.share * half_;
    for (std::size_t j = 0; j < group.variables.size(); ++j) {
      Real& value = z[group.variables[j]];
      if (const int k = group.damping[j]; k == 0) {
        value = fma(length, rates[j], value);
      } else {
        value = fma(dampings_[k].gain, rates[j], dampings_[k].decay * value);
      }
    }
  }

  void move_from_start(const FlowGroup& group, const Real& length, const Real* rates) {
    for (std::size_t j = 0; j < group.variables.size(); ++j)
      batch_.z()[group.variables[j]] = fma(length, rates[j], start_[j]);
  }

  void note_start(const FlowGroup& group) {
    for (std::size_t j = 0; j < group.variables.size(); ++j) start_[j] = batch_.z()[group.variables[j]];
  }

  [[gnu::noinline]] void take_midpoint_rule(const FlowGroup& group, Evaluator<Real>& rates) {
    note_start(group);
    for (const double share : {0.5, 1.0}) {
      evaluate(rates, group, batch_.time);
      move_from_start(group, share * half_, rates.from(0));
    }
  }

  [[gnu::noinline]] void take_classical_rule(const FlowGroup& group, Evaluator<Real>& rates, bool is_second) {
    constexpr std::array<double, 5> kNodes = {0, 0.5, 0.5, 1, 1};
    constexpr std::array<double, 4> kWeights = {1. / 6, 1. / 3, 1. / 3, 1. / 6};
    // A function may switch at either end of the step.
    const Real within = max(half_ - batch_.time_rounding(), 0);
    note_start(group);
    std::fill(total_.begin(), total_.end(), Real(0));
    for (std::size_t stage = 0; stage < kWeights.size(); ++stage) {
      evaluate(rates, group, fma(kNodes[stage] - (is_second ? 0 : 1), within, batch_.time));
      for (int j = 0; j < group.rates.outputs(); ++j) total_[j] = fma(kWeights[stage], rates[j], total_[j]);
      move_from_start(group, kNodes[stage + 1] * half_, stage + 1 < kWeights.size() ? rates.from(0) : total_.data());
    }
  }

  Batch<P>& batch_;
  const SplittingPlan& plan_;
  std::vector<Evaluator<Real>> rates_;  ///< of each group
  std::vector<Damping> dampings_;
  Real half_ = 0;
  std::vector<Real> start_;
  std::vector<Real> total_;
};

}  // namespace cqtraj::detail
