// Whether input came in single or double precision, which decides how much asymmetry in it rounding can explain.
#pragma once

#include <cmath>
#include <set>

#include "cqtraj/linalg/sparse.hpp"
#include "cqtraj/model/description.hpp"

namespace cqtraj::detail {

/// Infers the precision from the digits of the numbers, since their type has often been converted on the way. They
/// count as single precision if all fit into a float's 24 bits, and some need more than 20.
class InputPrecision {
 public:
  void add(Complex number) {
    for (const double part : {number.real(), number.imag()}) {
      int exponent = 0;
      const double fraction = std::frexp(std::abs(part), &exponent);
      fits_single_ &= std::fmod(fraction, 0x1p-24) == 0;
      if (!fits_single_ || std::fmod(fraction, 0x1p-20) == 0) continue;
      // A round number such as 1e10 may need all the bits of a float by chance, so it takes three integers to decide.
      if (long_numbers_.size() < 3) long_numbers_.insert(fraction);
      has_long_fraction_ |= part != std::floor(part);
    }
  }

  /// The relative error that a few matrix products leave: about 450 roundings of a double, or 32 of a float.
  [[nodiscard]] double rounding() const {
    return fits_single_ && (has_long_fraction_ || long_numbers_.size() == 3) ? 4e-6 : kOfDoubles;
  }

  static constexpr double kOfDoubles = 1e-13;

 private:
  bool fits_single_ = true;
  bool has_long_fraction_ = false;
  std::set<double> long_numbers_;
};

/// The relative rounding of the least precise matrix among the terms.
inline double rounding_of(const Operator& terms) {
  double worst = InputPrecision::kOfDoubles;
  for (const Term& term : terms) {
    InputPrecision precision;
    for_each_entry(term.matrix, [&](int, int, Complex value) { precision.add(value); });
    worst = std::max(worst, precision.rounding());
  }
  return worst;
}

inline double rounding_of(const std::vector<std::vector<ComplexExpr>>& matrix) {
  InputPrecision precision;
  for (const std::vector<ComplexExpr>& row : matrix) {
    for (const ComplexExpr& entry : row) {
      if (entry.is_constant()) precision.add({entry.re.value(), entry.im.value()});
    }
  }
  return precision.rounding();
}

}  // namespace cqtraj::detail
