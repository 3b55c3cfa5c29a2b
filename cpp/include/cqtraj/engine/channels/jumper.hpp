// Carries out jumps: picks a channel in each lane, applies its operator L to the ket, and kicks z.
// A lane jumps when the probability of no jump since its last event falls to its threshold, a uniform random number.
#pragma once

#include <algorithm>
#include <vector>

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/batch/listener.hpp"
#include "cqtraj/engine/channels/kicker.hpp"

namespace cqtraj::detail {

template <Packs P>
class Jumper {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  Jumper(Batch<P>& batch, Listener<P>& listener, const JumpPlan& plan)
      : batch_(batch),
        events_(batch[Scalar::kEvents]),
        listener_(listener),
        channels_(plan.channels),
        is_certain_(plan.is_certain),
        tape_(plan.tape, batch.z()),
        slots_(batch.plan.layout.slots),
        cumulative_(channels_.size(), Real(0)),
        after_(slots_, {0, 0}) {
    jumps_.before.resize(batch.plan.model.named());
    const bool is_costly =
        std::any_of(channels_.begin(), channels_.end(), [](const auto& one) { return !one.op.dense.empty(); });
    if (is_costly || channels_.size() * slots_ <= kMostImages) images_.resize(channels_.size() * slots_, {0, 0});
    kickers_.reserve(channels_.size());
    for (const JumpPlan::Channel& channel : channels_) {
      kickers_.emplace_back(channel.kick, batch.plan.accuracy.rtol, batch.cancelled);
      kickers_.back().keep_on_lattice(batch.plan.triggers.is_on_lattice);
    }
  }

  /// Counts an event, and draws new thresholds. Waiting times are memoryless, so this leaves their distribution alone.
  const RandomPair<P>& redraw(Mask lanes) {
    events_.set(lanes, events_ + 1);
    const RandomPair<P>& unit = choice_for(lanes);
    batch_.threshold.set(lanes, unit.second);
    return unit;
  }

  /// The summed rate of all channels, at the batch's state and the given time.
  Real total_rate(const Real& time) { return weigh_channels(time); }

  /// Jumps in the given lanes, at the batch's time, and draws their next thresholds.
  void jump(Mask lanes) {
    const RandomPair<P>& unit = redraw(lanes);
    const Real total = weigh_channels(batch_.time);
    if (is_certain_) require_certainty(lanes, total);
    if (const Mask broken = lanes & ~is_finite(total)) {
      const int lane = first_lane(broken);
      batch_.fail(lane, find_fault(batch_.plan.model, batch_.time[lane], batch_.point(lane))
                            .value_or("the total jump rate is not finite"));
    }
    // Through rounding, a lane can reach its threshold at a point where every rate is zero.
    jumps_.lanes = lanes & (total > 1e-280);
    std::copy_n(batch_.z(), jumps_.before.size(), jumps_.before.begin());
    if (images_.empty()) std::fill(after_.begin(), after_.end(), Amplitude{0, 0});
    const Real chosen = unit.first * total;
    Mask undecided = jumps_.lanes;
    for (std::size_t index = 0; undecided != 0; ++index) {
      const Mask firing = undecided & (chosen <= cumulative_[index]);
      undecided &= ~firing;
      if (firing != 0) fire(index, firing);
    }
    assign_normalised(jumps_.lanes, after_.data(), batch_.ket(), slots_);
    batch_.update_expectations();
    listener_.on_jumps(batch_, jumps_);
  }

 private:
  /// The most amplitudes of L ψ to keep for all channels. Beyond that, the chosen channel's are computed again.
  static constexpr std::size_t kMostImages = 16;

  [[gnu::noinline]] void require_certainty(Mask lanes, const Real& total) {
    // The tolerance is loose enough for matrices that were given in single precision.
    if (const Mask broken = lanes & ~(abs(total - 1) < 1e-5)) {
      const int source = channels_.front().source;
      batch_.fail(first_lane(broken),
                  {text("the jumps of channels[", source, "] do not add up to certainty, but to a probability of ",
                        total[first_lane(broken)]),
                   source});
    }
  }

