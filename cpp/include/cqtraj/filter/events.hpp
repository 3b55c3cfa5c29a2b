// Which channels can have made an event of the record, and what they do to the conditioned state.
#pragma once

#include <algorithm>
#include <iomanip>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/filter/mixture.hpp"

namespace cqtraj::detail {

/// The model gives the record no chance.
struct ImpossibleRecord : InputError {
  using InputError::InputError;
};

/// The state has become mixed, so the record has to be filtered again with a density matrix.
struct NeedsDensityMatrix : std::exception {};

/// What is known of a point, with a guess for the rest.
inline Point completed(Point known, std::span<const double> guess) {
  for (std::size_t i = 0; i < known.size(); ++i) known[i] = std::isnan(known[i]) ? guess[i] : known[i];
  return known;
}

inline std::string label_of(const Instant& instant) {
  return instant.event >= 0 ? text("event ", instant.event)
                            : text("the firing of channels[", instant.trigger_source, "]");
}

[[noreturn]] inline void refuse(const Instant& instant, const Model& model) {
  std::string moved;
  for (int i = 0; i < model.named(); ++i) {
    if (instant.shift[i] != 0)
      moved += text(moved.empty() ? "" : ", ", model.variables[i], " by ", std::setprecision(9), instant.shift[i]);
  }
  throw ImpossibleRecord(text("the model cannot have produced ", label_of(instant), " at t = ", instant.time,
                              ": it moves ", moved.empty() ? "nothing" : moved, ", and ",
                              instant.causes.empty() ? "no channel does that"
                                                     : text("channels[", instant.causes.front().jump->source,
                                                            "] cannot fire from the state at that time")));
}

/// Finds the causes of an instant, and applies ρ → Σ W p(Δ) L ρ L† over them, or ψ → √(W p(Δ)) L ψ.
class JumpMaps {
 public:
  /// The `hidden` variables are driven by noise and not recorded.
  JumpMaps(const Model& model, const RealEquation& equation, const FilterRequest& request,
           const std::vector<bool>& hidden)
      : equation_(equation), request_(request) {
    for (const JumpChannel* jump : model.all_jumps()) {
      const std::optional<SparseVector> shift = jump->move.draws.empty() ? closed_shift(jump->move) : std::nullopt;
      std::vector<Expr> outputs = dense(shift.value_or(SparseVector()), model.declared());
      // A rate that vanishes at the mean of a hidden variable need not vanish elsewhere.
      const bool is_unknown = std::ranges::any_of(variables_in({jump->rate}), [&](int i) { return hidden[i]; });
      outputs.push_back(is_unknown ? 1 : jump->rate);
      channels_.emplace(jump, Channel{shift.has_value(), {outputs, model.declared()}});
    }
  }

  /// Those among `jumps` that fit a shift from z. `tolerance` is what the record allows each variable.
  std::vector<Instant::Cause> causes(const std::vector<JumpChannel>& jumps, double time, const Point& z,
                                     const Point& shift, Point tolerance) {
    const int size = static_cast<int>(z.size());
    for (const JumpChannel& jump : jumps) {
      Formulas<double>& values = channels_.at(&jump).shift_and_rate;
      values.run(time, z.data());
      // A shift that should be zero may be the rounding of a formula of this size.
      for (int i = 0; i < size && values[size] > 0; ++i) tolerance[i] += 1e-9 * std::abs(values[i]);
    }
    std::vector<Instant::Cause> found;
    for (const JumpChannel& jump : jumps) {
      const Channel& channel = channels_.at(&jump);
      if (!(channel.shift_and_rate[size] > 0)) continue;
      std::optional<ShiftLikelihood> likelihood = ShiftLikelihood();
      if (!channel.is_closed) likelihood = request_.likelihood(&jump, time, z, shift, tolerance);
      for (int i = 0; channel.is_closed && i < size; ++i) {
        if (!(std::abs(channel.shift_and_rate[i] - shift[i]) <= tolerance[i])) likelihood.reset();
      }
      if (!likelihood) continue;
      const int fewest = found.empty() ? likelihood->dimensions : found[0].likelihood.dimensions;
      if (likelihood->dimensions < fewest) found.clear();
      if (likelihood->dimensions <= fewest) found.push_back({&jump, *likelihood});
    }
    return found;
  }

