// What drives a batch from the start of its trajectories to their end.
#pragma once

#include <cstdint>
#include <memory>

#include "cqtraj/engine/batch/listener.hpp"

namespace cqtraj::detail {

/// Runs whole trajectories.
template <Packs P>
class Stepper {
 public:
  Stepper() = default;
  Stepper(const Stepper&) = delete;
  Stepper& operator=(const Stepper&) = delete;
  virtual ~Stepper() = default;

  /// So many trajectories of the group that `first` is in.
  virtual void run(std::uint64_t first, std::uint64_t count) = 0;
};

/// Defined in steppers.hpp.
template <Packs P>
std::unique_ptr<Stepper<P>> make_stepper(Batch<P>& batch, Listener<P>& listener);

/// Defined in splitting.hpp.
template <Packs P>
std::unique_ptr<Stepper<P>> make_splitting_stepper(Batch<P>& batch, Listener<P>& listener);

}  // namespace cqtraj::detail
