// What the walks along a record share: the tools for one model, the record's events, and the states that they report.
#pragma once

#include <algorithm>
#include <deque>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/filter/gap_grid.hpp"
#include "cqtraj/filter/gap_map.hpp"
#include "cqtraj/filter/mixture.hpp"
#include "cqtraj/filter/triggers.hpp"

namespace cqtraj::detail {

/// All that one thread sets up once, for any number of records.
struct FilterTools {
  const Model& model;  ///< with its observer, if an estimate acts
  const FilterRequest& request;
  const std::function<void()>& poll;
  bool wants_states = request.records[0].states != nullptr;
  std::vector<std::pair<const JumpChannel*, double>> uncertain;  ///< channels whose chance to leave z alone might vary
  RealEquation equation;
  BridgePlan plan{model, equation};
  std::unique_ptr<BridgeSolver> solver = make_bridge_solver(plan, equation);
  std::unique_ptr<StateKernels> kernels = make_state_kernels(plan, equation, poll);
  GapPieces pieces{model, plan, equation, *solver, poll};
  Causes jumps{model.jumps, plan.size, request};
  std::deque<Causes> outcomes;  ///< of each trigger
  JumpMaps jump_maps{model, equation, !wants_states};
  GapMap map{equation, plan.rank, jump_maps, *kernels, poll};
  GapEdges edges{model, request.records[0].times.front(),
                 request.records[0].times.back() - request.records[0].times.front()};
  TriggerSearch triggers{edges.conditions, plan.size};
  GapGrid grid{model, plan, equation, edges, poll};
  std::vector<int> read;  ///< the variables that the motion or an operator reads

  FilterTools(const Model& described, const FilterRequest& asked, const std::function<void()>& polling, bool is_ket)
      : model(described), request(asked), poll(polling), equation(model, unseen_shares(), is_ket) {
    for (const TriggerChannel& trigger : model.triggers) outcomes.emplace_back(trigger.jumps, plan.size, request);
    std::vector<Expr> all = plan.motion;
    append(all, equation.coefficients);
    for (const JumpChannel* jump : model.all_jumps()) append(all, jump->op.varying_coefficients());
    read = variables_in(all);
    all.clear();
    for (const Requirement& requirement : model.requirements) {
      const std::vector<int> inputs = variables_in({requirement.margin});
      const bool is_known = !requirement.margin.uses(kUsesExtra) && (inputs.empty() || inputs.back() < plan.size);
      all.push_back(is_known ? requirement.margin : 0);
    }
    margins_.emplace(margin_tape_ = Tape(all, plan.size));
  }

  /// Refuses a point at which the model is not valid, such as one with a negative rate.
  void require_valid(double time, const Point& z, double span) {
    margins_->run(time, z.data());
    for (int k = 0; const Requirement& requirement : model.requirements) {
      // A rate may be negative by so little that it would not be felt in the whole record.
      if ((*margins_)[k++] < (requirement.weight > 0 ? -1e-6 / (requirement.weight * span) : 0))
        throw InputError(text("the model cannot follow this record: at t = ", time, ", ", requirement.complaint.cause));
    }
  }

  /// The state at the start of a record.
  const Point& start_of(const Record& record) {
    const QuantumState& start = *record.start;
    if (std::exchange(known_start_, &start) == &start && start.formulas().empty()) return start_;
    const Point parts = evaluate(start.formulas(), record.times[0], record.z.first(model.named()));
    const int dim = model.dim;
    start_.assign(equation.size, 0);
    for (std::size_t k = 0; k < start.kets().size(); ++k) {
      Eigen::VectorXcd ket = Eigen::VectorXcd::Zero(dim);
      for (std::size_t place = 0; const auto& [level, amplitude] : start.kets()[k]) {
        ket[level] = parts.empty() ? amplitude : Complex(parts[place], parts[place + 1]);
        place += 2;
      }
      const double size = ket.stableNorm();
      if (!(size > 0 && size < kInfinity))
        throw InputError("the initial ket is zero or not finite where the record starts");
      ket *= 1 / size;
      for (int i = 0; i < equation.size; ++i) {
        const Complex entry = ket[i / dim % dim] * std::conj(ket[i % dim]);
        start_[i] += !equation.is_ket ? start.weight(k) * (entry.real() + entry.imag())
                                      : (i < dim ? ket[i].real() : ket[i - dim].imag());
      }
    }
    return start_;
  }

