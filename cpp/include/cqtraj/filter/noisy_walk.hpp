// One pass along a record with noise. Every stretch between samples has indicators of its error. The first pass adds
// them up. Each later pass subdivides the stretches whose indicators matter once more than the last pass did.
#pragma once

#include <algorithm>
#include <iomanip>
#include <tuple>
#include <utility>
#include <vector>

#include "cqtraj/filter/gap_paths.hpp"
#include "cqtraj/filter/marks.hpp"
#include "cqtraj/filter/windings.hpp"

namespace cqtraj::detail {

class NoisyWalk : public MarkingWalk {
 public:
  /// Above this indicator, halving a stretch converges slowly, and two passes might agree by chance.
  static constexpr double kRough = 0.1;
  /// Of one pass, in bridges. That is about a minute.
  static constexpr double kMostWork = 3e7;

  Numbers history;      ///< the log likelihood up to each sample; NaN within a run of tables
  double roughest = 0;  ///< the largest indicator of one stretch

  NoisyWalk(FilterTools& tools, const Record& record, std::size_t most_layers, int pass)
      : MarkingWalk(tools, record, most_layers),
        plan_(tools.plan),
        pass_(pass),
        gaps_(static_cast<double>(record.times.size())),
        halves_{tools,
                latent_,
                {0, 0.03 * tools.request.tolerance / std::sqrt(gaps_), 0.03 * tools.request.tolerance / gaps_}},
        grid_work_(tools.grid.work) {
    const std::span<const double> last = record.z.last(model_.named());
    for (const int i : plan_.noisy) {
      if (!std::isnan(last[i])) continue;
      if (plan_.place_of(i) < plan_.observed) {
        throw InputError(text("some records have '", model_.variables[i],
                              "' at all of their times and others do not; filter those apart"));
      }
      if (std::ranges::binary_search(tools.observed.read, i)) latent_.push_back(i);
    }
    if (!latent_.empty() && equation_.is_ket) throw NeedsDensityMatrix();
    can_look_ahead_ = model_.triggers.empty() && plan_.observed > 0 && size_ == model_.named() &&
                      std::ranges::none_of(tools.observed.read, [&](int i) { return std::isnan(last[i]); });
  }

  Filtered walk() {
    report(time_);
    for (std::size_t steps = 1; sample_ + 1 < record_.times.size(); ++steps) {
      if (steps % 64 == 0 || equation_.size > 64 || !latent_.empty()) tools_.poll();
      if (!take_tables()) ++sample_, sums_windings_ ? take_windings() : take_gap();
      history.resize(sample_, kNaN);
      history.push_back(equation_.log_trace(state()));
      report(record_.times[sample_]);
    }
    // Events at the very end have a gap of no length.
    if (!armed_.empty() || next_event_time() < kInfinity) take_gap();
    require_steady_chances(time_, z_);
    return finish();
  }

  /// The sum of the indicators.
  [[nodiscard]] double indicated_error() const {
    return latent_.empty() ? std::sqrt(tally_.squares) + tally_.sum : kInfinity;
  }

  /// The error that halving has not reduced, as at edges. Two passes may share it, although a later one would reduce
  /// it.
  [[nodiscard]] double stubborn_error() const { return std::sqrt(tally_.stubborn_squares) + tally_.stubborn_sum; }

  /// The error that no later pass would reduce.
  [[nodiscard]] double lasting_error() const {
    if (tools_.wants_states) return tally_.unseen_firings + std::sqrt(tally_.lasting_squares);
    return std::sqrt(tally_.lasting_squares + (tools_.edges.has_shapeless ? 1 : 0));
  }

  /// In units of about one bridge.
  [[nodiscard]] double work() const { return halves_.bridges + tools_.grid.work - grid_work_; }

 private:
  /// Above this indicator, the Gaussian law is no use even for the first pass.
  static constexpr double kFarFromGaussian = 0.3;

