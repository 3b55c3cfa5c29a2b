// Normal and uniform numbers that each trajectory takes one after the other.
#pragma once

#include <cstdint>

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class NoiseStream {
 public:
  using Real = Lanes<P>;

  NoiseStream(Batch<P>& batch, Stream stream) : batch_(batch), stream_(stream) {}

  void restart(Mask lanes) {
    count_.set(lanes, 0);
    has_spare_ &= ~lanes;
  }

  /// They come two at a time, and each lane keeps its spare. The outputs mean nothing in the other lanes.
  CQTRAJ_INLINE void next(Mask lanes, Real& normal, Real& uniform) {
    const Mask fresh = lanes & ~has_spare_;
    has_spare_ ^= lanes;
    if (fresh == 0) {
      normal = normals_.second;
      uniform = uniforms_.second;
    } else if (fresh == batch_.active) {
      if (P == kNarrow && fresh == 1) {
        take_from_ahead();
      } else {
        batch_.random.noise(count_, stream_, normals_, uniforms_);
      }
      count_ += 1;
      normal = normals_.first;
      uniform = uniforms_.first;
    } else {
      generate_for_some(fresh, normal, uniform);
    }
  }

 private:
  /// A trajectory that runs alone has the other lanes make its later numbers.
  CQTRAJ_INLINE void take_from_ahead() {
    const double place = count_[0] - ahead_.first;
    if (!(place >= 0 && place < Real::kCount) || ahead_.trajectory != batch_.random.trajectory(0)) generate_ahead();
    const auto lane = static_cast<int>(count_[0] - ahead_.first);
    normals_ = {ahead_.normals.first[lane], ahead_.normals.second[lane]};
    uniforms_ = {ahead_.uniforms.first[lane], ahead_.uniforms.second[lane]};
  }

  [[gnu::noinline]] void generate_ahead() {
    ahead_.trajectory = batch_.random.trajectory(0);
    ahead_.first = count_[0];
    batch_.random.noise_of_first_lane(ahead_.first, stream_, ahead_.normals, ahead_.uniforms);
  }

  [[gnu::noinline]] void generate_for_some(Mask fresh, Real& normal, Real& uniform) {
    RandomPair<P> normals;
    RandomPair<P> uniforms;
    batch_.random.noise(count_, stream_, normals, uniforms);
    count_.set(fresh, count_ + 1);
    normal = select(fresh, normals.first, normals_.second);
    uniform = select(fresh, uniforms.first, uniforms_.second);
    normals_.second.set(fresh, normals.second);
    uniforms_.second.set(fresh, uniforms.second);
  }

  Batch<P>& batch_;
  Stream stream_;
  Mask has_spare_ = 0;
  Real count_ = 0;
  RandomPair<P> normals_{0, 0};
  RandomPair<P> uniforms_{0.5, 0.5};
  struct {
    std::uint64_t trajectory = 0;
    double first = kNaN;  ///< the event in lane 0
    RandomPair<P> normals{0, 0};
    RandomPair<P> uniforms{0, 0};
  } ahead_;
};

}  // namespace cqtraj::detail
