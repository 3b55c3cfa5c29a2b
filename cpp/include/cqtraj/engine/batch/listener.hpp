// What a batch tells those who watch it.
#pragma once

#include <span>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/sample.hpp"

namespace cqtraj::detail {

/// The jumps of one moment.
template <Packs P>
struct Jumps {
  Mask lanes = 0;
  Lanes<P> source = 0;               ///< the channel of each
  std::span<const Lanes<P>> before;  ///< z before them
};

/// The outputs that a step of each lane passes: from `first`, and up to `stop`.
template <Packs P>
struct Passed {
  const IndexLanes<P>& first;
  const IndexLanes<P>& stop;
};

/// Is told what the trajectories do.
template <Packs P>
class Listener {
 public:
  Listener() = default;
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  virtual ~Listener() = default;

  [[nodiscard]] virtual Detail detail() const = 0;
  /// Steps are about to pass outputs. Returns the lanes whose outputs are wanted as samples.
  virtual Mask on_steps(Batch<P>& batch, Mask lanes, const Passed<P>& passed) = 0;
  virtual void on_output(Batch<P>& batch, const Sample<P>& sample) = 0;
  /// At the plan's ticks. A sample's `output` is then an index among those.
  virtual void on_tick(Batch<P>& /*batch*/, const Sample<P>& /*sample*/) {}
  [[nodiscard]] virtual bool follows_progress() const { return false; }
  /// Every few steps, with the batch's own state, for a listener that follows the progress.
  virtual void on_progress(const Sample<P>& /*sample*/) {}
  virtual void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) = 0;
  virtual void on_finish(Batch<P>& batch, Mask lanes) = 0;
};

}  // namespace cqtraj::detail
