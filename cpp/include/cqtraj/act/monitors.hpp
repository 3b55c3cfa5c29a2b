// The monitors' part of one splitting step. Each has one record y, and is linear in the unnormalised ket:
//   dψ = -c†c ψ dt / 2 + c ψ dy,    dz = G dy    (Itô),
// where the law of y is that of a Wiener process, weighted by |ψ|². A step is thus a Kraus map.
#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <vector>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/batch/diagnosis.hpp"
#include "cqtraj/batch/kets.hpp"

namespace cqtraj::detail {

template <int P>
class Monitors {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  explicit Monitors(Batch<P>& batch) : batch_(batch), plan_(batch.plan.monitors), levels_(batch.plan.layout.slots) {
    if (plan_.noises.empty()) return;
    ones_.resize(levels_, {1, 0});
    for (const NoisePlan& noise : plan_.noises) {
      tapes_.emplace_back(noise.tape);
      diagonals_.emplace_back();
      if (noise.is_solvable) load_diagonal(noise, coefficients_of(noise, tapes_.back()), diagonals_.back());
    }
    for (Vector* vector : {&result_, &linear_, &quadratic_, &centre_, &spread_, &support_}) {
      vector->z.resize(batch.plan.model.size(), Real(0));
      vector->ket.resize(levels_, {0, 0});
    }
  }

  void restart(Mask lanes) { has_spare_ &= ~lanes; }

  /// Lets every monitor act for the given time, in the given lanes.
  void act(Mask lanes, const Real& duration) {
    for (const MonitorPlan::Turn& turn : plan_.turns) {
      const NoisePlan& noise = plan_.noises[turn.noise];
      Evaluator<Real>& tape = tapes_[turn.noise];
      if (noise.is_solvable) {
        tape.run(batch_.time, batch_.z());
        solve_diagonal(noise, tape, diagonals_[turn.noise], lanes, turn.share * duration);
        adopt_result(noise, lanes);
        continue;
      }
      Real remaining = turn.share * duration;
      for (Mask moving = lanes; moving != 0; moving &= remaining > 0) {
        tape.run(batch_.time, batch_.z());
        const Real h = stable_step(noise, tape, moving, remaining);
        take_step(noise, tape, moving, h);
        adopt_result(noise, moving);
        remaining -= h;
      }
    }
  }

 private:
  /// Of |c|² dt.
  static constexpr double kStrengthOfOneStep = 0.25;
  static constexpr double kMostStrength = 1e6;

  /// z holds the noise's driven variables.
  struct Vector {
    std::vector<Real> z;
    std::vector<Amplitude> ket;
  };

  /// The random numbers of one step.
  struct Luck {
    Real normal;
    Real uniform;
  };

  void check(const NoisePlan& noise, Mask lanes, Mask sound) {
    if ((lanes & ~sound) != 0) fail(noise, first_lane(lanes & ~sound));
  }

  [[noreturn, gnu::cold, gnu::noinline]] void fail(const NoisePlan& noise, int lane) {
    std::string written;
    for (const Labelled& item : noise.written) written += (written.empty() ? ": " : ", ") + item.label;
    batch_.fail(
        lane, find_undefined(noise.written, batch_.time[lane], batch_.point(lane))
                  .value_or(Fault(
                      "a monitor blows up, is far too strong for dt, or is undefined within one step of here" + written,
                      noise.source)));
  }

  /// They come for two steps at a time, and each lane keeps its spare.
  CQTRAJ_INLINE Luck draw(Mask lanes) {
    const Mask fresh = lanes & ~has_spare_;
    has_spare_ ^= lanes;
    if (fresh == 0) return spare_;
    RandomPair<P> normals;
    RandomPair<P> uniforms;
    batch_.random.noise(batch_[Scalar::kNoiseEvents], normals, uniforms);
    batch_[Scalar::kNoiseEvents].set(fresh, batch_[Scalar::kNoiseEvents] + 1);
    const Luck out{select(fresh, normals.first, spare_.normal), select(fresh, uniforms.first, spare_.uniform)};
    spare_.normal.set(fresh, normals.second);
    spare_.uniform.set(fresh, uniforms.second);
    return out;
  }

  /// A measurement that is too strong for one step takes several, so that any dt is stable.
  Real stable_step(const NoisePlan& noise, const Evaluator<Real>& tape, Mask lanes, const Real& remaining) {
    const Real strength = remaining * tape[noise.tape.outputs() - 1];
    check(noise, lanes, strength < kMostStrength);
    const Mask strong = lanes & (strength > kStrengthOfOneStep);
    if (strong == 0) return remaining;
    batch_.poll();
    return select(strong, remaining * min(0.5, kStrengthOfOneStep / strength), remaining);
  }

