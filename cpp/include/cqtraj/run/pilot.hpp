// Chooses the step lengths of a run under noise, from trials of pairs. A pair is one trajectory run twice on the same
// Brownian path, the second time with each step cut in two. The mean difference within the pairs measures the bias, in
// units of the spread: the standard deviation between trajectories.
//
// The bias follows a power of the step up to about ten times the right step. The pilot works at such long steps, where
// the bias is easy to see and a trial is cheap. It first marches through the run one time window after another, which
// shows how the step has to vary. Errors add up over the windows, so pairs over the whole run then scale all the steps.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/engine/batch/batch.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/planner/local_rate.hpp"
#include "cqtraj/run/probes.hpp"
#include "cqtraj/run/schedule.hpp"
#include "cqtraj/run/trial.hpp"

namespace cqtraj::detail {

class Pilot {
 public:
  /// `wanted` are operators to compare beside the usual probes. Without `starts`, the plan's initial state is sampled.
  Pilot(const Plan& plan, const Kernels& kernels, const std::atomic<bool>& cancelled,
        const std::vector<Matrix>& wanted = {}, std::vector<Continuation> starts = {})
      : plan_(for_trials(plan)),
        finer_(refine(plan_)),
        kernels_(kernels),
        cancelled_(cancelled),
        outputs_(plan.times),
        span_(plan.span()),
        rtol_(std::get<Splitting>(plan.method).rtol.value_or(Splitting::kDefaultTolerance)),
        probes_(probes_of(plan, wanted)),
        readout_(make_pilot_readout(plan_, probes_)),
        starts_(std::move(starts)),
        squared_flow_rate_({largest_of(squared_flow_rates(plan.model))}, plan.model.size()),
        step_cost_(cost_of_step(plan)) {}

  StepSchedule measure() {
    const double widest_gap = plan_.widest_gap();
    if (span_ == 0 || !readout_.has_check()) return schedule_of({}, widest_gap, rtol_, schedule_);
    std::vector<TimeWindow> windows = march({});
    // A discontinuous gain has no width to resolve, so the watch for narrow features must then stay on.
    const std::vector<FeaturePlan::Term>& terms = plan_.splitting.features.terms;
    if (!terms.empty() && std::ranges::count(terms, FeaturePlan::kJump, &FeaturePlan::Term::kind) == 0) {
      schedule_.smooth_region = plan_.schedule.smooth_region = finer_.schedule.smooth_region = survey_.region;
      bool changes_steps = false;
      for (TimeWindow& window : windows) {
        // The parts of a step of up to two horizons sample every feature, so such a step needs no watch. That pays if
        // it takes at most four times as many steps.
        if (2 * window.least_horizon < window.step() / 4 || window.least_horizon == kInfinity) continue;
        window.unwatched_step = 2 * window.least_horizon;
        changes_steps |= window.is_limited();
      }
      if (changes_steps) windows = march(windows);
    }
    if (!windows.empty() && schedule_.measured_until == kInfinity) calibrate(smoothed(windows));
    StepSchedule found = schedule_of(windows, widest_gap, rtol_, schedule_);
    if (!windows.empty() && found.measured_until == kInfinity) found.single_limits = try_single_precision(found);
    return found;
  }

  /// Sample states at an output time, reached along `timeline`. The result is empty if a trajectory fails.
  std::vector<Continuation> states_at(std::size_t output, Timeline timeline) try {
    plan_.times.assign(outputs_.begin(), outputs_.begin() + static_cast<std::ptrdiff_t>(output) + 1);
    std::erase_if(timeline.pieces, [&](const Timeline::Piece& piece) { return piece.end > outputs_[output]; });
    plan_.timeline = {std::move(timeline.pieces), false, {}};
    double steps = 1;
    for (const Timeline::Piece& piece : plan_.timeline.pieces) steps += piece.count;
    return run_trial({}, pairs_for(steps, kWork, kPairs), false).states;
  } catch (const SimulationError&) {
    return {};
  }

