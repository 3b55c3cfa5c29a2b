// The quantum state that goes with a classical record, and the likelihood of that record.
#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "cqtraj/model/state.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// NaN marks what it does not say. The first z is complete.
struct Record {
  std::span<const double> times;
  std::span<const double> z;  ///< [time, variable]
  std::span<const double> event_times;
  std::span<const double> before;  ///< [event, variable]
  std::span<const double> shifts;  ///< [event, variable]
  double rtol = 0;                 ///< to which a shift has to fit
  std::span<const double> atol;    ///< likewise, for each variable
};

/// How likely a channel is to make a shift. Any likelihood on fewer dimensions outweighs every one on more.
struct ShiftLikelihood {
  int dimensions = 0;  ///< of the set that its shifts fill near this one; 0 if this very shift has a probability
  double value = 1;    ///< that probability, or a density on the set; NaN if there are more draws than dimensions
  double plain = 1;    ///< the same in the variables' own units, and not in those of the tolerance
};

/// What a replay asks of its caller.
struct ReplayServices {
  using Point = std::vector<double>;

  Target target;
  /// For a shift that is random, or has no closed form: of (channel, time, z, shift, tolerance).
  std::function<std::optional<ShiftLikelihood>(const JumpChannel*, double, const Point&, const Point&, const Point&)>
      likelihood;
  /// The probability of draws that leave z where it is.
  std::function<double(const JumpChannel*, double, const Point&)> chance_to_stay;
  std::function<void()> poll;  ///< is called now and then, and may throw
};

struct Replayed {
  std::vector<Complex> states;  ///< [time, row, column], if they are kept
  double log_likelihood = 0;
  /// What the spacing of the samples leaves wrong, as measured: in a state's entries, and in the log likelihood.
  double state_error = 0;
  double likelihood_error = 0;
  std::string impossible;  ///< why the model cannot have produced the record, if it cannot
};

/// Defined in filter.hpp.
CQTRAJ_LINKED Replayed replay_record(const Model& model, const QuantumState& start, const Record& record,
                                     const ReplayServices& services, bool keeps_states);

}  // namespace cqtraj::detail