  /// Crosses the next gaps that have tables and no events. Returns whether there were any.
  bool take_tables() {
    const std::vector<const GapTable*>& tables = tools_.tables.of_gaps;
    if (mixture_.size() > 1 || !latent_.empty()) return false;
    const std::size_t limit = std::min(tables.size(), sample_ + (tools_.is_reporting() ? 1 : TableSolver::kMostGaps));
    const double event_time = next_event_time();
    std::size_t end = sample_;
    while (end < limit && tables[end] != nullptr && record_.times[end + 1] <= event_time) ++end;
    if (end == sample_) return false;
    TableRun run{&record_.z[(sample_ + 1) * size_], z_.data(), &mixture_[0].state};
    const std::size_t crossed = tools_.table_solver->cross({&tables[sample_], end - sample_}, {&run, 1});
    time_ = record_.times[sample_ += crossed];
    return crossed > 0 && settle();
  }

  /// Crosses the gap that ends at `sample_`.
  void take_gap() {
    if (is_stopped_) return;
    const double end = record_.times[sample_];
    const bool is_plain = armed_.empty() && next_event_time() >= end && end > time_;
    if (is_plain && can_look_ahead_) return cross(look_ahead(), nullptr, end);
    const Point to = row(record_.z, sample_);
    if (is_plain) return cross_leg(end, to, {}, nullptr);
    const std::vector<Mark> marks = gather(end, end_without_shifts(end, to));
    // The gap is crossed in legs, which end at a first passage or a stop. Where no sample constrains the path, they
    // may just as well end at every instant.
    const double rounding = 1e-9 * (end - time_);
    for (std::span<const Mark> rest = marks;;) {
      bool has_stopped = false;
      for (; !rest.empty() && rest[0].instant.time <= time_ + rounding; rest = rest.subspan(1)) {
        act(rest[0].instant);
        has_stopped |= rest[0].stops;
      }
      if (has_stopped || !(time_ < end)) return;
      auto last = std::ranges::find_if(rest, [&](const Mark& mark) {
        return mark.ending != Ending::kFree || mark.stops || mark.instant.time >= end - rounding || plan_.observed == 0;
      });
      if (last == rest.end()) return cross_leg(end, to, rest, nullptr);
      const Mark& ending = *last;
      while (last != rest.begin() && std::prev(last)->instant.time >= ending.instant.time - rounding) --last;
      cross_leg(ending.instant.time, end_of_leg(ending, {last, rest.end()}, to), {rest.begin(), last}, &ending);
      rest = {last, rest.end()};
    }
  }

  /// Crosses the gap once for each way round the rings, and adds up the states.
  void take_windings() {
    if (is_stopped_) return;
    const double end = record_.times[sample_];
    const Point to = end_without_shifts(end, row(record_.z, sample_));
    const std::vector<Winding> windings = windings_of(tools_.edges, bridge_to(end, Point(size_, kNaN)), to);
    if (windings.size() == 1 && windings[0].crossings.empty()) return take_gap();
    const auto start = std::tuple(record_, next_event_, time_, z_, mixture_, armed_, is_stopped_, tally_);
    Mixture outcomes;
    std::vector<Tally> tallies;
    // If the farthest windings that are kept still count, so do some that are not.
    ScaledVector fringe{Numbers(equation_.size), -kInfinity};
    double left_out = 0;
    for (const Winding& winding : windings) {
      std::tie(record_, next_event_, time_, z_, mixture_, armed_, is_stopped_, tally_) = start;
      const double log_odds = winding.log_odds - windings.back().log_odds;
      if (&winding != &windings.back() && !latent_.empty()) {
        left_out += std::exp(log_odds);
        continue;
      }
      try {
        take_gap_with(winding.crossings);
      } catch (const ImpossibleRecord&) {
        if (&winding == &windings.back()) throw;
        continue;
      }
      outcomes.push_back({state()});
      tallies.push_back(tally_);
      if (log_odds < -0.6 * Winding::kNegligible && winding.crossings.size() > 2) fringe.add(state(), 2);
    }
    // The errors are those of the largest term, and the variables that are not recorded are those of the last.
    const auto log_trace = [&](const Component& outcome) { return equation_.log_trace(outcome.state); };
    tally_ = tallies[std::ranges::max_element(outcomes, {}, log_trace) - outcomes.begin()];
    if (outcomes.size() > 1) mixture_ = {merged(outcomes, equation_, halves_.impurity)}, settle();
    tally_.lasting_squares +=
        std::pow(left_out + std::exp(equation_.log_trace(fringe) - equation_.log_trace(state())), 2);
    if (halves_.impurity > tools_.request.tolerance / 3) throw NeedsDensityMatrix();
  }

