// Finds out where the noise reaches, and so what the splitting steps have to follow.
#pragma once

#include <algorithm>
#include <numbers>
#include <set>
#include <vector>

#include "cqtraj/expr/bounds.hpp"
#include "cqtraj/planner/growth_rates.hpp"
#include "cqtraj/planner/resolution.hpp"
#include "cqtraj/planner/timeline.hpp"
#include "cqtraj/planner/triggers.hpp"

namespace cqtraj::detail {

class SplittingPlanner {
 public:
  /// `generator` is -i H_eff.
  SplittingPlanner(const Plan& plan, const OperatorSum& generator, const std::vector<ExpectationMotion>& followed)
      : plan_(plan),
        model_(plan.model),
        generator_(generator),
        readers_(model_.size()),
        velocity_(model_.velocity),
        variance_(model_.size()) {
    for (const ExpectationMotion& motion : followed) {
      velocity_[motion.variable] = motion.velocity;
      variance_[motion.variable] = {motion.variance};
    }
    for (int i = 0; i < model_.size(); ++i) {
      for (const int read : variables_in({model_.velocity[i]})) readers_[read].push_back(i);
    }
    std::vector<int> driven;
    for (const MonitorChannel& monitor : model_.monitors) {
      for (const auto& [variable, gain] : monitor.gain) {
        driven.push_back(variable);
        variance_[variable].push_back(gain * gain);
      }
      for (const OperatorSum::Part& part : monitor.op.parts()) probes_.push_back(&part.matrix);
    }
    for (int i = model_.declared(); i < model_.size(); ++i) driven.push_back(i);
    is_noisy_ = downstream_of(driven);
    for (const OperatorSum::Part& part : generator.parts()) {
      if (reads(part.coefficient, is_noisy_)) probes_.push_back(&part.matrix);
    }
  }

  SplittingPlan plan(const Splitting& method, Sampling sampling) {
    SplittingPlan out;
    out.first_gap = plan_.times.size() > 1 ? plan_.times[1] - plan_.times[0] : 0;
    out.is_adaptive = method.rtol || method.dt == kInfinity;
    // The points shape the noise of whole intervals, so there have to be several.
    const bool needs_more = out.is_adaptive && sampling == Sampling::kSobol && plan_.span() > 0;
    out.intervals = cut_into_intervals(plan_.times, needs_more ? std::min(method.dt, plan_.span() / 8) : method.dt);
    // The relative bias of Strang splitting is about the square of this over 24 to 40.
    out.angle = std::sqrt(kSquaredAnglePerTolerance * method.rtol.value_or(Splitting::kDefaultTolerance));
    std::vector<Expr> watched = plan_look_ahead(out.look_ahead);
    if (!out.is_adaptive) return out;
    // Shorter steps then see other Lévy areas, whose scatter hides a bias from the check, so less must be left.
    if (noises_change_each_other()) out.power_of_age = 4;
    std::vector<Expr> rates = {flow_rate()};
    const bool has_ket_rates = plan_probes(out);
    if (has_ket_rates) append(rates, generator_.varying_coefficients());
    rates.push_back(has_ket_rates ? generator_.norm_bound() : 0);
    out.rates = Tape(rates, model_.size());
    std::vector<int> kicked;
    for (const JumpChannel* jump : model_.all_jumps()) {
      for (const auto& [variable, change] : jump->move.change) kicked.push_back(variable);
    }
    watched.push_back(rates[0]);
    const std::vector<bool> is_kicked = downstream_of(kicked);
    out.kicks_matter = std::any_of(watched.begin(), watched.end(), [&](const Expr& e) { return reads(e, is_kicked); });
    const bool has_jumps = !plan_.jumps.channels.empty() || !model_.triggers.empty();
    out.jumps_matter = has_jumps && (out.kicks_matter || !probes_.empty());
    const auto is_constant = [](const Expr& e) { return e.is_constant(); };
    if (!out.jumps_matter && watched.size() == 1 && std::all_of(rates.begin(), rates.end(), is_constant)) {
      out.steps_per_measurement = 4;
    }
    return out;
  }

