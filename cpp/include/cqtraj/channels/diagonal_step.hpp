// The exact step of a monitor whose operator c is diagonal, and does not feel its own noise.
// The record y is that of one level, picked by its population, and ψ_n gains exp(c_n (y - h Re c_n)).
#pragma once

#include <vector>

#include "cqtraj/batch/kets.hpp"
#include "cqtraj/channels/brownian_path.hpp"
#include "cqtraj/channels/outcome.hpp"

namespace cqtraj::detail {

template <int P>
class DiagonalStep {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  DiagonalStep(Batch<P>& batch, const NoisePlan& noise, const Evaluator<Real>& tape)
      : batch_(batch),
        noise_(noise),
        tape_(tape),
        levels_(batch.plan.layout.slots),
        ones_(levels_, {1, 0}),
        diagonal_(ones_) {
    load();
  }

  /// After the tape has run.
  void prepare() {
    if (noise_.op.coefficients != 0) load();
  }

  /// Returns a number that is uniform given the record, and that would pick the same level again.
  template <bool Carries>
  CQTRAJ_KERNEL Real pick(const Real& h, const Luck<P>& luck, Outcome<P>& out) {
    const Amplitude* const ket = batch_.ket();
    Real unpicked = luck.uniform;
    Real picked = diagonal_[0].re;
    for (int level = 1; level < levels_; ++level) {
      unpicked -= norm(ket[level - 1]);
      picked.set(unpicked > 0, diagonal_[level].re);
    }
    follow<true>(h, picked, h * inverse_sqrt(h) * luck.normal, out);
    if constexpr (!Carries) return 0;
    Real before = luck.uniform;
    Real after = 0;
    for (int level = 0; level < levels_; ++level) {
      after = fma(min(max(before / (norm(ket[level]) + 1e-300), 0), 1), norm(out.ket[level]), after);
      before -= norm(ket[level]);
    }
    return after * reciprocal(squared_norm(out.ket.data(), levels_));
  }

  /// A weak step needs no pick: one normal number gives a record with the right cumulants, which then changes
  /// smoothly with the step. `uniform()` is called only if a lane is too strong for that.
  template <class Uniform>
  CQTRAJ_KERNEL void shape(Mask lanes, const Real& h, const Real& normal, Uniform uniform, Outcome<P>& out) {
    const Amplitude* const ket = batch_.ket();
    Real centre = 0;
    for (int level = 0; level < levels_; ++level) centre = fma(norm(ket[level]), diagonal_[level].re, centre);
    std::array<Real, 3> moments = {0, 0, 0};  // from the second on
    for (int level = 0; level < levels_; ++level) {
      const Real gap = diagonal_[level].re - centre;
      const Real square = norm(ket[level]) * gap * gap;
      moments = {moments[0] + square, fma(square, gap, moments[1]), fma(square * gap, gap, moments[2])};
    }
    const Real root = h * inverse_sqrt(h);
    Real dw = root * with_cumulants<P>(normal, 0, fma(4 * h, moments[0], 1), 8 * h * root * moments[1]);
    if (const Mask strong = lanes & (h * moments[2] > kWeak * moments[0])) {
      Real unpicked = uniform();
      for (int level = 0; level < levels_; ++level) {
        centre.set(strong & (unpicked > 0), diagonal_[level].re);
        unpicked -= norm(ket[level]);
      }
      dw.set(strong, root * normal);
    }
    follow<false>(h, centre, dw, out);
  }

 private:
  /// Of h times the squared gap between the levels. The error of a shaped step goes as its cube.
  static constexpr double kWeak = 0.25;

  [[gnu::noinline]] void load() {
    apply(noise_.op, tape_.from(static_cast<int>(noise_.driven.size())), ones_.data(), diagonal_.data());
  }

  /// With the record 2 h centre + dw. Factors are relative to the centre, so that none overflows.
  template <bool IsLevel>
  CQTRAJ_INLINE void follow(const Real& h, const Real& centre, const Real& dw, Outcome<P>& out) {
    const Amplitude* const ket = batch_.ket();
    const Amplitude* const entry = diagonal_.data();
    const Real y = fma(2 * h, centre, dw);
    const auto exponent = [&](const Real& gap) { return gap * fma(-h, gap, dw); };
    Amplitude* const result = out.ket.data();
    if (levels_ == 2) {
      // Only the ratio of the two factors matters.
      const Mask first_is_nearer = abs(entry[0].re - centre) <= abs(entry[1].re - centre);
      Real further = exponent(select(first_is_nearer, entry[1].re, entry[0].re) - centre);
      if constexpr (!IsLevel) further -= exponent(select(first_is_nearer, entry[0].re, entry[1].re) - centre);
      const Real other = exp(further);
      result[0] = select(first_is_nearer, 1, other) * ket[0];
      result[1] = select(first_is_nearer, other, 1) * ket[1];
    } else {
      for (int level = 0; level < levels_; ++level)
        result[level] = exp(exponent(entry[level].re - centre)) * ket[level];
    }
    for (int level = 0; level < (noise_.is_complex ? levels_ : 0); ++level) {
      result[level] = cis(entry[level].im * fma(-h, entry[level].re, y)) * result[level];
    }
    for (int k = 0; k < std::ssize(noise_.driven); ++k) out.z[k] = fma(tape_[k], y, batch_.z()[noise_.driven[k]]);
  }

  Batch<P>& batch_;
  const NoisePlan& noise_;
  const Evaluator<Real>& tape_;
  int levels_;
  std::vector<Amplitude> ones_;  ///< what a diagonal operator turns into its entries
  std::vector<Amplitude> diagonal_;
};

}  // namespace cqtraj::detail