  /// Crosses the gap as if the record had some further events in it.
  void take_gap_with(std::vector<Instant> events) {
    for (; next_event_time() < record_.times[sample_]; ++next_event_)
      events.push_back({next_event_time(), row(record_.before, next_event_), row(record_.shifts, next_event_), {}});
    std::ranges::sort(events, {}, &Instant::time);
    Numbers times;
    Numbers before;
    Numbers shifts;
    for (const Instant& event : events) {
      times.push_back(event.time);
      before.insert(before.end(), event.before.begin(), event.before.begin() + model_.named());
      shifts.insert(shifts.end(), event.shift.begin(), event.shift.begin() + model_.named());
    }
    const auto own = std::pair(record_, std::exchange(next_event_, 0));
    record_.event_times = times;
    record_.before = before;
    record_.shifts = shifts;
    take_gap();
    std::tie(record_, next_event_) = own;
  }

  [[nodiscard]] double step_tolerance() const { return std::clamp(0.1 * tools_.request.tolerance / gaps_, 1e-7, 1e-5); }

  void resolve(std::span<Bridge> bridges) {
    if (scales_.empty()) scales_ = usual_changes(model_, record_);
    tools_.pieces.resolve(bridges, scales_, step_tolerance());
  }

  /// The bridge from the present z and time, past the given instants.
  const Bridge& bridge_to(double end, const Point& to, std::span<const Mark> inside = {}) {
    bridge_.from = z_;
    bridge_.to = to;
    bridge_.pieces.clear();
    double start = time_;
    for (const Mark& mark : inside) {
      if (mark.instant.time > start) bridge_.pieces.push_back({start, mark.instant.time - start});
      start = std::max(start, mark.instant.time);
      bridge_.pieces.push_back({start, 0, &mark.instant});
    }
    bridge_.pieces.push_back({start, end - start});
    resolve({&bridge_, 1});
    return bridge_;
  }

  /// The bridge of the present gap, where the samples alone fix it. The next few are found along with it, in lanes.
  const Bridge& look_ahead() {
    if (sample_ >= first_ahead_ + ahead_.size()) {
      first_ahead_ = sample_;
      const auto times =
          record_.times.subspan(sample_, std::min(tools_.solver->lanes(), record_.times.size() - sample_));
      ahead_.resize(std::ranges::upper_bound(times, next_event_time()) - times.begin());
      for (std::size_t k = sample_; Bridge& bridge : ahead_) {
        bridge.from.resize(size_);
        bridge.to.resize(size_);
        for (int i = 0; i < size_; ++i) {
          // A variable that nothing reads may be missing.
          const double from = record_.z[((k - 1) * size_) + i];
          bridge.from[i] = std::isnan(from) ? z_[i] : from;
          bridge.to[i] = record_.z[(k * size_) + i];
        }
        bridge.pieces.assign(1, {record_.times[k - 1], record_.times[k] - record_.times[k - 1]});
        ++k;
      }
      resolve(ahead_);
    }
    return ahead_[sample_ - first_ahead_];
  }