 private:
  static constexpr std::uint64_t kSeed = 0x70696C6F74;
  /// The largest bias, in spreads, that still follows a power of the step.
  static constexpr double kLargestBias = 0.27;
  /// The same over a whole run. Its errors saturate sooner, so extrapolating a larger bias would give too long a step.
  static constexpr double kLargestWholeBias = 0.15;
  /// The largest distance, in spreads, between the two runs of a pair after one step. Uncorrelated runs are √2 apart.
  /// Without this test, a step that aliases a fast motion could pass, since it leaves the spread unchanged.
  static constexpr double kLargestMiss = 0.85;
  static constexpr double kPairs = FinalStatesOutput::kMost;
  /// The budget of one trial, in the processor cycles of `cost_of_step`. A long or costly run gets fewer pairs.
  static constexpr double kWork = 4e7;
  /// The most numbers in the states of one trial, which bounds its memory.
  static constexpr double kMostValues = 1 << 19;

  static Plan for_trials(Plan plan) {
    plan.is_top_level.clear();
    plan.sobol.reset();
    plan.ticks.clear();
    plan.second_runs.clear();
    plan.schedule.order = 2;
    plan.splitting.features.least_refinement = 1;
    // Sampling dy from a mixture over levels would decorrelate the two runs of a pair. So the pilot keeps the
    // Cornish-Fisher expansion for stronger steps than a run does. Its error is slight beside that of the long steps.
    for (NoisePlan& noise : plan.monitors.noises) noise.weak_threshold = 1.5;
    return plan;
  }

  /// An estimate of the processor cycles that one step of one pack takes.
  static double cost_of_step(const Plan& plan) {
    double cost = 50 + (10.0 * plan.layout.moving());
    for (const ExponentialPlan& factor : plan.splitting.factors) cost += 10 * factor.generator.cost();
    for (const MonitorPlan::Substep& substep : plan.monitors.substeps)
      cost += 30 + (8 * plan.monitors.noises[substep.noise].op.cost());
    // A step that touches an edge is taken several times, by the whole batch.
    return std::ranges::any_of(plan.triggers.edges, &EdgePlan::is_located) ? 8 * cost : cost;
  }

  /// How many pairs of `steps` steps fit into `work` cycles, rounded down to a power of two.
  [[nodiscard]] std::uint64_t pairs_for(double steps, double work, double most) const {
    const double fewest = step_cost_ > 1e5 ? 8 : 32;
    return std::bit_floor(static_cast<std::uint64_t>(
        std::clamp(work / (steps * step_cost_ * slowness_), fewest, std::max(most, fewest))));
  }

  /// Over how many consecutive rows a bias is averaged, to make up for a small number of pairs.
  static std::size_t pooled_for(std::uint64_t pairs) {
    return std::clamp<std::size_t>(static_cast<std::size_t>(kPairs) / pairs, 1, 8);
  }

  void begin_timeline(double start) {
    plan_.times = {start};
    plan_.timeline.pieces.clear();
  }

  /// Appends `steps` equal steps, and an output time at their `end`.
  void extend_timeline(double end, double steps, const StepGuards& guards) {
    std::vector<Timeline::Piece>& pieces = plan_.timeline.pieces;
    const double interval = pieces.empty() ? 0 : pieces.back().interval + pieces.back().count;
    pieces.push_back({plan_.times.back(), end, (end - plan_.times.back()) / steps, steps, guards, interval});
    plan_.times.push_back(end);
  }

  /// Runs further pairs along the timeline, until the trial has `count`. The pairs cycle through `starts`.
  void add_pairs(Trial& trial, const std::vector<Continuation>& starts, std::uint64_t count, bool may_give_up = true) {
    finer_.times = plan_.times;
    finer_.timeline = plan_.timeline;
    std::atomic<std::uint64_t> event_bytes = 0;
    const std::unique_ptr<Worker> worker =
        kernels_.make_worker({plan_, &finer_, nullptr, readout_, seed_, cancelled_, event_bytes, count, true, starts,
                              may_give_up ? &trial.survey : nullptr});
    const std::uint64_t block = std::max<std::uint64_t>(1, readout_.largest_block(plan_, true) / 32) * 32;
    for (auto first = static_cast<std::uint64_t>(trial.pairs()); first < count; first += block)
      trial.add(std::move(worker->run(first, std::min(block, count - first), {}, nullptr).front()));
  }

