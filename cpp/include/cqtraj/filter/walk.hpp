// A walk goes once along a record, from its first sample to its last. This file has what the walks with and without
// noise share: the tools for one model, the record's events, and the states that they report.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "cqtraj/filter/gap_grid.hpp"
#include "cqtraj/filter/gap_tables.hpp"
#include "cqtraj/filter/observed_model.hpp"
#include "cqtraj/filter/triggers.hpp"

namespace cqtraj::detail {

/// All that one thread sets up once, for any number of records.
struct FilterTools {
  const ObservedModel& observed;
  const Model& model = observed.model;
  const FilterRequest& request;
  const std::function<void()>& poll;
  bool wants_states = request.records[0].states != nullptr;
  /// The channels whose chance to leave z where it is might vary, with that chance at the start.
  std::vector<std::pair<const JumpChannel*, double>> uncertain;
  RealEquation equation;
  BridgePlan plan{model, equation, observed.is_recorded};
  std::unique_ptr<FlowSolver> flow = plan.rank == 0 ? make_flow_solver(plan, equation, poll) : nullptr;
  std::unique_ptr<BridgeSolver> solver = make_bridge_solver(plan, equation);
  GapPieces pieces{model, plan, equation, *solver, poll};
  JumpMaps jump_maps{model, equation, request, observed.is_hidden};
  GapMap map{equation, plan.rank, jump_maps, poll};
  GapTables tables{model, request, plan, equation, *solver, pieces, map};
  std::unique_ptr<TableSolver> table_solver = make_table_solver(plan, model.dim);
  GapEdges edges{model, request.records[0].times.front(),
                 request.records[0].times.back() - request.records[0].times.front()};
  TriggerSearch triggers{edges.conditions, plan.size};
  GapGrid grid{model, plan, equation, edges, poll};

  FilterTools(const ObservedModel& described, const FilterRequest& asked, const std::function<void()>& polling,
              bool is_ket)
      : observed(described), request(asked), poll(polling), equation(model, unseen_shares(), is_ket) {}

  /// Whether the state is needed at every sample.
  [[nodiscard]] bool is_reporting() const {
    return wants_states || request.records[0].history != nullptr || !model.top_levels.empty();
  }

  /// Refuses a point at which the model is not valid, such as one with a negative rate.
  void require_valid(double time, const Point& z, double span) {
    margins_.run(time, z.data());
    for (int k = 0; const Requirement& requirement : model.requirements) {
      // A rate may be negative by so little that it would not be felt in the whole record.
      if (margins_[k++] < (requirement.weight > 0 ? -1e-6 / (requirement.weight * span) : 0))
        throw InputError(text("the model cannot follow this record: at t = ", time, ", ", requirement.complaint.cause));
    }
  }

  /// The state at the start of a record.
  const Numbers& start_of(const Record& record) {
    const QuantumState& start = *record.start;
    if (std::exchange(known_start_, &start) == &start && start.formulas().empty()) return start_;
    const Numbers parts = evaluate(start.formulas(), record.times[0], record.z.first(model.named()));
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

  /// Of the requirements; 0 for one that reads a draw or an expectation value.
  [[nodiscard]] std::vector<Expr> known_margins() const {
    std::vector<Expr> out;
    for (const Requirement& requirement : model.requirements) {
      const std::vector<int> inputs = variables_in({requirement.margin});
      const bool is_known = !requirement.margin.uses(kUsesExtra) && (inputs.empty() || inputs.back() < plan.size);
      out.push_back(is_known ? requirement.margin : 0);
    }
    return out;
  }

  const QuantumState* known_start_ = nullptr;
  Numbers start_;
  Formulas<double> margins_{known_margins(), plan.size};
};

class Walk {
 public:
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

 protected:
  /// The path between jumps is held to this many times the shifts' tolerance, since a run has integrated it.
  static constexpr double kPathSlack = 100;

  /// One point of the record, with NaN for the variables of the observer.
  [[nodiscard]] Point row(std::span<const double> table, std::size_t index) const {
    Point out(size_, kNaN);
    std::ranges::copy(table.subspan(index * model_.named(), model_.named()), out.begin());
    return out;
  }

  [[nodiscard]] double next_event_time() const {
    return next_event_ < record_.event_times.size() ? record_.event_times[next_event_] : kInfinity;
  }

  [[nodiscard]] Point point_before_event() const {
    Point z = row(record_.before, next_event_);
    for (int i = 0; i < size_; ++i) z[i] = tools_.observed.is_hidden[i] ? kNaN : z[i];
    return z;
  }

  /// The next event, as made by these channels from about z. It may have no cause among them.
  Instant read_event(const std::vector<JumpChannel>& jumps, const Point& z) const {
    Instant event{next_event_time(), point_before_event(), row(record_.shifts, next_event_), {}};
    std::fill(event.shift.begin() + model_.named(), event.shift.end(), 0);
    event.event = static_cast<std::ptrdiff_t>(next_event_);
    find_causes(jumps, completed(event.before, z), event);
    return event;
  }