  /// The sample, less the shifts of the events before it. The law fills in what the record leaves out.
  Point end_without_shifts(double end, Point out) {
    if (!(end > time_)) return z_;
    for (std::size_t k = next_event_; k < record_.event_times.size() && record_.event_times[k] < end; ++k) {
      for (int i = 0; i < model_.named(); ++i) out[i] -= record_.shifts[(k * model_.named()) + i];
    }
    if (std::ranges::none_of(out, [](double x) { return std::isnan(x); })) return out;
    return completed(out, bridge_to(end, out).last_node());
  }

  /// `later` are the instants from its end on. After a stop, the sample stays where those have left it.
  [[nodiscard]] Point end_of_leg(const Mark& ending, std::span<const Mark> later, const Point& sample) const {
    const bool is_sample = ending.stops && ending.edge == nullptr;
    Point z = is_sample ? sample : later.front().z;
    for (int i = 0; i < size_; ++i) {
      for (const Mark& mark : later) z[i] -= is_sample ? mark.instant.shift[i] : 0;
      if (std::isnan(sample[i])) z[i] = kNaN;
    }
    return z;
  }

  void cross_leg(double end, const Point& to, std::span<const Mark> inside, const Mark* ending) {
    if (plan_.observed > 0) return cross(bridge_to(end, to, inside), ending, end);
    // No sample constrains the noise, so the leg is cut into steps. Their indicators go as the cube of their length,
    // which each pass therefore halves.
    const double allowed = 3e-3 / std::pow(8, pass_);
    const double shortest = 1e-6 * (record_.times.back() - record_.times.front());
    while (time_ < end) {
      const double stop = std::min(time_ + free_step_, end);
      const Bridge& bridge = bridge_to(stop, Point(size_, kNaN));
      const double size = bridge.errors.classical + bridge.errors.random + bridge.errors.systematic;
      const double factor = std::clamp(0.8 * std::cbrt(allowed / size), 0.1, 2.0);
      free_step_ = std::max({factor * (stop - time_), factor > 1 ? free_step_ : 0, shortest});
      if (size <= allowed || free_step_ == shortest) cross(bridge, nullptr, stop);
      tools_.poll();
    }
    bridge_.to = to;
    if (ending == nullptr) require_fit(bridge_);
  }

  /// Carries the whole mixture along a bridge from z.
  void cross(const Bridge& bridge, const Mark* ending, double end) {
    const EdgeFactors edges(tools_.edges, bridge, plan_, ending);
    if (ending == nullptr && edges.pushed == 0) require_fit(bridge);
    time_ = end;
    if (latent_.empty()) {
      for (Component& layer : mixture_) carry(bridge, edges, ending, layer, &layer == mixture_.data());
    } else {
      carry_latent(bridge, edges, ending);
    }
    for (int i = 0; i < size_; ++i)
      z_[i] = std::isnan(bridge.to[i]) ? z_[i] + (bridge.last_node()[i] - bridge.from[i]) : bridge.to[i];
    if (!settle()) {
      if (latent_.empty())
        throw ImpossibleRecord(text("the model gives the record no chance between t = ", bridge.start(), " and ", end));
      throw InputError(text("'", model_.variables[latent_[0]], "' is too far from a Gaussian distribution at t = ", end,
                            " to be averaged over; the record needs it at all of its times"));
    }
    if (!latent_.empty()) place_latent();
    if (halves_.impurity > tools_.request.tolerance / 3) throw NeedsDensityMatrix();
  }

  /// Gauss's rule of some order for normal variables. Too many of them get a sparse rule, of the order 3.
  static Quadrature rule_for(int variables, int& order, double most_nodes) {
    order = std::min(order, static_cast<int>(std::pow(most_nodes, 1.0 / std::max(variables, 1))));
    return order >= 3 ? gauss_hermite(order, variables) : (order = 3, sparse_rule(variables, true));
  }