  /// The map of some causes of an instant; for a ket, of only one. `z` stands in for what the record does not say of
  /// the point before the instant.
  RealMatrix matrix_of(const Instant& instant, std::span<const Instant::Cause> causes, std::span<const double> z) {
    const bool has_rivals = instant.causes.front().jump->source != instant.causes.back().jump->source;
    const Point point = completed(instant.before, z);
    RealMatrix out;
    for (const auto& [jump, likelihood] : causes) {
      const double density = has_rivals || request_.records[0].states == nullptr ? likelihood.value : 1;
      if (std::isnan(density)) {
        throw InputError(text(label_of(instant), " has no likelihood that can be found",
                              has_rivals ? ", to compare channels by" : "", ": the shift of channels[", jump->source,
                              "] has more draws than it needs"));
      }
      Channel& channel = with_map(*jump, point.size());
      channel.weights->run(instant.time, point.data());
      const double rate = density * std::max((*channel.weights)[0], 0.0);
      for (int j = 0; const RealMatrix& part : channel.parts) {
        const double weight = (equation_.is_ket ? std::sqrt(rate) : rate) * (*channel.weights)[++j];
        for (const auto& [row, column, value] : part.entries) out.entries.push_back({row, column, weight * value});
      }
    }
    return out;
  }

  void apply(const Instant& instant, std::span<const double> z, ScaledVector& state) {
    Mixture outcomes;
    for (const Instant::Cause& cause : instant.causes) {
      ScaledVector image{Numbers(state.x.size()), state.log_scale};
      matrix_of(instant, {&cause, 1}, z).add_product(1.0, state.x.data(), image.x.data());
      image.log_scale += rescale(image.x);
      if (image.log_scale != -kInfinity) outcomes.push_back({std::move(image)});
    }
    double impurity = 0;
    if (outcomes.empty()) outcomes.push_back({{Numbers(state.x.size()), -kInfinity}});
    state = outcomes.size() == 1 ? std::move(outcomes[0].state) : merged(outcomes, equation_, impurity).state;
    // A ket stays pure only if all the causes leave the same one.
    if (impurity > 1e-12) throw NeedsDensityMatrix();
  }

  /// Whether the map reads one of these variables at a point that the record does not give.
  bool guesses(const Instant& instant, const std::vector<bool>& variables) {
    return std::ranges::any_of(instant.causes, [&](const Instant::Cause& cause) {
      return std::ranges::any_of(with_map(*cause.jump, variables.size()).read,
                                 [&](int i) { return variables[i] && std::isnan(instant.before[i]); });
    });
  }

 private:
  struct Channel {
    bool is_closed;  ///< whether its shift has a closed form without draws
    Formulas<double> shift_and_rate;
    // Made when the channel first fires, since the map of a density matrix is large.
    std::optional<Formulas<double>> weights = {};  ///< the rate, and the coefficient of each part
    std::vector<RealMatrix> parts = {};
    std::vector<int> read = {};  ///< the variables in the weights
  };

  Channel& with_map(const JumpChannel& jump, std::size_t variables) {
    Channel& channel = channels_.at(&jump);
    if (channel.weights) return channel;
    std::vector<Expr> outputs = {jump.rate};
    const OperatorSum op = equation_.is_ket ? jump.op : jump_map(jump.op);
    for (const auto& [coefficient, matrix] : op.parts()) {
      channel.parts.push_back(equation_.real_matrix(matrix, false));
      outputs.push_back(coefficient);
    }
    channel.read = variables_in(outputs);
    channel.weights.emplace(outputs, static_cast<int>(variables));
    return channel;
  }

  const RealEquation& equation_;
  const FilterRequest& request_;
  std::map<const JumpChannel*, Channel> channels_;
};

}  // namespace cqtraj::detail
