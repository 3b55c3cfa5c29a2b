// Keeps the steps under noise from passing over a pulse, a narrow potential or a small target.
//
// Each lane has a safe box around its z, in which interval bounds show that no function has a hidden feature. The box's
// horizon is the time that the lane needs to cross it, and steps are limited to a share of that. Only a lane that
// leaves its box needs new bounds. All this is settled before the noise is drawn, since rejecting a step for its noise
// would bias the distribution of the trajectories.
#pragma once

#include <algorithm>
#include <bit>
#include <vector>

#include "cqtraj/engine/noise/brownian_path.hpp"

namespace cqtraj::detail {

template <Packs P>
class NarrowFeatures {
 public:
  using Real = Lanes<P>;
  using Bounds = Enclosure<Real>;
  using Range = Interval<Real>;

  explicit NarrowFeatures(Batch<P>& batch)
      : batch_(batch),
        plan_(batch.plan.splitting.features),
        region_(batch.plan.schedule.smooth_region),
        bounds_(plan_.functions),
        values_(plan_.functions),
        reach_(plan_.reach, batch.z()),
        ranges_(batch.plan.model.size(), Bounds(0.0)),
        point_(ranges_.size(), Real(0)),
        centre_(plan_.variables.size(), Real(0)),
        radius_(centre_),
        sampled_(plan_.terms.size(), Range(0.0)),
        far_(sampled_) {}

  void restart(Mask lanes) {
    disturb(lanes);
    horizon_.set(lanes, kInfinity);
    least_.set(lanes, 0);
  }

  /// Discards the boxes, since a function may have switched.
  void disturb(Mask lanes) { has_box_ &= ~lanes; }

  /// Returns the lanes whose step has a limit, and writes that limit to `longest`.
  Mask limit(Mask lanes, const BrownianPath<P>& path, Real& longest) {
    const Real& planned = path.planned_length();
    Mask is_known = lanes & (planned <= path.unwatched_step());
    for (std::size_t k = 0; is_known != 0 && k < plan_.variables.size(); ++k) {
      const Real& value = batch_.z()[plan_.variables[k]];
      is_known &= (value >= region_[2 * k]) & (value <= region_[(2 * k) + 1]);
    }
    lanes &= ~is_known;
    if (lanes == 0) return 0;
    const Real steps = 2 * max(path.refinement(), plan_.least_refinement);
    reach_.run(batch_.time);
    Mask valid = has_box_ & (batch_.time <= expiry_);
    const Real time = min(steps * planned, horizon_);
    const Real root = sqrt(time);
    for (std::size_t k = 0; k < plan_.variables.size(); ++k) {
      valid &=
          (abs(batch_.z()[plan_.variables[k]] - centre_[k]) <= 0.5 * radius_[k]) & (reach(k, root) <= 2 * radius_[k]);
    }
    if ((lanes & ~valid) != 0) find_boxes(lanes & ~valid, steps * planned, steps);
    longest = horizon_ / steps;
    return lanes;
  }

 private:
  /// The longest and the shortest horizon, as multiples of the horizon that the planned step needs.
  static constexpr double kLargest = 64;
  static constexpr double kSmallest = 0x1p-24;

  [[nodiscard]] CQTRAJ_INLINE Real reach(std::size_t k, const Real& root) const {
    const Real* const c = reach_.from(static_cast<int>(4 * k));
    return root * fma(root, fma(root, fma(root, c[3], c[2]), c[1]), c[0]);
  }

  [[gnu::noinline]] void find_boxes(Mask lanes, const Real& needed, const Real& steps) {
    const Real least = max(max(kSmallest * needed, 4 * steps * batch_.time_rounding()), least_);
    // The error at a discontinuous gain goes as √h. To match errors in h², its step shrinks as the fourth power.
    const Real at_jumps = needed / (steps * steps * steps);
    horizon_.set(lanes, max(min(2 * horizon_, kLargest * needed), least));
    Mask hidden = 0;
    for (Mask open = lanes; open != 0; horizon_.set(open, max(0.5 * horizon_, least))) {
      batch_.poll();
      const Real root = sqrt(horizon_);
      for (std::size_t k = 0; k < centre_.size(); ++k) {
        centre_[k].set(open, batch_.z()[plan_.variables[k]]);
        radius_[k].set(open, reach(k, root));
      }
      hidden = (hidden & ~open) | (open & hides(open, horizon_ > at_jumps));
      open &= hidden & (horizon_ > least);
    }
    // A feature that no box resolves, such as a singularity on which z rests, must not hold a lane up for ever.
    least_.set(lanes, select(hidden, 2 * horizon_, 0));
    expiry_.set(lanes, fma(0.5, horizon_, batch_.time));
    has_box_ |= lanes;
    if (batch_.survey != nullptr) report(lanes);
  }

