// Measures the steps of a run under noise, from pairs of trajectories with the steps H and H/2 on the same noise.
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
#include "cqtraj/run/pair_statistics.hpp"
#include "cqtraj/run/probes.hpp"
#include "cqtraj/run/schedule.hpp"

namespace cqtraj::detail {

class Pilot {
 public:
  Pilot(Plan plan, const Kernels& kernels, const std::atomic<bool>& cancelled)
      : plan_(std::move(plan)),
        kernels_(kernels),
        cancelled_(cancelled),
        outputs_(plan_.times),
        span_(plan_.span()),
        rtol_(std::get<Splitting>(plan_.method).rtol.value_or(Splitting::kDefaultTolerance)),
        forms_(probes_of(plan_)),
        nonlinear_(nonlinear_variables(plan_.model)),
        geometric_(geometric_variables(plan_)),
        variables_(plan_.model.declared() + geometric_.size()),
        width_(variables_ + forms_.size()),
        step_cost_(cost_of_step(plan_)) {
    plan_.is_top_level.clear();
  }

  StepSchedule measure() {
    const double widest_gap = plan_.widest_gap();
    if (span_ == 0 || width_ == 0) return schedule_of({}, widest_gap, std::move(plan_.schedule));
    std::vector<TimeWindow> windows = march({});
    // A jump in a gain has no width, however mild it looks to the pilot's steps.
    const std::vector<FeaturePlan::Term>& terms = plan_.splitting.features.terms;
    if (!terms.empty() && std::ranges::count(terms, FeaturePlan::kJump, &FeaturePlan::Term::kind) == 0) {
      plan_.schedule.smooth_region = survey_.region;
      bool changes_steps = false;
      for (TimeWindow& window : windows) {
        // Steps of up to two horizons have halves that sample every feature. Up to four times as many steps cost
        // less than the watch does.
        if (2 * window.least_horizon < window.step() / 4) continue;
        window.unwatched_step = 2 * window.least_horizon;
        changes_steps |= window.is_limited();
      }
      if (changes_steps) windows = march(windows);
    }
    if (!windows.empty() && plan_.schedule.measured_until == kInfinity) calibrate(smoothed(windows));
    return schedule_of(windows, widest_gap, std::move(plan_.schedule));
  }

 private:
  static constexpr std::uint64_t kSeed = 0x70696C6F74;
  /// The difference, in spreads, up to which the bias follows its power of the step.
  static constexpr double kLargestDifference = 0.2;
  static constexpr double kLargestMiss = 0.6;
  static constexpr double kPairs = 256;
  /// For one run of pairs, in the cycles of `cost_of_step`. A long or costly run has fewer pairs.
  static constexpr double kWork = 4e7;
  static constexpr double kMostValues = 1 << 22;

  struct Pairs {
    Paths coarse;
    Paths fine;
  };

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

  void begin_timeline(double start) {
    plan_.times = {start};
    plan_.timeline.pieces.clear();
  }

  /// So many equal steps, with about `marks` outputs and one before the last step.
  void extend_timeline(double end, double steps, double unwatched_step, double marks) {
    const double start = plan_.times.back();
    const double step = (end - start) / steps;
    std::vector<Timeline::Piece>& pieces = plan_.timeline.pieces;
    for (double done = 0; done < steps;) {
      const double next = done + 1 == steps ? steps : std::min(done + std::ceil(steps / marks), steps - 1);
      const double interval = pieces.empty() ? 0 : pieces.back().interval + pieces.back().count;
      const double time = next == steps ? end : start + (next * step);
      pieces.push_back({plan_.times.back(), time, step, next - done, 1, unwatched_step, interval});
      plan_.times.push_back(time);
      done = next;
    }
  }

