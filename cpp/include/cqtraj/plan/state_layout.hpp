// Where each thing that a trajectory carries lies among its numbers.
#pragma once

#include <cstdint>

namespace cqtraj::detail {

/// The single numbers that a trajectory carries. Each starts at zero, and holds still between jumps.
enum class Scalar : std::uint8_t {
  kEvents,         ///< jumps so far
  kTopPopulation,  ///< the most that the top levels of a truncated space have held
  kStopped,        ///< 1 once a trigger has stopped it
  kEnd
};

/// In order: the classical variables, the integrals over a step (zero between steps), the kets, and the scalars.
/// An equation of motion has the same layout, as far as it goes.
struct StateLayout {
  int variables = 0;
  int integrals = 0;
  int slots = 0;  ///< amplitudes in each ket, of two numbers each
  int kets = 1;   ///< the first is the trajectory's own, and is normalised

  [[nodiscard]] int integral(int index) const { return variables + index; }
  [[nodiscard]] int ket(int index = 0) const { return integral(integrals) + (2 * slots * index); }
  [[nodiscard]] int scalar(Scalar which) const { return moving() + static_cast<int>(which); }

  /// The numbers that can change between jumps.
  [[nodiscard]] int moving() const { return ket(kets); }
  [[nodiscard]] int size() const { return scalar(Scalar::kEnd); }
};

}  // namespace cqtraj::detail
