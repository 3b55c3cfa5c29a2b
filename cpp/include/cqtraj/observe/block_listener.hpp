// A listener that adds up blocks of trajectories.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

#include "cqtraj/observe/accumulator.hpp"

namespace cqtraj::detail {

struct Readout;

template <Packs P>
class BlockListener : public Listener<P> {
 public:
  virtual void begin(const BlockStart& block) = 0;
  /// After the trajectories have run, and before their notes are read.
  virtual void flush() = 0;
  /// Returns false if the block has to run again with the next Summation.
  virtual bool end(BlockSums& sums) = 0;
};

/// Defined in recorder.hpp. `event_bytes` counts the memory that all threads have used for events.
template <Packs P>
std::unique_ptr<BlockListener<P>> make_recorder(const Plan& plan, const Readout& readout, Steps steps,
                                                Notebook& notebook, std::atomic<std::uint64_t>& event_bytes);

}  // namespace cqtraj::detail
