// What a driver asks of the triggers.
#pragma once

#include <memory>

#include "cqtraj/batch/listener.hpp"
#include "cqtraj/channels/brownian_path.hpp"
#include "cqtraj/propagators/flow.hpp"

namespace cqtraj::detail {

template <int P>
class TriggerWatch {
 public:
  TriggerWatch() = default;
  TriggerWatch(const TriggerWatch&) = delete;
  TriggerWatch& operator=(const TriggerWatch&) = delete;
  virtual ~TriggerWatch() = default;

  virtual void restart(Mask lanes) = 0;
  /// Ends a step where the first condition turns true within it.
  virtual void shorten(Step<P>& step, const Segment<P>& segment) = 0;
  /// The lanes in which a condition has turned true, at the batch's state.
  virtual Mask due(Mask lanes) = 0;
  /// Fires those triggers, and all that they set off.
  virtual void fire(Mask lanes) = 0;
  /// Before the monitors act.
  virtual void note(const SplittingStep<P>& step) = 0;
  /// After they have: fires where the noise touched an edge on its way, and returns those lanes.
  virtual Mask fire_on_touch(Mask lanes) = 0;
};

/// Defined in triggers.hpp.
template <int P>
std::unique_ptr<TriggerWatch<P>> make_trigger_watch(Batch<P>& batch, Listener<P>& listener);

}  // namespace cqtraj::detail
