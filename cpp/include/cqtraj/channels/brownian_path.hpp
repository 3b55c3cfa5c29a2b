// The noise of each trajectory.
//
// Each interval of the plan draws its increments one after the other. A shorter step takes its share by Lévy's midpoint
// construction, with random numbers that belong to the time at which a part begins. So the path is the same whichever
// steps are taken along it: it is a virtual Brownian tree.
#pragma once

#include <vector>

#include "cqtraj/batch/batch.hpp"

namespace cqtraj::detail {

/// Where a splitting step lies.
template <int P>
struct SplittingStep {
  Lanes<P> interval = 0;  ///< the index of the plan's interval that it is a part of
  Lanes<P> begin = 0;
  Lanes<P> duration = 0;
  Lanes<P> position = 0;  ///< of its beginning, as a share of its interval
  Lanes<P> fraction = 1;  ///< of its interval
};

/// The random numbers of one monitor's step.
template <int P>
struct Luck {
  Lanes<P> normal;
  Lanes<P> uniform;
};

template <int P>
class BrownianPath {
 public:
  using Real = Lanes<P>;

  /// Each turn of the monitors has a path of its own.
  explicit BrownianPath(Batch<P>& batch)
      : batch_(batch), depths_(batch.plan.monitors.turns.size()), waiting_(depths_.size()) {}

  void restart(Mask lanes) {
    has_spare_ &= ~lanes;
    for (IndexLanes<P>& depth : depths_) {
      for (const int lane : LanesOf(lanes)) depth[lane] = 0;
    }
  }

  /// They come for two steps at a time, and each lane keeps its spare.
  CQTRAJ_INLINE Luck<P> next(Mask lanes) {
    const Mask fresh = lanes & ~has_spare_;
    has_spare_ ^= lanes;
    if (fresh == 0) return spare_;
    RandomPair<P> normals;
    RandomPair<P> uniforms;
    batch_.random.noise(batch_[Scalar::kNoiseEvents], normals, uniforms);
    batch_[Scalar::kNoiseEvents].set(fresh, batch_[Scalar::kNoiseEvents] + 1);
    const Luck<P> out{select(fresh, normals.first, spare_.normal), select(fresh, uniforms.first, spare_.uniform)};
    spare_.normal.set(fresh, normals.second);
    spare_.uniform.set(fresh, uniforms.second);
    return out;
  }

  /// The increment over a step, as a standard normal number. `whole` is that of the interval, where one opens.
  Real share(int turn, Mask lanes, const SplittingStep<P>& step, Real whole) {
    IndexLanes<P>& depth = depths_[turn];
    std::vector<Real>& waiting = waiting_[turn];
    for (const int lane : LanesOf(lanes & (step.position > 0))) whole[lane] = waiting[--depth[lane]][lane];
    Real size = power_of_two_dividing(step.position);
    std::array<RandomPair<P>, 2> numbers;
    for (int split = 0; (lanes &= size > step.fraction) != 0; ++split) {
      if (split % 4 == 0) numbers = batch_.random.at_moment(step.interval, step.position, purpose(turn, 0, split / 4));
      RandomPair<P>& pair = numbers[(split / 2) % 2];
      if (split % 2 == 0) pair = Generator<P>::to_normal(pair);
      const Real& difference = split % 2 == 0 ? pair.first : pair.second;
      const Real later = (whole - difference) * kRootHalf;
      for (const int lane : LanesOf(lanes)) {
        if (depth[lane] == waiting.size()) waiting.emplace_back(0);
        waiting[depth[lane]++][lane] = later[lane];
      }
      whole.set(lanes, (whole + difference) * kRootHalf);
      size *= 0.5;
    }
    return whole;
  }

  /// Further numbers for the parts of one step, which nothing else uses.
  Luck<P> extra(int turn, const SplittingStep<P>& step, int part) {
    const std::array<RandomPair<P>, 2> numbers =
        batch_.random.at_moment(step.interval, step.position, purpose(turn, 1, part));
    return {Generator<P>::to_normal(numbers[0]).first, numbers[1].first};
  }

 private:
  static constexpr double kRootHalf = std::numbers::sqrt2 / 2;

  static std::uint64_t purpose(std::uint64_t turn, std::uint64_t kind, std::uint64_t count) {
    return (turn << 33) | (kind << 32) | count;
  }

  Batch<P>& batch_;
  Mask has_spare_ = 0;
  Luck<P> spare_{0, 0};
  std::vector<IndexLanes<P>> depths_;
  std::vector<std::vector<Real>> waiting_;  ///< for each turn, a stack of the later halves
};

}  // namespace cqtraj::detail
