// What a jump does, once its random numbers are known: it picks a channel in each lane, applies that channel's operator
// L to the ket, and kicks z. This is compiled, by running it on symbolic lanes.
#pragma once

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/engine/batch/listener.hpp"
#include "cqtraj/engine/channels/kicker.hpp"

namespace cqtraj::detail {

template <Packs P>
class JumpAction {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  // What the caller sets before `act`.
  Real choice = kNaN;  ///< a uniform random number in the lanes that jump, and NaN in the others
  std::map<std::pair<int, Draw>, Real> draws;  ///< by the index and the law that a kick asks for
  Jumps<P> jumps;                              ///< its lanes; `act` gives the rest

  JumpAction(Batch<P>& batch, const JumpPlan& plan)
      : batch_(batch),
        channels_(plan.channels),
        is_certain_(plan.is_certain),
        tape_(plan.tape, batch.z()),
        slots_(batch.plan.layout.slots),
        before_(batch.plan.model.size(), Real(0)),
        cumulative_(channels_.size(), Real(0)),
        after_(slots_, {0, 0}) {
    jumps.before = {before_.data(), static_cast<std::size_t>(batch.plan.model.named())};
    bool keeps_images = P == kSymbolic || channels_.size() * slots_ <= kMostImages;
    kickers_.reserve(channels_.size());
    for (const JumpPlan::Channel& channel : channels_) {
      keeps_images |= !channel.op.dense.empty();
      kickers_.emplace_back(channel.kick, batch.plan.accuracy.rtol, batch.cancelled);
      kickers_.back().keep_on_lattice(batch.plan.triggers.is_on_lattice);
      entries_.emplace_back(channel.map.parts.size() * slots_, Real(0));
      for (int i = 0; i < std::ssize(channel.kick.draws); ++i) draws[{i, channel.kick.draws[i]}] = 0;
    }
    if (keeps_images) images_.resize(channels_.size() * slots_, {0, 0});
  }

  template <class Visit>
  void for_each_slot(Visit visit) {
    for (Real* const one : {&batch_.time, &choice, &jumps.source, &chosen_}) visit(*one, Slot::kExact);
    for (int i = 0; i < batch_.plan.layout.moving(); ++i) visit(batch_.y[i], Slot::kExact);
    for (Real& value : before_) visit(value, Slot::kExact);
    for (auto& [kind, value] : draws) visit(value, Slot::kExact);
    for (std::vector<Real>& entries : entries_) {
      for (Real& entry : entries) visit(entry, Slot::kExact);
    }
  }

  /// For a ket that is held as its occupied levels, looks up the entries of each L there. Call it before the next two.
  CQTRAJ_KERNEL void load_entries() {
    for (std::size_t index = 0; index < channels_.size(); ++index) {
      Real* entry = entries_[index].data();
      for (const IndexLanes<P>& level : batch_.level) {
        for (const LevelMap::Part& part : channels_[index].map.parts) *entry++ = gather(part.of, level);
      }
    }
  }

  /// The summed rate of all channels, at the batch's state and the given time.
  CQTRAJ_KERNEL Real weigh_channels(const Real& time) {
    tape_.run(time);
    Real total = 0;
    for (std::size_t index = 0; index < channels_.size(); ++index) {
      Real square = 0;
      Amplitude* const image = images_.empty() ? nullptr : &images_[index * slots_];
      for_each_image(index, [&](int slot, const Amplitude& value) {
        square += norm(value);
        if (image != nullptr) image[slot] = value;
      });
      total = fma(max(0, tape_[channels_[index].rate]), square, total);
      cumulative_[index] = total;
    }
    return total;
  }

  void act() {
    MaskOf<P> lanes = choice >= 0;
    const Real total = weigh_channels(batch_.time);
    if (is_certain_) require_certainty(lanes, total);
    if (const Mask broken = lanes & ~is_finite(total)) {
      const int lane = first_lane(broken);
      batch_.fail(lane, find_fault(batch_.plan.model, batch_.time[lane], batch_.point(lane))
                            .value_or("the total jump rate is not finite"));
    }
    // Through rounding, a lane can reach its threshold at a point where every rate is zero.
    if (const Mask idle = lanes & ~(total > 1e-280)) lanes = jumps.lanes &= ~idle;
    std::copy_n(batch_.z(), before_.size(), before_.begin());
    for (int slot = 0; slot < slots_; ++slot) after_[slot] = images_.empty() ? Amplitude{0, 0} : images_[slot];
    const Real chosen = choice * total;
    MaskOf<P> undecided = lanes;
    for (std::size_t index = 0; index < channels_.size() && may_have_any(undecided); ++index) {
      const MaskOf<P> firing = undecided & (chosen <= cumulative_[index]);
      undecided &= ~firing;
      if (may_have_any(firing)) fire(index, firing);
    }
    assign_normalised(lanes, after_.data(), batch_.ket(), slots_);
    batch_.update_expectations();
  }