  [[gnu::noinline]] void load_diagonal(const NoisePlan& noise, const Real* coefficients,
                                       std::vector<Amplitude>& diagonal) {
    diagonal.resize(levels_);
    apply(noise.op, coefficients, ones_.data(), diagonal.data());
  }

  /// Exact. The record y is that of one level, picked by its population, and ψ_n gains exp(c_n (y - h Re c_n)).
  CQTRAJ_KERNEL void solve_diagonal(const NoisePlan& noise, const Evaluator<Real>& tape,
                                    std::vector<Amplitude>& diagonal, Mask lanes, const Real& h) {
    const int driven = static_cast<int>(noise.driven.size());
    const Amplitude* const ket = batch_.ket();
    Amplitude* const entry = diagonal.data();
    if (noise.op.coefficients != 0) load_diagonal(noise, coefficients_of(noise, tape), diagonal);
    const Luck luck = draw(lanes);
    Real unpicked = luck.uniform;
    Real picked = entry[0].re;
    for (int level = 1; level < levels_; ++level) {
      unpicked -= norm(ket[level - 1]);
      picked.set(unpicked > 0, entry[level].re);
    }
    const Real dw = h * inverse_sqrt(h) * luck.normal;
    const Real y = fma(2 * h, picked, dw);
    // Relative to the picked level, so that nothing overflows however strong the measurement is.
    const auto factor = [&](const Real& gap) { return exp(gap * fma(-h, gap, dw)); };
    Amplitude* const result = result_.ket.data();
    if (levels_ == 2) {
      // One of the two factors is 1.
      const Mask first_is_picked = entry[0].re == picked;
      const Real other = factor(select(first_is_picked, entry[1].re, entry[0].re) - picked);
      result[0] = select(first_is_picked, 1, other) * ket[0];
      result[1] = select(first_is_picked, other, 1) * ket[1];
    } else {
      for (int level = 0; level < levels_; ++level) result[level] = factor(entry[level].re - picked) * ket[level];
    }
    for (int level = 0; level < (noise.is_complex ? levels_ : 0); ++level) {
      result[level] = cis(entry[level].im * fma(-h, entry[level].re, y)) * result[level];
    }
    for (int k = 0; k < driven; ++k) result_.z[k] = fma(tape[k], y, batch_.z()[noise.driven[k]]);
  }

  /// Platen's explicit scheme of weak order two (Kloeden and Platen, 1992, section 15.1). With ξ = y / √h it gives
  /// result + ξ linear + (ξ² - 1) quadratic, from the equations at the start and at a support point on either side.
  void take_step(const NoisePlan& noise, Evaluator<Real>& tape, Mask lanes, const Real& h) {
    const Real root = h * inverse_sqrt(h);
    begin_step(noise, tape, h, root);
    for (const double side : {1.0, -1.0}) add_support(noise, tape, side, h, root);
    const Real normal = draw(lanes).normal;
    const Real xi = noise.is_quantum ? weighted(normal) : normal;
    const Real square = fma(xi, xi, -1);
    for (std::size_t k = 0; k < noise.driven.size(); ++k) {
      result_.z[k] = fma(xi, linear_.z[k], fma(square, quadratic_.z[k], batch_.z()[noise.driven[k]]));
    }
    for (int level = 0; level < (noise.is_quantum ? levels_ : 0); ++level) {
      result_.ket[level] = fma(xi, linear_.ket[level], fma(square, quadratic_.ket[level], result_.ket[level]));
    }
  }

  static const Real* coefficients_of(const NoisePlan& noise, const Evaluator<Real>& tape) {
    return tape.from(static_cast<int>(noise.driven.size()));
  }

  CQTRAJ_KERNEL void begin_step(const NoisePlan& noise, const Evaluator<Real>& tape, const Real& h, const Real& root) {
    for (int k = 0; k < std::ssize(noise.driven); ++k) {
      spread_.z[k] = root * tape[k];
      linear_.z[k] = noise.is_steady ? spread_.z[k] : 0.5 * spread_.z[k];
      quadratic_.z[k] = 0;
    }
    if (!noise.is_quantum) return;
    const Real* const coefficients = coefficients_of(noise, tape);
    const Amplitude* const ket = batch_.ket();
    for_each_row(noise.op, coefficients, ket, [&](int row, const Amplitude& value) {
      spread_.ket[row] = root * value;
      linear_.ket[row] = Real(0.5) * spread_.ket[row];
      quadratic_.ket[row] = {0, 0};
    });
    for_each_row(noise.square, coefficients + noise.op.coefficients, ket, [&](int row, const Amplitude& value) {
      centre_.ket[row] = fma(-0.5 * h, value, ket[row]);
      result_.ket[row] = fma(-0.25 * h, value, ket[row]);
    });
  }