  Trial run_trial(const std::vector<Continuation>& starts, std::uint64_t count, bool may_give_up = true) {
    Trial trial(readout_, plan_.times);
    add_pairs(trial, starts, count, may_give_up);
    return trial;
  }

  [[noreturn]] void fail(std::size_t quantity, double time) const {
    const std::size_t variables = plan_.model.declared();
    const std::string culprit = quantity < variables ? "the variable " + plan_.model.name_of(quantity)
                                : quantity < variables + plan_.triggers.curved_walls.size() ? "the distance from a wall"
                                                                                            : "the ket";
    throw SimulationError(text("no step can follow ", culprit, " at t = ", time,
                               ": it blows up, is too stiff, or does not settle as the steps are halved"));
  }

  /// The result of trying one window with one step length.
  struct WindowResult {
    double bias = 0;
    double miss = 0;                           ///< the largest distance within the pairs after one step, in spreads
    std::optional<std::size_t> quantity = {};  ///< the one with the worst error, if the trial ran to its end
    bool is_accepted = false;
    bool has_failed = false;
  };

  /// Tries the window's step, starting from `states`. If the step is accepted, `states` and `scales` move on to the end
  /// of the window. `origin` is the time of the last switch, or the start of the run.
  WindowResult try_window(TimeWindow& window, double origin, std::vector<Continuation>& states, Scales& scales) try {
    ++seed_;
    states.resize(pairs_for(window.steps, kWork, static_cast<double>(states.size())));
    const std::size_t pooled = pooled_for(states.size());
    begin_timeline(window.start);
    const double between_marks = std::ceil(window.steps / (4.0 * static_cast<double>(pooled)));
    // The pairs are compared at marks. The first mark comes after one step, for the test of kLargestMiss.
    double done = 0;
    while (done < window.steps) {
      const double next = done == 0 ? 1 : std::min(done + between_marks, window.steps);
      extend_timeline(std::lerp(window.start, window.end, next / window.steps), next - done,
                      {1, window.unwatched_step});
      done = next;
    }
    // An early window is short, yet its step must be right by itself, so each state goes through it several times.
    const double most = std::min(8 * kPairs, kMostValues / plan_.layout.moving());
    Trial trial = run_trial(
        states, std::max<std::uint64_t>(states.size(), window.is_early ? pairs_for(window.steps, kWork / 8, most) : 0));

    Scales moved = scales;
    const bool is_stable = window.step() * flow_rate(states, window.start) < 1.5;
    std::vector<std::vector<double>> at(trial.rows());
    // Just after a switch, the relative error of the first steps does not fall with their length, so it is skipped.
    for (std::size_t row = window.start == origin ? at.size() - 1 : 0; row < at.size(); ++row) {
      if (trial.index_of(row) > 0) at[row] = moved.at(trial, row, origin, is_stable);
    }
    const LargestBias found = largest_bias(trial, at, pooled);
    WindowResult result{.bias = found.size, .quantity = found.quantity};
    // Where jumps, edges or features end most of the steps, the error has little to do with their planned length.
    const bool is_planned = trial.survey.usual_share() > 0.45;
    if (!(found.size < (is_planned ? kLargestBias : rtol_))) return result;
    for (std::size_t k = 0; k < at.back().size() && trial.index_of(0) <= 1; ++k) {
      const double miss = at.back()[k] > 0 ? trial.distance(1 - trial.index_of(0), k) / at.back()[k] : 0;
      if (miss > std::max(result.miss, kLargestMiss)) result.quantity = k;
      result.miss = std::max(result.miss, miss);
    }
    result.is_accepted = result.miss < kLargestMiss;
    if (!result.is_accepted) return result;

    window.refinement = refinement_for(found.size, rtol_);
    window.least_refinement = window.is_early ? window.refinement : refinement_for(found.least, rtol_);
    take_survey(trial, window);
    trial.states.resize(states.size());
    states = std::move(trial.states);
    scales = std::move(moved);
    return result;
  } catch (const FarTooLong&) {
    return {};
  } catch (const SimulationError&) {
    return {.has_failed = true};
  }