  /// The lanes in whose box some function may go far beyond its values at the corners.
  Mask hides(Mask lanes, Mask minds_jumps) {
    const Real& now = batch_.time;
    const Range times(max(now - horizon_, plan_.from), min(now + horizon_, plan_.to));
    for (std::size_t k = 0; k < centre_.size(); ++k)
      ranges_[plan_.variables[k]] = Bounds::along(centre_[k], Range(-radius_[k], radius_[k]));
    values_.extra(0) = now + batch_.time_rounding();
    bounds_.extra(0) = Bounds::along(values_.extra(0), 0.0);
    bounds_.run(Bounds::along(now, Range(times.low - now, times.high - now)), ranges_.data(), lanes);
    Mask unresolved = 0;
    for (int k = 0; k < std::ssize(plan_.terms); ++k) unresolved |= bounds_[k].unresolved.size > 0;
    if ((lanes & unresolved) == 0) return 0;
    sample_corners(1, sampled_);
    bool has_far_samples = false;
    Mask found = 0;
    for (int k = 0; k < std::ssize(plan_.terms); ++k) {
      const Bounds& f = bounds_[k];
      if (plan_.terms[k].kind == FeaturePlan::kPeak) {
        // A single edge or kink lies between the samples, which is enough for the pilot to measure its effect.
        const Real excess = min(max(f.range.high - sampled_[k].high, sampled_[k].low - f.range.low), f.unresolved.size);
        const auto stands_out = [&](const Range& samples) {
          return excess > fma(0.5, max(samples.width(), 0), 1e-12 * abs(f.start));
        };
        if (const Mask peaked = lanes & stands_out(sampled_[k])) {
          // The tip of a V also stands out, in a box of any size. But it is small beside the samples further out.
          if (!std::exchange(has_far_samples, true)) sample_corners(4, far_);
          found |= peaked & stands_out(hull(sampled_[k], far_[k]));
        }
        unresolved = f.unresolved.size > 0;
      } else if (plan_.terms[k].kind == FeaturePlan::kFlank) {
        found |= unresolved & (f.unresolved.size > plan_.terms[k].negligible);
      } else {
        found |= minds_jumps & (f.range.width() > 0);
      }
    }
    return found;
  }

  /// Samples the functions at enough corners that any two inputs appear both on the same and on opposite sides.
  void sample_corners(double factor, std::vector<Range>& out) {
    std::fill(out.begin(), out.end(), Range(Real(kHuge), Real(-kHuge)));
    const std::size_t inputs = centre_.size() + (plan_.reads_time ? 1 : 0);
    for (int corner = 0; corner < 2 * (1 + static_cast<int>(std::bit_width(inputs - 1))); ++corner) {
      const auto side = [&](std::size_t input) {
        return (((input << 1) >> (corner / 2)) + corner) % 2 == 0 ? factor : -factor;
      };
      for (std::size_t k = 0; k < centre_.size(); ++k)
        point_[plan_.variables[k]] = fma(side(k), radius_[k], centre_[k]);
      values_.run(fma(side(centre_.size()), horizon_, batch_.time), point_.data());
      for (int k = 0; k < std::ssize(plan_.terms); ++k) {
        out[k].low = min(values_[k], out[k].low);
        out[k].high = max(values_[k], out[k].high);
      }
    }
  }

  [[gnu::cold]] void report(Mask lanes) {
    Survey& survey = *batch_.survey;
    for (const int lane : LanesOf(lanes)) {
      survey.least_horizon = std::min(survey.least_horizon, horizon_[lane]);
      for (std::size_t k = 0; k < centre_.size(); ++k) survey.cover(k, centre_[k][lane], radius_[k][lane]);
    }
  }

  Batch<P>& batch_;
  const FeaturePlan& plan_;
  const std::vector<double>& region_;
  Evaluator<Bounds> bounds_;
  Evaluator<Real> values_;
  Evaluator<Real> reach_;
  std::vector<Bounds> ranges_;
  std::vector<Real> point_;
  // The box.
  Mask has_box_ = 0;
  std::vector<Real> centre_;
  std::vector<Real> radius_;
  Real horizon_ = kInfinity;  ///< the time in which a lane might reach the sides of its box
  Real expiry_ = 0;
  Real least_ = 0;
  std::vector<Range> sampled_;
  std::vector<Range> far_;
};

}  // namespace cqtraj::detail
