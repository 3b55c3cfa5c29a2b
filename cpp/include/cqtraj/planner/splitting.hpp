// Finds which variables the noise reaches, and from that plans the parts of a Strang-split step.
#pragma once

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "cqtraj/planner/edges.hpp"
#include "cqtraj/planner/exponential.hpp"
#include "cqtraj/planner/features.hpp"
#include "cqtraj/planner/local_rate.hpp"
#include "cqtraj/planner/rounded_switches.hpp"

namespace cqtraj::detail {

class SplittingPlanner {
 public:
  SplittingPlanner(Plan& plan, const std::vector<MonitorChannel>& noises, EdgePlanner& edges)
      : plan_(plan),
        out_(plan.splitting),
        model_(plan.model),
        noises_(noises),
        edges_(edges),
        changes_midstep_(model_.size()) {
    std::fill(changes_midstep_.begin() + model_.declared(), changes_midstep_.end(), true);
    for (const MonitorChannel& noise : noises) {
      for (const auto& [variable, gain] : noise.gain) changes_midstep_[variable] = true;
    }
    for (const EdgePlan& edge : plan.triggers.edges) {
      for (const int variable : edge.pushed) changes_midstep_[variable] = true;
    }
  }

  /// `hamiltonian` comes without multiples of the identity, which only change the ket's phase.
  void plan(const OperatorSum& hamiltonian) {
    const std::vector<Expr> velocity(model_.velocity.begin(), model_.velocity.begin() + model_.declared());
    std::vector<Expr> functions = velocity;
    std::vector<Expr> gains;
    append(functions, model_.decay.varying_coefficients());
    for (const MonitorChannel& noise : noises_) {
      append(gains, values_of(noise.gain));
      append(functions, noise.op.varying_coefficients());
    }
    append(functions, gains);
    std::vector<Expr> sharp = functions;
    const OperatorSum rounded = round_switches(hamiltonian, sharp);
    append(functions, hamiltonian.varying_coefficients());
    for (const Continuity& continuity : model_.continuities) edges_.add_switches({continuity.energy});
    edges_.add_switches(functions);
    const std::vector<bool>& is_noisy = out_.is_noisy = downstream_of(changes_midstep_, model_.velocity);
    const auto meets_noise = [&](const Expr& e) {
      return e.op() == Op::kSqrt ? reads(e, changes_midstep_) : (can_jump(e) || is_kink(e)) && reads(e, is_noisy);
    };
    if (std::ranges::any_of(subexpressions(functions), meets_noise)) {
      out_.is_smooth = false;
      // A rounded switch reaches order two only at short steps, so it counts as order 1.5.
      out_.least_order = std::min(out_.least_order, std::ranges::any_of(subexpressions(sharp), meets_noise) ? 1 : 1.5);
    }
    // A trigger on a position with a noisy velocity also lowers the order, through paths that reach its edge slowly.
    for (const EdgePlan& edge : plan_.triggers.edges) {
      if (!edge.has_trigger || edge.is_noise_driven() ||
          std::ranges::none_of(edge.moved, [&](int i) { return is_noisy[i]; }))
        continue;
      out_.is_smooth = false;
      out_.least_order = 1;
    }
    append(functions, edges_.curved());
    out_.features = FeaturePlanner(plan_, noises_, changes_midstep_, edges_.timed()).plan(functions, gains);
    if (std::get<Splitting>(plan_.method).is_measured()) {
      if (const std::optional<Expr> rate = squared_local_rate(model_)) out_.squared_rate = Tape({*rate}, model_.size());
    }
    const std::vector<Expr> rates = model_.decay.varying_coefficients();
    out_.has_steady_rate = model_.decay.all_of(is_uniform) && Motion{sparse(velocity)}.conserves(rates) &&
                           std::ranges::none_of(rates, [&](const Expr& rate) { return reads(rate, changes_midstep_); });
    if (plan_.path != Path::kSplitting) return;
    plan_flow(sparse(velocity), is_noisy);
    plan_ket(rounded);
    Equations equations{velocity};
    for (const Requirement& requirement : model_.requirements) equations.margins.push_back(requirement.margin);
    if (!equations.margins.empty()) out_.validity = Tape({equations.validity()}, model_.size());
  }

 private:
  /// Smooths the switches in H's coefficients where it can. Appends to `sharp` what may still have a switch or a kink.
  OperatorSum round_switches(const OperatorSum& hamiltonian, std::vector<Expr>& sharp) const {
    OperatorSum out(hamiltonian.dim());
    for (const auto& [coefficient, matrix] : hamiltonian.parts()) {
      const auto found = plan_.path == Path::kSplitting ? round_switch(coefficient, edges_) : std::nullopt;
      out.add(found ? found->rounded : coefficient, matrix);
      append(sharp, found ? std::vector{found->below, found->above} : std::vector{coefficient});
    }
    return out;
  }