  /// With the logarithms after the variables.
  Paths trace(std::span<const Continuation> starts, std::uint64_t first, std::uint64_t count, bool keeps_states) {
    Paths paths = kernels_.trace({plan_, forms_, starts, seed_, first, count, keeps_states, cancelled_});
    if (geometric_.empty()) return paths;
    const std::vector<double> traced = std::exchange(paths.values, {});
    const auto width = static_cast<std::ptrdiff_t>(width_ - geometric_.size());
    for (auto row = traced.begin(); row != traced.end(); row += width) {
      paths.values.insert(paths.values.end(), row, row + plan_.model.declared());
      for (const int variable : geometric_) paths.values.push_back(std::log(std::abs(row[variable]) + 1e-300));
      paths.values.insert(paths.values.end(), row + plan_.model.declared(), row + width);
    }
    return paths;
  }

  Pairs run_pairs(std::span<const Continuation> starts, std::uint64_t first, std::uint64_t count, bool keeps_states) {
    Pairs out;
    for (const bool is_fine : {false, true}) {
      plan_.is_refined = is_fine;
      // Picked records would tear the pairs apart, and the error of shaped ones is slight beside theirs.
      for (NoisePlan& noise : plan_.monitors.noises) noise.most_weak = is_fine ? 0.75 : 1.5;
      (is_fine ? out.fine : out.coarse) = trace(starts, first, count, keeps_states && is_fine);
    }
    return out;
  }

  [[nodiscard]] PathTable table(const Paths& paths) const { return {paths.values, plan_.times.size(), width_}; }

  [[noreturn]] void fail(const Difference& worst) const {
    const std::size_t declared = variables_ - geometric_.size();
    const std::size_t k = worst.quantity;
    const std::string name = k >= variables_
                                 ? "the ket"
                                 : "the variable " + plan_.model.name_of(k < declared ? k : geometric_[k - declared]);
    throw SimulationError(text("no step can follow ", name, " at t = ", worst.time,
                               ": it blows up, is too stiff, or does not settle as the steps are halved"));
  }

  /// What a window came to.
  struct Verdict {
    Difference difference;
    double miss = 0;
    bool is_accepted = false;
    bool has_failed = false;
  };