 private:
  /// The share of each channel's jumps that leave z where it is.
  std::vector<Expr> unseen_shares() {
    const Record& record = request.records[0];
    Point z(record.z.begin(), record.z.begin() + model.named());
    z.resize(model.declared());
    std::vector<Expr> out;
    for (const JumpChannel& jump : model.jumps) {
      const std::optional<Expr> share = unseen_share(jump.move);
      out.push_back(share ? *share : request.chance_to_stay(&jump, record.times[0], z));
      const auto varies = [](const Expr& e) { return e.uses(kUsesTime | kUsesVariable); };
      if (!share &&
          (std::ranges::any_of(values_of(jump.move.change), varies) || varies(jump.move.duration.value_or(0))))
        uncertain.emplace_back(&jump, out.back().value());
    }
    return out;
  }

  const QuantumState* known_start_ = nullptr;
  Point start_;
  Tape margin_tape_;
  std::optional<Evaluator<double>> margins_;
};

class Walk {
 public:
  Filtered result;

 protected:
  /// The path between jumps is held to this many times the shifts' tolerance, since a run has integrated it.
  static constexpr double kPathSlack = 100;

  Walk(FilterTools& tools, const Record& record, std::size_t most_layers)
      : tools_(tools),
        model_(tools.model),
        equation_(tools.equation),
        record_(record),
        size_(tools.plan.size),
        most_layers_(most_layers),
        slack_(10 * tools.request.rtol * (record.times.back() - record.times.front())),
        time_(record.times.front()),
        z_(row(record.z, 0)),
        mixture_{{{tools.start_of(record)}}},
        armed_(model_.triggers.size(), true) {
    set_observer(z_, mixture_[0].state.x);
  }

  /// NaN for the variables of the observer.
  [[nodiscard]] Point row(std::span<const double> table, std::size_t index) const {
    Point out(size_, kNaN);
    std::ranges::copy(table.subspan(index * model_.named(), model_.named()), out.begin());
    return out;
  }

  /// What is known of a point, with a guess for the rest.
  static Point completed(Point known, const Point& guess) {
    for (std::size_t i = 0; i < known.size(); ++i) known[i] = std::isnan(known[i]) ? guess[i] : known[i];
    return known;
  }

  [[nodiscard]] double next_event_time() const {
    return next_event_ < record_.event_times.size() ? record_.event_times[next_event_] : kInfinity;
  }

  /// The next event, as made by these channels from about z. It may have no cause among them.
  Instant read_event(Causes& causes, const Point& z) const {
    Instant event{next_event_time(), row(record_.before, next_event_), row(record_.shifts, next_event_), {}};
    std::fill(event.shift.begin() + model_.named(), event.shift.end(), 0);
    event.event = static_cast<std::ptrdiff_t>(next_event_);
    find_causes(causes, completed(event.before, z), event);
    return event;
  }

  /// The next event if `may_be_event` and it fits, and otherwise a firing that moves nothing.
  Instant read_firing(int trigger, double time, const Point& z, bool may_be_event) {
    if (may_be_event) {
      Instant event = read_event(tools_.outcomes[trigger], z);
      next_event_ += event.causes.empty() ? 0 : 1;
      if (!event.causes.empty()) return event;
    }
    Instant firing{time, z, Point(size_), {}, -1, model_.triggers[trigger].source};
    find_causes(tools_.outcomes[trigger], z, firing);
    return firing;
  }

  static bool moves(const Instant& instant) {
    return std::ranges::any_of(instant.shift, [](double x) { return x != 0; });
  }

  /// The point of one component.
  [[nodiscard]] Point point_of(const Component& component) const {
    Point z = z_;
    for (std::size_t a = 0; a < component.latent.size(); ++a) z[latent_[a]] = component.latent[a];
    return z;
  }

  /// Applies an instant at the present time and z.
  void act(const Instant& instant) {
    for (Component& component : mixture_) {
      tools_.jump_maps.apply(instant, point_of(component).data(), component.state);
      for (std::size_t a = 0; a < component.latent.size(); ++a) component.latent[a] += instant.shift[latent_[a]];
    }
    for (int i = 0; i < size_; ++i) z_[i] += instant.shift[i];
    if (!settle()) refuse(instant, model_);
  }

