// What the states at the output times are read from.
#pragma once

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/sample.hpp"
#include "cqtraj/engine/batch/segment.hpp"

namespace cqtraj::detail {

template <Packs P>
class Sampler {
 public:
  Sampler() = default;
  Sampler(const Sampler&) = delete;
  Sampler& operator=(const Sampler&) = delete;
  virtual ~Sampler() = default;

  /// The state of the picked lanes, at the given offsets from the batch's time.
  virtual void sample(const Picks<P>& picks, const Lanes<P>& offset, Sample<P>& out) = 0;
};

/// The batch's state as it stands.
template <Packs P>
class StillSampler final : public Sampler<P> {
 public:
  explicit StillSampler(Batch<P>& batch) : batch_(batch) {}

  void sample(const Picks<P>& picks, const Lanes<P>& /*offset*/, Sample<P>& out) override {
    read(picks, out);
    for (std::size_t slot = 0; slot < out.level.size(); ++slot) {
      for (int lane = 0; lane < Lanes<P>::kCount; ++lane) out.level[slot][lane] = batch_.level[slot][out.source[lane]];
    }
  }

  /// Every lane in its own place.
  void sample(Mask lanes, Sample<P>& out) {
    read(InPlace(), out);
    out.level = batch_.level;
    out.valid = lanes;
    out.time = batch_.time;
  }

 private:
  template <class Read>
  [[gnu::noinline]] void read(const Read& pick, Sample<P>& out) {
    for (std::size_t i = 0; i < out.z.size(); ++i) out.z[i] = pick(batch_.z()[i]);
    out.set_ket([&](auto take) {
      for (int slot = 0; slot < batch_.plan.layout.slots; ++slot) take(slot, pick(batch_.ket()[slot]));
    });
  }

  Batch<P>& batch_;
};

}  // namespace cqtraj::detail
