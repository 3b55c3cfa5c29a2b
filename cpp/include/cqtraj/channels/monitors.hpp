// The monitors' part of one splitting step. Each has one record y, and is linear in the unnormalised ket:
//   dψ = -c†c ψ dt / 2 + c ψ dy,    dz = G dy    (Itô),
// where the law of y is that of a Wiener process, weighted by |ψ|². A step is thus a Kraus map.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "cqtraj/batch/diagnosis.hpp"
#include "cqtraj/channels/diagonal_step.hpp"
#include "cqtraj/channels/noise_shape.hpp"
#include "cqtraj/channels/platen_step.hpp"

namespace cqtraj::detail {

template <int P>
class Monitors {
 public:
  using Real = Lanes<P>;

  explicit Monitors(Batch<P>& batch)
      : batch_(batch),
        plan_(batch.plan.monitors),
        is_smooth_(batch.plan.splitting.is_adaptive || batch.plan.sobol),
        levels_(any(&NoisePlan::is_quantum) ? batch.plan.layout.slots : 0),
        path_(batch),
        result_(batch.plan.model.size(), levels_),
        platen_(batch, result_.z.size(), levels_),
        picks_(any(&NoisePlan::is_solvable) ? plan_.turns.size() : 0, Real(0)) {
    if (batch.plan.sobol) shape_.emplace(batch, *batch.plan.sobol);
    tapes_.reserve(plan_.noises.size());
    for (const NoisePlan& noise : plan_.noises) {
      tapes_.emplace_back(noise.tape);
      diagonals_.push_back(noise.is_solvable ? std::make_unique<DiagonalStep<P>>(batch, noise, tapes_.back())
                                             : nullptr);
    }
  }

  void restart(Mask lanes) {
    path_.restart(lanes);
    if (shape_) shape_->restart(lanes);
  }

  /// Lets every monitor act over a step, in the given lanes.
  void act(Mask lanes, const SplittingStep<P>& step) {
    // A fixed step that fills its interval draws as it goes. Any other takes its share of the interval's noise.
    const Mask shared = is_smooth_ ? lanes : lanes & (step.fraction < 1);
    for (int turn = 0; turn < std::ssize(plan_.turns); ++turn) {
      const NoisePlan& noise = plan_.noises[plan_.turns[turn].noise];
      Evaluator<Real>& tape = tapes_[plan_.turns[turn].noise];
      const Real h = plan_.turns[turn].share * step.duration;
      tape.run(batch_.time, batch_.z());
      const Real normal = shared == 0 ? Real(0) : share_of_interval(turn, shared, step, h);
      if (noise.is_solvable) {
        solve(turn, lanes, shared, step, h, normal);
      } else {
        step_in_parts(turn, lanes, shared, step, h, normal);
      }
      if (noise.is_quantum) batch_.update_expectations();
    }
  }

 private:
  /// The most |c|² dt in one part of a step. A fixed step relies on this for its accuracy.
  static constexpr double kAccurateStrength = 0.25;
  /// An adaptive one only for stability: rounding in the empty levels would grow where |c - <c>|² dt is beyond about 3,
  /// and in a collapsed ket that is up to four times |c|² dt.
  static constexpr double kStableStrength = 0.5;
  static constexpr double kMostStrength = 1e6;

  [[nodiscard]] bool any(bool NoisePlan::* property) const {
    return std::any_of(plan_.noises.begin(), plan_.noises.end(),
                       [&](const NoisePlan& noise) { return noise.*property; });
  }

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

  /// A measurement that is too strong for one step takes it in parts, so that any dt is stable.
  Real next_part(int turn, Mask lanes, const Real& remaining) {
    const NoisePlan& noise = plan_.noises[plan_.turns[turn].noise];
    const double limit = batch_.plan.splitting.is_adaptive ? kStableStrength : kAccurateStrength;
    const Real strength = remaining * tapes_[plan_.turns[turn].noise][noise.tape.outputs() - 1];
    check(noise, lanes, strength < kMostStrength);
    const Mask strong = lanes & (strength > limit);
    if (strong == 0) return remaining;
    batch_.poll();
    return select(strong, remaining * min(0.5, limit / strength), remaining);
  }

