// A trajectory that is kept.
#pragma once

#include <Eigen/Core>
#include <cstdint>
#include <vector>

#include "cqtraj/linalg/matrix.hpp"

namespace cqtraj {

/// One trajectory, whole.
struct Trajectory {
  template <class Scalar>
  using ByTime = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  std::uint64_t index = 0;
  ByTime<double> z;
  ByTime<Complex> psi;          ///< normalised, and defined up to a global phase
  ByTime<Complex> observables;  ///< in the order of the request
  std::vector<double> event_times;
  std::vector<int> event_channels;
  std::vector<double> before;  ///< z before each event, one after the other
  std::vector<double> after;
};

}  // namespace cqtraj
