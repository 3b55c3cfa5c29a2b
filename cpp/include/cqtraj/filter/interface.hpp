// The quantum state that goes with a classical record, and the likelihood of that record.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "cqtraj/linked.hpp"
#include "cqtraj/model/model.hpp"
#include "cqtraj/model/state.hpp"

namespace cqtraj::detail {

using Numbers = std::vector<double>;
/// One number for each classical variable.
using Point = Numbers;

/// NaN marks what the record does not say. The first z is complete. A gap is the time between two samples.
struct Record {
  const QuantumState* start;
  std::span<const double> times;
  std::span<const double> z;  ///< [time, variable]
  std::span<const double> event_times;
  std::span<const double> before;  ///< [event, variable]
  std::span<const double> shifts;  ///< [event, variable]
  Complex* states = nullptr;       ///< receives ρ as [time, row, column], if that is wanted
  double* history = nullptr;       ///< receives the log likelihood up to each time, if that is wanted
};

/// How likely a channel is to make a shift. Any likelihood on fewer dimensions outweighs every one on more.
struct ShiftLikelihood {
  int dimensions = 0;  ///< of the set that its shifts fill near this one; 0 if this very shift has a probability
  double value = 1;    ///< that probability, or a density on the set; NaN if there are more draws than dimensions
};

struct FilterRequest {
  std::vector<Record> records;
  double rtol = 0;       ///< to which a shift has to fit
  Point atol;            ///< likewise, for each variable
  double tolerance = 0;  ///< for the entries of the states if those are wanted, and else for a log likelihood
  int threads = 1;

  /// For a shift that is random, or has no closed form: of (channel, time, z, shift, tolerance).
  std::function<std::optional<ShiftLikelihood>(const JumpChannel*, double, const Point&, const Point&, const Point&)>
      likelihood;
  /// The probability of draws that leave z where it is.
  std::function<double(const JumpChannel*, double, const Point&)> chance_to_stay;
  /// Is told now and then how many records are done, on the caller's thread. It may throw.
  std::function<void(std::size_t)> poll;
};

struct Filtered {
  double log_likelihood = 0;
  double error = 0;           ///< that the spacing of the samples leaves, in what the tolerance applies to
  std::size_t worst_gap = 0;  ///< the sample at the end of the gap that adds most to that error
  double top_population = 0;  ///< the most that the top levels of a truncated space have held
  std::string impossible;     ///< why the model cannot have produced the record, if it cannot
};

/// Defined in filter.hpp.
CQTRAJ_LINKED std::vector<Filtered> filter_records(const Model& model, FilterRequest request);

}  // namespace cqtraj::detail
