// Lets a trajectory carry the state that is conditioned on its record (the quantum filter), which estimates read.
//
// The real coordinates of that state become further classical variables, which the record drives as it does any other:
//
//     dρ = (L - <L>) ρ dt + Σ (S_m - <S_m>) ρ (dy_m - <S_m> dt).
//
// So steps, edges, checks and outputs treat an estimate as they treat z.
#pragma once

#include <map>
#include <utility>
#include <vector>

#include "cqtraj/linked.hpp"
#include "cqtraj/model/conditioned_equation.hpp"
#include "cqtraj/model/state.hpp"
#include "cqtraj/structure/visibility.hpp"

namespace cqtraj::detail {

/// Adds the observer, which is the set of those variables, to a model.
class ObserverPlanner {
 public:
  explicit ObserverPlanner(Model& model) : model_(model), dim_(model.dim), named_(model.declared()) {}

  void add_variables(const QuantumState& start) {
    std::vector<Expr> unseen;
    for (const JumpChannel& jump : model_.jumps) {
      const std::optional<Expr> share = unseen_share(jump.move);
      if (!share && !jump.op.all_of(is_uniform))
        refuse(jump, "whose draws decide whether z moves; write its seen and unseen jumps as two channels");
      unseen.push_back(share.value_or(0));
    }
    const ConditionedEquation equation(model_, unseen, false);
    const std::vector<SparseVector> shown = shown_records(model_);
    find_coordinates(equation);

    SparseVector velocity = centred(equation.generator);
    for (std::size_t m = 0; m < shown.size(); ++m) {
      OperatorSum signal(dim_ * dim_);
      for (const auto& [n, share] : shown[m]) signal.add(share, equation.signals[n]);
      const Expr mean = trace_of(image(signal));
      for (const auto& [variable, gain] : centred(signal)) {
        add_to(velocity, variable, -mean * gain);
        gains_[m][variable] = gain;
      }
    }
    for (std::size_t k = 0; k < unseen.size(); ++k) add_update(model_.jumps[k], model_.jumps, unseen[k]);
    for (TriggerChannel& trigger : model_.triggers) {
      for (JumpChannel& jump : trigger.jumps) add_update(jump, trigger.jumps, 0);
    }
    install(velocity, start);
  }

 private:
  [[noreturn]] static void refuse(const JumpChannel& jump, const std::string& why) {
    InputError error(text("estimates cannot follow channels[", jump.source, "], ", why));
    error.channel = jump.source;
    throw std::move(error);
  }

  /// Finds the coordinates of ρ that the estimates and the trace depend on. These may be no more than the populations.
  void find_coordinates(const ConditionedEquation& equation) {
    std::vector<OperatorSum> maps = equation.signals;
    maps.push_back(equation.generator);
    for (const JumpChannel* jump : model_.all_jumps()) maps.push_back(jump_map(jump->op));
    std::multimap<int, int> reads;
    for (const OperatorSum& map : maps) {
      for (const OperatorSum::Part& part : map.parts())
        for_each_real_entry(part.matrix, dim_, [&](int row, int column, double) { reads.emplace(row, column); });
    }
    std::vector<int> pending;
    const auto want = [&](int row, int column, Complex) { pending.push_back((row * dim_) + column); };
    for_each_entry(identity(dim_), want);
    for (const Matrix& matrix : model_.estimates) for_each_entry(matrix, want);
    while (!pending.empty()) {
      const int coordinate = pending.back();
      pending.pop_back();
      if (!places_.try_emplace(coordinate).second) continue;
      for (auto [next, end] = reads.equal_range(coordinate); next != end; ++next) pending.push_back(next->second);
    }
    if (named_ + places_.size() > kMaxVariables) {
      throw InputError(text("the estimates need ", places_.size(), " entries of a mixed state, which count among the ",
                            kMaxVariables, " classical variables that a model may have; use fewer levels"));
    }
    // The coordinates get provisional indices after the model's own inputs. `install` assigns the final ones.
    int next = model_.inputs();
    for (auto& [coordinate, place] : places_) place = next++;
  }

  /// A superoperator applied to ρ, as expressions in the coordinates of ρ.
  [[nodiscard]] SparseVector image(const OperatorSum& map) const {
    SparseVector out;
    for (const auto& [coefficient, matrix] : map.parts()) {
      std::map<int, std::map<int, double>> rows;
      for_each_real_entry(matrix, dim_, [&](int row, int column, double value) {
        if (places_.contains(row)) rows[places_.at(row)][column] += value;
      });
      for (const auto& [variable, row] : rows) add_to(out, variable, coefficient * combination(row));
    }
    return out;
  }