  /// As a standard normal number. An interval draws all that a fixed step which filled it would.
  Real share_of_interval(int turn, Mask lanes, const SplittingStep<P>& step, const Real& h) {
    const bool is_solvable = plan_.noises[plan_.turns[turn].noise].is_solvable;
    const Mask opening = lanes & (step.position == 0);
    Real whole = 0;
    if (opening != 0 && (is_smooth_ || is_solvable)) {
      const Luck<P> luck = path_.next(opening);
      whole = shape_ ? shape_->steer(plan_.turns[turn].noise, opening, step.interval, h / step.fraction, luck.normal)
                     : luck.normal;
      if (is_solvable) picks_[turn].set(opening, luck.uniform);
    } else if (opening != 0) {
      const Real length = h / step.fraction;
      Real remaining = length;
      for (Mask drawing = opening; drawing != 0; drawing &= remaining > 0) {
        const Real part = next_part(turn, drawing, remaining);
        whole.set(drawing, fma(sqrt(part / length), path_.next(drawing).normal, whole));
        remaining -= part;
      }
    }
    return path_.share(turn, lanes, step, whole);
  }

  void solve(int turn, Mask lanes, Mask shared, const SplittingStep<P>& step, const Real& h, const Real& normal) {
    DiagonalStep<P>& diagonal = *diagonals_[plan_.turns[turn].noise];
    diagonal.prepare();
    if (is_smooth_) {
      diagonal.shape(lanes, h, normal, [&] { return path_.extra(turn, step, 0).uniform; }, result_);
    } else if (shared == 0) {
      diagonal.template pick<false>(h, path_.next(lanes), result_);
    } else {
      const Luck<P> own = path_.next(lanes & ~shared);
      const Luck<P> luck{select(shared, normal, own.normal), select(shared, picks_[turn], own.uniform)};
      picks_[turn].set(shared, diagonal.template pick<true>(h, luck, result_));
    }
    adopt_result(plan_.noises[plan_.turns[turn].noise], lanes);
  }

  /// `normal` is the increment of the shared lanes, which their parts divide by Brownian bridges.
  void step_in_parts(int turn, Mask lanes, Mask shared, const SplittingStep<P>& step, Real remaining, Real normal) {
    const NoisePlan& noise = plan_.noises[plan_.turns[turn].noise];
    Evaluator<Real>& tape = tapes_[plan_.turns[turn].noise];
    for (int part = 0; lanes != 0; ++part) {
      if (part > 0) tape.run(batch_.time, batch_.z());
      const Real h = next_part(turn, lanes, remaining);
      Real own = (lanes & ~shared) == 0 ? normal : select(shared, normal, path_.next(lanes & ~shared).normal);
      if (const Mask bridged = lanes & shared & (h < remaining)) {
        const Real now = sqrt(h / remaining);
        const Real later = sqrt((remaining - h) / remaining);
        const Real other = path_.extra(turn, step, part).normal;
        own.set(bridged, fma(now, normal, later * other));
        normal.set(bridged, fnma(now, other, later * normal));
      }
      if (is_smooth_) {
        platen_.template take<true>(noise, tape, h, own, result_);
      } else {
        platen_.template take<false>(noise, tape, h, own, result_);
      }
      adopt_result(noise, lanes);
      remaining -= h;
      lanes &= remaining > 0;
    }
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
  bool is_smooth_;  ///< whether steps take the forms that are smooth in one normal number
  int levels_;
  BrownianPath<P> path_;
  std::optional<NoiseShape<P>> shape_;
  Outcome<P> result_;
  PlatenStep<P> platen_;
  std::vector<Real> picks_;  ///< for each turn, the uniform number that picks a level throughout an interval
  std::vector<Evaluator<Real>> tapes_;
  std::vector<std::unique_ptr<DiagonalStep<P>>> diagonals_;  ///< of each solvable noise
};

}  // namespace cqtraj::detail