  /// The next event if `may_be_event` and it fits, and otherwise a firing that moves nothing.
  Instant read_firing(int trigger, double time, const Point& z, bool may_be_event) {
    if (may_be_event) {
      Instant event = read_event(model_.triggers[trigger].jumps, z);
      next_event_ += event.causes.empty() ? 0 : 1;
      if (!event.causes.empty()) return event;
    }
    Instant firing{time, z, Point(size_), {}, -1, model_.triggers[trigger].source};
    find_causes(model_.triggers[trigger].jumps, z, firing);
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
      tools_.jump_maps.apply(instant, point_of(component), component.state);
      for (std::size_t a = 0; a < component.latent.size(); ++a) component.latent[a] += instant.shift[latent_[a]];
    }
    for (int i = 0; i < size_; ++i) z_[i] += instant.shift[i];
    if (!settle()) refuse(instant, model_);
  }

  /// Rescales and checks the state after it has changed. Returns whether it has any weight left.
  bool settle() {
    if (!model_.requirements.empty()) tools_.require_valid(time_, z_, record_.times.back() - record_.times.front());
    for (Component& component : mixture_) {
      const double trace = equation_.trace(component.state.x.data());
      if (!(trace > 0.2 && trace < 5)) component.state.log_scale += rescale(component.state.x);
    }
    if (latent_.empty()) sort_into_layers(mixture_, equation_, most_layers_);
    const ScaledVector& whole = state();
    if (!(whole.log_scale < kInfinity) && !latent_.empty()) return false;
    if (!(whole.log_scale < kInfinity)) refuse_gap(record_.times[std::max<std::size_t>(reported_, 1) - 1], time_);
    set_observer(z_, whole.x);
    const double trace = equation_.trace(whole.x.data());
    double at_top = 0;
    for (const int level : model_.top_levels) at_top += equation_.entry(whole.x.data(), level, level).real();
    if (at_top > 0) result_.top_population = std::max(result_.top_population, at_top / trace);
    // What is left of a state that had no chance is rounding, whose trace need not match its length of 1.
    return trace > (mixture_.size() > 1 ? 0 : 0.1);
  }

  const ScaledVector& state() { return mixture_.size() == 1 ? mixture_[0].state : total_ = sum_of(mixture_); }

  /// The observer's variables are the state's own entries.
  void set_observer(Point& z, const Numbers& x) const {
    int variable = model_.named();
    for (const int coordinate : model_.observer.coordinates) z[variable++] = x[coordinate] / equation_.trace(x.data());
  }

  /// Reports the present state at the samples up to and including `time`.
  void report(double time) {
    const int dim = model_.dim;
    const std::size_t first = reported_;
    while (reported_ < record_.times.size() && record_.times[reported_] <= time) ++reported_;
    for (std::size_t sample = first; sample < reported_ && tools_.is_reporting(); ++sample) {
      const ScaledVector& whole = state();
      const double inverse = 1 / equation_.trace(whole.x.data());
      if (record_.history != nullptr) record_.history[sample] = equation_.log_trace(whole);
      for (int i = 0; record_.states != nullptr && i < dim; ++i) {
        Complex* const out = record_.states + (((sample * dim) + i) * dim);
        for (int j = 0; j < dim; ++j) out[j] = equation_.entry(whole.x.data(), i, j) * inverse;
      }
    }
  }

  void require_steady_chances(double time, const Point& z) const {
    for (const auto& [jump, chance] : tools_.uncertain) {
      if (tools_.request.chance_to_stay(jump, time, z) == chance) continue;
      throw InputError(text("channels[", jump->source, "] draws a shift of zero with a chance that varies, which ",
                            "reconstruct cannot follow; write its seen and unseen jumps as two channels"));
    }
  }

  Filtered finish() {
    if (next_event_time() < kInfinity) {
      throw ImpossibleRecord(
          text("the model cannot have produced event ", next_event_, ": a trigger has stopped it at t = ", time_));
    }
    report(kInfinity);
    result_.log_likelihood = equation_.log_trace(state());
    return result_;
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
  Filtered result_;
  bool is_stopped_ = false;
  std::size_t next_event_ = 0;
  std::size_t reported_ = 0;  ///< of the samples

 private:
  void find_causes(const std::vector<JumpChannel>& jumps, const Point& z, Instant& instant) const {
    Point tolerance(size_, 1);
    for (int i = 0; i < model_.named(); ++i) {
      // A shift is the difference of two rounded points.
      tolerance[i] = (tools_.request.rtol * std::abs(instant.shift[i])) + (1e-14 * std::abs(z[i])) +
                     tools_.request.atol[i] + 1e-300;
    }
    instant.causes = tools_.jump_maps.causes(jumps, instant.time, z, instant.shift, std::move(tolerance));
  }

  ScaledVector total_;
};

}  // namespace cqtraj::detail
