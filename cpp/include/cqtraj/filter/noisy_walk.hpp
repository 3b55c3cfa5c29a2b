// One pass along a record with noise. Every stretch between samples has indicators of its error. The first pass adds
// them up. Each later pass subdivides the stretches whose indicators matter once more than the last pass did.
#pragma once

#include <algorithm>
#include <iomanip>
#include <vector>

#include "cqtraj/filter/gap_halves.hpp"
#include "cqtraj/filter/marks.hpp"

namespace cqtraj::detail {

/// The mean size of each variable's changes from one sample to the next, or a guess where it has none.
inline Point usual_changes(const Model& model, const Record& record) {
  const std::size_t named = model.named();
  const auto gaps = static_cast<double>(record.times.size());
  Point out(model.declared());
  for (std::size_t first = named; first < record.z.size(); first += named) {
    for (std::size_t i = 0; i < named; ++i)
      out[i] += std::abs(record.z[first + i] - record.z[first + i - named]) / gaps;
  }
  Point velocity;
  for (std::size_t i = 0; i < out.size(); ++i) {
    if (out[i] > 0) continue;
    Point start(record.z.begin(), record.z.begin() + model.named());
    start.resize(out.size());
    if (velocity.empty()) velocity = evaluate(model.velocity, record.times[0], start);
    out[i] = std::max(std::abs(start[i]), (record.times.back() - record.times[0]) / gaps * std::abs(velocity[i]));
    if (!(out[i] > 0)) out[i] = 1;
  }
  return out;
}

class NoisyWalk : public MarkingWalk {
 public:
  /// Above this indicator, halving a stretch converges slowly, and two passes might agree by chance.
  static constexpr double kRough = 0.1;

