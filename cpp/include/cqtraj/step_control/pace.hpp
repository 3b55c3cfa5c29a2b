// The rate at which a trajectory's own state makes the noise and the rest of the motion fail to commute.
// It is taken from the ket itself, so levels that are empty do not count.
#pragma once

#include <vector>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/batch/kets.hpp"

namespace cqtraj::detail {

template <int P>
class Pace {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  struct Rates {
    Real flow;        ///< of the classical variables
    Real ket;         ///< of the ket
    Real collapse;    ///< the variance of the monitored operators, at which kets grow apart
    Real forgetting;  ///< the rate at which damping brings them together again
    Real bound;       ///< on `ket`, for any ket

    void set(Mask lanes, const Rates& other) {
      for (Real Rates::* rate : {&Rates::flow, &Rates::ket, &Rates::collapse, &Rates::forgetting, &Rates::bound})
        (this->*rate).set(lanes, other.*rate);
    }
  };

  explicit Pace(Batch<P>& batch)
      : batch_(batch), plan_(batch.plan.splitting), levels_(batch.plan.layout.slots), tape_(plan_.rates) {
    for (const NoisePlan& noise : batch.plan.monitors.noises) {
      if (plan_.is_adaptive && noise.is_quantum) monitors_.push_back({&noise, Evaluator<Real>(noise.tape)});
    }
    if (!monitors_.empty() || has_generator()) {
      for (std::vector<Amplitude>* ket : {&moved_, &probed_, &product_}) ket->resize(levels_, {0, 0});
    }
  }

  Rates measure() {
    tape_.run(batch_.time, batch_.z());
    Rates out{tape_[0], 0, 0, 0, tape_[plan_.rates.outputs() - 1]};
    if (has_generator()) motion_ = centred(plan_.generator, tape_.from(1), moved_);
    Probe total;
    for (Monitor& monitor : monitors_) {
      const NoisePlan& noise = *monitor.plan;
      monitor.tape.run(batch_.time, batch_.z());
      const Real* const coefficients = monitor.tape.from(static_cast<int>(noise.driven.size()));
      const Probe one = probe(noise.op, coefficients);
      total = {total.variance + one.variance, total.gap + one.gap, total.commutator + one.commutator, {0, 0}};
      if (!noise.is_solvable) {
        const Real speed = damping(noise, coefficients, one.mean);
        out.ket += speed;
        // For c = √γ a and a coherent state, this is γ.
        out.forgetting += 4 * speed * speed / (one.variance + norm(one.mean) + 1e-300);
      }
      out.bound += monitor.tape[noise.tape.outputs() - 1];
    }
    out.collapse = total.variance;
    out.ket += fma(kOfVariance, total.variance, fma(kOfGap, total.gap, total.frequency()));
    if (!plan_.felt.rows.empty()) out.ket = max(probe(plan_.felt, nullptr).frequency(), out.ket);
    return out;
  }

 private:
  // Measured on qubits and oscillators, so that each part of the rate stands for about the same bias.
  static constexpr double kOfVariance = 1;
  static constexpr double kOfGap = 0.5;

  struct Monitor {
    const NoisePlan* plan;
    Evaluator<Real> tape;
  };

  struct Moments {
    Amplitude mean{0, 0};
    Real variance = 0;
  };

  /// Of an operator c, beside the generator A.
  struct Probe {
    Real variance = 0;    ///< of c in ψ
    Real gap = 0;         ///< the same where A takes ψ, which matters most where a strong monitor holds ψ still
    Real commutator = 0;  ///< |[A, c] ψ|²
    Amplitude mean{0, 0};

    /// At which A turns c.
    [[nodiscard]] Real frequency() const { return sqrt(commutator / (variance + gap + 1e-300)); }
  };

  [[nodiscard]] bool has_generator() const { return !plan_.generator.rows.empty(); }

  /// out = (op - <op>) ψ.
  CQTRAJ_KERNEL Moments centred(const RowOperator& op, const Real* coefficients, std::vector<Amplitude>& out) {
    const Amplitude* const ket = batch_.ket();
    Moments moments;
    for_each_row(op, coefficients, ket, [&](int row, const Amplitude& value) {
      out[row] = value;
      moments.mean = moments.mean + (conj(ket[row]) * value);
    });
    for (int level = 0; level < levels_; ++level) {
      out[level] = out[level] - (moments.mean * ket[level]);
      moments.variance += norm(out[level]);
    }
    return moments;
  }

  CQTRAJ_KERNEL Probe probe(const RowOperator& op, const Real* coefficients) {
    const Moments own = centred(op, coefficients, probed_);
    Probe out{own.variance, 0, 0, own.mean};
    if (!has_generator()) return out;
    for_each_row(op, coefficients, moved_.data(), [&](int row, const Amplitude& value) {
      product_[row] = value - (own.mean * moved_[row]);
      out.gap += norm(product_[row]);
    });
    for_each_row(plan_.generator, tape_.from(1), probed_.data(), [&](int row, const Amplitude& value) {
      out.commutator += norm(value - (motion_.mean * probed_[row]) - product_[row]);
    });
    // A motion so slow that it does nothing in the whole run may be mere rounding, which points anywhere.
    const double span = batch_.plan.span();
    out.gap = min(out.gap, out.commutator) / (motion_.variance + (1e-6 / (span * span)));
    return out;
  }

  /// The speed of the ket under the monitor's drift. `probed_` holds (c - <c>) ψ.
  CQTRAJ_KERNEL Real damping(const NoisePlan& noise, const Real* coefficients, const Amplitude& mean) {
    const Amplitude* const ket = batch_.ket();
    Real square = 0;
    Amplitude along{0, 0};
    for_each_row(noise.square, coefficients + noise.op.coefficients, ket, [&](int row, const Amplitude& value) {
      const Amplitude drift = fma(Real(-0.5), value, conj(mean) * probed_[row]);
      square += norm(drift);
      along = along + (conj(ket[row]) * drift);
    });
    return sqrt(max(square - norm(along), 0));
  }

  Batch<P>& batch_;
  const SplittingPlan& plan_;
  int levels_;
  Evaluator<Real> tape_;
  std::vector<Monitor> monitors_;
  Moments motion_;  ///< of the generator
  std::vector<Amplitude> moved_;
  std::vector<Amplitude> probed_;
  std::vector<Amplitude> product_;
};

}  // namespace cqtraj::detail