  /// After `act`, for a ket that is held as its occupied levels.
  void move_levels() {
    for (const int lane : LanesOf(jumps.lanes)) {
      const std::vector<int>& target = channels_[static_cast<int>(chosen_[lane])].map.target;
      for (IndexLanes<P>& level : batch_.level) level[lane] = target[level[lane]];
    }
  }

 private:
  /// The most amplitudes of L ψ to keep for all channels. Beyond that, the chosen channel's are computed again, unless
  /// they are costly.
  static constexpr std::size_t kMostImages = 16;

  [[gnu::noinline]] void require_certainty(const MaskOf<P>& lanes, const Real& total) {
    // The tolerance is loose enough for matrices that were given in single precision.
    if (const Mask broken = lanes & ~(abs(total - 1) < 1e-5)) {
      const int source = channels_.front().source;
      batch_.fail(first_lane(broken),
                  {text("the jumps of channels[", source, "] do not add up to certainty, but to a probability of ",
                        total[first_lane(broken)]),
                   source});
    }
  }

  /// Calls `take(slot, value)` for the slots of L ψ that can be occupied.
  template <class Take>
  CQTRAJ_INLINE void for_each_image(std::size_t index, Take take) {
    const JumpPlan::Channel& channel = channels_[index];
    const Amplitude* const ket = batch_.ket();
    if (batch_.level.empty()) return for_each_row(channel.op, tape_.from(channel.rate + 1), ket, take);
    const Real* entry = entries_[index].data();
    for (int slot = 0; slot < slots_; ++slot) {
      Amplitude factor{0, 0};
      for (const LevelMap::Part& part : channel.map.parts) {
        const Real value = part.coefficient < 0 ? *entry++ : *entry++ * tape_[channel.rate + 1 + part.coefficient];
        if (part.imaginary) {
          factor.im += value;
        } else {
          factor.re += value;
        }
      }
      take(slot, factor * ket[slot]);
    }
  }

  CQTRAJ_KERNEL void copy_image(std::size_t index, const MaskOf<P>& lanes) {
    for_each_image(index, [&](int slot, const Amplitude& value) { after_[slot].set(lanes, value); });
  }

  void fire(std::size_t index, const MaskOf<P>& lanes) {
    const JumpPlan::Channel& channel = channels_[index];
    jumps.source.set(lanes, channel.source);
    if (!batch_.level.empty()) chosen_.set(lanes, static_cast<double>(index));
    if (images_.empty()) {
      copy_image(index, lanes);
    } else if (index > 0) {
      for (int slot = 0; slot < slots_; ++slot) after_[slot].set(lanes, images_[(index * slots_) + slot]);
    }
    Kicker<P>& kicker = kickers_[index];
    for (int i = 0; i < std::ssize(channel.kick.draws); ++i) kicker.draw(i) = draws.at({i, channel.kick.draws[i]});
    if (const Mask failed = kicker.kick(lanes, batch_.time, before_.data(), batch_.z())) {
      const int lane = first_lane(failed);
      batch_.fail(lane, kicker.explain_failure(lane, channel.source, batch_.time[lane], batch_.point(lane)));
    }
  }

  Batch<P>& batch_;
  const std::vector<JumpPlan::Channel>& channels_;
  bool is_certain_;
  Evaluator<Real> tape_;
  int slots_;
  std::vector<Real> before_;
  std::vector<std::vector<Real>> entries_;  ///< [channel][slot, part of its LevelMap]
  Real chosen_ = 0;                         ///< the index of each lane's channel, where the levels depend on it
  std::vector<Real> cumulative_;            ///< the summed rate of each channel and all channels before it
  std::vector<Amplitude> images_;           ///< L ψ for every channel, if they are kept
  std::vector<Amplitude> after_;
  std::vector<Kicker<P>> kickers_;
};

}  // namespace cqtraj::detail