  /// Each component has a bridge of its own, near that of their mean, for each value of the noise that no sample shows.
  void carry_latent(const Bridge& mean, const EdgeFactors& edges, const Mark* ending) {
    if (int order = 3 + (2 * pass_); noise_nodes_.empty())
      noise_nodes_ = rule_for(plan_.rank - plan_.observed, order, 50);
    Errors errors = mean.errors;
    // Noise that a latent variable integrates goes on dephasing the state in all later gaps.
    if (std::ranges::any_of(latent_, [&](int i) { return !plan_.is_driven[i]; }))
      errors.systematic *= gaps_ - static_cast<double>(sample_);
    const Mixture all = std::exchange(mixture_, {});
    const std::size_t nodes = noise_nodes_.size();
    ahead_.resize(all.size() * nodes);
    for (std::size_t k = 0; k < ahead_.size(); ++k) {
      ahead_[k].from = point_of(all[k / nodes]);
      ahead_[k].to = mean.to;
      ahead_[k].pieces = mean.pieces;
      ahead_[k].imputed = noise_nodes_[k % nodes].point;
      ahead_[k].step_error = mean.step_error;
    }
    tools_.solver->solve_all(ahead_);
    for (std::size_t k = 0; k < ahead_.size(); ++k) {
      Component component = all[k / nodes];
      component.weight *= noise_nodes_[k % nodes].weight;
      ahead_[k].errors = errors;
      if (carry(ahead_[k], edges, ending, component, k == 0)) mixture_.push_back(std::move(component));
    }
  }

  void place_latent() {
    const auto count = static_cast<int>(latent_.size());
    if (latent_nodes_.empty()) latent_nodes_ = rule_for(count, latent_order_ = (count == 1 ? 4 : 3) << pass_, 300);
    const Numbers mean = move_to_nodes(mixture_, equation_, latent_nodes_, latent_order_ - 1);
    for (int a = 0; a < count; ++a) z_[latent_[a]] = mean[a];
  }

  /// Whether errors in every gap would use a tenth of the tolerance, if they add up as a random walk and in line.
  [[nodiscard]] bool matters(double random, double systematic = 0) const {
    return (random * std::sqrt(gaps_)) + (systematic * gaps_) > 0.1 * tools_.request.tolerance;
  }

  /// The errors of one gap, in what the tolerance applies to.
  struct GapErrors {
    double random;      ///< with the mean zero. Halving the gap reduces it
    double systematic;  ///< likewise, with the same sign in every gap
    double stubborn;    ///< that only the grid or sampled paths reduce, such as that of an edge's factor
    double bias;        ///< likewise, with the same sign in every gap
    double lasting;     ///< of pieces that could not be made short enough

    [[nodiscard]] double size() const { return random + systematic + stubborn + bias + lasting; }
  };

  /// The share of an error in the law of z that counts. It reaches the state only through a signal.
  [[nodiscard]] double classical_share() const { return !tools_.wants_states ? 1 : equation_.signals() > 0 ? 0.1 : 0; }

  /// Carries a component by the law of the whole gap.
  GapErrors carry_whole(const Bridge& bridge, const EdgeFactors& edges, const Mark* ending, Component& component) {
    Errors errors = bridge.errors;
    double edge_error = edges.error;
    halves_.cross_with_edges(bridge, edges, component, errors, edge_error);
    for (const Piece& piece : bridge.pieces) {
      // The rate of an event is read at the likeliest point, where it should be averaged.
      if (piece.instant != nullptr && tools_.jump_maps.guesses(*piece.instant, plan_.is_noisy)) errors.random += 0.01;
    }
    const double share = classical_share();
    const double random = errors.random + (share * errors.classical);
    // Halves do not know how an edge changes the path between the samples.
    double stubborn = (share * edge_error) + (edges.touched * (random + errors.systematic));
    // The bridge has carried the state to the end of the gap, although it has stopped at some time before.
    if (ending != nullptr && ending->ending == Ending::kStoppedSince)
      stubborn += std::min(tools_.map.extent(bridge), 0.5);
    const double lasting = bridge.step_error <= step_tolerance() ? 0 : std::fmin(bridge.step_error, 1);
    return {random, errors.systematic, stubborn, share * edges.bias, lasting};
  }

