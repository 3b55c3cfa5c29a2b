// The monitors' part of one splitting step. Each has one noise, and with x = Re<c> the Itô equations
//   dψ = (-c†c/2 + x c - x²/2) ψ dt + (c - x) ψ dW,    dz = G (2x dt + dW).
// They are solved with Platen's explicit scheme of weak order two (Kloeden and Platen, 1992, section 15.1),
// or exactly where c is diagonal and its own noise does not change it.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/step/batch.hpp"
#include "cqtraj/step/diagnosis.hpp"
#include "cqtraj/step/kets.hpp"

namespace cqtraj::detail {

template <int P>
class Monitors {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  explicit Monitors(Batch<P>& batch) : batch_(batch), plan_(batch.plan.monitors), levels_(batch.plan.slots) {
    for (const NoisePlan& noise : plan_.noises) tapes_.emplace_back(noise.tape);
    if (plan_.noises.empty()) return;
    ones_.resize(levels_, {1, 0});
    for (Vector* vector : {&support_, &drift_, &spread_, &result_, &other_drift_, &other_spread_}) {
      vector->z.resize(batch.plan.model.size(), Real(0));
      vector->ket.resize(levels_, {0, 0});
    }
  }

  void restart(Mask lanes) {
    normals_.held &= ~lanes;
    uniforms_.held &= ~lanes;
  }

  /// Lets every monitor act for the given time, in the given lanes.
  void act(Mask lanes, const Real& duration) {
    for (const MonitorPlan::Turn& turn : plan_.turns) {
      const NoisePlan& noise = plan_.noises[turn.noise];
      Evaluator<Real>& tape = tapes_[turn.noise];
      Real remaining = turn.share * duration;
      if (noise.is_solvable) {
        solve_diagonal(noise, tape, lanes, remaining);
        continue;
      }
      for (Mask moving = lanes; moving != 0; moving &= remaining > 0) {
        tape.run(batch_.time, batch_.z());
        // A measurement too strong for one step takes several, so that the scheme is stable for any dt.
        const Real strength = remaining * tape[noise.tape.outputs() - 1];
        check(noise, moving, strength < kMostStrength);
        Real h = remaining;
        if (const Mask strong = moving & (strength > kStrengthOfOneStep)) {
          batch_.poll();
          h.set(strong, remaining * min(0.5, kStrengthOfOneStep / strength));
        }
        take_step(noise, tape, moving, h);
        remaining -= h;
      }
    }
  }

 private:
  /// Of |c|² dt.
  static constexpr double kStrengthOfOneStep = 0.25;
  static constexpr double kMostStrength = 1e6;

  /// z is indexed as the noise's driven variables are, except in the support point.
  struct Vector {
    std::vector<Real> z;
    std::vector<Amplitude> ket;
  };

  void check(const NoisePlan& noise, Mask lanes, Mask sound) {
    if ((lanes & ~sound) != 0) fail(noise, first_lane(lanes & ~sound));
  }

  [[noreturn, gnu::cold, gnu::noinline]] void fail(const NoisePlan& noise, int lane) {
    std::string written;
    for (const Labelled& item : noise.written) written += (written.empty() ? ": " : ", ") + item.label;
    batch_.fail(lane,
                find_undefined(noise.written, batch_.time[lane], batch_.point(lane))
                    .value_or("a monitor blows up, is far too strong for dt, or is undefined within one step of here" +
                              written));
  }

  /// Random numbers come in pairs, and each lane keeps its spare.
  struct Spare {
    Real value = 0;
    Mask held = 0;
  };

  /// A normal or a uniform number in the given lanes.
  Real draw(Spare& spare, Mask lanes) {
    Real out = spare.value;
    if (const Mask fresh = lanes & ~spare.held) {
      const RandomPair<P> pair = &spare == &normals_ ? batch_.random.normal(batch_.noise_events, kNoiseStream)
                                                     : batch_.random.uniform(batch_.noise_events, kNoiseStream);
      batch_.noise_events.set(fresh, batch_.noise_events + 1);
      out.set(fresh, pair.first);
      spare.value.set(fresh, pair.second);
    }
    spare.held ^= lanes;
    return out;
  }

  /// The record y is that of one level, picked by its population. Then ψ_n gains exp(c_n (y - h Re c_n)).
  CQTRAJ_KERNEL void solve_diagonal(const NoisePlan& noise, Evaluator<Real>& tape, Mask lanes, const Real& h) {
    tape.run(batch_.time, batch_.z());
    const int driven = static_cast<int>(noise.driven.size());
    Amplitude* const ket = batch_.ket();
    Amplitude* const entry = spread_.ket.data();
    const Real* coefficients = collect(tape, driven, noise.op.coefficients, coefficients_);
    Real unpicked = draw(uniforms_, lanes);
    Real picked = 0;
    for_each_row(noise.op, coefficients, ones_.data(), [&](int level, const Amplitude& value) {
      entry[level] = value;
      const Real population = norm(ket[level]);
      picked.set((unpicked > 0) & (population > 0), value.re);
      unpicked -= population;
    });
    const Real dw = h * inverse_sqrt(h) * draw(normals_, lanes);
    const Real y = fma(2 * h, picked, dw);
    Amplitude* const result = result_.ket.data();
    for (int level = 0; level < levels_; ++level) {
      // Relative to the picked level, so that nothing overflows however strong the measurement is.
      const Real gap = entry[level].re - picked;
      result[level] = exp(gap * fma(-h, gap, dw)) * ket[level];
      if (noise.is_complex) result[level] = cis(entry[level].im * fma(-h, entry[level].re, y)) * result[level];
    }
    for (int k = 0; k < driven; ++k) result_.z[k] = fma(tape[k], y, batch_.z()[noise.driven[k]]);
    adopt_result(noise, lanes);
  }