 private:
  static constexpr double kSquaredAnglePerTolerance = 16;
  /// Times the length of the run. At the default tolerance it costs up to 8,000 steps.
  static constexpr double kMostNoiseRate = 1000;

  static bool reads(const Expr& e, const std::vector<bool>& marked) {
    const std::vector<int> read = variables_in({e});
    return std::any_of(read.begin(), read.end(), [&](int variable) { return marked[variable]; });
  }

  /// The given variables, and all whose velocities depend on them, however indirectly.
  [[nodiscard]] std::vector<bool> downstream_of(std::vector<int> pending) const {
    std::vector<bool> reached(model_.size());
    while (!pending.empty()) {
      const int variable = pending.back();
      pending.pop_back();
      if (!reached[variable]) append(pending, readers_[variable]);
      reached[variable] = true;
    }
    return reached;
  }

  [[nodiscard]] bool noises_change_each_other() const {
    for (const MonitorChannel& monitor : model_.monitors) {
      for (const int read : variables_in(values_of(monitor.gain))) {
        if (variance_[read].size() > monitor.gain.count(read)) return true;
      }
    }
    return false;
  }

  /// Two matrices that are not both diagonal are taken not to, which at worst costs steps.
  static bool surely_commute(const Matrix& a, const Matrix& b) {
    return &a == &b || (is_diagonal(a) && is_diagonal(b));
  }

  [[nodiscard]] bool commutes_with_probes(const Matrix& matrix) const {
    return std::all_of(probes_.begin(), probes_.end(),
                       [&](const Matrix* probe) { return surely_commute(matrix, *probe); });
  }

  /// Returns the functions.
  std::vector<Expr> plan_look_ahead(LookAheadPlan& out) const {
    std::vector<Expr> functions;
    const auto watch = [&](const Expr& e, const LookAheadPlan::Term& term) {
      if (e.is_constant()) return;
      functions.push_back(e);
      out.terms.push_back(term);
    };
    for (const MonitorChannel& monitor : model_.monitors) {
      for (const auto& [variable, gain] : monitor.gain) {
        const double bound = global_bounds(gain).magnitude();
        watch(gain, {LookAheadPlan::kGain, bound < 1e100 ? bound : 0});
      }
      for (const OperatorSum::Part& part : monitor.op.parts()) {
        watch(part.coefficient, {LookAheadPlan::kMonitorCoefficient, norm_bound(part.matrix)});
      }
    }
    const auto of_monitors = std::ssize(functions);
    for (const OperatorSum::Part& part : generator_.parts()) {
      if (reads(part.coefficient, is_noisy_) || !commutes_with_probes(part.matrix)) {
        watch(part.coefficient, {LookAheadPlan::kCoefficient, norm_bound(part.matrix)});
      }
    }
    std::vector<Expr> moved;
    for (int i = 0; i < model_.size(); ++i) {
      const Expr& velocity = model_.velocity[i];
      if (!reads(velocity, is_noisy_) || outermost_hiding(with_high_powers_marked({velocity})).empty()) continue;
      watch(velocity, {LookAheadPlan::kVelocity, 0, i});
      moved.push_back(Expr::variable(i));
    }
    functions = with_high_powers_marked(with_squares_completed(functions));
    out.functions = Tape(functions, model_.size());
    out.of_monitors = Tape({functions.begin(), functions.begin() + of_monitors}, model_.size());
    std::vector<Expr> conditions;
    conditions.reserve(model_.triggers.size());
    for (const TriggerChannel& trigger : model_.triggers) {
      conditions.push_back(trigger.when);
      out.has_bridges &= has_bridges(model_, trigger);
    }
    out.conditions = Tape(conditions, model_.size());
    append(functions, conditions);
    append(moved, functions);
    plan_motion(variables_in(moved), out);
    return functions;
  }

