// One monitor's effect on the ket over a step. It has one record y, and is linear in the unnormalised ket:
//   dψ = -c†c ψ dt / 2 + c ψ dy    (Itô),
// where the law of y is that of a Wiener process, weighted by |ψ|². A step is thus a Kraus map.
#pragma once

#include "cqtraj/batch/batch.hpp"

namespace cqtraj::detail {

template <Packs P>
class Measurement {
 public:
  Measurement() = default;
  Measurement(const Measurement&) = delete;
  Measurement& operator=(const Measurement&) = delete;
  virtual ~Measurement() = default;

  /// The noise's tape has run. Takes a step h with the Wiener increment w, leaves the ket normalised, and returns the
  /// increment of y.
  virtual Lanes<P> take(const Lanes<P>& h, const Lanes<P>& w, const Lanes<P>& uniform) = 0;
};

}  // namespace cqtraj::detail
