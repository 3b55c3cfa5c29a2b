// Measures the steps of a run under noise, from trials in which every trajectory is checked against a finer run.
//
// The bias goes as a power of the step up to about ten times the right one, so the pilot runs there, where its signal
// is large and its steps are cheap. It first goes through the run window by window, which shows how the steps have to
// vary. Errors add up over the windows, so pairs that run all the way then give the common factor.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/batch/batch.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/planner/local_rate.hpp"
#include "cqtraj/run/probes.hpp"
#include "cqtraj/run/schedule.hpp"
#include "cqtraj/run/trial.hpp"

namespace cqtraj::detail {

class Pilot {
 public:
  /// `wanted` are operators to compare beside the usual ones. Without `starts`, the plan's own start is drawn.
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
        step_cost_(cost_of_step(plan)) {
    plan_.compiled = compile_step(plan_, false);
    finer_.compiled = compile_step(finer_, false);
  }

  StepSchedule measure() {
    const double widest_gap = plan_.widest_gap();
    if (span_ == 0 || !readout_.has_check()) return schedule_of({}, widest_gap, rtol_, schedule_);
    std::vector<TimeWindow> windows = march({});
    // A jump in a gain has no width, however mild it looks to the pilot's steps.
    const std::vector<FeaturePlan::Term>& terms = plan_.splitting.features.terms;
    if (!terms.empty() && std::ranges::count(terms, FeaturePlan::kJump, &FeaturePlan::Term::kind) == 0) {
      schedule_.smooth_region = plan_.schedule.smooth_region = finer_.schedule.smooth_region = survey_.region;
      bool changes_steps = false;
      for (TimeWindow& window : windows) {
        // Steps of up to two horizons have parts that sample every feature. Up to four times as many steps cost
        // less than the watch does.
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

  /// Some states at an output time, with the steps that the plan has by now. There are none if trajectories fail.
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
  /// The bias, in spreads, up to which it follows its power of the step.
  static constexpr double kLargestBias = 0.27;
  /// Over a whole run the errors of many steps saturate sooner, and a larger one would be extrapolated too hopefully.
  static constexpr double kLargestWholeBias = 0.15;
  /// How far apart, in spreads, the two runs of a pair may be after one step. Runs that have lost each other are √2
  /// apart. Without this test, a step that aliases a fast motion could pass, since it leaves the same spread.
  static constexpr double kLargestMiss = 0.85;
  static constexpr double kPairs = 256;
  /// For one trial, in the cycles of `cost_of_step`. A long or costly run has fewer pairs.
  static constexpr double kWork = 4e7;
  /// So many numbers in the states of one trial.
  static constexpr double kMostValues = 1 << 19;

  static Plan for_trials(Plan plan) {
    plan.is_top_level.clear();
    plan.sobol.reset();
    plan.ticks.clear();
    plan.second_runs.clear();
    plan.schedule.order = 2;
    plan.splitting.features.least_refinement = 1;
    // Records that are picked among the levels would tear the pairs apart, so the Cornish-Fisher expansion serves for
    // longer than in a run. Its error is slight beside that of the pilot's steps.
    for (NoisePlan& noise : plan.monitors.noises) noise.most_weak = 1.5;
    return plan;
  }

  /// Roughly the cycles that a step of one pack takes.
  static double cost_of_step(const Plan& plan) {
    double cost = 50 + (10.0 * plan.layout.moving());
    for (const ExponentialPlan& factor : plan.splitting.factors) cost += 10 * factor.generator.cost();
    for (const MonitorPlan::Substep& substep : plan.monitors.substeps)
      cost += 30 + (8 * plan.monitors.noises[substep.noise].op.cost());
    // A step that touches an edge is taken several times, by the whole batch.
    return std::ranges::any_of(plan.triggers.edges, &EdgePlan::is_located) ? 8 * cost : cost;
  }

  [[nodiscard]] std::uint64_t pairs_for(double steps, double work, double most) const {
    const double fewest = step_cost_ > 1e5 ? 8 : 32;
    return std::bit_floor(static_cast<std::uint64_t>(
        std::clamp(work / (steps * step_cost_ * slowness_), fewest, std::max(most, fewest))));
  }

  /// The rows over which few pairs are averaged.
  static std::size_t pooled_for(std::uint64_t pairs) {
    return std::clamp<std::size_t>(static_cast<std::size_t>(kPairs) / pairs, 1, 8);
  }

  void begin_timeline(double start) {
    plan_.times = {start};
    plan_.timeline.pieces.clear();
  }

  /// So many equal steps, up to a further output time.
  void extend_timeline(double end, double steps, const StepGuards& guards) {
    std::vector<Timeline::Piece>& pieces = plan_.timeline.pieces;
    const double interval = pieces.empty() ? 0 : pieces.back().interval + pieces.back().count;
    pieces.push_back({plan_.times.back(), end, (end - plan_.times.back()) / steps, steps, guards, interval});
    plan_.times.push_back(end);
  }

  /// Runs more pairs along the timeline, until the trial has so many. They go through the starts again and again.
  void add_pairs(Trial& trial, const std::vector<Continuation>& starts, std::uint64_t count, bool may_give_up = true) {
    finer_.times = plan_.times;
    finer_.timeline = plan_.timeline;
    std::vector<Continuation> repeated;
    for (std::uint64_t k = 0; k < count && !starts.empty(); ++k)
      repeated.emplace_back(starts[k % starts.size()]).trajectory = k;
    std::atomic<std::uint64_t> event_bytes = 0;
    const std::unique_ptr<Worker> worker =
        kernels_.make_worker({plan_, &finer_, nullptr, readout_, seed_, cancelled_, event_bytes, count, true, repeated,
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
    const bool is_variable = std::cmp_less(quantity, plan_.model.declared());
    throw SimulationError(
        text("no step can follow ", is_variable ? "the variable " + plan_.model.name_of(quantity) : "the ket",
             " at t = ", time, ": it blows up, is too stiff, or does not settle as the steps are halved"));
  }

  /// What a window came to.
  struct Verdict {
    double bias = 0;
    double miss = 0;
    std::optional<std::size_t> quantity = {};  ///< the worst, if the pairs got through
    bool is_accepted = false;
    bool has_failed = false;
  };

  /// From `states`, which it moves on to the end of the window if its step will do.
  Verdict try_window(TimeWindow& window, double origin, std::vector<Continuation>& states, Scales& scales) try {
    ++seed_;
    states.resize(pairs_for(window.steps, kWork, static_cast<double>(states.size())));
    const std::size_t pooled = pooled_for(states.size());
    begin_timeline(window.start);
    const double between_marks = std::ceil(window.steps / (4.0 * static_cast<double>(pooled)));
    // The first mark comes after one step.
    double done = 0;
    while (done < window.steps) {
      const double next = done == 0 ? 1 : std::min(done + between_marks, window.steps);
      extend_timeline(std::lerp(window.start, window.end, next / window.steps), next - done,
                      {1, window.unwatched_step});
      done = next;
    }
    // An early window is short, and has to settle its step by itself, so each state goes through it several times.
    const double most = std::min(8 * kPairs, kMostValues / plan_.layout.moving());
    Trial trial = run_trial(
        states, std::max<std::uint64_t>(states.size(), window.is_early ? pairs_for(window.steps, kWork / 8, most) : 0));

    Scales moved = scales;
    const bool is_stable = window.step() * flow_rate(states, window.start) < 1.5;
    std::vector<std::vector<double>> at(trial.rows());
    // Right after a switch, the first few steps err by as much however short they are.
    for (std::size_t row = window.start == origin ? at.size() - 1 : 0; row < at.size(); ++row) {
      if (trial.index_of(row) > 0) at[row] = moved.at(trial, row, origin, is_stable);
    }
    const LargestBias found = largest_bias(trial, at, pooled);
    Verdict verdict{.bias = found.size, .quantity = found.quantity};
    // Where jumps, edges or features end most of the steps, the error has little to do with their planned length.
    const bool is_planned = trial.survey.usual_share() > 0.45;
    if (!(found.size < (is_planned ? kLargestBias : rtol_))) return verdict;
    for (std::size_t k = 0; k < at.back().size() && trial.index_of(0) <= 1; ++k) {
      const double miss = at.back()[k] > 0 ? trial.distance(1 - trial.index_of(0), k) / at.back()[k] : 0;
      if (miss > std::max(verdict.miss, kLargestMiss)) verdict.quantity = k;
      verdict.miss = std::max(verdict.miss, miss);
    }
    verdict.is_accepted = verdict.miss < kLargestMiss;
    if (!verdict.is_accepted) return verdict;

    window.refinement = refinement_for(found.size, rtol_);
    window.least_refinement = window.is_early ? window.refinement : refinement_for(found.least, rtol_);
    take_survey(trial, window);
    trial.states.resize(states.size());
    states = std::move(trial.states);
    scales = std::move(moved);
    return verdict;
  } catch (const FarTooLong&) {
    return {};
  } catch (const SimulationError&) {
    return {.has_failed = true};
  }

  /// The fastest among the states. An explicit step is unstable beyond about two over that.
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
    // Bounds on the functions cost about ten steps.
    slowness_ = window.is_limited() ? 10 : 1;
    if (survey.planned_steps > 0) slowness_ *= survey.steps / survey.planned_steps;
    for (std::size_t k = 0; k < survey.region.size(); ++k) survey_.cover(k / 2, survey.region[k], 0);
    for (std::size_t row = 0; plan_.splitting.squared_rate.outputs() > 0 && row < trial.rows(); ++row) {
      const BiasStatistics rate = trial.at(row, trial.quantities() - 1);
      window.usual_rate = std::max(window.usual_rate, rate.mean + (2 * std::sqrt(rate.variance)));
    }
  }

  /// The next switch after which the steps start short again, or the end. There are none if they are many.
  [[nodiscard]] double next_switch(double time) const {
    const std::vector<double>& cuts = plan_.splitting.cuts;
    const auto next = std::ranges::upper_bound(cuts, time + rounding_at(time));
    const bool is_last = cuts.size() > 64 || next == cuts.end() || *next + rounding_at(*next) >= outputs_.back();
    return is_last ? outputs_.back() : *next;
  }

  [[nodiscard]] double rounding_at(double time) const {
    return (1e3 * kEpsilon * std::abs(time)) + (1e-30 * std::min(span_, 1.0));
  }

  /// Noise carries a start on an edge across it in no time, so there is nothing to measure.
  [[nodiscard]] bool all_stop_at_once(const std::vector<Continuation>& states) const {
    return std::ranges::any_of(plan_.triggers.edges, [&](const EdgePlan& edge) {
      if (!edge.stops || !edge.is_rough()) return false;
      Evaluator<double> at(edge.details);
      return std::ranges::all_of(states, [&](const Continuation& state) {
        at.run(outputs_.front(), state.z.data());
        return std::abs(at[EdgePlan::kDistance]) <= at[EdgePlan::kRounding] && at[EdgePlan::kVariance] > 0;
      });
    });
  }

  /// The states at the start, and the scales from them. There are no states if nothing can be measured.
  std::vector<Continuation> begin_march() try {
    begin_timeline(outputs_.front());
    slowness_ = 1;
    seed_ = kSeed;
    schedule_.measured_until = kInfinity;
    Trial start = run_trial(starts_, pairs_for(1, kWork, kPairs));
    std::vector<double> least(plan_.model.declared());
    for (std::size_t i = 0; i < least.size(); ++i) least[i] = plan_.accuracy.atol[i] / rtol_;
    scales_.emplace(start, std::move(least), probes_.size());
    return all_stop_at_once(start.states) ? std::vector<Continuation>() : std::move(start.states);
  } catch (const SimulationError&) {
    schedule_.measured_until = outputs_.front();
    return {};
  }

  /// `watched` are the windows of a march that watched for narrow features, if this one need not.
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
      // A pulse in a small part of the window must not set the steps of all of it, so the watch then stays.
      if (32 * window.unwatched_step < std::min(step, window.end - window.start)) window.unwatched_step = 0;
      window.steps =
          steps_in(window.start, window.end, window.unwatched_step > 0 ? std::min(step, window.unwatched_step) : step);
      Verdict verdict;
      while (!(verdict = try_window(window, origin, states, scales)).is_accepted) {
        if (verdict.quantity) culprit = verdict.quantity;
        if (window.steps < 48) {
          window.steps *= 2;
        } else {
          window.end = 0.5 * (window.start + window.end);
        }
        if (window.step() > rounding_at(time)) continue;
        if (!verdict.has_failed) fail(culprit.value_or(0), time);
        // The run itself will say why. It need not creep up to the failure as the windows did.
        while (windows.size() > 1 && windows.back().step() <= std::prev(windows.end(), 2)->step()) windows.pop_back();
        schedule_.measured_until = time;
        return windows;
      }
      taken += window.steps;
      const double to_come = (outputs_.back() - time) / window.step() * window.refinement;
      // The pilot itself would take about ten times the steps of one trajectory.
      if (taken > 1e4 && 10 * to_come > plan_.accuracy.max_steps && !plan_.triggers.can_stop)
        fail(culprit.value_or(verdict.quantity.value_or(0)), time);
      windows.push_back(window);
      // Many windows share the work.
      if (windows.size() % 128 == 0 && states.size() > 32) states.resize(states.size() / 2);
      length = window.end - window.start;
      step = window.step() * (verdict.bias < kLargestBias / 5 && verdict.miss < kLargestMiss / 1.5 ? 2 : 1);
      time = window.end;
      if (time == limit) origin = time;
    }
    return windows;
  }

  /// The least among the watched windows that overlap this one, and 0 if there are none.
  static double unwatched_step_in(const TimeWindow& window, const std::vector<TimeWindow>& watched) {
    double least = kInfinity;
    for (const TimeWindow& other : watched) {
      if (other.end > window.start && other.start < window.end) least = std::min(least, other.unwatched_step);
    }
    return least < kInfinity ? least : 0;
  }

  /// Of pairs that run all the way, with `factor` times the windows' steps, halved so many times. More run until the
  /// noise is below `sharp` times the bias.
  LargestBias compare_whole(const std::vector<TimeWindow>& windows, double factor, double halvings, double sharp) try {
    const double parts = std::exp2(halvings);
    double total = 0;
    for (const TimeWindow& window : windows) total += window.steps_at(factor) * parts;
    std::uint64_t count = pairs_for(total, 4 * kWork, kPairs);
    const std::size_t pooled = pooled_for(count);
    begin_timeline(outputs_.front());
    std::vector<std::optional<double>> origins = {std::nullopt};  // of each time that counts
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
        // The windows themselves have settled the first few steps after a switch.
        origins.push_back((since += taken) > 3 || end == windows.back().end ? std::optional(origin) : std::nullopt);
      }
    }
    const bool is_smooth = plan_.splitting.is_smooth;
    const std::uint64_t most = pairs_for(total, (is_smooth ? 4 : 16) * kWork, is_smooth ? 2048 : 16384);
    ++seed_;
    for (Trial trial(readout_, plan_.times);; count = std::min(4 * count, most)) {
      add_pairs(trial, starts_, count);
      Scales scales = scales_.value();
      std::vector<std::vector<double>> at(trial.rows());
      for (std::size_t row = 0; row < at.size(); ++row) {
        if (const std::optional<double>& own = origins[trial.index_of(row)])
          at[row] = scales.at(trial, row, *own, true);
      }
      LargestBias found = largest_bias(trial, at, pooled);
      const bool is_clear = found.noise < sharp * found.size || found.size < rtol_ || found.least > kLargestWholeBias;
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
    const double sharp = least_order == 2 ? 0.15 : 0.1;
    double halvings = 0;
    LargestBias found = compare_whole(windows, factor, halvings, sharp);
    const auto is_too_large = [&] { return !(found.size < kLargestBias) || found.least > kLargestWholeBias; };
    for (int failures = 0; is_too_large(); found = compare_whole(windows, factor, ++halvings, sharp)) {
      // The windows' own steps then stand. A rare trajectory that cannot go on is for the run to report, and an error
      // that grows chaotically is for its check.
      if ((found.size == kInfinity && ++failures == 3) || halvings == 7) return;
    }
    // At a switch or a bent edge the order is lower, which two lengths show. Long steps may suggest more than it can
    // be, since a term of second order still hides it.
    double order = std::max(least_order, 1.5);
    while (least_order < 2 && found.size > 5 * rtol_ && found.noise < 0.125 * found.size) {
      LargestBias next = compare_whole(windows, factor, halvings + 1, sharp);
      if (next.biases.size() != found.biases.size()) break;
      const bool is_clear = next.noise < 0.2 * next.size;
      const std::size_t place = is_clear ? next.place : found.place;
      const double measured = std::log2(found.biases[place] / std::max(next.biases[place], 1e-300));
      // An order that is too low by chance wastes a large factor, so it has the benefit of its own error.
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

  /// Runs pairs with the final steps and the same noise, one in each precision. If they stay together, it returns the
  /// sizes of the variables for which that has been shown.
  std::optional<std::vector<double>> try_single_precision(const StepSchedule& schedule) try {
    constexpr std::uint64_t kFewPairs = 32;
    // The distance within a pair bounds the bias from rounding, and is usually far above it.
    constexpr double kShareOfTolerance = 0.1;
    // Beyond this share of steps that need double precision after all, a batch mostly takes both.
    constexpr double kMostLeft = 0.01;
    // A variable that is so many times larger than any that was seen has lost one more digit.
    constexpr double kMargin = 16;
    const auto is_too_long = [&](double steps) { return steps * step_cost_ * slowness_ * kFewPairs > 4 * kWork; };
    const auto longest = std::ranges::max(schedule.stretches, {}, &StepSchedule::Stretch::step).step;
    if (!starts_.empty() || is_too_long(std::max(span_ / longest, static_cast<double>(outputs_.size())))) return {};
    plan_.times = outputs_;
    std::get<Splitting>(plan_.method).halvings = 0;
    set_schedule(plan_, schedule, Sampling::kRandom);
    plan_.schedule.order = 2;
    plan_.timeline.squared_ratios.clear();
    double steps = 0;
    for (const Timeline::Piece& piece : plan_.timeline.pieces) steps += piece.count;
    if (is_too_long(steps)) return {};
    static_cast<BarePlan&>(finer_) = plan_;
    plan_.compiled = compile_step(plan_, true);
    if (!plan_.compiled.is_single) return {};
    const Trial trial = run_trial({}, kFewPairs);
    if (trial.survey.uncompiled_steps > kMostLeft * std::max(trial.survey.steps, steps * kFewPairs)) return {};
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

  Plan plan_;  ///< its times and timeline are those of the trial at hand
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
  double slowness_ = 1;  ///< of a planned step, from all that divides it
  std::uint64_t seed_ = kSeed;
  std::optional<Scales> scales_;  ///< as at the start
  Survey survey_;
  StepSchedule schedule_;  ///< all that has been found, but for the steps themselves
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
    // Any mixture of the operators' parts shows how the two halves move.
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
