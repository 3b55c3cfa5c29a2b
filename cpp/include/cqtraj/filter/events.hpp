// Which channels can have made an event of the record, and what they do to the conditioned state.
#pragma once

#include <algorithm>
#include <iomanip>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/filter/bridge.hpp"

namespace cqtraj::detail {

/// The model gives the record no chance.
struct ImpossibleRecord : InputError {
  using InputError::InputError;
};

/// The state has become mixed, so the record has to be filtered again with a density matrix.
struct NeedsDensityMatrix : std::exception {};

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

/// The ordinary jumps, or those of one trigger.
class Causes {
 public:
  Causes(const std::vector<JumpChannel>& jumps, int variables, const FilterRequest& request)
      : jumps_(jumps), request_(request), tape_(outputs(), variables), values_(tape_) {}

  /// Those that fit a shift from z. `tolerance` is what the record allows each variable.
  std::vector<Instant::Cause> of(double time, const Point& z, const Point& shift, Point tolerance) {
    values_.run(time, z.data());
    for (const Places& own : places_) {
      for (const auto& [variable, place] : own.shift)
        tolerance[variable] += values_[own.rate] > 0 ? 1e-9 * std::abs(values_[place]) : 0;
    }
    std::vector<Instant::Cause> found;
    for (std::size_t k = 0; k < jumps_.size(); ++k) {
      const Places& own = places_[k];
      if (!(values_[own.rate] > 0)) continue;
      std::optional<ShiftLikelihood> likelihood = ShiftLikelihood();
      if (!own.is_closed) likelihood = request_.likelihood(&jumps_[k], time, z, shift, tolerance);
      for (int i = 0; own.is_closed && i < std::ssize(z); ++i) {
        const double made = own.shift.contains(i) ? values_[own.shift.at(i)] : 0;
        if (!(std::abs(made - shift[i]) <= tolerance[i])) likelihood.reset();
      }
      if (!likelihood) continue;
      const int fewest = found.empty() ? likelihood->dimensions : found[0].likelihood.dimensions;
      if (likelihood->dimensions < fewest) found.clear();
      if (likelihood->dimensions <= fewest) found.push_back({&jumps_[k], *likelihood});
    }
    return found;
  }

 private:
  /// On the tape.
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
      for (const auto& [variable, value] : shift.value_or(SparseVector())) {
        places_.back().shift[variable] = static_cast<int>(out.size());
        out.push_back(value);
      }
    }
    return out;
  }

  const std::vector<JumpChannel>& jumps_;
  const FilterRequest& request_;
  std::vector<Places> places_;
  Tape tape_;
  Evaluator<double> values_;
};

/// ρ → Σ W p(Δ) L ρ L† over the causes of an instant, or ψ → √(W p(Δ)) L ψ.
class JumpMaps {
 public:
  JumpMaps(const Model& model, const RealEquation& equation, bool wants_likelihood)
      : model_(model), equation_(equation), wants_likelihood_(wants_likelihood) {}

  /// For a density matrix. `z` stands in for what the record does not say of the point before the instant.
  RealMatrix matrix_of(const Instant& instant, const double* z) {
    RealMatrix out;
    for (const Instant::Cause& cause : instant.causes) {
      for_each_part(instant, cause, z, [&](const RealMatrix& part, double weight) {
        for (const auto& [row, column, value] : part.entries) out.entries.push_back({row, column, weight * value});
      });
    }
    return out;
  }

  void apply(const Instant& instant, const double* z, ScaledVector& state) {
    total_.assign(state.x.size(), 0);
    for (const Instant::Cause& cause : instant.causes) {
      if (equation_.is_ket) image_.assign(state.x.size(), 0);
      for_each_part(instant, cause, z, [&](const RealMatrix& part, double weight) {
        part.add_product(weight, state.x.data(), (equation_.is_ket ? image_ : total_).data());
      });
      if (!equation_.is_ket) continue;
      // The chances of several causes add up, and the ket stays pure only if they all leave the same one.
      const double known = equation_.trace(total_.data());
      const double chance = equation_.trace(image_.data());
      if (std::norm(equation_.overlap(total_, image_)) < (1 - 1e-12) * known * chance) throw NeedsDensityMatrix();
      if (known == 0) total_ = image_;
      for (double& entry : total_) entry *= known > 0 ? std::sqrt(1 + (chance / known)) : 1;
    }
    state.x.swap(total_);
    state.log_scale += rescale(state.x);
  }

  /// Whether the map reads one of these variables at a point that the record does not give.
  bool guesses(const Instant& instant, const std::vector<bool>& variables) {
    return std::ranges::any_of(instant.causes, [&](const Instant::Cause& cause) {
      return std::ranges::any_of(map_of(*cause.jump).read,
                                 [&](int i) { return variables[i] && std::isnan(instant.before[i]); });
    });
  }

 private:
  struct Map {
    std::vector<RealMatrix> parts;
    std::vector<int> read;  ///< the variables
    Tape tape;              ///< the rate, and the coefficient of each part
    std::optional<Evaluator<double>> values;
  };

  Map& map_of(const JumpChannel& jump) {
    Map& map = maps_[&jump];
    if (map.values) return map;
    std::vector<Expr> outputs = {jump.rate};
    const OperatorSum op = equation_.is_ket ? jump.op : jump_map(jump.op);
    for (const auto& [coefficient, matrix] : op.parts()) {
      map.parts.push_back(equation_.real_matrix(matrix, false));
      outputs.push_back(coefficient);
    }
    map.read = variables_in(outputs);
    map.values.emplace(map.tape = Tape(outputs, model_.declared()));
    return map;
  }

  template <class Visitor>
  void for_each_part(const Instant& instant, const Instant::Cause& cause, const double* z, Visitor visit) {
    const bool has_rivals = instant.causes.front().jump->source != instant.causes.back().jump->source;
    const double density = has_rivals || wants_likelihood_ ? cause.likelihood.value : 1;
    if (std::isnan(density)) {
      throw InputError(text(label_of(instant), " has no likelihood that can be found",
                            has_rivals ? ", to compare channels by" : "", ": the shift of channels[",
                            cause.jump->source, "] has more draws than it needs"));
    }
    point_ = instant.before;
    for (std::size_t i = 0; i < point_.size(); ++i) point_[i] = std::isnan(point_[i]) ? z[i] : point_[i];
    Map& map = map_of(*cause.jump);
    Evaluator<double>& values = *map.values;  // NOLINT(bugprone-unchecked-optional-access)
    values.run(instant.time, point_.data());
    const double rate = density * std::max(values[0], 0.0);
    for (int j = 0; const RealMatrix& part : map.parts)
      visit(part, (equation_.is_ket ? std::sqrt(rate) : rate) * values[++j]);
  }

  const Model& model_;
  const RealEquation& equation_;
  bool wants_likelihood_;
  std::map<const JumpChannel*, Map> maps_;
  Point point_;
  Point image_;
  Point total_;
};

}  // namespace cqtraj::detail
