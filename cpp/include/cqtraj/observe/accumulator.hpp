// The interface between a run and each kind of output.
//
// An output is one file in outputs/, and is named in the list of readout.hpp. It has a struct with:
//
//   kKind                     the name of its arrays' kind, by which Python knows it too
//   plan(request, compiler)   the outputs of its kind that a request asks for; see planner/readout.hpp
//   Accumulator<P>            made from the struct and an OutputContext
//
// For the run's check of its own bias (check_plan.hpp), `plan` also asks for a table, in which the output notes what
// each checked trajectory contributes. An output that needs only the current sample for this has a method `note(sample,
// checked lanes, context)`. An output that needs whole trajectories takes the notes in its accumulator, and declares
// `kPasses`, so that the check's other runs get that accumulator too.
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

/// How the moments are summed, quickest first. If one way proves inadequate for a block, the next is used.
enum class Summation : std::uint8_t {
  kPiecewise,  ///< from the coefficients, if the values are polynomials in time between jumps
  kSampled,    ///< from the values at the output times
  kValidated   ///< the same, testing each value, to find the trajectory that made the sums overflow or NaN
};

/// In which runs of a trajectory an output has an accumulator. Without `kPasses`, it has one only in the main run.
enum class Passes : std::uint8_t { kAll, kFinerOnly };

/// The trajectories that are about to run: `count` members of one group, starting with the index `first`.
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
  const std::vector<std::string>& labels;  ///< the name of each value, for messages
  const Lanes<P>* values;                  ///< the outputs of the readout's tape, at the current sample
  LaneKet& ket;                            ///< scratch
  Steps steps;
  Notebook& notebook;
  std::atomic<std::uint64_t>& event_bytes;  ///< the memory that all threads have used for events

  [[nodiscard]] Complex value_of(const Quantity& quantity, int lane) const {
    return {values[quantity.output][lane], quantity.parts == 2 ? values[quantity.output + 1][lane] : 0};
  }

  /// Throws the error for the trajectory in the first of these lanes. `value` is the index of the offending value.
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

  /// Returns whether the accumulator wants samples and jumps in this block.
  virtual bool begin(const BlockStart& /*block*/) { return true; }
  /// Returns the lanes whose samples are wanted, as a Listener does. It must return none if `begin` returned false.
  virtual Mask on_steps(Batch<P>& /*batch*/, Mask lanes, const Passed<P>& /*passed*/) { return lanes; }
  virtual void on_output(Batch<P>& /*batch*/, const Sample<P>& /*sample*/) {}
  virtual void on_tick(Batch<P>& /*batch*/, const Sample<P>& /*sample*/) {}
  /// A state between the output times, in a finer run.
  virtual void on_progress(const Sample<P>& /*sample*/) {}
  virtual void on_jumps(Batch<P>& /*batch*/, const Jumps<P>& /*jumps*/) {}
  virtual void on_finish(Batch<P>& /*batch*/, Mask /*lanes*/) {}
  /// Processes the finished trajectories that the accumulator still holds.
  virtual void flush() {}
  /// Hands over the sums, and resets them. Returns false if the block has to run again with the next Summation.
  virtual bool end(BlockSums& sums) = 0;
};

}  // namespace cqtraj::detail
