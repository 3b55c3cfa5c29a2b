// The general path, where its steps hold the ket in an interaction picture.
#pragma once

#include <vector>

#include "cqtraj/engine/propagators/frame.hpp"
#include "cqtraj/engine/propagators/general.hpp"

namespace cqtraj::detail {

template <Packs P>
class InteractionPropagator final : public GeneralPropagator<P> {
 public:
  using Real = Lanes<P>;
  using Amplitude = ComplexLanes<P>;

  InteractionPropagator(Batch<P>& batch, const FramePlan& plan)
      : GeneralPropagator<P>(batch),
        frame_plan_(plan),
        frame_(*this->flow().frame()),
        levels_(batch.plan.layout.slots),
        ket_(levels_, {0, 0}),
        turned_(plan.has_basis() ? levels_ : 0) {}

 protected:
  CQTRAJ_KERNEL void sample_ket(const Picks<P>& picks, const Real& offset, const Real& x, Sample<P>& out) override {
    for (int level = 0; level < levels_; ++level)
      ket_[level] = after(offset, picks(frame_.exponent(level))) * this->amplitude(level, x, picks);
    const Amplitude* const ket = in_levels();
    out.set_ket([&](auto take) {
      for (int level = 0; level < levels_; ++level) take(level, ket[level]);
    });
  }

  CQTRAJ_KERNEL void commit_ket(const Step<P>& step, const Real& x) override {
    for (int level = 0; level < levels_; ++level) {
      Amplitude factor = frame_.over_step()[level];
      if (const Mask early = step.jumps | step.shortened) factor.set(early, after(step.length, frame_.exponent(level)));
      ket_[level] = factor * this->amplitude(level, x, InPlace());
    }
    assign_normalised(step.accepted, in_levels(), this->batch().ket(), levels_);
  }

 private:
  [[gnu::noinline]] static Amplitude after(const Real& s, const Amplitude& exponent) {
    return exp_of(s * exponent.re, s * exponent.im);
  }

  const Amplitude* in_levels() {
    if (turned_.empty()) return ket_.data();
    apply<P>(frame_plan_.out_of_basis, nullptr, ket_.data(), turned_.data());
    return turned_.data();
  }

  const FramePlan& frame_plan_;
  const Frame<P>& frame_;
  int levels_;
  std::vector<Amplitude> ket_;
  std::vector<Amplitude> turned_;
};

}  // namespace cqtraj::detail