  /// The fastest rate of the flow among the states. An explicit step is unstable beyond about 2 / rate.
  [[nodiscard]] double flow_rate(const std::vector<Continuation>& states, double time) const {
    Evaluator<double> at(squared_flow_rate_);
    double largest = 0;
    for (const Continuation& state : states) {
      at.run(time, state.z.data());
      largest = std::max(largest, at[0]);
    }
    return std::sqrt(largest);
  }

  void take_survey(const Trial& trial, TimeWindow& window) {
    const Survey& survey = trial.survey;
    window.least_horizon = survey.least_horizon;
    // Bounding the functions over a safe box costs about as much as ten steps.
    slowness_ = window.is_limited() ? 10 : 1;
    if (survey.planned_steps > 0) slowness_ *= survey.steps / survey.planned_steps;
    for (std::size_t k = 0; k < survey.region.size(); ++k) survey_.cover(k / 2, survey.region[k], 0);
    for (std::size_t row = 0; plan_.splitting.squared_rate.outputs() > 0 && row < trial.rows(); ++row) {
      const BiasStatistics rate = trial.at(row, trial.quantities() - 1);
      window.usual_rate = std::max(window.usual_rate, rate.mean + (2 * std::sqrt(rate.variance)));
    }
  }

  /// The next switch in time, after which the windows start short again. With none left, or very many, the run's end.
  [[nodiscard]] double next_switch(double time) const {
    const std::vector<double>& cuts = plan_.splitting.cuts;
    const auto next = std::ranges::upper_bound(cuts, time + rounding_at(time));
    const bool is_last = cuts.size() > 64 || next == cuts.end() || *next + rounding_at(*next) >= outputs_.back();
    return is_last ? outputs_.back() : *next;
  }

  [[nodiscard]] double rounding_at(double time) const {
    return (1e3 * kEpsilon * std::abs(time)) + (1e-30 * std::min(span_, 1.0));
  }

  /// Whether all states start on a stopping edge. Noise crosses that edge at once, so there is nothing to measure.
  [[nodiscard]] bool all_stop_at_once(const std::vector<Continuation>& states) const {
    return std::ranges::any_of(plan_.triggers.edges, [&](const EdgePlan& edge) {
      if (!edge.stops || !edge.is_noise_driven()) return false;
      Evaluator<double> at(edge.details);
      return std::ranges::all_of(states, [&](const Continuation& state) {
        at.run(outputs_.front(), state.z.data());
        return std::abs(at[EdgePlan::kDistance]) <= at[EdgePlan::kRounding] && at[EdgePlan::kVariance] > 0;
      });
    });
  }

  /// Returns the initial states, and sets `scales_` from them. The result is empty if nothing can be measured.
  std::vector<Continuation> begin_march() try {
    begin_timeline(outputs_.front());
    slowness_ = 1;
    seed_ = kSeed;
    schedule_.measured_until = kInfinity;
    Trial start = run_trial(starts_, pairs_for(1, kWork, kPairs));
    std::vector<double> least(plan_.model.declared());
    for (std::size_t i = 0; i < least.size(); ++i) least[i] = plan_.accuracy.atol[i] / rtol_;
    least.resize(least.size() + plan_.triggers.curved_walls.size());
    scales_.emplace(start, std::move(least), probes_.size());
    return all_stop_at_once(start.states) ? std::vector<Continuation>() : std::move(start.states);
  } catch (const SimulationError&) {
    schedule_.measured_until = outputs_.front();
    return {};
  }