  /// The random numbers of these lanes' jumps. One call of the generator also serves the next jump of every other lane.
  const RandomPair<P>& choice_for(Mask lanes) {
    if ((lanes & ~batch_.has_choice) != 0) {
      batch_.choice = batch_.random.uniform(select(lanes, events_, events_ + 1), kChoiceStream);
      batch_.has_choice = Real::kAll;
    }
    batch_.has_choice &= ~lanes;
    return batch_.choice;
  }

  /// Calls `take(slot, value)` for the slots of L ψ that can be occupied.
  template <class Take>
  CQTRAJ_INLINE void for_each_image(const JumpPlan::Channel& channel, Take take) {
    const Amplitude* const ket = batch_.ket();
    if (batch_.level.empty()) {
      for_each_row(channel.op, tape_.from(channel.rate + 1), ket, take);
      return;
    }
    for (int slot = 0; slot < slots_; ++slot) {
      Amplitude factor{0, 0};
      for (const LevelMap::Part& part : channel.map.parts) {
        Real value = gather(part.of, batch_.level[slot]);
        if (part.coefficient >= 0) value *= tape_[channel.rate + 1 + part.coefficient];
        if (part.imaginary) {
          factor.im += value;
        } else {
          factor.re += value;
        }
      }
      take(slot, factor * ket[slot]);
    }
  }

  CQTRAJ_KERNEL Real weigh_channels(const Real& time) {
    tape_.run(time);
    Real total = 0;
    for (std::size_t index = 0; index < channels_.size(); ++index) {
      Real square = 0;
      Amplitude* const image = images_.empty() ? nullptr : &images_[index * slots_];
      for_each_image(channels_[index], [&](int slot, const Amplitude& value) {
        square += norm(value);
        if (image != nullptr) image[slot] = value;
      });
      total = fma(max(0, tape_[channels_[index].rate]), square, total);
      cumulative_[index] = total;
    }
    return total;
  }

  CQTRAJ_KERNEL void copy_image(const JumpPlan::Channel& channel, Mask lanes) {
    for_each_image(channel, [&](int slot, const Amplitude& value) { after_[slot].set(lanes, value); });
  }

  void fire(std::size_t index, Mask lanes) {
    const JumpPlan::Channel& channel = channels_[index];
    jumps_.source.set(lanes, channel.source);
    if (images_.empty()) {
      copy_image(channel, lanes);
    } else {
      for (int slot = 0; slot < slots_; ++slot) after_[slot].set(lanes, images_[(index * slots_) + slot]);
    }
    for (IndexLanes<P>& level : batch_.level) {
      for (const int lane : LanesOf(lanes)) level[lane] = channel.map.target[level[lane]];
    }
    Kicker<P>& kicker = kickers_[index];
    for (int i = 0; i < std::ssize(channel.kick.draws); ++i) {
      kicker.draw(i) = draw(channel.kick.draws[i], kFirstDrawStream + i);
    }
    if (const Mask failed = kicker.kick(lanes, batch_.time, batch_.z())) {
      const int lane = first_lane(failed);
      batch_.fail(lane, kicker.explain_failure(lane, channel.source, batch_.time[lane], batch_.point(lane)));
    }
  }

  [[nodiscard]] Real draw(Draw law, int stream) const {
    if (law == Draw::kNormal) return batch_.random.normal(events_, stream);
    const Real unit = batch_.random.uniform(events_, stream).first;
    return law == Draw::kUniform ? unit : -log(unit);
  }

  Batch<P>& batch_;
  Real& events_;
  Listener<P>& listener_;
  const std::vector<JumpPlan::Channel>& channels_;
  bool is_certain_;
  Evaluator<Real> tape_;
  int slots_;
  Jumps<P> jumps_;
  std::vector<Real> cumulative_;   ///< the summed rate of each channel and all channels before it
  std::vector<Amplitude> images_;  ///< L ψ for every channel, if they are few or costly
  std::vector<Amplitude> after_;
  std::vector<Kicker<P>> kickers_;
};

}  // namespace cqtraj::detail