  /// After the state has changed. Returns whether it has any weight left.
  bool settle() {
    if (!model_.requirements.empty()) tools_.require_valid(time_, z_, record_.times.back() - record_.times.front());
    for (Component& component : mixture_) {
      const double trace = equation_.trace(component.state.x.data());
      if (!(trace > 0.2 && trace < 5)) component.state.log_scale += rescale(component.state.x);
    }
    if (latent_.empty()) sort_into_layers(mixture_, equation_, most_layers_);
    const ScaledVector& whole = state();
    if (!(whole.log_scale < kInfinity)) refuse_gap(record_.times[std::max<std::size_t>(reported_, 1) - 1], time_);
    set_observer(z_, whole.x);
    watch_top_levels(whole.x.data());
    // What is left of a state that had no chance is rounding, whose trace need not match its length of 1.
    return equation_.trace(whole.x.data()) > (mixture_.size() > 1 ? 0 : 0.1);
  }

  const ScaledVector& state() { return mixture_.size() == 1 ? mixture_[0].state : total_ = sum_of(mixture_); }

  /// The observer's variables are the state's own entries.
  void set_observer(Point& z, const Point& x) const {
    int variable = model_.named();
    for (const int coordinate : model_.observer.coordinates) z[variable++] = x[coordinate] / equation_.trace(x.data());
  }

  /// Whether every sample has to be reported.
  [[nodiscard]] bool is_reporting() const {
    return record_.states != nullptr || record_.history != nullptr || !model_.top_levels.empty();
  }

  /// Reports a state at the samples up to and including `time`.
  void report(double time, const double* x, double log_scale) {
    const int dim = model_.dim;
    for (; reported_ < record_.times.size() && record_.times[reported_] <= time; ++reported_) {
      if (!is_reporting()) continue;
      const double trace = equation_.trace(x);
      if (record_.history != nullptr) record_.history[reported_] = std::log(trace) + (equation_.power() * log_scale);
      for (int i = 0; record_.states != nullptr && i < dim; ++i) {
        Complex* const out = record_.states + (((reported_ * dim) + i) * dim);
        for (int j = 0; j < dim; ++j) out[j] = equation_.entry(x, i, j) * (1 / trace);
      }
      watch_top_levels(x);
    }
  }

  void watch_top_levels(const double* x) {
    double held = 0;
    for (const int level : model_.top_levels) held += equation_.entry(x, level, level).real();
    if (held > 0) result.top_population = std::max(result.top_population, held / equation_.trace(x));
  }

  void report(double time) {
    const ScaledVector& whole = state();
    report(time, whole.x.data(), whole.log_scale);
  }

  void require_steady_chances(double time, const Point& z) const {
    for (const auto& [jump, chance] : tools_.uncertain) {
      if (tools_.request.chance_to_stay(jump, time, z) == chance) continue;
      throw InputError(text("channels[", jump->source, "] draws a shift of zero with a chance that varies, which ",
                            "reconstruct cannot follow; write its seen and unseen jumps as two channels"));
    }
  }

  void finish() {
    if (next_event_time() < kInfinity) {
      throw ImpossibleRecord(
          text("the model cannot have produced event ", next_event_, ": a trigger has stopped it at t = ", time_));
    }
    report(kInfinity);
    result.log_likelihood = equation_.log_trace(state());
  }

  FilterTools& tools_;
  const Model& model_;
  const RealEquation& equation_;
  Record record_;
  int size_;  ///< of z
  std::size_t most_layers_;
  double slack_;  ///< how far a recorded firing may lie from the time that is found for it
  double time_;
  Point z_;
  Mixture mixture_;          ///< its trace is the likelihood so far
  std::vector<int> latent_;  ///< the variables that noise reaches and something reads, but that are not recorded
  Armed armed_;
  bool is_stopped_ = false;
  std::size_t next_event_ = 0;
  std::size_t reported_ = 0;  ///< of the samples

 private:
  void find_causes(Causes& causes, const Point& z, Instant& instant) const {
    Point tolerance(size_, 1);
    for (int i = 0; i < model_.named(); ++i) {
      // A shift is the difference of two rounded points.
      tolerance[i] = (tools_.request.rtol * std::abs(instant.shift[i])) + (1e-14 * std::abs(z[i])) +
                     tools_.request.atol[i] + 1e-300;
    }
    instant.causes = causes.of(instant.time, z, instant.shift, std::move(tolerance));
  }

  ScaledVector total_;
};

}  // namespace cqtraj::detail
