// Evaluates the readout on each sample, and tells the accumulators what the trajectories do.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/observe/block_listener.hpp"
#include "cqtraj/observe/readout.hpp"

namespace cqtraj::detail {

template <Packs P>
class Recorder final : public BlockListener<P> {
 public:
  using Real = Lanes<P>;

  /// With other steps than those of the main run, a recorder only fills the notebook.
  Recorder(const Plan& plan, const Readout& readout, Steps steps, Notebook& notebook,
           std::atomic<std::uint64_t>& event_bytes)
      : readout_(readout),
        tape_(readout.tape),
        ket_(plan.model.dim),
        context_{plan, readout.forms, readout.labels, tape_.from(0), ket_, steps, notebook, event_bytes} {
    for (const Output& output : readout.outputs) std::visit([this](const auto& kind) { this->add(kind); }, output);
  }

  void begin(const BlockStart& block) override {
    // The columns of the moments are many, and need no test of their own: a value that is not finite shows in their
    // sums.
    const bool has_sums = context_.steps == Steps::kOwn && block.summation != Summation::kValidated;
    first_validated_ = has_sums ? readout_.moments().columns : 0;
    sampling_.clear();
    for (const auto& accumulator : accumulators_) {
      if (accumulator->begin(block)) sampling_.push_back(accumulator.get());
    }
  }

  void flush() override {
    for (const auto& accumulator : accumulators_) accumulator->flush();
  }

  bool end(BlockSums& sums) override {
    bool is_enough = true;
    for (Accumulator<P>* const accumulator : summing_) is_enough &= accumulator->end(sums);
    return is_enough;
  }

  [[nodiscard]] Detail detail() const override { return readout_.detail; }
  [[nodiscard]] bool follows_progress() const override { return follows_progress_; }

  Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) override {
    Mask wanted = lanes & context_.notebook.lanes_of(batch);
    for (const auto& accumulator : accumulators_) wanted |= accumulator->on_steps(batch, lanes, passed);
    return wanted;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    evaluate_and_validate(batch, sample, first_validated_);
    for (Accumulator<P>* const accumulator : sampling_) accumulator->on_output(batch, sample);
    if (const Mask checked = context_.notebook.lanes_of(batch)) note(batch, sample, checked);
  }

  void on_tick(Batch<P>& batch, const Sample<P>& sample) override {
    evaluate_and_validate(batch, sample, 0);
    for (Accumulator<P>* const accumulator : sampling_) accumulator->on_tick(batch, sample);
  }

  void on_progress(const Sample<P>& sample) override {
    evaluate(sample);
    for (Accumulator<P>* const accumulator : sampling_) accumulator->on_progress(sample);
  }

  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override {
    for (Accumulator<P>* const accumulator : sampling_) accumulator->on_jumps(batch, jumps);
  }

  void on_finish(Batch<P>& batch, Mask lanes) override {
    for (const auto& accumulator : accumulators_) accumulator->on_finish(batch, lanes);
  }

 private:
  template <class Kind>
  void add(const Kind& kind) {
    bool takes_part = context_.steps == Steps::kOwn;
    bool has_sums = takes_part;
    if constexpr (requires { Kind::kPasses; }) {
      if (Kind::kPasses == Passes::kFinerOnly) has_sums = context_.steps == Steps::kFiner;
      takes_part = Kind::kPasses == Passes::kAll || has_sums;
    }
    if (!takes_part) return;
    accumulators_.push_back(std::make_unique<typename Kind::template Accumulator<P>>(kind, context_));
    if (has_sums) summing_.push_back(accumulators_.back().get());
    follows_progress_ |= std::is_same_v<Kind, ReachOutput>;
  }

  /// `sources` are the lanes of the batch that hold checked trajectories.
  [[gnu::noinline]] void note(const Batch<P>& batch, const Sample<P>& sample, Mask sources) {
    CheckedLanes<P> checked{context_.notebook, 0, {}};
    for (const int lane : LanesOf(sample.valid)) {
      const auto source = static_cast<int>(sample.source[lane]);
      if ((sources & only(source)) == 0) continue;
      checked.lanes |= only(lane);
      checked.pages[lane] = context_.notebook.page_of(batch.random.trajectory(source)).value();
    }
    const auto note_in = [&](const auto& kind) {
      if constexpr (requires { kind.note(sample, checked, context_); }) kind.note(sample, checked, context_);
    };
    for (const Output& output : readout_.outputs) std::visit(note_in, output);
  }

  CQTRAJ_INLINE void evaluate_and_validate(Batch<P>& batch, const Sample<P>& sample, int first_validated) {
    evaluate(sample);
    for (int value = first_validated; value < readout_.tape.outputs(); ++value) {
      if (const Mask broken = sample.valid & ~(abs(tape_[value]) < kLargestValue)) {
        context_.fail(batch, sample, broken, value, " blows up or is not finite");
      }
    }
    if (readout_.needs_kets) check_kets(batch, sample);
  }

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
  std::vector<Accumulator<P>*> summing_;   ///< the accumulators whose sums go into the result
  std::vector<Accumulator<P>*> sampling_;  ///< the accumulators that want samples and jumps in this block
  bool follows_progress_ = false;
  int first_validated_ = 0;
};

template <Packs P>
std::unique_ptr<BlockListener<P>> make_recorder(const Plan& plan, const Readout& readout, Steps steps,
                                                Notebook& notebook, std::atomic<std::uint64_t>& event_bytes) {
  return std::make_unique<Recorder<P>>(plan, readout, steps, notebook, event_bytes);
}

}  // namespace cqtraj::detail