  /// From `states`, which it moves on to the end of the window if its step will do.
  Verdict try_window(TimeWindow& window, double origin, std::vector<Continuation>& states, Scales& scales) try {
    ++seed_;
    states.resize(pairs_for(window.steps, kWork, static_cast<double>(states.size())));
    const std::size_t pooled = std::min<std::size_t>(static_cast<std::size_t>(kPairs) / states.size(), 8);
    begin_timeline(window.start);
    extend_timeline(window.end, window.steps, window.unwatched_step, 4.0 * static_cast<double>(pooled));
    // An early window is short, and has to settle its step by itself, so each state goes through it several times.
    const std::size_t count = states.size();
    std::vector<Continuation> starts = states;
    const std::size_t repeated = window.is_early ? pairs_for(window.steps, kWork / 8, 8 * kPairs) : count;
    for (std::size_t k = count; k < repeated && static_cast<double>(k * width_) < kMostValues / 8; ++k)
      starts.emplace_back(states[k % count]).trajectory = k;
    Pairs pairs = run_pairs(starts, 0, starts.size(), true);
    for (std::vector<Continuation>& kept : pairs.fine.states) kept.resize(count);
    std::vector<double> ages = plan_.times;
    for (double& age : ages) age -= origin;
    Scales trial = scales;
    std::vector<std::vector<double>> at(ages.size());
    // Right after a switch, the first few steps err by as much however short they are.
    for (std::size_t k = window.start == origin ? at.size() - 1 : 1; k < at.size(); ++k)
      at[k] = trial.at(table(pairs.coarse), table(pairs.fine), k, ages);
    Verdict verdict{difference_between(table(pairs.coarse), table(pairs.fine), plan_.times, at, pooled)};
    if (const std::optional<std::size_t> wild = wild_variable(table(pairs.coarse), table(pairs.fine), nonlinear_))
      return {.difference = {.size = kInfinity, .quantity = *wild}};
    const Survey& survey = pairs.coarse.survey;
    // Where jumps, edges or features end most of the steps, the error has little to do with their planned length.
    const bool is_planned = survey.usual_share() > 0.45;
    if (!(verdict.difference.size < (is_planned ? kLargestDifference : rtol_))) return verdict;

    begin_timeline(plan_.times[plan_.times.size() - 2]);
    extend_timeline(window.end, 1, window.unwatched_step, 1);
    ++seed_;
    const Pairs last = run_pairs(pairs.fine.states[1], 0, states.size(), false);
    const Difference miss = miss_between(table(last.coarse), table(last.fine), at.back(), variables_);
    verdict.miss = miss.size;
    verdict.is_accepted = miss.size < kLargestMiss;
    if (!verdict.is_accepted) {
      verdict.difference.quantity = miss.quantity;
      return verdict;
    }
    window.refinement = refinement_for(verdict.difference.size, 2, rtol_);
    window.least_refinement = window.is_early ? window.refinement : refinement_for(verdict.difference.least, 2, rtol_);
    // Bounds on the functions cost about ten steps.
    window.least_horizon = survey.least_horizon;
    slowness_ = window.is_limited() ? 10 : 1;
    if (survey.planned_steps > 0) slowness_ *= survey.steps / survey.planned_steps;
    for (std::size_t k = 0; k < survey.region.size(); ++k) survey_.cover(k / 2, survey.region[k], 0);
    states = std::move(pairs.fine.states[0]);
    scales = std::move(trial);
    return verdict;
  } catch (const FarTooLong&) {
    return {};
  } catch (const SimulationError&) {
    return {.difference = {}, .has_failed = true};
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
  [[nodiscard]] bool all_stop_at_once(const Paths& start) const {
    return std::ranges::any_of(plan_.triggers.edges, [&](const EdgePlan& edge) {
      if (!edge.stops || !edge.is_rough()) return false;
      Evaluator<double> at(edge.details);
      std::vector<double> z(plan_.model.size(), kNaN);
      for (std::size_t row = 0; row < start.values.size(); row += width_) {
        std::copy_n(&start.values[row], plan_.model.declared(), z.begin());
        at.run(outputs_.front(), z.data());
        if (!(std::abs(at[EdgePlan::kDistance]) <= at[EdgePlan::kRounding] && at[EdgePlan::kVariance] > 0))
          return false;
      }
      return true;
    });
  }

  /// `watched` are the windows of a run that watched for narrow features, if this one does not.
  std::vector<TimeWindow> march(const std::vector<TimeWindow>& watched) {
    begin_timeline(outputs_.front());
    plan_.is_refined = false;
    slowness_ = 1;
    plan_.schedule.measured_until = kInfinity;
    Paths start;
    try {
      seed_ = kSeed;
      start = trace({}, 0, pairs_for(1, kWork, kPairs), true);
    } catch (const SimulationError&) {
      plan_.schedule.measured_until = outputs_.front();
      return {};
    }
    if (all_stop_at_once(start)) return {};
    std::vector<double> least(variables_);
    for (int i = 0; i < plan_.model.declared(); ++i) least[i] = plan_.accuracy.atol[i] / rtol_;
    scales_.emplace(table(start), std::move(least), plan_.triggers.recounting);
    Scales scales = *scales_;
    std::vector<Continuation> states = std::move(start.states[0]);
    std::vector<TimeWindow> windows;
    double step = kInfinity;
    double length = 0;
    double taken = 0;
    double origin = outputs_.front();
    for (double time = origin; time < outputs_.back() && !std::ranges::all_of(states, &Continuation::is_stopped);) {
      const auto output = std::ranges::upper_bound(outputs_, time + rounding_at(time));
      length =
          time > origin ? std::min(2 * length, time - origin) : (output == outputs_.end() ? span_ : *output - time);
      length = std::min(length, span_ / 8);
      const double limit = next_switch(origin);
      TimeWindow window{time, time + (1.3 * length) < limit ? time + length : limit, time == origin,
                        length >= 0.9 * (time - origin)};
      window.unwatched_step = unwatched_step_in(window, watched);
      window.steps =
          steps_in(window.start, window.end, window.unwatched_step > 0 ? std::min(step, window.unwatched_step) : step);
      Verdict verdict;
      while (!(verdict = try_window(window, origin, states, scales)).is_accepted) {
        if (window.steps < 48) {
          window.steps *= 2;
        } else {
          window.end = 0.5 * (window.start + window.end);
        }
        if (window.step() > rounding_at(time)) continue;
        verdict.difference.time = time;
        if (!verdict.has_failed) fail(verdict.difference);
        // The run itself will say why. It need not creep up to the failure as the windows did.
        while (windows.size() > 1 && windows.back().step() <= std::prev(windows.end(), 2)->step()) windows.pop_back();
        plan_.schedule.measured_until = time;
        return windows;
      }
      taken += window.steps;
      const double to_come = (outputs_.back() - time) / window.step() * window.refinement;
      // The pilot itself would take about ten times the steps of one trajectory.
      if (taken > 1e4 && 10 * to_come > plan_.accuracy.max_steps && !plan_.triggers.can_stop) {
        verdict.difference.time = time;
        fail(verdict.difference);
      }
      windows.push_back(window);
      // Many windows share the work.
      if (windows.size() % 128 == 0 && states.size() > 32) states.resize(states.size() / 2);
      length = window.end - window.start;
      step = window.step() *
             (verdict.difference.size < kLargestDifference / 5 && verdict.miss < kLargestMiss / 1.5 ? 2 : 1);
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

  /// Of pairs that run all the way, with `factor` times the windows' steps. More run until the noise is below `sharp`
  /// times the difference.
  Difference compare_whole(const std::vector<TimeWindow>& windows, double factor, double halvings, double sharp) try {
    double total = 0;
    for (const TimeWindow& window : windows) total += window.steps_at(factor) * std::exp2(halvings);
    std::uint64_t count = pairs_for(total, 4 * kWork, kPairs);
    const std::size_t pooled = std::min<std::size_t>(static_cast<std::size_t>(kPairs) / count, 8);
    begin_timeline(outputs_.front());
    std::vector<double> ages = {0};
    std::vector<bool> counts = {false};
    double origin = 0;
    double since = 0;
    for (const TimeWindow& window : windows) {
      if (window.is_first) origin = window.start, since = 0;
      const double steps = window.steps_at(factor);
      const double marks = std::min(steps, static_cast<double>(2 * pooled));
      for (int mark = 1; mark <= marks; ++mark) {
        const double taken = std::round(steps * mark / marks) - std::round(steps * (mark - 1) / marks);
        const double end = std::lerp(window.start, window.end, std::round(steps * mark / marks) / steps);
        std::vector<Timeline::Piece>& pieces = plan_.timeline.pieces;
        const double own = taken * std::exp2(halvings);
        pieces.push_back({plan_.times.back(), end, (end - plan_.times.back()) / own, own,
                          std::max(1.0, window.refinement / factor) * std::exp2(halvings), window.unwatched_step,
                          pieces.empty() ? 0 : pieces.back().interval + pieces.back().count});
        plan_.times.push_back(end);
        ages.push_back(end - origin);
        // The windows themselves have settled the first few steps after a switch.
        counts.push_back((since += taken) > 3 || end == windows.back().end);
      }
    }
    const double values = static_cast<double>(plan_.times.size() * width_);
    const std::uint64_t most = pairs_for(total, (plan_.splitting.is_smooth ? 4 : 16) * kWork,
                                         std::min(plan_.splitting.is_smooth ? 2048 : 16384.0, kMostValues / values));
    ++seed_;
    Pairs all;
    for (std::uint64_t done = 0;; done = std::exchange(count, std::min(4 * count, most))) {
      const Pairs more = run_pairs({}, done, count - done, false);
      append(all.coarse.values, more.coarse.values);
      append(all.fine.values, more.fine.values);
      Scales scales = *scales_;
      std::vector<std::vector<double>> at(ages.size());
      for (std::size_t k = 1; k < at.size(); ++k) {
        if (counts[k]) at[k] = scales.at(table(all.coarse), table(all.fine), k, ages);
      }
      Difference found = difference_between(table(all.coarse), table(all.fine), plan_.times, at, pooled);
      const bool is_clear = found.noise < sharp * found.size || found.size < rtol_ || found.least > kLargestDifference;
      if (is_clear || count >= most) return found;
    }
  } catch (const FarTooLong&) {
    return {.size = 1, .time = outputs_.back()};
  } catch (const SimulationError&) {
    return {.size = kInfinity, .time = outputs_.back()};
  }

  /// Scales the windows' refinements so that the bias of the whole run is rtol.
  void calibrate(std::vector<TimeWindow>& windows) {
    const double factor = weighted_median(windows, [](const TimeWindow& window) { return window.refinement; });
    const double least_order = plan_.splitting.least_order;
    const double sharp = least_order == 2 ? 0.15 : 0.1;
    double halvings = 0;
    Difference found = compare_whole(windows, factor, halvings, sharp);
    for (int failures = 0; !(found.size < kLargestDifference);
         found = compare_whole(windows, factor, ++halvings, sharp)) {
      // A rare trajectory that cannot go on is for the run to report.
      if (found.size == kInfinity && ++failures == 3) return;
      if (halvings == 7) fail(found);
    }
    // At a switch or a bent edge the order is lower, which two lengths show. Long steps may suggest more than it can
    // be, since a term of second order still hides it.
    double order = std::max(least_order, 1.5);
    while (least_order < 2 && found.size > 4 * rtol_ && found.noise < 0.125 * found.size) {
      Difference next = compare_whole(windows, factor, halvings + 1, sharp);
      if (next.means.size() != found.means.size()) break;
      const bool is_clear = next.noise < 0.2 * next.size;
      const std::size_t place = is_clear ? next.place : found.place;
      const double measured = std::log2(found.means[place] / std::max(next.means[place], 1e-300));
      // An order that is too low by chance wastes a large factor, so it has the benefit of its own error.
      order = std::clamp(measured + std::min(next.noise / next.size, 0.2), least_order, least_order + 0.5);
      if (!is_clear || !(next.size < found.size)) break;
      found = std::move(next);
      ++halvings;
    }
    plan_.schedule.order = order;
    const double scale = std::pow(std::max(found.size, 1e-3 * rtol_) / (1 - std::exp2(-order)) / rtol_, 1 / order) *
                         std::exp2(halvings) / factor;
    for (TimeWindow& window : windows) window.refinement *= scale;
  }

  Plan plan_;  ///< its times and timeline are those of the trial at hand
  const Kernels& kernels_;
  const std::atomic<bool>& cancelled_;
  std::vector<double> outputs_;
  double span_;
  double rtol_;
  std::vector<Form> forms_;
  std::set<int> nonlinear_;
  std::vector<int> geometric_;
  std::size_t variables_;  ///< with the logarithms of those
  std::size_t width_;
  double step_cost_;
  double slowness_ = 1;  ///< of a planned step, from all that divides it
  std::uint64_t seed_ = kSeed;
  std::optional<Scales> scales_;  ///< as at the start
  Survey survey_;
};

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED StepSchedule measure_steps(Plan plan, const Kernels& kernels, const std::atomic<bool>& cancelled) {
  return Pilot(std::move(plan), kernels, cancelled).measure();
}

}  // namespace cqtraj::detail
