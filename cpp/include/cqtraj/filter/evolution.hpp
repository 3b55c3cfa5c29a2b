// One point and one vector, which the engine's propagators move and its triggers watch, with no random jumps.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "cqtraj/linked.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

struct Waypoint {
  double time = 0;
  std::vector<double> z;
  Eigen::VectorXcd state;  ///< with one entry fewer than the plan's dimension
  double log_scale = 0;    ///< of a factor that has been taken out of it
  bool is_stopped = false;
};

/// The engine normalises its ket. So the plan's has a last level that stands still, which keeps the scale of the rest.
class Evolution {
 public:
  Evolution() = default;
  Evolution(const Evolution&) = delete;
  Evolution& operator=(const Evolution&) = delete;
  virtual ~Evolution() = default;

  /// Goes on to `end`, or until a trigger is due. Returns whether one is.
  virtual bool advance(Waypoint& at, double end) = 0;

  /// Fires those, and all that they set off. `act(trigger)` makes each firing, by changing `at`.
  virtual void fire(Waypoint& at, const std::function<void(int)>& act) = 0;
};

/// Defined in lane_evolution.hpp, for the instruction set that it is compiled for. `poll` is called now and then.
CQTRAJ_LINKED std::unique_ptr<Evolution> make_evolution(const Plan& plan, const std::function<void()>& poll);

}  // namespace cqtraj::detail
