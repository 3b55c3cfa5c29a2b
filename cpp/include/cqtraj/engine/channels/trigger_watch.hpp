// What an integrator asks of the triggers.
#pragma once

#include <memory>

#include "cqtraj/engine/batch/listener.hpp"
#include "cqtraj/engine/propagators/flow.hpp"

namespace cqtraj::detail {

/// Times within this relative distance are one instant. A firing time inherits rounding errors from all earlier ones.
inline constexpr double kInstant = 1024 * kEpsilon;

template <Packs P>
class TriggerWatch {
 public:
  TriggerWatch() = default;
  TriggerWatch(const TriggerWatch&) = delete;
  TriggerWatch& operator=(const TriggerWatch&) = delete;
  virtual ~TriggerWatch() = default;

  virtual void restart(Mask lanes) = 0;

  /// The next time at which a timed trigger fires, which is one whose condition depends on t alone.
  [[nodiscard]] virtual const Lanes<P>& next_time() const = 0;

  /// Ends a step at the first point within it at which the condition of any other trigger turns true.
  virtual void shorten(Step<P>& step, const Segment<P>& segment) = 0;

  /// The lanes in which a condition has turned true, at the batch's state.
  virtual Mask due(Mask lanes) = 0;

  /// Fires the triggers that `due` has just found, and any that those set off. They may be late by the time `slack`.
  virtual void fire(Mask lanes, const Lanes<P>& slack) = 0;
};

/// Defined in triggers.hpp.
template <Packs P>
std::unique_ptr<TriggerWatch<P>> make_trigger_watch(Batch<P>& batch, Listener<P>& listener);

}  // namespace cqtraj::detail
