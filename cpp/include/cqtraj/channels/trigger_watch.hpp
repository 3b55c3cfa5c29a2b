// What an integrator asks of the triggers.
#pragma once

#include <memory>

#include "cqtraj/batch/listener.hpp"
#include "cqtraj/propagators/flow.hpp"

namespace cqtraj::detail {

/// Times that are so few roundings apart are one instant. A firing time gathers some from each firing before it.
inline constexpr double kInstant = 1024 * kEpsilon;

template <Packs P>
class TriggerWatch {
 public:
  TriggerWatch() = default;
  TriggerWatch(const TriggerWatch&) = delete;
  TriggerWatch& operator=(const TriggerWatch&) = delete;
  virtual ~TriggerWatch() = default;

  virtual void restart(Mask lanes) = 0;

  /// When a trigger on t alone fires next.
  [[nodiscard]] virtual const Lanes<P>& next_time() const = 0;

  /// Ends a step where the first of the other conditions turns true within it.
  virtual void shorten(Step<P>& step, const Segment<P>& segment) = 0;

  /// The lanes in which a condition has turned true, at the batch's state.
  virtual Mask due(Mask lanes) = 0;

  /// Fires what `due` has just found, and all that this sets off. It may be late by the time `slack`.
  virtual void fire(Mask lanes, const Lanes<P>& slack) = 0;
};

/// Defined in triggers.hpp.
template <Packs P>
std::unique_ptr<TriggerWatch<P>> make_trigger_watch(Batch<P>& batch, Listener<P>& listener);

}  // namespace cqtraj::detail
