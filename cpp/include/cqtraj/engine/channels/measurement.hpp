// One monitor's effect on the ket over a step. It has one record y, and is linear in the unnormalised ket:
//   dψ = -c†c ψ dt / 2 + c ψ dy    (Itô),
// where y is distributed as a Wiener process, reweighted by |ψ|². A step is thus a Kraus map.
#pragma once

#include "cqtraj/engine/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class Measurement {
 public:
  Measurement() = default;
  Measurement(const Measurement&) = delete;
  Measurement& operator=(const Measurement&) = delete;
  virtual ~Measurement() = default;

  /// Takes a step h with the Wiener increment w, leaves the ket normalised, and returns the increment of y. The caller
  /// must have run the NoisePlan's tape.
  virtual Lanes<P> take(const Lanes<P>& h, const Lanes<P>& w, const Lanes<P>& uniform) = 0;
};

}  // namespace cqtraj::detail
