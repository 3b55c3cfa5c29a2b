// What a batch tells those who watch it.
#pragma once

#include <vector>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/batch/sample.hpp"

namespace cqtraj::detail {

/// The jumps of one moment.
template <int P>
struct Jumps {
  Mask lanes = 0;
  Lanes<P> source = 0;           ///< the channel of each
  std::vector<Lanes<P>> before;  ///< z before them
};

/// Is told what the trajectories do.
template <int P>
class Listener {
 public:
  Listener() = default;
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  virtual ~Listener() = default;

  [[nodiscard]] virtual Detail detail() const = 0;
  /// Steps are about to pass outputs, from the index `first` on. Returns the lanes whose outputs are wanted as samples.
  virtual Mask on_steps(Batch<P>& batch, Mask lanes, const IndexLanes<P>& first) = 0;
  virtual void on_output(Batch<P>& batch, const Sample<P>& sample) = 0;
  virtual void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) = 0;
  virtual void on_finish(Batch<P>& batch, Mask lanes) = 0;
};

}  // namespace cqtraj::detail