  [[nodiscard]] Expr combination(const std::map<int, double>& weights) const {
    std::vector<Expr> terms;
    for (const auto& [coordinate, weight] : weights) {
      if (weight != 0) terms.push_back(weight * Expr::variable(places_.at(coordinate)));
    }
    return sum(terms);
  }

  [[nodiscard]] Expr trace_of(const SparseVector& state) const {
    std::vector<Expr> populations(dim_);
    for (int level = 0; level < dim_; ++level) populations[level] = component(state, places_.at(level * (dim_ + 1)));
    return sum(populations);
  }

  /// (A - <A>) ρ, written as Tr ρ A ρ - Tr(A ρ) ρ. That conserves the trace even where rounding has moved it from 1.
  [[nodiscard]] SparseVector centred(const OperatorSum& map) const {
    SparseVector out = image(map);
    if (keeps_trace(map)) return out;
    SparseVector state;
    for (const auto& [coordinate, variable] : places_) state[variable] = Expr::variable(variable);
    const Expr trace = trace_of(state);
    const Expr mean = trace_of(out);
    for (auto& [variable, value] : out) value = trace * value;
    for (const auto& [coordinate, variable] : places_) add_to(out, variable, -mean * state[variable]);
    return out;
  }

  [[nodiscard]] bool keeps_trace(const OperatorSum& map) const {
    return std::ranges::all_of(map.parts(), [&](const OperatorSum::Part& part) {
      Eigen::VectorXcd sums = Eigen::VectorXcd::Zero(map.dim());
      for_each_entry(part.matrix, [&](int row, int column, Complex value) {
        if (row % (dim_ + 1) == 0) sums[column] += value;
      });
      return sums.cwiseAbs().maxCoeff() <= 64 * kEpsilon * largest_entry(part.matrix);
    });
  }

  /// Gives a jump its Bayesian update ρ → Σ W p(Δ) L ρ L†, summed over the `rivals` that could have made the same shift
  /// Δ. Where `unseen` is 1, the jump leaves z as it is, so the observer cannot notice it.
  void add_update(JumpChannel& made, const std::vector<JumpChannel>& rivals, const Expr& unseen) const {
    if (unseen.is(1)) return;
    std::vector<std::pair<const JumpChannel*, std::optional<Expr>>> fits;
    bool is_alone = true;
    for (const JumpChannel& rival : rivals) {
      fits.emplace_back(&rival, relative_likelihood(made.move, rival.move));
      is_alone &= fits.back().second.value_or(1).is(0) || act_alike(made.op, rival.op);
    }
    if (is_alone && made.op.all_of(is_uniform)) return;
    OperatorSum map = is_alone ? jump_map(made.op) : OperatorSum(dim_ * dim_);
    for (const auto& [rival, likelihood] : is_alone ? decltype(fits)() : fits) {
      if (!likelihood) {
        refuse(made, text("whose shifts channels[", rival->source, "] can draw too. Their likelihoods are known only ",
                          "where each moves one variable by a linear function of one draw"));
      }
      map.add(*likelihood * rival->rate, jump_map(rival->op));
    }
    const SparseVector after = image(map);
    const Expr trace = trace_of(after);
    for (const auto& [coordinate, variable] : places_)
      made.move.update[variable] = where(unseen, 0, (component(after, variable) / trace) - Expr::variable(variable));
  }

