// The ways to advance a trajectory.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <optional>
#include <variant>
#include <vector>

#include "cqtraj/error.hpp"
#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj {

/// Continuous jump times, with error control between the jumps.
struct Adaptive {
  double rtol = 1e-7;                   ///< the error of one step, relative to how far each quantity moves
  std::vector<double> atol = {};        ///< a further error that is always allowed, for each variable
  double max_step = detail::kInfinity;  ///< the longest step
  double max_steps = 1e10;              ///< a trajectory fails if its rate would need more steps and jumps
  bool shortcuts = true;                ///< false forces the general path

  bool operator==(const Adaptive&) const = default;
};

/// The first-order rule of arXiv:2011.06009, Appendix B.
struct Euler {
  double dt;
};

/// Strang splitting: the monitors act once in the middle of each step, and all else on either side.
/// With a step dt and no rtol, all steps are that long, but for those that end at a jump or resolve a pulse or an edge.
/// Otherwise a pilot run measures the steps, and dt is a limit.
struct Splitting {
  /// Of the numbers that the noise reaches, within a step. The time and all sums are always doubles.
  enum class Precision : std::uint8_t {
    kMeasured,  ///< single, if a pilot run finds that harmless
    kSingle,
    kDouble
  };

  static constexpr double kDefaultTolerance = 1e-3;

  double dt = detail::kInfinity;
  /// Solves all but the monitors with error control, if it differs from the default or `solves_between` is set.
  Adaptive between = {};
  /// The bias to aim at, relative to the spread between trajectories.
  std::optional<double> rtol = {};
  bool solves_between = false;
  /// Every step is halved so many times, along the same Brownian path.
  int halvings = 0;
  /// Single precision is faster only with a compiler, which a C++ program has to supply. Python's default is kMeasured.
  Precision precision = Precision::kDouble;

  [[nodiscard]] bool is_measured() const { return rtol || dt == detail::kInfinity; }
};

/// Where the random numbers come from.
enum class Sampling : std::uint8_t {
  kRandom,
  kSobol  ///< randomised quasi-Monte Carlo, over the start, the first jumps and the coarse shape of the noise
};

using Method = std::variant<Adaptive, Euler, Splitting>;

namespace detail {

/// Times that are meant to be the same differ by less than this share, however they were added up.
inline constexpr double kRoundingOfTimes = 8 * kEpsilon;

/// The fewest equal steps, none longer than dt, that fill an interval.
inline double steps_in(double from, double to, double dt) {
  const double rounding = 4 * kEpsilon * std::max(std::abs(from), std::abs(to));
  return std::max(1.0, std::ceil((to - from - rounding) / dt * (1 - 1e-9)));
}

inline void check_step(double dt) {
  if (!(dt > 0) || !std::isfinite(dt)) throw InputError(text("dt must be positive and finite, but is ", dt));
}

inline void check_method(const Adaptive& method) {
  if (!(method.rtol >= 1e-15) || method.rtol > 0.1) {
    throw InputError(text("rtol must be from 1e-15 to 0.1, but is ", method.rtol));
  }
  if (!(method.max_step > 0)) throw InputError(text("max_step must be positive, but is ", method.max_step));
  if (!(method.max_steps >= 1)) throw InputError(text("max_steps must be at least 1, but is ", method.max_steps));
  for (const double atol : method.atol) {
    if (!(atol >= 0) || !std::isfinite(atol)) {
      throw InputError(text("atol must be finite and not negative, but is ", atol));
    }
  }
}

inline void check_method(const Euler& method) { check_step(method.dt); }

inline void check_method(const Splitting& method) {
  if (method.dt != kInfinity) check_step(method.dt);
  if (method.rtol && !(*method.rtol >= 1e-8 && *method.rtol <= 0.1)) {
    throw InputError(text("the rtol of Splitting must be from 1e-8 to 0.1, but is ", *method.rtol));
  }
  // 2^20 times the steps is far beyond what any run could afford.
  if (method.halvings < 0 || method.halvings > 20) {
    throw InputError(text("halvings must be from 0 to 20, but is ", method.halvings));
  }
  check_method(method.between);
}

}  // namespace detail
}  // namespace cqtraj
