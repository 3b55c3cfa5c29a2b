// Which channels can have made an event of the record, and what they do to the conditioned state.
#pragma once

#include <algorithm>
#include <deque>
#include <iomanip>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/filter/interface.hpp"
#include "cqtraj/structure/visibility.hpp"

namespace cqtraj::detail {

/// The model gives the record no chance.
struct ImpossibleRecord : InputError {
  using InputError::InputError;
};

/// An event mixes the state, so the replay has to begin again with a density matrix.
struct NeedsDensityMatrix : std::exception {};

/// A density matrix's entries, row after row.
using RowMatrix = Eigen::Matrix<Complex, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

/// One channel that fits a shift.
struct Cause {
  int source;
  Matrix op;
  double rate;
  ShiftLikelihood likelihood;
};

/// The ordinary jumps, or those of one trigger.
class Causes {
 public:
  Causes(const std::vector<JumpChannel>& jumps, int variables, const ReplayServices& services)
      : jumps_(jumps), services_(services), tape_(outputs(), variables), values_(tape_) {}

  /// `tolerance` is what the record allows each variable.
  std::vector<Cause> of(double time, const std::vector<double>& z, const std::vector<double>& shift,
                        std::vector<double> tolerance) {
    values_.run(time, z.data());
    for (const Places& own : places_) {
      for (const auto& [variable, place] : own.shift)
        tolerance[variable] += values_[own.rate] > 0 ? 1e-9 * std::abs(values_[place]) : 0;
    }
    std::vector<Cause> found;
    for (std::size_t k = 0; k < jumps_.size(); ++k) {
      const Places& own = places_[k];
      if (!(values_[own.rate] > 0)) continue;
      std::optional<ShiftLikelihood> likelihood = ShiftLikelihood();
      if (!own.is_closed) likelihood = services_.likelihood(&jumps_[k], time, z, shift, tolerance);
      for (int i = 0; own.is_closed && i < std::ssize(z); ++i) {
        const double made = own.shift.contains(i) ? values_[own.shift.at(i)] : 0;
        if (!(std::abs(made - shift[i]) <= tolerance[i])) likelihood.reset();
      }
      if (!likelihood) continue;
      Matrix op(jumps_[k].op.dim(), jumps_[k].op.dim());
      int place = own.rate;
      for (const OperatorSum::Part& part : jumps_[k].op.parts()) op = combine(1, op, values_[++place], part.matrix);
      found.push_back({jumps_[k].source, op, values_[own.rate], *likelihood});
    }
    return found;
  }

 private:
  /// On the tape. The operator's coefficients follow the rate.
  struct Places {
    int rate;
    bool is_closed;
    std::map<int, int> shift;
  };

  std::vector<Expr> outputs() {
    std::vector<Expr> out;
    for (const JumpChannel& jump : jumps_) {
      const std::optional<SparseVector> shift = jump.move.draws.empty() ? closed_shift(jump.move) : std::nullopt;
      places_.push_back({static_cast<int>(out.size()), shift.has_value(), {}});
      out.push_back(jump.rate);
      for (const OperatorSum::Part& part : jump.op.parts()) out.push_back(part.coefficient);
      for (const auto& [variable, value] : shift.value_or(SparseVector())) {
        places_.back().shift[variable] = static_cast<int>(out.size());
        out.push_back(value);
      }
    }
    return out;
  }

  const std::vector<JumpChannel>& jumps_;
  const ReplayServices& services_;
  std::vector<Places> places_;
  Tape tape_;
  Evaluator<double> values_;
};

/// An event, or a firing that has left no mark.
struct Instant {
  double time;
  std::vector<double> shift;
  std::vector<Cause> causes;
  std::string label;

  /// ρ → Σ W p(Δ) L ρ L†, normalised. Returns the logarithm of the event's probability density.
  /// A likelihood has to tell the very unlikely from the impossible, and a state would be made of rounding there.
  double act_on(Eigen::VectorXcd& state, const Model& model, bool for_likelihood) const {
    const bool is_ket = state.size() == model.dim && model.dim > 1;
    std::vector<Outcome> outcomes;
    for (const Cause& cause : causes) {
      Outcome one{&cause, {}, 0};
      if (is_ket) {
        one.image = cause.op * state;
        one.chance = one.image.squaredNorm();
      } else {
        const RowMatrix left = cause.op * Eigen::Map<const RowMatrix>(state.data(), model.dim, model.dim);
        const RowMatrix both = cause.op * RowMatrix(left.adjoint());
        one.image = Eigen::Map<const Eigen::VectorXcd>(both.data(), both.size());
        one.chance = both.trace().real();
      }
      const double rounding = (is_ket ? 1e-20 : 1e-14) * std::pow(largest_entry(cause.op), 2);
      if (one.chance > (for_likelihood ? 0 : rounding)) outcomes.push_back(std::move(one));
    }
    if (outcomes.empty()) refuse(model);
    const auto dimensions = [](const Outcome& one) { return one.cause->likelihood.dimensions; };
    const int fewest = dimensions(std::ranges::min(outcomes, {}, dimensions));
    std::erase_if(outcomes, [&](const Outcome& one) { return dimensions(one) > fewest; });
    const Outcome& first = outcomes.front();
    const bool has_rivals = first.cause->source != outcomes.back().cause->source;

    double density = 0;
    double trace = 0;
    state.setZero();
    for (const auto& [cause, image, chance] : outcomes) {
      if (std::isnan(cause->likelihood.value) && (has_rivals || for_likelihood)) {
        throw InputError(text(label, " has no likelihood that can be found",
                              has_rivals ? ", to compare channels by" : "", ": the shift of channels[", cause->source,
                              "] has more draws than it needs"));
      }
      if (is_ket && std::norm(image.dot(first.image)) < (1 - 1e-12) * chance * first.chance) throw NeedsDensityMatrix();
      const double weight = (has_rivals ? cause->likelihood.value : 1) * cause->rate;
      state += weight * image;
      trace += weight * chance;
      density += cause->likelihood.plain * cause->rate * chance;
    }
    state = is_ket ? Eigen::VectorXcd(first.image / std::sqrt(first.chance)) : Eigen::VectorXcd(state / trace);
    return std::log(density);
  }

 private:
  struct Outcome {
    const Cause* cause;
    Eigen::VectorXcd image;
    double chance;
  };

  [[noreturn]] void refuse(const Model& model) const {
    std::string moved;
    for (int i = 0; i < model.named(); ++i) {
      if (shift[i] != 0)
        moved += text(moved.empty() ? "" : ", ", model.variables[i], " by ", std::setprecision(9), shift[i]);
    }
    throw ImpossibleRecord(
        text("the model cannot have produced ", label, " at t = ", time, ": it moves ",
             moved.empty() ? "nothing" : moved, ", and ",
             causes.empty() ? "no channel does that"
                            : text("channels[", causes.front().source, "] cannot fire from the state at that time")));
  }
};

}  // namespace cqtraj::detail
