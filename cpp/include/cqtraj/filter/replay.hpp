// What the walks along a record share: its events, the plan of their evolution, and the states that they report.
#pragma once

#include <algorithm>
#include <deque>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/filter/events.hpp"
#include "cqtraj/filter/evolution.hpp"
#include "cqtraj/model/conditioned_equation.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

/// All that a walk is given.
struct ReplayTask {
  const Model& model;  ///< with its observer, if an estimate acts
  const Record& record;
  const ReplayServices& services;
  bool keeps_states;
  std::vector<double> z;
  Eigen::VectorXcd state;  ///< a ket, or a density matrix row after row
};

class Replay {
 public:
  explicit Replay(const ReplayTask& task)
      : model_(task.model),
        record_(task.record),
        services_(task.services),
        keeps_states_(task.keeps_states),
        is_ket_(task.state.size() == model_.dim && model_.dim > 1),
        size_(model_.declared()),
        slack_(10 * record_.rtol * (record_.times.back() - record_.times.front())),
        jumps_(model_.jumps, size_, services_),
        lowest_(task.z),
        highest_(task.z) {
    for (const TriggerChannel& trigger : model_.triggers) outcomes_.emplace_back(trigger.jumps, size_, services_);
    for (const JumpChannel& jump : model_.jumps) {
      const std::optional<Expr> share = unseen_share(jump.move);
      unseen_.push_back(share ? *share : services_.chance_to_stay(&jump, record_.times.front(), task.z));
      const auto varies = [](const Expr& e) { return e.uses(kUsesTime | kUsesVariable); };
      if (!share &&
          (std::ranges::any_of(values_of(jump.move.change), varies) || varies(jump.move.duration.value_or(0))))
        uncertain_.emplace_back(&jump, unseen_.back().value());
    }
    for (const std::span<const double> values : {record_.z, record_.before}) {
      for (std::size_t k = 0; k < values.size(); k += model_.named()) cover(values.subspan(k, model_.named()));
    }
    for (std::size_t event = 0; event < record_.event_times.size(); ++event) {
      std::vector<double> after = row(record_.before, event, kNaN);
      for (int i = 0; i < model_.named(); ++i) after[i] += record_.shifts[(event * model_.named()) + i];
      cover(after);
    }
    if (keeps_states_) out_.states.reserve(record_.times.size() * model_.dim * model_.dim);
  }

 protected:
  [[nodiscard]] std::vector<double> row(std::span<const double> table, std::size_t index, double rest) const {
    std::vector<double> out(size_, rest);
    std::copy_n(table.begin() + static_cast<std::ptrdiff_t>(index * model_.named()), model_.named(), out.begin());
    return out;
  }

  void cover(std::span<const double> z) {
    for (std::size_t i = 0; i < z.size(); ++i) {
      lowest_[i] = std::min(lowest_[i], z[i]);
      highest_[i] = std::max(highest_[i], z[i]);
    }
  }

  [[nodiscard]] double extent(int variable) const { return highest_[variable] - lowest_[variable]; }

  [[nodiscard]] double next_event_time() const {
    return next_event_ < record_.event_times.size() ? record_.event_times[next_event_] : kInfinity;
  }

  /// The point before the next event, as far as the record has it.
  [[nodiscard]] std::vector<double> before_event(std::vector<double> z) const {
    const std::vector<double> recorded = row(record_.before, next_event_, kNaN);
    for (int i = 0; i < size_; ++i) z[i] = std::isnan(recorded[i]) ? z[i] : recorded[i];
    z.resize(size_);
    return z;
  }

  /// The next event, as made by these channels. It may have no cause among them.
  Instant read_event(Causes& causes, const std::vector<double>& z) {
    return read(causes, next_event_time(), before_event(z), row(record_.shifts, next_event_, 0),
                text("event ", next_event_));
  }

  /// The next event if `may_be_event` and it fits, and otherwise a firing that moves nothing.
  Instant read_firing(int trigger, const Waypoint& at, bool may_be_event) {
    if (may_be_event) {
      Instant event = read_event(outcomes_[trigger], at.z);
      next_event_ += event.causes.empty() ? 0 : 1;
      if (!event.causes.empty()) return event;
    }
    return read(outcomes_[trigger], at.time, {at.z.begin(), at.z.begin() + size_}, std::vector<double>(size_),
                text("the firing of channels[", model_.triggers[trigger].source, "]"));
  }

  static bool moves(const Instant& instant) {
    return std::ranges::any_of(instant.shift, [](double x) { return x != 0; });
  }

