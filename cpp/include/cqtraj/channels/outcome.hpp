// What one monitor's step leads to.
#pragma once

#include <vector>

#include "cqtraj/lanes/lanes.hpp"

namespace cqtraj::detail {

template <int P>
struct Outcome {
  std::vector<Lanes<P>> z;  ///< of the variables that the monitor drives
  std::vector<ComplexLanes<P>> ket;

  Outcome(std::size_t variables, std::size_t levels) : z(variables, Lanes<P>(0)), ket(levels, {0, 0}) {}
};

/// Turns a standard normal number into one with the given first three cumulants (Cornish and Fisher).
template <int P>
CQTRAJ_INLINE Lanes<P> with_cumulants(const Lanes<P>& normal, const Lanes<P>& mean, const Lanes<P>& variance,
                                      const Lanes<P>& third) {
  const Lanes<P> skew = third * reciprocal(6 * variance);
  const Lanes<P> rest = max(0.1, fma(-2 * skew, skew, variance));
  return fma(skew, fma(normal, normal, -1), fma(rest * inverse_sqrt(rest), normal, mean));
}

}  // namespace cqtraj::detail
