// A listener that adds up blocks of trajectories.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>

#include "cqtraj/observe/accumulator.hpp"

namespace cqtraj::detail {

struct Readout;

template <Packs P>
class BlockListener : public Listener<P> {
 public:
  virtual void begin(const BlockStart& block) = 0;
  /// Returns the trajectories of the block that are to run again with other steps, as (first, count).
  virtual std::vector<std::pair<std::uint64_t, std::uint64_t>> begin_refined(CheckSteps check_steps) = 0;
  virtual void on_refined_failure(std::uint64_t count) = 0;
  /// Nothing, if the block has to be run again in a surer way.
  virtual std::optional<BlockSums> end() = 0;
};

/// Defined in recorder.hpp. `event_bytes` counts the memory that all threads have used for kept events.
template <Packs P>
std::unique_ptr<BlockListener<P>> make_recorder(const Plan& plan, const Readout& readout,
                                                std::atomic<std::uint64_t>& event_bytes);

}  // namespace cqtraj::detail