  /// Crosses the gap again in halves, from `start_`. Returns false if the component has branched into several.
  bool carry_in_halves(const Bridge& bridge, const EdgeFactors& edges, Component& component, GapErrors& errors) {
    halves_.is_reliable = true;
    // Latent variables keep the outcomes apart, and a third level would have thousands.
    Mixture outcomes = halves_.cross(bridge, start_, latent_.empty() ? pass_ : std::min(pass_, 2));
    for (Component& outcome : outcomes) outcome.state.log_scale += edges.log_factor / equation_.power();
    const ScaledVector total = sum_of(outcomes);
    const double log_total = latent_.empty() ? equation_.log_trace(total) : total.log_scale;
    if (!edges.centre.empty() || !halves_.is_reliable || !std::isfinite(log_total)) {
      errors.stubborn = errors.size();
      return true;
    }
    if (!latent_.empty()) return append(mixture_, outcomes), false;
    // Where the law is far from a Gaussian, the few middle points of the halves may err by a part of what they change.
    const double change = std::abs(log_total - equation_.log_trace(component.state));
    if (bridge.errors.classical > kFarFromGaussian) errors.stubborn += classical_share() * std::fmin(0.5 * change, 1);
    component = std::move(outcomes[0]);
    return true;
  }

  /// Carries one component by the method that its indicators call for. Returns false if it has branched into several,
  /// which are then in the mixture. The errors are counted for the first component.
  bool carry(const Bridge& bridge, const EdgeFactors& edges, const Mark* ending, Component& component, bool is_first) {
    const bool can_use_grid = latent_.empty() && tools_.grid.serves(bridge);
    const bool needs_grid = can_use_grid && bridge.errors.classical + edges.error + edges.bias > kFarFromGaussian;
    if (pass_ > 0 || needs_grid) start_ = component;
    GapErrors errors = carry_whole(bridge, edges, ending, component);
    const double size = errors.size();
    const bool is_worth_grid = matters(size, errors.bias) && (size > (pass_ < 3 ? kRough : 0.01) ||
                                                              matters(errors.lasting + errors.stubborn, errors.bias));
    const bool wants_halves = pass_ > 0 && plan_.observed > 0 && matters(errors.random, errors.systematic);
    bool is_whole = true;
    if ((pass_ == 0 ? needs_grid : can_use_grid && is_worth_grid) &&
        tools_.grid.apply(bridge, ending, pass_, start_.state)) {
      std::swap(component, start_);
      errors.lasting = errors.stubborn = errors.bias = 0;
    } else if (wants_halves && !wants_paths(errors)) {
      is_whole = carry_in_halves(bridge, edges, component, errors);
    }
    if (wants_paths(errors)) {
      const double error = GapPaths(halves_, bridge, ending, 4 << pass_).cross(start_.state, allowed_for_paths());
      if (std::isfinite(error)) std::swap(component, start_), errors.stubborn = error, errors.bias = 0;
    }
    if (!is_first) return is_whole;
    // In the first pass, an error that the grid could remove asks for another pass.
    if (pass_ == 0 && can_use_grid) errors.stubborn += std::exchange(errors.lasting, 0);
    tally_.squares += errors.random * errors.random;
    tally_.sum += errors.systematic;
    tally_.stubborn_squares += errors.stubborn * errors.stubborn;
    tally_.stubborn_sum += errors.bias;
    tally_.lasting_squares +=
        (errors.lasting * errors.lasting) + (tools_.wants_states ? 0 : edges.unseen_firings * edges.unseen_firings);
    tally_.unseen_firings += edges.unseen_firings;
    if (size + edges.unseen_firings > roughest) roughest = size + edges.unseen_firings, result_.worst_gap = sample_;
    return is_whole;
  }

