// What a run records of every single trajectory: the paths of some values, and the events.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

namespace cqtraj {

/// The jumps and the firings of triggers in some trajectories, ordered by trajectory and then by time.
struct Events {
  std::vector<std::int64_t> counts;  ///< the number of events in each trajectory
  std::vector<double> times;
  std::vector<int> channels;
};

namespace detail {

/// The events of a block's trajectories, which are those of one group from `first` on.
struct BlockEvents {
  std::uint64_t first;
  Events events;
};

/// The paths of one ensemble, each as an array of [trajectory, time, real or imaginary part].
///
/// The threads write straight into these arrays, and results and NumPy only view them. The arrays can fill most of the
/// memory, and a copy would cost as much time as a cheap model's whole run.
class Recording {
 public:
  /// `row_sizes` has the numbers in one trajectory's row of each array.
  Recording(std::uint64_t first, std::uint64_t ntraj, const std::vector<std::size_t>& row_sizes) : first_(first) {
    arrays_.reserve(row_sizes.size());
    // The numbers are left unset, so the rows of trajectories that never run take no memory.
    for (const std::size_t size : row_sizes) arrays_.push_back(std::make_unique_for_overwrite<double[]>(ntraj * size));
  }

  /// The index of the trajectory in the first row.
  [[nodiscard]] std::uint64_t first() const { return first_; }
  [[nodiscard]] double* array(std::size_t index) const { return arrays_[index].get(); }

 private:
  std::uint64_t first_;
  std::vector<std::unique_ptr<double[]>> arrays_;
};

}  // namespace detail
}  // namespace cqtraj