  /// Gives the observer's variables their final indices, and replaces each estimate by its formula in them.
  void install(const SparseVector& velocity, const QuantumState& start) {
    const int inputs = model_.inputs();
    const auto placed = [&](const SparseVector& vector) {
      SparseVector out;
      for (const auto& [variable, value] : vector)
        out[variable < inputs ? variable : variable - inputs + named_] = value;
      return out;
    };
    std::map<int, Expr> renamed;
    for (const auto& [coordinate, variable] : places_) renamed[variable] = Expr::variable(variable - inputs + named_);
    Observer& observer = model_.observer;
    int input = named_;
    for (const Matrix& matrix : std::exchange(model_.estimates, {})) {
      std::map<int, double> weights;
      for_each_entry(matrix,
                     [&](int i, int j, Complex value) { weights[(i * dim_) + j] = value.real() + value.imag(); });
      observer.inputs[input++] = substituted({combination(weights)}, renamed)[0];
    }
    observer.start = coordinates_of(start);
    for (const auto& [coordinate, variable] : places_) observer.coordinates.push_back(coordinate);
    for (int next = model_.declared(); input < inputs; ++input) observer.inputs[input] = Expr::variable(next++);
    renamed.insert(observer.inputs.begin(), observer.inputs.end());

    model_.acting.clear();
    model_.velocity.resize(named_);
    model_.velocity.resize(model_.declared());
    for (const auto& [variable, value] : placed(velocity)) model_.velocity[variable] = value;
    for (const auto& [m, gains] : gains_) model_.monitors[m].gain.merge(placed(gains));
    for (JumpChannel* jump : model_.all_jumps()) jump->move.update = placed(jump->move.update);
    model_.rewrite([&](const std::vector<Expr>& roots) { return substituted(roots, renamed); });
  }

  [[nodiscard]] std::vector<Expr> coordinates_of(const QuantumState& start) const {
    std::map<int, Expr> total;
    for (std::size_t k = 0; k < start.kets().size(); ++k) {
      std::map<int, ComplexExpr> ket;
      std::vector<Expr> squares;
      for (const auto& [level, amplitude] : start.kets()[k]) {
        const std::size_t place = 2 * squares.size();
        const ComplexExpr& own = ket[level] = start.formulas().empty()
                                                  ? ComplexExpr(amplitude)
                                                  : ComplexExpr(start.formulas()[place], start.formulas()[place + 1]);
        squares.push_back((own.re * own.re) + (own.im * own.im));
      }
      const Expr weight = start.weight(k) / sum(squares);
      for (const auto& [coordinate, variable] : places_) {
        if (!ket.contains(coordinate / dim_) || !ket.contains(coordinate % dim_)) continue;
        const ComplexExpr entry = ket[coordinate / dim_] * conj(ket[coordinate % dim_]);
        total[coordinate] += weight * (entry.re + entry.im);
      }
    }
    std::vector<Expr> out;
    out.reserve(places_.size());
    for (const auto& [coordinate, variable] : places_) out.push_back(total[coordinate]);
    return out;
  }

  Model& model_;
  int dim_;
  int named_;
  std::map<int, int> places_;                  ///< the index of the variable that holds each coordinate
  std::map<std::size_t, SparseVector> gains_;  ///< how each monitor's record drives the coordinates
};

inline std::optional<std::string> why_ket_is_hidden(const Model& model, const QuantumState& start, bool strict) {
  return start.kets().size() > 1 ? "the start is mixed" : HiddenSearch(model, strict).anywhere();
}

/// The model without estimates. If the record fixes the ket they become expectations, and otherwise an observer.
// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED Model with_observer(Model model, const QuantumState& start, bool shortcuts) {
  if (model.estimates.empty()) return model;
  const bool ket_acts = !model.acting.empty() && model.acting.back() >= model.first_expectation();
  const std::optional<std::string> hidden = why_ket_is_hidden(model, start, true);
  if (hidden && ket_acts) {
    throw InputError(text("estimates need dynamics that are linear in the state, or a record that fixes the ket. Here ",
                          "an expectation value acts on the motion, and ", *hidden));
  }
  if (hidden || !(shortcuts || ket_acts)) {
    ObserverPlanner(model).add_variables(start);
  } else {
    model.expectations.insert(model.expectations.begin(), model.estimates.begin(), model.estimates.end());
    model.estimates.clear();
  }
  return model;
}

/// Warns of feedback on the expectations of a ket that the record does not fix. No experiment could do as well.
inline void warn_of_unknown_ket(const Model& model, const QuantumState& start, std::vector<std::string>& warnings) {
  const auto is_named = [&](int variable) {
    return variable >= model.first_expectation() && variable < model.first_expectation() + model.named_expectations;
  };
  if (!std::ranges::any_of(model.acting, is_named)) return;
  if (const std::optional<std::string> hidden = why_ket_is_hidden(model, start, false)) {
    warnings.push_back(text("a value from `expectations` acts on the motion, but no observer could know it: ", *hidden,
                            ", so the record does not fix the ket. For feedback, give the operator in `estimates`"));
  }
}

}  // namespace cqtraj::detail