  /// The standard error to which paths are sampled.
  [[nodiscard]] double allowed_for_paths() const { return std::ldexp(tools_.request.tolerance, -2 - pass_); }

  /// Whether sampled paths can cross a gap, and would leave much smaller errors.
  [[nodiscard]] bool wants_paths(const GapErrors& errors) const {
    return pass_ > 0 && !equation_.is_ket && plan_.observed == plan_.rank && latent_.empty() &&
           errors.stubborn + errors.bias > 2 * allowed_for_paths() && work() < kMostWork;
  }

  /// Refuses a record in which a variable without noise of its own does not follow the others.
  void require_fit(const Bridge& bridge) const {
    const auto noisy = static_cast<int>(plan_.noisy.size());
    if (!bridge.has_converged || bridge.errors.classical > 0.03 || bridge.step_error > 1e-3) return;
    for (int i = 0; i < model_.named(); ++i) {
      const int a = plan_.place_of(i);
      // With latent variables, a noisy variable is less certain than one bridge says.
      if ((a < plan_.rank && bridge.covariance[a * (noisy + 1)] > 0) || (a < noisy && !latent_.empty())) continue;
      double explained = 0;
      for (int b = 0; a < noisy && b < std::min(a, plan_.rank); ++b)
        explained += std::pow(bridge.covariance[(a * noisy) + b], 2);
      const double spread = a < noisy ? std::sqrt(std::abs(bridge.covariance[a * (noisy + 1)])) : 0;
      const double expected = bridge.last_node()[i];
      // The scale of a variable that the record never changes is only a guess.
      const double usual_change = record_.z[i] == record_.z.last(model_.named())[i] ? 0 : scales_[i];
      const double allowed = (kMostDeviations * spread) + tools_.request.atol[i] + (1e-13 * std::abs(expected)) +
                             (kSlackOfChange * (std::abs(expected - bridge.from[i]) + std::sqrt(explained))) +
                             (std::max(kSlackOfChange, kPathSlack * tools_.request.rtol * gaps_) * usual_change);
      if (!(std::abs(bridge.to[i] - expected) > allowed)) continue;
      throw ImpossibleRecord(text("the model cannot have produced this record: at t = ", bridge.end(), " it has ",
                                  model_.variables[i], " = ", std::setprecision(9), bridge.to[i],
                                  ", but the motion since the last sample gives ", expected, std::setprecision(2),
                                  " to within ", allowed, ". Are columns swapped, or is an event missing? ",
                                  "For rounded data, raise atol"));
    }
  }

  const BridgePlan& plan_;
  int pass_;
  double gaps_;
  GapHalves halves_;
  double grid_work_;  ///< before this pass
  bool can_look_ahead_;
  bool sums_windings_ = lacks_windings(tools_.edges, record_, z_, model_.named());
  std::size_t sample_ = 0;  ///< at the end of the gap that is being crossed
  Point scales_;            ///< of the variables; found when the first bridge needs them
  Bridge bridge_;
  Component start_;               ///< of the gap, kept in case it has to be crossed again
  std::vector<Bridge> ahead_;     ///< of the next gaps, or of all the components in this one
  std::size_t first_ahead_ = 0;   ///< the sample at which the first of those gaps ends
  double free_step_ = kInfinity;  ///< the length of the next step, where no noisy variable is recorded
  Quadrature latent_nodes_;
  int latent_order_ = 0;    ///< of that rule
  Quadrature noise_nodes_;  ///< of the components of ξ that no sample shows

  /// The error indicators of the gaps so far.
  struct Tally {
    double squares = 0;  ///< of those that add up as a random walk
    double sum = 0;      ///< of the others
    double stubborn_squares = 0;
    double stubborn_sum = 0;
    double lasting_squares = 0;
    double unseen_firings = 0;  ///< the expected number, of triggers that change the state
  };
  Tally tally_;
};

}  // namespace cqtraj::detail
