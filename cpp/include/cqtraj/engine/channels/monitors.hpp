// The middle of a step under noise: each monitor measures the ket, and its record y moves z by dz = G dy.
#pragma once

#include <memory>
#include <vector>

#include "cqtraj/engine/channels/diagonal_measurement.hpp"
#include "cqtraj/engine/channels/platen_step.hpp"
#include "cqtraj/engine/channels/series_measurement.hpp"
#include "cqtraj/engine/noise/brownian_path.hpp"
#include "cqtraj/engine/propagators/split_flow.hpp"

namespace cqtraj::detail {

template <Packs P>
class Monitors {
 public:
  using Real = Lanes<P>;

  Monitors(Batch<P>& batch, BrownianPath<P>& path, const SplitFlow<P>& flow)
      : batch_(batch), plan_(batch.plan.monitors), path_(path), flow_(flow) {
    noises_.reserve(plan_.noises.size());
    for (const NoisePlan& plan : plan_.noises) {
      Noise& noise = noises_.emplace_back(plan, batch);
      if (plan.kind == NoisePlan::kDiagonal)
        noise.measurement = std::make_unique<DiagonalMeasurement<P>>(batch, plan, noise.tape);
      if (plan.kind == NoisePlan::kSeries)
        noise.measurement = std::make_unique<SeriesMeasurement<P>>(batch, plan, noise.tape);
      if (plan.kind == NoisePlan::kPlaten) noise.platen = std::make_unique<PlatenStep<P>>(batch, plan, noise.tape);
    }
  }

  /// Applies all substeps, over the Brownian path's current step.
  void act() {
    for (int k = 0; k < std::ssize(plan_.substeps); ++k) {
      Noise& noise = noises_[plan_.substeps[k].noise];
      evaluate(noise);
      if (noise.plan.kind == NoisePlan::kClassical) {
        drive(noise, path_.increment(k));
        continue;
      }
      const Real h = plan_.substeps[k].share * path_.length();
      const double most = noise.plan.most_strength;
      if (most < kInfinity && (batch_.active & (h * noise.tape[noise.plan.bound()] > most)) != 0) {
        take_in_parts(noise, h, path_.increment(k));
      } else {
        take(noise, h, path_.increment(k), path_.uniform(k));
      }
    }
  }

 private:
  struct Noise {
    const NoisePlan& plan;
    Evaluator<Real> tape;
    std::unique_ptr<Measurement<P>> measurement;
    std::unique_ptr<PlatenStep<P>> platen;

    Noise(const NoisePlan& noise, Batch<P>& batch) : plan(noise), tape(noise.tape, batch.z()) {}
  };

  CQTRAJ_INLINE void evaluate(Noise& noise) {
    if (noise.plan.is_constant) return;
    noise.tape.run(batch_.time);
    require_finite(batch_, noise.tape.from(0), noise.plan.tape.outputs(), &noise.plan.written);
  }

  CQTRAJ_INLINE void drive(const Noise& noise, const Real& y) {
    for (int k = 0; k < std::ssize(noise.plan.driven); ++k) {
      Real& value = batch_.z()[noise.plan.driven[k]];
      const int damping = noise.plan.damping[k];
      value = fma(noise.tape[k], damping == 0 ? y : flow_.noise_factor(damping) * y, value);
    }
  }

  void take(Noise& noise, const Real& h, const Real& w, const Real& uniform) {
    if (noise.platen) {
      noise.platen->take(h, w);
    } else {
      drive(noise, noise.measurement->take(h, w, uniform));
    }
    if (noise.plan.is_quantum) batch_.update_expectations();
  }

  /// Takes a step that is too strong in several parts, which divide the increment w by Brownian bridges.
  [[gnu::noinline]] void take_in_parts(Noise& noise, Real left, Real w) {
    constexpr double kHopeless = 1e6;
    const Mask active = batch_.active;
    for (Mask lanes = active; lanes != 0; lanes &= left > 0) {
      batch_.poll();
      evaluate(noise);
      const Real strength = left * noise.tape[noise.plan.bound()];
      if (const Mask broken = lanes & (strength > kHopeless)) {
        batch_.fail(first_lane(broken),
                    {text("channels[", noise.plan.source, "] is far too strong for the step"), noise.plan.source});
      }
      const Mask strong = lanes & (strength > noise.plan.most_strength);
      const Real share = select(strong, min(0.5, noise.plan.most_strength / strength), 1);
      Real normal;
      Real unused;
      path_.next_numbers(strong, normal, unused);
      const Real h = share * left;
      const Real own = select(strong, fma(sqrt(h * (1 - share)), normal, share * w), w);
      if (lanes != active) saved_ = batch_.y;
      take(noise, select(lanes, h, path_.length() * kEpsilon), select(lanes, own, 0), unused);
      for (std::size_t i = 0; lanes != active && i < saved_.size(); ++i) batch_.y[i].set(~lanes, saved_[i]);
      left -= h;
      w -= own;
    }
  }

  Batch<P>& batch_;
  const MonitorPlan& plan_;
  BrownianPath<P>& path_;
  const SplitFlow<P>& flow_;
  std::vector<Noise> noises_;
  std::vector<Real> saved_;
};

}  // namespace cqtraj::detail
