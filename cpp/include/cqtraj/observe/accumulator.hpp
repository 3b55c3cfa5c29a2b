// The interface between a run and each kind of output.
//
// An output is one file in outputs/, and is named in the list of readout.hpp. It has a struct with:
//
//   kKind                     the name of its arrays' kind, by which Python knows it too
//   plan(request, compiler)   the outputs of its kind that a request asks for; see planner/readout.hpp
//   Accumulator<P>            made from the struct and an OutputContext
//
// For the run's check, `plan` also asks for a table, and the output notes in it what each checked trajectory
// contributes. One that needs only the sample at hand has a method `note(sample, checked lanes, context)`. One that
// needs whole trajectories does it in its accumulator, and says so with `kPasses`.
#pragma once

#include <atomic>
#include <cstdint>
#include <string>
#include <vector>

#include "cqtraj/engine/batch/listener.hpp"
#include "cqtraj/observe/forms.hpp"
#include "cqtraj/observe/notebook.hpp"
#include "cqtraj/observe/sums.hpp"

namespace cqtraj::detail {

/// One or two consecutive outputs of the readout's tape: a real value, or a real and an imaginary part.
struct Quantity {
  std::string name;
  int output;
  int parts;
};

/// How the moments are added up, quickest first. Each way can tell afterwards whether it was enough.
enum class Summation : std::uint8_t {
  kPiecewise,  ///< from polynomials, if the columns are such
  kSampled,    ///< from the values at the output times
  kChecked     ///< and with each value checked, to find the one that spoilt the sums
};

/// The runs of a trajectory in which an output has an accumulator. Without `kPasses`, it is only the run's own.
enum class Passes : std::uint8_t { kAll, kFinerOnly };

/// The trajectories that are about to run: so many of one group, from the first on.
struct BlockStart {
  std::uint64_t first;
  std::uint64_t count;
  Summation summation;
  const Recording* recording = nullptr;  ///< a pilot has none, and records neither paths nor events
};

/// What the accumulators of one thread share.
template <Packs P>
struct OutputContext {
  const Plan& plan;
  const std::vector<Form>& forms;
  const std::vector<std::string>& labels;  ///< of each value, for messages
  const Lanes<P>* values;                  ///< of the readout's tape, at the current sample
  LaneKet& ket;                            ///< scratch
  Steps steps;
  Notebook& notebook;
  std::atomic<std::uint64_t>& event_bytes;  ///< that all threads have used for events

  [[nodiscard]] Complex value_of(const Quantity& quantity, int lane) const {
    return {values[quantity.output][lane], quantity.parts == 2 ? values[quantity.output + 1][lane] : 0};
  }

  /// Fails the trajectory of the first of these lanes, for its value with the given index.
  [[noreturn, gnu::cold]] void fail(const Batch<P>& batch, const Sample<P>& sample, Mask lanes, int value,
                                    const char* complaint) const {
    const int lane = first_lane(lanes);
    fail_at(plan.model, batch.random.trajectory(static_cast<int>(sample.source[lane])), sample.time[lane],
            sample.z.data(), lane, text(labels[value], complaint, ": it is ", values[value][lane]));
  }
};

/// Adds up one output over one block of trajectories after another.
template <Packs P>
class Accumulator {
 public:
  Accumulator() = default;
  Accumulator(const Accumulator&) = delete;
  Accumulator& operator=(const Accumulator&) = delete;
  virtual ~Accumulator() = default;

  /// Returns whether it takes samples and jumps in this block.
  virtual bool begin(const BlockStart& /*block*/) { return true; }
  /// As for a Listener. Only one that takes samples may ask for them.
  virtual Mask on_steps(Batch<P>& /*batch*/, Mask lanes, const Passed<P>& /*passed*/) { return lanes; }
  virtual void on_output(Batch<P>& /*batch*/, const Sample<P>& /*sample*/) {}
  virtual void on_tick(Batch<P>& /*batch*/, const Sample<P>& /*sample*/) {}
  /// A state between the output times, in a finer run.
  virtual void on_progress(const Sample<P>& /*sample*/) {}
  virtual void on_jumps(Batch<P>& /*batch*/, const Jumps<P>& /*jumps*/) {}
  virtual void on_finish(Batch<P>& /*batch*/, Mask /*lanes*/) {}
  /// Deals with the finished trajectories that it still holds.
  virtual void flush() {}
  /// Hands over its sums, and forgets them. Returns false if the block has to be run again in a surer way.
  virtual bool end(BlockSums& sums) = 0;
};

}  // namespace cqtraj::detail