  /// Goes through the run in windows of growing length, and finds a step for each. `watched` is empty, or holds the
  /// windows of an earlier march, which say where the watch for narrow features can be dropped.
  std::vector<TimeWindow> march(const std::vector<TimeWindow>& watched) {
    std::vector<Continuation> states = begin_march();
    if (states.empty() || !scales_) return {};
    Scales scales = *scales_;
    std::vector<TimeWindow> windows;
    double step = kInfinity;
    double length = 0;
    double taken = 0;
    double origin = outputs_.front();
    std::optional<std::size_t> culprit;  // the quantity that last made a step too long
    for (double time = origin; time < outputs_.back() && !std::ranges::all_of(states, &Continuation::is_stopped);) {
      const auto output = std::ranges::upper_bound(outputs_, time + rounding_at(time));
      length =
          time > origin ? std::min(2 * length, time - origin) : (output == outputs_.end() ? span_ : *output - time);
      length = std::min(length, span_ / 8);
      const double limit = next_switch(origin);
      TimeWindow window{time, time + (1.3 * length) < limit ? time + length : limit, time == origin,
                        length >= 0.9 * (time - origin)};
      window.unwatched_step = unwatched_step_in(window, watched);
      // A pulse in a small part of the window must not set the step of the whole window, so the watch then stays on.
      if (32 * window.unwatched_step < std::min(step, window.end - window.start)) window.unwatched_step = 0;
      window.steps =
          steps_in(window.start, window.end, window.unwatched_step > 0 ? std::min(step, window.unwatched_step) : step);
      WindowResult result;
      while (!(result = try_window(window, origin, states, scales)).is_accepted) {
        if (result.quantity) culprit = result.quantity;
        if (window.steps < 48) {
          window.steps *= 2;
        } else {
          window.end = 0.5 * (window.start + window.end);
        }
        if (window.step() > rounding_at(time)) continue;
        if (!result.has_failed) fail(culprit.value_or(0), time);
        // The real run will report the failure. It needs none of the ever shorter steps that led up to it here.
        while (windows.size() > 1 && windows.back().step() <= std::prev(windows.end(), 2)->step()) windows.pop_back();
        schedule_.measured_until = time;
        return windows;
      }
      taken += window.steps;
      const double to_come = (outputs_.back() - time) / window.step() * window.refinement;
      // Give up early, since the pilot itself would take about ten times the steps of one trajectory.
      if (taken > 1e4 && 10 * to_come > plan_.accuracy.max_steps && !plan_.triggers.can_stop)
        fail(culprit.value_or(result.quantity.value_or(0)), time);
      windows.push_back(window);
      // The number of states falls as the windows add up, to limit the total work.
      if (windows.size() % 128 == 0 && states.size() > 32) states.resize(states.size() / 2);
      length = window.end - window.start;
      step = window.step() * (result.bias < kLargestBias / 5 && result.miss < kLargestMiss / 1.5 ? 2 : 1);
      time = window.end;
      if (time == limit) origin = time;
    }
    return windows;
  }

  /// The smallest `unwatched_step` among the watched windows that overlap `window`, or 0 if none does.
  static double unwatched_step_in(const TimeWindow& window, const std::vector<TimeWindow>& watched) {
    double least = kInfinity;
    for (const TimeWindow& other : watched) {
      if (other.end > window.start && other.start < window.end) least = std::min(least, other.unwatched_step);
    }
    return least < kInfinity ? least : 0;
  }

  /// The largest bias of pairs over the whole run. Their steps are `factor` times the windows' `run_step`, and then
  /// halved `halvings` times. Pairs are added until the standard error is below `relative_error` times the bias.
  LargestBias compare_whole(const std::vector<TimeWindow>& windows, double factor, double halvings,
                            double relative_error) try {
    const double parts = std::exp2(halvings);
    double total = 0;
    for (const TimeWindow& window : windows) total += window.steps_at(factor) * parts;
    std::uint64_t count = pairs_for(total, 4 * kWork, kPairs);
    const std::size_t pooled = pooled_for(count);
    begin_timeline(outputs_.front());
    std::vector<std::optional<double>> origins = {std::nullopt};  // the last switch before each mark that counts
    double origin = 0;
    double since = 0;
    for (const TimeWindow& window : windows) {
      if (window.is_first) origin = window.start, since = 0;
      const double steps = window.steps_at(factor);
      const double marks = std::min(steps, static_cast<double>(2 * pooled));
      for (int mark = 1; mark <= marks; ++mark) {
        const double taken = std::round(steps * mark / marks) - std::round(steps * (mark - 1) / marks);
        const double end = std::lerp(window.start, window.end, std::round(steps * mark / marks) / steps);
        extend_timeline(end, taken * parts, {std::max(1.0, window.refinement / factor) * parts, window.unwatched_step});
        // The march has already settled the first few steps after a switch, so their marks do not count.
        origins.push_back((since += taken) > 3 || end == windows.back().end ? std::optional(origin) : std::nullopt);
      }
    }
    const bool is_smooth = plan_.splitting.is_smooth;
    const std::uint64_t most = pairs_for(total, (is_smooth ? 4 : 16) * kWork, is_smooth ? 2048 : 16384);
    ++seed_;
    for (Trial trial(readout_, plan_.times);; count = std::min(2 * count, most)) {
      add_pairs(trial, starts_, count);
      Scales scales = scales_.value();
      std::vector<std::vector<double>> at(trial.rows());
      for (std::size_t row = 0; row < at.size(); ++row) {
        if (const std::optional<double>& own = origins[trial.index_of(row)])
          at[row] = scales.at(trial, row, *own, true);
      }
      LargestBias found = largest_bias(trial, at, pooled);
      const bool is_clear =
          found.noise < relative_error * found.size || found.size < rtol_ || found.least > kLargestWholeBias;
      if (is_clear || count >= most) return found;
    }
  } catch (const FarTooLong&) {
    return {.size = 1};
  } catch (const SimulationError&) {
    return {.size = kInfinity};
  }