  std::size_t done = 0;  ///< the last sample that has been reached
  Point history;         ///< the log likelihood up to each sample, unless tables have been used
  double roughest = 0;   ///< the largest indicator of one stretch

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
      if (plan_.is_driven[i]) {
        throw InputError(text("the record needs '", model_.variables[i],
                              "' at all of its times, since a monitor or noise drives it"));
      }
      if (std::ranges::binary_search(tools.read, i)) latent_.push_back(i);
    }
    if (!latent_.empty() && equation_.is_ket) throw NeedsDensityMatrix();
    std::ranges::sort(latent_);
    can_look_ahead_ = model_.triggers.empty() && std::ranges::all_of(tools.read, [&](int i) {
                        return i < model_.named() && !std::isnan(last[i]);
                      });
    report(time_);
  }

  /// The sum of the indicators.
  [[nodiscard]] double indicated_error() const { return latent_.empty() ? std::sqrt(squares_) + sum_ : kInfinity; }

  /// The error that no later pass would reduce.
  [[nodiscard]] double lasting_error() const {
    if (tools_.wants_states) return unseen_firings_ + std::sqrt(lasting_squares_);
    return std::sqrt(lasting_squares_ + winding_squares_ + (tools_.edges.has_shapeless ? 1 : 0));
  }

  /// In units of about one bridge.
  [[nodiscard]] double work() const { return halves_.bridges + tools_.grid.work - grid_work_; }

  /// Takes the gap up to the next sample.
  void step() {
    if (++done % 64 == 0 || equation_.size > 64) tools_.poll();
    take_gap(done);
    history.push_back(equation_.log_trace(state()));
    report(record_.times[done]);
  }

  /// After the last sample.
  void close() {
    // Events at the very end have a gap of no length.
    if (!armed_.empty() || next_event_time() < kInfinity) take_gap(done);
    require_steady_chances(time_, z_);
    finish();
  }

  /// The time up to which tables may carry it.
  [[nodiscard]] double free_until() const {
    return mixture_.size() == 1 && latent_.empty() ? next_event_time() : -kInfinity;
  }

  TableLane lane() {
    reports_.clear();
    return {record_.z.data(), &z_, &mixture_[0].state, is_reporting() ? &reports_ : nullptr};
  }

  /// After tables have carried it.
  void resume(const TableLane& lane) {
    for (const double* x = reports_.data(); !reports_.empty() && done < lane.done; x += equation_.size + 1)
      report(record_.times[++done], x, x[equation_.size]);
    done = lane.done;
    reported_ = done + 1;
    time_ = record_.times[done];
    settle();
  }

 private:
  void take_gap(std::size_t sample) {
    if (is_stopped_) return;
    if (scales_.empty()) scales_ = usual_changes(model_, record_);
    const double end = record_.times[sample];
    if (armed_.empty() && next_event_time() >= end && end > time_) {
      if (can_look_ahead_) return cross(look_ahead(sample), nullptr, end);
      return cross_leg(end, row(record_.z, sample), {}, nullptr);
    }
    const Point to = row(record_.z, sample);
    const std::vector<Mark> marks = gather(end, end_without_shifts(end, to));
    // The gap is crossed in legs, which end at a first passage or a stop.
    const double instant = 1e-9 * (end - time_);
    for (std::span<const Mark> rest = marks;;) {
      bool has_stopped = false;
      for (; !rest.empty() && rest[0].instant.time <= time_ + instant; rest = rest.subspan(1)) {
        act(rest[0].instant);
        has_stopped |= rest[0].stops;
      }
      if (has_stopped || !(time_ < end)) return;
      auto last = std::ranges::find_if(rest, [&](const Mark& mark) {
        return mark.ending != EdgeFactor::kFree || mark.stops || mark.instant.time >= end - instant;
      });
      if (last == rest.end()) return cross_leg(end, to, rest, nullptr);
      const Mark& ending = *last;
      while (last != rest.begin() && std::prev(last)->instant.time >= ending.instant.time - instant) --last;
      cross_leg(ending.instant.time, end_of_leg(ending, {last, rest.end()}, to), {rest.begin(), last}, &ending);
      rest = {last, rest.end()};
    }
  }

  void resolve(Bridge& bridge) {
    pending_.assign(1, &bridge);
    tools_.pieces.resolve(pending_, scales_, step_tolerance());
  }

  [[nodiscard]] double step_tolerance() const { return std::clamp(0.1 * tools_.request.tolerance / gaps_, 1e-7, 1e-5); }

  /// The bridge up to a sample. Where the samples alone fix the bridges, the next few are found along with it.
  Bridge& look_ahead(std::size_t sample) {
    if (sample >= first_ahead_ + ahead_.size()) {
      first_ahead_ = sample;
      const auto free = std::ranges::upper_bound(
          record_.times.subspan(sample).first(std::min(tools_.solver->lanes(), record_.times.size() - sample)),
          next_event_time());
      ahead_.resize(std::to_address(free) - &record_.times[sample]);
      pending_.clear();
      for (std::size_t k = sample; Bridge& bridge : ahead_) {
        const std::span<const double> ends = record_.z.subspan((k - 1) * size_, 2 * size_);
        bridge.from.assign(ends.begin(), ends.begin() + size_);
        bridge.to.assign(ends.begin() + size_, ends.end());
        // A variable that nothing reads may be missing.
        for (double& x : bridge.from) x = std::isnan(x) ? 0 : x;
        bridge.pieces.assign(1, {record_.times[k - 1], record_.times[k] - record_.times[k - 1]});
        pending_.push_back(&bridge);
        ++k;
      }
      tools_.pieces.resolve(pending_, scales_, step_tolerance());
    }
    return ahead_[sample - first_ahead_];
  }

  /// The sample, less the shifts of the events before it. The law fills in what the record leaves out.
  Point end_without_shifts(double end, Point out) {
    if (!(end > time_)) return z_;
    for (std::size_t k = next_event_; k < record_.event_times.size() && record_.event_times[k] < end; ++k) {
      for (int i = 0; i < model_.named(); ++i) out[i] -= record_.shifts[(k * model_.named()) + i];
    }
    if (std::ranges::none_of(out, [](double x) { return std::isnan(x); })) return out;
    bridge_.from = z_;
    bridge_.to = out;
    bridge_.pieces = {{time_, end - time_}};
    resolve(bridge_);
    return completed(out, bridge_.last_node());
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

  void cross_leg(double end, Point to, std::span<const Mark> inside, const Mark* ending) {
    bridge_.from = z_;
    bridge_.to = std::move(to);
    bridge_.pieces.clear();
    double start = time_;
    for (const Mark& mark : inside) {
      if (mark.instant.time > start) bridge_.pieces.push_back({start, mark.instant.time - start});
      start = std::max(start, mark.instant.time);
      bridge_.pieces.push_back({start, 0, &mark.instant});
    }
    bridge_.pieces.push_back({start, end - start});
    resolve(bridge_);
    cross(bridge_, ending, end);
  }

  /// Carries the whole mixture along a bridge from z.
  void cross(const Bridge& bridge, const Mark* ending, double end) {
    const EdgeFactors edges =
        tools_.edges.all.empty()
            ? EdgeFactors()
            : EdgeFactors(tools_.edges, bridge, plan_, ending != nullptr ? ending->edge : nullptr,
                          ending != nullptr ? ending->ending : EdgeFactor::kFree, ending != nullptr);
    if (ending == nullptr && edges.pushed == 0 && latent_.empty()) require_fit(bridge);
    time_ = end;
    if (latent_.empty()) {
      for (Component& layer : mixture_) carry(bridge, edges, ending, layer, &layer == mixture_.data());
    } else {
      carry_latent(bridge, edges, ending);
    }
    for (int i = 0; i < size_; ++i) {
      const double change = bridge.path[bridge.path.size() - size_ + i] - bridge.from[i];
      z_[i] = std::isnan(bridge.to[i]) ? z_[i] + change : bridge.to[i];
    }
    if (!settle())
      throw ImpossibleRecord(text("the model gives the record no chance between t = ", bridge.start(), " and ", end));
    if (!latent_.empty()) place_latent();
    if (halves_.impurity > tools_.request.tolerance / 3) throw NeedsDensityMatrix();
  }

  /// Each component has a bridge of its own, near that of their mean.
  void carry_latent(const Bridge& mean, const EdgeFactors& edges, const Mark* ending) {
    Bridge own = mean;
    Bridge* const bridge = &own;
    Mixture all = std::exchange(mixture_, {});
    for (Component& component : all) {
      own.from = point_of(component);
      tools_.solver->solve({&bridge, 1});
      own.errors = mean.errors;
      // The noise within the gap also reaches the state later, through the latent variables.
      own.errors.systematic *= gaps_ - static_cast<double>(done);
      if (carry(own, edges, ending, component, &component == all.data())) mixture_.push_back(std::move(component));
    }
  }

  void place_latent() {
    // The components of one gap are held to a few hundred.
    constexpr double kMostNodes = 300;
    const auto count = static_cast<int>(latent_.size());
    const int order = std::min((count == 1 ? 4 : 3) << pass_, static_cast<int>(std::pow(kMostNodes, 1.0 / count)));
    if (nodes_.empty()) nodes_ = order >= 3 ? gauss_hermite(order, count) : sparse_rule(count, true);
    const Point mean = move_to_nodes(mixture_, equation_, nodes_, std::max(order, 3) - 1);
    for (int a = 0; a < count; ++a) z_[latent_[a]] = mean[a];
  }

  /// Carries one component by the method that its indicators call for. Returns false if it has branched into several,
  /// which are then in the mixture. The errors are counted for the first component.
  bool carry(const Bridge& bridge, const EdgeFactors& edges, const Mark* ending, Component& component, bool counts) {
    // Above this indicator, the Gaussian law is no use even for the first pass.
    constexpr double kUseless = 0.3;
    const bool can_use_grid = latent_.empty() && tools_.grid.serves(bridge);
    Component start = pass_ > 0 || (can_use_grid && (bridge.errors.classical > 0 || !tools_.edges.all.empty()))
                          ? component
                          : Component();
    Errors errors = bridge.errors;
    double edge_error = edges.error;
    cross_with_edges(bridge, edges, component, errors, edge_error);
    for (const Piece& piece : bridge.pieces) {
      // The rate of an event is read at the likeliest point, where it should be averaged.
      if (piece.instant != nullptr && tools_.jump_maps.guesses(*piece.instant, plan_.is_noisy)) errors.random += 0.01;
    }
    const double left_over = bridge.step_error <= step_tolerance() ? 0 : std::fmin(bridge.step_error, 1);
    // An error in the law of z reaches the state only through a signal.
    const double share = !tools_.wants_states ? 1 : equation_.signals() > 0 ? 0.1 : 0;
    const double random = errors.random + (share * errors.classical);
    double lasting = (share * edge_error) + left_over;
    // The bridge has carried the state to the end of the gap, although it has stopped at some time before.
    if (ending != nullptr && ending->ending == EdgeFactor::kStoppedSince)
      lasting += std::min(tools_.map.extent(bridge), 0.5);
    const double size = random + errors.systematic + lasting;
    const auto matters = [&](double walking, double adding) {
      return (walking * std::sqrt(gaps_)) + (adding * gaps_) > 0.1 * tools_.request.tolerance;
    };

    bool is_whole = true;
    const bool wants_grid = pass_ > 0 ? matters(size, 0) && (size > (pass_ < 3 ? kRough : 0.01) || matters(lasting, 0))
                                      : errors.classical + edge_error > kUseless;
    if (can_use_grid && wants_grid && !start.state.x.empty() &&
        tools_.grid.apply(bridge, ending != nullptr ? ending->edge : nullptr,
                          ending != nullptr ? ending->ending : EdgeFactor::kFree, pass_, start.state)) {
      component = std::move(start);
      lasting = 0;
    } else if (pass_ > 0 && matters(random, errors.systematic)) {
      // Latent variables keep the outcomes apart, and a third level would have thousands.
      Mixture outcomes = halves_.cross(bridge, std::move(start), latent_.empty() ? pass_ : std::min(pass_, 2));
      for (Component& outcome : outcomes) outcome.state.log_scale += edges.log_factor / equation_.power();
      const ScaledVector total = sum_of(outcomes);
      const bool is_usable =
          edges.centre.empty() && std::isfinite(latent_.empty() ? equation_.log_trace(total) : total.log_scale);
      is_whole = !is_usable || latent_.empty();
      if (!is_usable) lasting = size;
      if (is_usable && is_whole) component = std::move(outcomes[0]);
      if (!is_whole) mixture_.insert(mixture_.end(), outcomes.begin(), outcomes.end());
    }
    if (!counts) return is_whole;
    // The first pass leaves to the grid what a later pass would give it.
    const double deferred = pass_ == 0 && can_use_grid ? size - random - errors.systematic : 0;
    squares_ += std::pow(random + deferred, 2);
    sum_ += errors.systematic;
    lasting_squares_ +=
        std::pow(deferred > 0 ? 0 : lasting, 2) + (tools_.wants_states ? 0 : std::pow(edges.unseen_firings, 2));
    unseen_firings_ += edges.unseen_firings;
    if (size + edges.unseen_firings > roughest) roughest = size + edges.unseen_firings, result.worst_gap = done;
    return is_whole;
  }

  /// Along the bridge alone. The pushes of a wall are no part of the monitors' records, so they change ξ.
  void cross_with_edges(const Bridge& bridge, const EdgeFactors& edges, Component& component, Errors& errors,
                        double& edge_error) {
    component.state.log_scale += edges.log_factor / equation_.power();
    if (edges.centre.empty() || equation_.signals() == 0)
      return halves_.cross_whole(bridge, bridge.innovation, component, errors);
    Mixture both(2, component);
    for (const int side : {0, 1}) {
      Point innovation = bridge.innovation;
      for (int a = 0; a < plan_.rank; ++a) innovation[a] += edges.centre[a] + (((2 * side) - 1) * edges.spread[a]);
      both[side].weight = 0.5;
      halves_.cross_whole(bridge, innovation, both[side], errors);
    }
    component = both[0];
    component.weight = 1;
    component.state = merged(both, equation_, halves_.impurity).state;
    for (int a = 0; a < plan_.rank; ++a) edge_error += 0.1 * edges.pushed * std::pow(tools_.map.strength(bridge, a), 2);
  }

  /// Refuses a record in which a variable without noise of its own does not follow the others.
  void require_fit(const Bridge& bridge) const {
    constexpr double kDeviations = 10;
    const auto noisy = static_cast<int>(plan_.noisy.size());
    if (!bridge.has_converged || bridge.errors.classical > 0.03 || bridge.step_error > 1e-3) return;
    for (int i = 0; i < model_.named(); ++i) {
      const auto a = static_cast<int>(std::ranges::find(plan_.noisy, i) - plan_.noisy.begin());
      if (a < plan_.rank && bridge.covariance[a * (noisy + 1)] > 0) continue;
      double explained = 0;
      for (int b = 0; a < noisy && b < std::min(a, plan_.rank); ++b)
        explained += std::pow(bridge.covariance[(a * noisy) + b], 2);
      const double spread = a < noisy ? std::sqrt(std::abs(bridge.covariance[a * (noisy + 1)])) : 0;
      const double expected = bridge.path[bridge.path.size() - size_ + i];
      const double allowed = (kDeviations * spread) + tools_.request.atol[i] + (1e-13 * std::abs(expected)) +
                             (kSlackOfChange * (std::abs(expected - bridge.from[i]) + std::sqrt(explained))) +
                             (std::max(kSlackOfChange, kPathSlack * tools_.request.rtol * gaps_) * usual_change(i));
      if (!(std::abs(bridge.to[i] - expected) > allowed)) continue;
      throw ImpossibleRecord(text("the model cannot have produced this record: at t = ", bridge.end(), " it has ",
                                  model_.variables[i], " = ", std::setprecision(9), bridge.to[i],
                                  ", but the motion since the last sample gives ", expected, std::setprecision(2),
                                  " to within ", allowed, ". Are columns swapped, or is an event missing? ",
                                  "For rounded data, raise atol"));
    }
  }

  /// 0 for a variable that the record never changes, whose scale is only a guess.
  [[nodiscard]] double usual_change(int i) const {
    return record_.z[i] == record_.z.last(model_.named())[i] ? 0 : scales_[i];
  }

  const BridgePlan& plan_;
  int pass_;
  double gaps_;
  GapHalves halves_;
  double grid_work_;  ///< before this pass
  bool can_look_ahead_;
  Point scales_;
  Quadrature nodes_;  ///< of the latent variables
  Bridge bridge_;
  std::vector<Bridge> ahead_;
  std::size_t first_ahead_ = 0;  ///< the sample at which the first of those ends
  std::vector<Bridge*> pending_;
  Point reports_;

  double squares_ = 0;  ///< of the indicators that add up as a random walk
  double sum_ = 0;      ///< of the others
  double lasting_squares_ = 0;
  double unseen_firings_ = 0;  ///< the expected number, of triggers that change the state
};

}  // namespace cqtraj::detail