  /// The same classical motion and triggers, with a vector that follows dx/dt = generator x.
  void plan_evolution(Model derived, const OperatorSum& generator, int entries) {
    derived.dim = entries + 1;
    for (int i = derived.named(); i < std::ssize(derived.velocity); ++i) derived.variables.push_back(text("z", i));
    derived.observer = {};
    derived.monitors.clear();
    derived.top_levels.clear();
    derived.neglected.clear();
    derived.hamiltonian = derived.decay = OperatorSum(derived.dim);
    for (OperatorSum::Part part : generator.parts()) {
      part.matrix.conservativeResize(derived.dim, derived.dim);
      derived.hamiltonian.add(part.coefficient, skew_part(part.matrix), -1);
      derived.decay.add(part.coefficient, hermitian_part(part.matrix), -2);
    }
    OperatorSum one(derived.dim);
    one.add(1, identity(derived.dim));
    // It never fires, but has the propagators count the hazard.
    derived.jumps.assign(entries > 0 ? 1 : 0, {0, one, 1, {}});
    for (int k = 0; k < std::ssize(derived.triggers); ++k) {
      std::vector<JumpChannel>& jumps = derived.triggers[k].jumps;
      for (JumpChannel& jump : jumps) jump = {k, one, 1.0 / static_cast<double>(jumps.size()), jump.move};
    }
    const State start{QuantumState(std::vector<ComplexExpr>(derived.dim, 1)), {derived.variables.size(), 0.0}};
    // Far below the error of the run that made the record.
    const Adaptive accuracy{.rtol = 1e-10};
    const Plan& plan = plan_.emplace(
        make_plan(std::move(derived), start, {record_.times.begin(), record_.times.end()}, accuracy, services_.target));
    evolution_ = make_evolution(plan, services_.poll);
  }

  /// Reports the state at the output times up to and including `time`.
  void report(double time, const Eigen::VectorXcd& state) {
    for (; done_ < record_.times.size() && record_.times[done_] <= time; ++done_) {
      for (int i = 0; keeps_states_ && i < model_.dim; ++i) {
        for (int j = 0; j < model_.dim; ++j) {
          out_.states.push_back(is_ket_ ? state[i] * std::conj(state[j])
                                        : 0.5 * (state[(i * model_.dim) + j] + std::conj(state[(j * model_.dim) + i])));
        }
      }
    }
  }

  /// The observer's variables are the state's own entries.
  void set_observer(std::vector<double>& z, const Eigen::VectorXcd& state) const {
    int variable = model_.named();
    for (const int coordinate : model_.observer.coordinates)
      z[variable++] = state[coordinate].real() + state[coordinate].imag();
  }

  void require_steady_chances(double time, const std::vector<double>& z) const {
    for (const auto& [jump, chance] : uncertain_) {
      if (services_.chance_to_stay(jump, time, z) == chance) continue;
      throw InputError(text("channels[", jump->source, "] draws a shift of zero with a chance that varies, which ",
                            "reconstruct cannot follow; write its seen and unseen jumps as two channels"));
    }
  }

  Replayed finish(double time, const Eigen::VectorXcd& state) {
    if (next_event_time() < kInfinity) {
      throw ImpossibleRecord(
          text("the model cannot have produced event ", next_event_, ": a trigger has stopped it at t = ", time));
    }
    report(kInfinity, state);
    return std::move(out_);
  }

  const Model& model_;
  const Record& record_;
  const ReplayServices& services_;
  bool keeps_states_;
  bool is_ket_;
  int size_;      ///< of z
  double slack_;  ///< how far a recorded firing may lie from the time that is found for it
  Causes jumps_;
  std::deque<Causes> outcomes_;  ///< of each trigger
  std::vector<Expr> unseen_;     ///< the share of each channel's jumps
  std::optional<Plan> plan_;
  std::unique_ptr<Evolution> evolution_;
  std::size_t next_event_ = 0;
  std::size_t done_ = 0;  ///< of the output times
  Replayed out_;

 private:
  Instant read(Causes& causes, double time, const std::vector<double>& z, std::vector<double> shift,
               std::string label) {
    std::vector<double> tolerance(size_, 1);
    for (int i = 0; i < model_.named(); ++i) {
      // A shift is the difference of two rounded points.
      tolerance[i] = (record_.rtol * std::abs(shift[i])) + (1e-14 * std::abs(z[i])) + record_.atol[i] + 1e-300;
    }
    std::vector<Cause> found = causes.of(time, z, shift, tolerance);
    return {time, std::move(shift), std::move(found), std::move(label)};
  }

  std::vector<double> lowest_;
  std::vector<double> highest_;
  std::vector<std::pair<const JumpChannel*, double>> uncertain_;  ///< whose chance to stay might vary
};

}  // namespace cqtraj::detail