  /// The factor of dW at a point where the tape has run, and that of dt if it is wanted.
  CQTRAJ_KERNEL void evaluate(const NoisePlan& noise, const Evaluator<Real>& tape, const Amplitude* ket, Vector& spread,
                              Vector* drift) {
    const int driven = static_cast<int>(noise.driven.size());
    Real x = 0;
    if (noise.is_quantum) {
      const Real* coefficients =
          collect(tape, driven, noise.op.coefficients + noise.square.coefficients, coefficients_);
      x = apply(noise.op, coefficients, ket, spread.ket.data()) * reciprocal(squared_norm(ket, levels_));
      if (drift != nullptr) {
        for_each_row(noise.square, coefficients + noise.op.coefficients, ket, [&](int row, const Amplitude& square) {
          drift->ket[row] = fma(x, fma(-0.5 * x, ket[row], spread.ket[row]), Real(-0.5) * square);
        });
      }
      for (int level = 0; level < levels_; ++level) spread.ket[level] = fma(-x, ket[level], spread.ket[level]);
    }
    for (int k = 0; k < driven; ++k) {
      spread.z[k] = tape[k];
      if (drift != nullptr) drift->z[k] = 2 * x * tape[k];
    }
  }

  /// to = the batch's state + of_drift * drift + of_spread * spread, in the components that the noise changes.
  void displace(const NoisePlan& noise, const Real& of_drift, const Real& of_spread, Vector& to, bool by_variable) {
    for (int k = 0; k < std::ssize(noise.driven); ++k) {
      const int variable = noise.driven[k];
      to.z[by_variable ? variable : k] = fma(of_drift, drift_.z[k], fma(of_spread, spread_.z[k], batch_.z()[variable]));
    }
    if (!noise.is_quantum) return;
    const Amplitude* const ket = batch_.ket();
    for (int level = 0; level < levels_; ++level)
      to.ket[level] = fma(of_drift, drift_.ket[level], fma(of_spread, spread_.ket[level], ket[level]));
  }

  /// Adds to the result `weight` times the drift or the spread at a support point.
  void add_support(const NoisePlan& noise, Evaluator<Real>& tape, const Real& h, const Real& offset, bool of_drift,
                   const Real& weight) {
    displace(noise, h, offset, support_, true);
    if (!noise.is_steady) tape.run(batch_.time, support_.z.data());
    evaluate(noise, tape, support_.ket.data(), other_spread_, of_drift ? &other_drift_ : nullptr);
    const Vector& term = of_drift ? other_drift_ : other_spread_;
    for (std::size_t k = 0; k < noise.driven.size(); ++k) result_.z[k] = fma(weight, term.z[k], result_.z[k]);
    if (!noise.is_quantum) return;
    for (int level = 0; level < levels_; ++level) result_.ket[level] = fma(weight, term.ket[level], result_.ket[level]);
  }

  void take_step(const NoisePlan& noise, Evaluator<Real>& tape, Mask lanes, const Real& h) {
    const Real root = sqrt(h);
    const Real normal = draw(normals_, lanes);
    const Real dw = root * normal;
    evaluate(noise, tape, batch_.ket(), spread_, &drift_);
    if (noise.is_steady && !noise.is_quantum) {
      displace(noise, 0, dw, result_, false);
    } else {
      if (!noise.is_steady) std::copy_n(batch_.z(), support_.z.size(), support_.z.begin());
      const Real correction = root * fma(normal, normal, -1);
      displace(noise, 0.5 * h, 0.5 * dw, result_, false);
      if (noise.is_quantum) add_support(noise, tape, h, dw, true, 0.5 * h);
      add_support(noise, tape, h, root, false, 0.25 * (dw + correction));
      add_support(noise, tape, h, -root, false, 0.25 * (dw - correction));
    }
    adopt_result(noise, lanes);
  }

  void adopt_result(const NoisePlan& noise, Mask lanes) {
    const Real scale = noise.is_quantum ? inverse_sqrt(squared_norm(result_.ket.data(), levels_)) : Real(1);
    Mask sound = (scale > 0) & is_finite(scale);
    for (std::size_t k = 0; k < noise.driven.size(); ++k) sound &= abs(result_.z[k]) < kLargestValue;
    check(noise, lanes, sound);
    for (std::size_t k = 0; k < noise.driven.size(); ++k) batch_.z()[noise.driven[k]].set(lanes, result_.z[k]);
    for (int level = 0; level < (noise.is_quantum ? levels_ : 0); ++level)
      batch_.ket()[level].set(lanes, scale * result_.ket[level]);
  }

  Batch<P>& batch_;
  const MonitorPlan& plan_;
  int levels_;
  Spare normals_;
  Spare uniforms_;
  std::vector<Amplitude> ones_;  ///< what a diagonal operator turns into its entries
  std::vector<Evaluator<Real>> tapes_;
  std::vector<Real> coefficients_;
  Vector drift_;   ///< at the start
  Vector spread_;  ///< at the start
  Vector support_;
  Vector other_drift_;
  Vector other_spread_;
  Vector result_;
};

}  // namespace cqtraj::detail