  /// Sorts the variables into up to three groups. The outermost has the variables that no noise reaches. The next has
  /// those like positions, without noise of their own, whose velocities read no member of that group. The rest, like
  /// momenta, move between two moves of the positions, as in the leapfrog scheme.
  void plan_flow(SparseVector rest, const std::vector<bool>& is_noisy) {
    SparseVector quiet = rest;
    std::erase_if(quiet, [&](const auto& one) { return is_noisy[one.first]; });
    const std::vector<Expr> parts = subexpressions(values_of(quiet));
    // Runge-Kutta has stages at the ends of a step, which would lie beyond a switch in z.
    const auto is_moving_switch = [](const Expr& e) { return can_jump(e) && e.uses(kUsesVariable); };
    if (std::ranges::all_of(parts, &Expr::is_constant) || std::ranges::any_of(parts, is_moving_switch)) quiet.clear();
    std::erase_if(rest, [&](const auto& one) { return quiet.contains(one.first); });

    SparseVector outer;
    std::vector<bool> is_outer(model_.size());
    std::vector<bool> is_read(model_.size());
    for (const auto& [variable, velocity] : rest) {
      is_outer[variable] = true;
      is_outer[variable] = !changes_midstep_[variable] && !is_read[variable] && !reads(velocity, is_outer);
      if (!is_outer[variable]) continue;
      outer[variable] = velocity;
      for (const int read : variables_in({velocity})) is_read[read] = true;
    }
    std::erase_if(rest, [&](const auto& one) { return is_outer[one.first]; });

    for (const SparseVector* velocity : {&quiet, &outer, &rest}) {
      if (!velocity->empty()) out_.groups.push_back(plan_group(*velocity, velocity == &quiet));
    }
    if (outer.empty() || rest.empty()) return;
    // A whole leapfrog step in each half step costs one more force evaluation, and leaves a quarter of the error.
    FlowGroup& positions = out_.groups[out_.groups.size() - 2];
    positions.share = 0.5;
    out_.groups.push_back(positions);
  }

  FlowGroup plan_group(const SparseVector& velocity, bool is_quiet) {
    FlowGroup group;
    std::vector<bool> is_member(model_.size());
    for (const auto& [variable, unused] : velocity) group.variables.push_back(variable), is_member[variable] = true;
    std::vector<Expr> rates;
    std::vector<double> dampings;
    for (const auto& [variable, own] : velocity) {
      const Expr damping = derivative(own, variable);
      if (is_quiet || !damping.is_constant() || !Motion{{{variable, 1}}, 0}.keeps_branches({own})) break;
      const Expr rate = substituted({own}, {{variable, 0}})[0];
      if (reads(rate, is_member)) break;
      rates.push_back(rate);
      dampings.push_back(damping.value());
    }
    if (rates.size() < velocity.size()) {
      group.rule = is_quiet ? FlowGroup::kClassical : FlowGroup::kMidpoint;
      group.rates = Tape(values_of(velocity), model_.size());
      return group;
    }
    group.rates = Tape(rates, model_.size());
    std::vector<int> by_variable(model_.size());
    for (std::size_t j = 0; j < rates.size(); ++j) {
      const auto place = std::ranges::find(out_.dampings, dampings[j]) - out_.dampings.begin();
      if (place == std::ssize(out_.dampings)) out_.dampings.push_back(dampings[j]);
      group.damping.push_back(by_variable[group.variables[j]] = static_cast<int>(place));
    }
    for (NoisePlan& noise : plan_.monitors.noises) {
      for (std::size_t k = 0; k < noise.driven.size(); ++k) noise.damping[k] += by_variable[noise.driven[k]];
    }
    return group;
  }

  void plan_ket(const OperatorSum& hamiltonian) {
    OperatorSum decay(model_.dim);
    std::vector<Expr> uniform;
    for (const auto& [coefficient, matrix] : model_.decay.parts()) {
      if (is_uniform(matrix)) {
        uniform.push_back(matrix.coeff(0, 0).real() * coefficient);
      } else {
        decay.add(coefficient, matrix);
      }
    }
    if (!uniform.empty()) out_.uniform_rate = Tape({sum_in_order(uniform)}, model_.size());
    out_.loses_norm = !decay.empty();
    for (const OperatorSum& factor : factors_of(generator_of(hamiltonian, decay))) {
      ExponentialPlan& own = out_.factors.emplace_back(plan_exponential(factor, plan_));
      const std::vector<Expr> coefficients = factor.varying_coefficients();
      own.feels_noise = std::ranges::any_of(coefficients, [&](const Expr& e) { return reads(e, changes_midstep_); });
      out_.reads_expectations |= !expectations_in(coefficients, model_).empty();
      out_.loses_norm |= own.kind == ExponentialPlan::kSeries;
    }
  }

  Plan& plan_;
  SplittingPlan& out_;
  const Model& model_;
  const std::vector<MonitorChannel>& noises_;
  EdgePlanner& edges_;
  std::vector<bool> changes_midstep_;  ///< for each variable: whether a monitor or a wall changes it directly
};

}  // namespace cqtraj::detail