  /// Scales the windows' refinements so that the bias of the whole run is rtol.
  void calibrate(std::vector<TimeWindow>& windows) {
    const double factor = weighted_median(windows, [](const TimeWindow& window) { return window.refinement; });
    const double least_order = plan_.splitting.least_order;
    const double relative_error = least_order == 2 ? 0.15 : 0.1;
    double halvings = 0;
    LargestBias found = compare_whole(windows, factor, halvings, relative_error);
    const auto is_too_large = [&] { return !(found.size < kLargestBias) || found.least > kLargestWholeBias; };
    for (int failures = 0; is_too_large(); found = compare_whole(windows, factor, ++halvings, relative_error)) {
      // Keep the steps that the march found. The real run reports a rare trajectory that fails, and its check reports
      // an error that grows chaotically.
      if ((found.size == kInfinity && ++failures == 3) || halvings == 7) return;
    }
    // A switch or a curved edge lowers the order of the bias, so the order is measured from two step lengths. The
    // result is capped, since at long steps a term of second order can still hide the term of lower order.
    double order = std::max(least_order, 1.5);
    while (least_order < 2 && found.size > 5 * rtol_ && found.noise < 0.125 * found.size) {
      LargestBias next = compare_whole(windows, factor, halvings + 1, relative_error);
      if (next.biases.size() != found.biases.size()) break;
      const bool is_clear = next.noise < 0.2 * next.size;
      const std::size_t place = is_clear ? next.place : found.place;
      const double measured = std::log2(found.biases[place] / std::max(next.biases[place], 1e-300));
      // An order that is too low by chance would waste many steps, so its statistical error is added to it.
      order = std::clamp(measured + std::min(next.noise / next.size, 0.2), least_order, least_order + 0.5);
      if (!is_clear || !(next.size < found.size)) break;
      found = std::move(next);
      ++halvings;
    }
    schedule_.order = order;
    const double bias = std::max(found.size, 1e-3 * rtol_) * Trial::factor(order) / Trial::factor();
    const double scale = std::pow(bias / rtol_, 1 / order) * std::exp2(halvings) / factor;
    for (TimeWindow& window : windows) window.refinement *= scale;
  }