  void plan_motion(const std::vector<int>& watched, LookAheadPlan& out) const {
    std::vector<int> reached = watched;
    std::vector<Expr> velocities;
    for (int remove = 0; remove <= 3; ++remove) {
      out.upstream = reached;
      velocities.clear();
      for (const int variable : reached) velocities.push_back(velocity_[variable]);
      std::vector<Expr> read = velocities;
      for (const int variable : reached) read.push_back(Expr::variable(variable));
      reached = variables_in(read);
    }
    std::set_difference(reached.begin(), reached.end(), out.upstream.begin(), out.upstream.end(),
                        std::back_inserter(out.still));
    out.velocities = Tape(velocities, model_.size());
    out.is_straight = std::all_of(velocities.begin(), velocities.end(), [](const Expr& e) { return e.is_constant(); });
    std::vector<Expr> motion;
    for (const int variable : out.upstream) {
      out.is_watched.push_back(std::binary_search(watched.begin(), watched.end(), variable));
      append(motion, {velocity_[variable], sum(variance_[variable])});
    }
    Expr bending;
    Expr until_drift_leads = kHuge;
    for (const TriggerChannel& trigger : model_.triggers) {
      for (const NoisyEdge& edge : noisy_edges(model_, trigger)) {
        until_drift_leads = min(until_drift_leads, edge.variance / ((edge.drift * edge.drift) + 1e-200));
        bending += edge.bending;
      }
    }
    out.is_bent = !bending.is(0);
    append(motion, {finite_or_zero(bending), finite_or_zero(until_drift_leads)});
    out.motion = Tape(motion, model_.size());
  }

  /// The rate at which the flow, or the noise itself, changes what the noise has done.
  [[nodiscard]] Expr flow_rate() const {
    SparseVector flow = sparse(model_.velocity);
    std::erase_if(flow, [&](const auto& velocity) { return !is_noisy_[velocity.first]; });
    SparseVector rates = growth_rates(flow);
    for (const MonitorChannel& monitor : model_.monitors) {
      for (const auto& [variable, root] : growth_rates(monitor.gain)) {
        const Expr rate = root * root;
        // Where a gain vanishes as a root does, the rate has a pole, which the steps would never reach.
        const bool is_bounded = global_bounds(rate).magnitude() < 1e100;
        add_to(rates, variable, is_bounded ? rate : min(rate, kMostNoiseRate / plan_.span()));
      }
    }
    return largest_of(values_of(rates));
  }

  /// Returns whether the ket has to be followed.
  bool plan_probes(SplittingPlan& out) const {
    const std::vector<OperatorSum::Part>& parts = generator_.parts();
    if (std::all_of(parts.begin(), parts.end(), [&](const auto& part) { return commutes_with_probes(part.matrix); })) {
      return false;
    }
    out.generator = RowOperator(generator_, RowOperator::Rows::kAll);
    OperatorSum felt(model_.dim);
    double phase = 0;
    for (const OperatorSum::Part& part : parts) {
      // Phases in the golden ratio, so that no symmetry of the state makes the terms cancel.
      phase += 2 * std::numbers::pi * std::numbers::phi;
      if (reads(part.coefficient, is_noisy_)) felt.add(1, part.matrix, std::polar(1 / norm_bound(part.matrix), phase));
    }
    if (!felt.empty()) out.felt = RowOperator(felt, RowOperator::Rows::kAll);
    return true;
  }

  const Plan& plan_;
  const Model& model_;
  const OperatorSum& generator_;
  std::vector<std::vector<int>> readers_;    ///< of each variable, among the velocities
  std::vector<Expr> velocity_;               ///< with those of the expectations that are followed
  std::vector<std::vector<Expr>> variance_;  ///< the squared gains of each variable
  std::vector<bool> is_noisy_;
  std::vector<const Matrix*> probes_;  ///< through which noise acts on the ket
};

}  // namespace cqtraj::detail
