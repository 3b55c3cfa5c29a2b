// What solves the equations between jumps, or along a kick.
#pragma once

#include <memory>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/engine/batch/segment.hpp"

namespace cqtraj::detail {

/// The range of the independent variable.
struct Extent {
  double span;
  double largest;    ///< its greatest absolute value, which sets its resolution
  double time_rate;  ///< 1 between jumps, and 0 along a kick, where time stands still
  /// Thresholds are relative to a horizon, which grows from this with the time since `start`, up to the span.
  double least_horizon = span;
  double start = 0;
};

/// A step of every lane that wanted one.
template <Packs P>
struct Step {
  Lanes<P> length = 0;  ///< as tried, in lanes that were not accepted
  Mask accepted = 0;
  Mask stalled = 0;                ///< cannot go on
  Mask waiting = 0;                ///< was not tried, so as to keep in step with the others
  Mask shortened = 0;              ///< the step ends early, where a trigger fires
  Mask jumps = 0;                  ///< the step ends in a jump
  Mask by_norm = 0;                ///< the segment lacks the hazard, which shows in the norm of the ket
  const Lanes<P>* loss = nullptr;  ///< of the squared norm over the step, in those lanes
};

/// Where the steps start, and how far they may go.
template <Packs P>
struct Window {
  Mask lanes;
  const Lanes<P>& time;
  const Lanes<P>& stop;  ///< the latest time at which anything is evaluated
  Lanes<P> limit;        ///< the longest step
};

template <Packs P>
class Frame;

/// Solves the equations of a FieldPlan, one step at a time, from a state that its owner holds and updates.
template <Packs P>
class Flow {
 public:
  Flow(const Lanes<P>* state, const std::vector<int>& degrees) : segment_(state, degrees) {}
  Flow(const Flow&) = delete;
  Flow& operator=(const Flow&) = delete;
  virtual ~Flow() = default;

  /// Forgets the past of lanes that have a new state.
  virtual void restart(Mask lanes) = 0;
  /// Notes that a jump or noise has moved z in these lanes.
  virtual void disturb(Mask /*lanes*/) {}
  virtual void set_extra(int /*index*/, const Lanes<P>& /*value*/) {}
  /// `weights` says how much an error in each integral matters.
  virtual Step<P> attempt(const Window<P>& window, const Lanes<P>* weights) = 0;
  [[nodiscard]] const Segment<P>& segment() const { return segment_; }
  /// The interaction picture in which the segment holds the ket, if it does.
  virtual Frame<P>* frame() { return nullptr; }

 protected:
  Segment<P>& writable_segment() { return segment_; }

 private:
  Segment<P> segment_;
};

// Defined in flows.hpp.

/// The flow between jumps.
template <Packs P>
std::unique_ptr<Flow<P>> make_flow(Batch<P>& batch);

template <Packs P>
std::unique_ptr<Flow<P>> make_runge_kutta(const FieldPlan& plan, const Lanes<P>* state, const Adaptive& accuracy,
                                          Extent extent);

}  // namespace cqtraj::detail
