// Evaluates the readout on each sample, and tells the accumulators what the trajectories do.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/batch/diagnosis.hpp"
#include "cqtraj/batch/kets.hpp"
#include "cqtraj/observe/block_listener.hpp"
#include "cqtraj/observe/readout.hpp"

namespace cqtraj::detail {

template <Packs P>
class Recorder final : public BlockListener<P> {
 public:
  using Real = Lanes<P>;

  Recorder(const Plan& plan, const Readout& readout, std::atomic<std::uint64_t>& event_bytes)
      : readout_(readout),
        tape_(readout.tape),
        ket_(plan.model.dim),
        context_{plan, readout.forms, readout.labels, tape_.from(0), ket_, event_bytes} {
    for (const Output& output : readout.outputs) {
      std::visit(
          [this]<class Kind>(const Kind& kind) {
            accumulators_.push_back(std::make_unique<typename Kind::template Accumulator<P>>(kind, context_));
          },
          output);
    }
  }

  void begin(const BlockStart& block) override {
    block_ = block;
    // The columns are many, and a value that is not finite shows in their sums.
    first_checked_ = block.summation == Summation::kChecked ? 0 : readout_.moments().columns;
    sampling_.clear();
    watching_.clear();
    for (const auto& accumulator : accumulators_) {
      watching_.push_back(accumulator.get());
      if (accumulator->begin(block)) sampling_.push_back(accumulator.get());
    }
  }

  std::vector<std::pair<std::uint64_t, std::uint64_t>> begin_refined(CheckSteps check_steps) override {
    watching_.clear();
    for (const auto& accumulator : accumulators_) {
      if (accumulator->begin_refined(check_steps)) watching_.push_back(accumulator.get());
    }
    sampling_ = watching_;
    return CheckedShare(context_.plan, check_steps).within(block_.first, watching_.empty() ? 0 : block_.count);
  }

  void on_refined_failure(std::uint64_t count) override {
    for (Accumulator<P>* const accumulator : watching_) accumulator->on_refined_failure(count);
  }

  std::optional<BlockSums> end() override {
    BlockSums sums{block_.count, std::vector<Increments>(readout_.arrays.size()), {}};
    bool is_enough = true;
    for (const auto& accumulator : accumulators_) is_enough &= accumulator->end(sums);
    return is_enough ? std::optional(std::move(sums)) : std::nullopt;
  }

  [[nodiscard]] Detail detail() const override { return readout_.detail; }

  Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) override {
    Mask wanted = 0;
    for (Accumulator<P>* const accumulator : watching_) wanted |= accumulator->on_steps(batch, lanes, passed);
    return wanted;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    evaluate(sample);
    for (int value = first_checked_; value < readout_.tape.outputs(); ++value) {
      if (const Mask broken = sample.valid & ~(abs(tape_[value]) < kLargestValue)) {
        context_.fail(batch, sample, broken, value, " blows up or is not finite");
      }
    }
    if (readout_.needs_kets) check_kets(batch, sample);
    for (Accumulator<P>* const accumulator : sampling_) accumulator->on_output(batch, sample);
  }

  void on_progress(const Sample<P>& sample) override {
    evaluate(sample);
    for (Accumulator<P>* const accumulator : sampling_) accumulator->on_progress(sample);
  }

  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override {
    for (Accumulator<P>* const accumulator : sampling_) accumulator->on_jumps(batch, jumps);
  }

  void on_finish(Batch<P>& batch, Mask lanes) override {
    for (Accumulator<P>* const accumulator : watching_) accumulator->on_finish(batch, lanes);
  }

 private:
  CQTRAJ_INLINE void evaluate(const Sample<P>& sample) {
    for (int i = 0; i < std::ssize(readout_.forms); ++i) tape_.extra(i) = expectation(readout_.forms[i], sample, ket_);
    tape_.run(sample.time, sample.z.data());
  }

  static void check_kets(Batch<P>& batch, const Sample<P>& sample) {
    const Real square = squared_norm(sample.amplitude.data(), batch.plan.layout.slots);
    if (const Mask broken = sample.valid & ~(is_finite(square) & (square > 0))) {
      batch.fail(static_cast<int>(sample.source[first_lane(broken)]), "the ket is not finite");
    }
  }

  const Readout& readout_;
  Evaluator<Real> tape_;
  LaneKet ket_;
  OutputContext<P> context_;
  std::vector<std::unique_ptr<Accumulator<P>>> accumulators_;
  std::vector<Accumulator<P>*> watching_;  ///< all, or those of the finer run
  std::vector<Accumulator<P>*> sampling_;  ///< those that take samples and jumps in this block
  BlockStart block_{};
  int first_checked_ = 0;
};

template <Packs P>
std::unique_ptr<BlockListener<P>> make_recorder(const Plan& plan, const Readout& readout,
                                                std::atomic<std::uint64_t>& event_bytes) {
  return std::make_unique<Recorder<P>>(plan, readout, event_bytes);
}

}  // namespace cqtraj::detail
