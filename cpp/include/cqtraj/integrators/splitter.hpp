// The part of a splitting step that comes at its middle: the monitors act, and the next step is chosen.
#pragma once

#include <memory>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/channels/brownian_path.hpp"

namespace cqtraj::detail {

template <int P>
class Splitter {
 public:
  Splitter() = default;
  Splitter(const Splitter&) = delete;
  Splitter& operator=(const Splitter&) = delete;
  virtual ~Splitter() = default;

  /// Each of these sets `stop`, in its lanes, to the next time at which to `act`.
  virtual void restart(Mask lanes, Lanes<P>& stop) = 0;
  virtual void after_jump(Mask lanes, Lanes<P>& stop) = 0;
  /// The step whose monitors are still to act.
  [[nodiscard]] virtual const SplittingStep<P>& step() const = 0;
  /// Returns the lanes that were at the end of the run instead.
  virtual Mask act(Mask lanes, Lanes<P>& stop) = 0;
};

/// Defined in strang.hpp. `budget` is the hazard that is left before each lane's next jump.
template <int P>
std::unique_ptr<Splitter<P>> make_splitter(Batch<P>& batch, const Lanes<P>& budget);

}  // namespace cqtraj::detail