  /// Runs pairs with the final steps and the same noise, one run in single precision and one in double. If the two stay
  /// together, returns the size of each variable up to which single precision has been shown to be harmless.
  std::optional<std::vector<double>> try_single_precision(const StepSchedule& schedule) try {
    constexpr std::uint64_t kFewPairs = 32;
    // The distance within a pair bounds the bias from rounding, and is usually far above that bias.
    constexpr double kShareOfTolerance = 0.1;
    // If more than this share of the steps fall back to double precision, most batches run in both precisions.
    constexpr double kMostLeft = 0.01;
    // Beyond that share, so many steps may land a trajectory on its stop, since the lanes wait to take those together.
    const double landing_steps = plan_.triggers.can_stop ? 5 : 0;
    // A variable that is this many times larger than any in the trial has lost one more digit to rounding.
    constexpr double kMargin = 16;
    const auto is_too_long = [&](double steps) { return steps * step_cost_ * slowness_ * kFewPairs > 4 * kWork; };
    const auto longest = std::ranges::max(schedule.stretches, {}, &StepSchedule::Stretch::step).step;
    if (!starts_.empty() || is_too_long(std::max(span_ / longest, static_cast<double>(outputs_.size())))) return {};
    plan_.times = outputs_;
    // A schedule serves every `dt` and any halvings, so it must depend on neither.
    std::get<Splitting>(plan_.method).dt = kInfinity;
    std::get<Splitting>(plan_.method).halvings = 0;
    set_schedule(plan_, schedule, Sampling::kRandom);
    plan_.schedule.order = 2;
    plan_.timeline.squared_ratios.clear();
    double steps = 0;
    for (const Timeline::Piece& piece : plan_.timeline.pieces) steps += piece.count;
    if (is_too_long(steps)) return {};
    static_cast<BarePlan&>(finer_) = plan_;
    use_single_precision(plan_);
    if (!plan_.compiled.is_single) return {};
    const Trial trial = run_trial({}, kFewPairs);
    const double left = trial.survey.uncompiled_steps - (landing_steps * kFewPairs);
    if (left > kMostLeft * std::max(trial.survey.steps, steps * kFewPairs)) return {};
    std::vector<double> limits(plan_.model.declared());
    for (std::size_t row = 0; row < trial.rows(); ++row) {
      const std::vector<double> scales = scales_.value().at(trial, row, outputs_.front(), true);
      for (std::size_t k = 0; k < scales.size(); ++k) {
        const BiasStatistics found = trial.at(row, k);
        const bool is_close = scales[k] == 0 || trial.distance(row, k) <= kShareOfTolerance * rtol_ * scales[k];
        if (!is_close || found.pairs < trial.pairs()) return {};
        if (k < limits.size())
          limits[k] = std::max(limits[k], kMargin * (std::abs(found.mean) + std::sqrt(found.variance)));
      }
    }
    return limits;
  } catch (const FarTooLong&) {
    return {};
  } catch (const SimulationError&) {
    return {};
  }

  Plan plan_;  ///< its times and timeline are those of the current trial
  Plan finer_;
  const Kernels& kernels_;
  const std::atomic<bool>& cancelled_;
  std::vector<double> outputs_;
  double span_;
  double rtol_;
  std::vector<Matrix> probes_;
  Readout readout_;
  std::vector<Continuation> starts_;
  Tape squared_flow_rate_;
  double step_cost_;
  double slowness_ = 1;  ///< the factor by which subdivisions and the watch raise the cost of a planned step
  std::uint64_t seed_ = kSeed;
  std::optional<Scales> scales_;  ///< at the start of the run
  Survey survey_;
  StepSchedule schedule_;  ///< all that has been found, except the steps themselves
};

// NOLINTBEGIN(misc-definitions-in-headers)
CQTRAJ_LINKED StepSchedule measure_steps(const Plan& plan, const Kernels& kernels, const std::atomic<bool>& cancelled) {
  return Pilot(plan, kernels, cancelled).measure();
}

CQTRAJ_LINKED StepSchedule measure_steps(const Plan& first, const RegressionPlan& regression, const Kernels& kernels,
                                         const std::atomic<bool>& cancelled) {
  const int dim = first.model.dim;
  std::vector<Continuation> starts = Pilot(first, kernels, cancelled).states_at(regression.first, first.timeline);
  for (Continuation& state : starts) {
    std::vector<Complex> ket(dim);
    for (std::size_t slot = 0; slot < state.ket.size(); ++slot)
      ket[state.levels.empty() ? slot : state.levels[slot]] += state.ket[slot];
    // Any mixture of the operators' parts shows how the two halves of the doubled ket move.
    make_doubled(ket, regression, std::vector<double>(regression.coefficients_at_start(), 1), 0);
    state.ket = std::move(ket);
    state.levels.clear();
  }
  std::vector<Matrix> between_halves;
  for (const Matrix& a : regression.parts_of_a) {
    std::vector<Eigen::Triplet<Complex>> entries;
    for_each_entry(a, [&](int row, int column, Complex value) { entries.emplace_back(row, dim + column, value); });
    between_halves.push_back(from_triplets(2 * dim, entries));
  }
  return Pilot(*regression.doubled, kernels, cancelled, between_halves, std::move(starts)).measure();
}
// NOLINTEND(misc-definitions-in-headers)

}  // namespace cqtraj::detail