  CQTRAJ_KERNEL void add_support(const NoisePlan& noise, Evaluator<Real>& tape, double side, const Real& h,
                                 const Real& root) {
    const Real of_spread = 0.25 * root;
    if (!noise.is_steady) {
      // z itself goes to the support point and back, which spares copying a whole lattice for each of its sites.
      Real* const z = batch_.z();
      for (std::size_t k = 0; k < noise.driven.size(); ++k) {
        support_.z[k] = z[noise.driven[k]];
        z[noise.driven[k]] = fma(side, spread_.z[k], support_.z[k]);
      }
      tape.run(batch_.time, z);
      for (std::size_t k = 0; k < noise.driven.size(); ++k) z[noise.driven[k]] = support_.z[k];
      for (int k = 0; k < std::ssize(noise.driven); ++k) {
        linear_.z[k] = fma(of_spread, tape[k], linear_.z[k]);
        quadratic_.z[k] = fma(side * of_spread, tape[k], quadratic_.z[k]);
      }
    }
    if (!noise.is_quantum) return;
    for (int level = 0; level < levels_; ++level) {
      support_.ket[level] = fma(Real(side), spread_.ket[level], centre_.ket[level]);
    }
    const Real* const coefficients = coefficients_of(noise, tape);
    const auto add_to = [side](Vector& even, Vector& odd, const Real& weight) {
      return [&even, &odd, weight, side](int row, const Amplitude& value) {
        const Amplitude term = weight * value;
        even.ket[row] = even.ket[row] + term;
        odd.ket[row] = fma(Real(side), term, odd.ket[row]);
      };
    };
    for_each_row(noise.op, coefficients, support_.ket.data(), add_to(linear_, quadratic_, of_spread));
    for_each_row(noise.square, coefficients + noise.op.coefficients, support_.ket.data(),
                 add_to(result_, linear_, -0.125 * h));
  }

  /// Turns a normal number into one with the first three cumulants of ξ, whose density is the normal one times
  /// the squared norm of the outcome. The fourth differs only at an order beyond that of the scheme.
  CQTRAJ_KERNEL Real weighted(const Real& normal) {
    // The sums of the outcome's overlaps that make E[|ψ|² He_n(ξ)], for the Hermite polynomials He_0 to He_3.
    std::array<Real, 4> hermite = {0, 0, 0, 0};
    for (int level = 0; level < levels_; ++level) {
      const Amplitude& a = result_.ket[level];
      const Amplitude& b = linear_.ket[level];
      const Amplitude& c = quadratic_.ket[level];
      const Real even = fma(2, norm(c), norm(b));
      hermite[0] += norm(a) + even;
      hermite[1] += dot(a, b);
      hermite[2] += fma(2, dot(a + c, c), even);
      hermite[3] += dot(b, c);
    }
    const Real twice = 2 * reciprocal(hermite[0]);
    const Real mean = twice * fma(2, hermite[3], hermite[1]);
    const Real excess = twice * hermite[2];
    const Real variance = fma(-mean, mean, 1 + excess);
    const Real third = fma(6 * twice, hermite[3], mean * fma(2 * mean, mean, -3 * excess));
    const Real skew = third * reciprocal(6 * variance);
    const Real rest = max(0.1, fma(-2 * skew, skew, variance));
    return fma(skew, fma(normal, normal, -1), fma(rest * inverse_sqrt(rest), normal, mean));
  }

  CQTRAJ_KERNEL void adopt_result(const NoisePlan& noise, Mask lanes) {
    const Real scale = noise.is_quantum ? inverse_sqrt(squared_norm(result_.ket.data(), levels_)) : Real(1);
    Mask sound = (scale > 0) & is_finite(scale);
    for (std::size_t k = 0; k < noise.driven.size(); ++k) sound &= abs(result_.z[k]) < kLargestValue;
    check(noise, lanes, sound);
    for (std::size_t k = 0; k < noise.driven.size(); ++k) batch_.z()[noise.driven[k]].set(lanes, result_.z[k]);
    for (int level = 0; level < (noise.is_quantum ? levels_ : 0); ++level) {
      batch_.ket()[level].set(lanes, scale * result_.ket[level]);
    }
  }

  Batch<P>& batch_;
  const MonitorPlan& plan_;
  int levels_;
  Mask has_spare_ = 0;
  Luck spare_{0, 0};
  std::vector<std::vector<Amplitude>> diagonals_;  ///< of each solvable noise
  std::vector<Evaluator<Real>> tapes_;
  std::vector<Amplitude> ones_;  ///< what a diagonal operator turns into its entries
  Vector result_;
  Vector linear_;
  Vector quadratic_;
  Vector centre_;  ///< the support points are centre ± spread
  Vector spread_;
  Vector support_;
};

}  // namespace cqtraj::detail
