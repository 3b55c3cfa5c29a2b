// Filters many records on threads. A noisy record whose error indicators are too large is filtered again, more finely,
// until two passes agree.
//
// A gap is the time between two samples, and a pass is one walk along a whole record. To read this folder, start here:
//
//   observed_model, equation     which variables the records show, and the linear equation of the conditioned state
//   walk, events, triggers       what every walk does: apply events, find the firings of triggers, and report states
//   flow_walk, flow              a record without noise
//   noisy_walk, marks, windings  a record with noise: the events within each gap, and the choice of a method for it
//   bridge, gap_pieces           the likeliest path of z across a gap, with the Gaussian law about it
//   gap_map, gap_tables          what the gap does to the state, once and for gaps that repeat
//   gap_edges, edge_factors      thresholds and walls that the path may have touched
//   gap_halves, _grid, _paths    three ways to cross a gap for which that law is too rough
//   mixture                      states with very unlikely levels, or with variables that were not recorded
//   kernels, lane_*              the vector code
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <future>
#include <optional>
#include <thread>
#include <vector>

#include "cqtraj/filter/flow_walk.hpp"
#include "cqtraj/filter/noisy_walk.hpp"

namespace cqtraj::detail {

/// What one thread does.
class RecordFilter {
 public:
  RecordFilter(const ObservedModel& observed, const FilterRequest& request, bool can_be_ket, std::function<void()> poll)
      : observed_(observed),
        model_(observed.model),
        request_(request),
        poll_(std::move(poll)),
        can_be_ket_(can_be_ket) {}

  /// For consecutive records that have the same times, as `sharing` records do in all.
  void run(std::span<const Record> records, std::size_t sharing, Filtered* out) {
    FilterTools& own = tools(can_be_ket_);
    if (own.plan.rank > 0) own.tables.prepare(records[0].times, sharing);
    for (std::size_t first = 0, count = 0; first < records.size(); first += count) {
      count = std::min(own.table_solver->lanes(), records.size() - first);
      if (run_in_lanes(own, records.subspan(first, count), out + first)) continue;
      for (std::size_t k = first; k < first + count; ++k) out[k] = run_alone(records[k], sharing), poll_();
    }
  }

 private:
  /// Takes records from end to end by tables alone, if nothing is due on the way. Returns whether that has worked.
  bool run_in_lanes(FilterTools& own, std::span<const Record> records, Filtered* out) {
    const auto is_plain = [&](const Record& record) {
      const auto is_known = [](double x) { return !std::isnan(x); };
      return record.event_times.empty() && std::ranges::all_of(record.z.last(model_.named()), is_known);
    };
    if (!own.tables.is_complete || own.is_reporting() || !model_.requirements.empty() || !own.uncertain.empty() ||
        !std::ranges::all_of(records, is_plain))
      return false;
    const std::size_t size = model_.named();
    states_.resize(records.size());
    points_.resize(records.size() * size);
    runs_.clear();
    for (std::size_t k = 0; k < records.size(); ++k) {
      states_[k].x = own.start_of(records[k]);
      states_[k].log_scale = 0;
      std::ranges::copy(records[k].z.first(size), &points_[k * size]);
      runs_.push_back({records[k].z.data() + size, &points_[k * size], &states_[k]});
    }
    for (std::span<const GapTable* const> rest = own.tables.of_gaps; !rest.empty();) {
      const std::size_t gaps = std::min(rest.size(), TableSolver::kMostGaps);
      if (own.table_solver->cross(rest.first(gaps), runs_) < gaps) return false;
      for (TableRun& run : runs_) run.samples += gaps * size;
      rest = rest.subspan(gaps);
      poll_();
    }
    for (const ScaledVector& state : states_) out++->log_likelihood = own.equation.log_trace(state);
    return true;
  }

  Filtered run_alone(const Record& record, std::size_t sharing) {
    // Levels that differ by more than this many layers, of 230 e-folds or more each, count as empty.
    constexpr std::size_t kLayers = 8;
    // The far tail of a large oscillator would fill all the layers, so those are a last resort there.
    constexpr int kLargestLayered = 8;
    bool is_ket = can_be_ket_;
    std::size_t layers = model_.dim <= kLargestLayered ? kLayers : 1;
    while (true) {
      try {
        FilterTools& own = tools(is_ket);
        if (own.plan.rank == 0) return FlowWalk(own, record, layers).walk();
        own.tables.prepare(record.times, sharing);
        return refined(own, record, layers);
      } catch (const NeedsDensityMatrix&) {
        is_ket = false;
      } catch (const ImpossibleRecord& error) {
        if (std::exchange(layers, kLayers) == kLayers)
          return {.log_likelihood = -kInfinity, .impossible = error.what()};
      }
    }
  }

  FilterTools& tools(bool is_ket) {
    std::optional<FilterTools>& own = is_ket ? for_kets_ : for_matrices_;
    // Before anything that large is allocated.
    if (!own && !is_ket) require_room_for_mixed_state(model_.dim, 0);
    return own ? *own : own.emplace(observed_, request_, poll_, is_ket);
  }

  [[nodiscard]] Filtered refined(FilterTools& own, const Record& record, std::size_t layers) const {
    constexpr int kMostPasses = 5;
    // Beyond this dimension, a density matrix would take too long.
    constexpr int kLargestToRetry = 32;
    const std::span<Complex> states(record.states,
                                    own.wants_states ? record.times.size() * model_.dim * model_.dim : 0);
    std::vector<Complex> last_states;
    Numbers last_history;
    double last_change = 0;
    for (int pass = 0;; ++pass) {
      NoisyWalk walk(own, record, layers, pass);
      Filtered result = walk.walk();
      double change = pass == 0 ? walk.indicated_error() : own.wants_states ? 0 : distance(walk.history, last_history);
      for (std::size_t k = 0; k < last_states.size(); ++k)
        change = std::max(change, std::abs(states[k] - last_states[k]));
      // A pass leaves between a quarter and a half of the last one's error, so the rest is a geometric series.
      const double ratio = pass < 2 ? 0.5 : std::clamp(change / (last_change + 1e-300), 0.25, 0.5);
      const double error = std::hypot(change * ratio / (1 - ratio), walk.stubborn_error());
      const bool is_good = error <= request_.tolerance / 2 && (pass != 1 || walk.roughest < NoisyWalk::kRough);
      if (is_good || pass + 1 == kMostPasses || walk.work() * (4 + (4 * own.plan.rank)) > NoisyWalk::kMostWork) {
        result.error = std::min(error, 1e300) + walk.lasting_error();
        // Only a density matrix has the Fourier sum and the grid.
        if (own.equation.is_ket && model_.dim <= kLargestToRetry && result.error > request_.tolerance)
          throw NeedsDensityMatrix();
        return result;
      }
      last_change = change;
      last_states.assign(states.begin(), states.end());
      last_history = std::move(walk.history);
    }
  }

  /// Of two histories of the log likelihood. The differences of the gaps might cancel by chance in their sum.
  static double distance(const Numbers& a, const Numbers& b) {
    double squares = 0;
    double so_far = 0;
    for (std::size_t k = 0; k < a.size(); ++k) {
      if (!std::isnan(a[k] - b[k])) squares += std::pow(a[k] - b[k] - std::exchange(so_far, a[k] - b[k]), 2);
    }
    return std::max(std::abs(so_far), std::sqrt(squares));
  }

  const ObservedModel& observed_;
  const Model& model_;
  const FilterRequest& request_;
  std::function<void()> poll_;
  bool can_be_ket_;
  std::optional<FilterTools> for_kets_;
  std::optional<FilterTools> for_matrices_;
  // Of the records in the lanes.
  std::vector<ScaledVector> states_;
  Numbers points_;
  std::vector<TableRun> runs_;
};

/// Consecutive records with the same times, which one thread takes at once.
struct RecordGroup {
  std::size_t first;
  std::size_t count;
  std::size_t sharing;  ///< the number of records that have those times, in this group and beside it
};

/// It also gives the records with equal times the very same array, by which their tables are kept.
inline std::vector<RecordGroup> group_by_times(std::vector<Record>& records, std::size_t threads) {
  // Enough to fill the lanes of any processor, unless that would leave threads without work.
  const std::size_t most = std::clamp<std::size_t>(records.size() / (4 * threads), 1, 8);
  std::vector<RecordGroup> groups;
  for (std::size_t first = 0, end = 0; first < records.size(); first = end) {
    const std::span<const double> times = records[first].times;
    while (end < records.size() &&
           (records[end].times.data() == times.data() || std::ranges::equal(records[end].times, times)))
      records[end++].times = times;
    for (std::size_t k = first; k < end; k += most) groups.push_back({k, std::min(most, end - k), end - first});
  }
  return groups;
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED std::vector<Filtered> filter_records(const Model& described, FilterRequest request) {
  // Up to this dimension a density matrix is as quick under noise, and has an exact map.
  constexpr int kLargestMixed = 4;
  constexpr auto kPollInterval = std::chrono::milliseconds(20);
  if (request.records.empty()) return {};
  bool are_pure = true;
  for (const QuantumState* last = nullptr; const Record& record : request.records) {
    if (std::exchange(last, record.start) != record.start)
      check_state({*record.start, {described.variables.size(), 0.0}}, described);
    are_pure &= record.start->kets().size() == 1;
  }
  const ObservedModel observed(described, request.records);
  const Model& model = observed.model;
  const HiddenSearch hidden(model, true);
  const bool can_be_ket = model.dim > (model.monitors.empty() ? 1 : kLargestMixed) && are_pure &&
                          model.observer.start.empty() && !hidden.in_unseen_jumps() && !hidden.in_monitors();

  const std::vector<RecordGroup> groups = group_by_times(request.records, request.threads);
  std::vector<Filtered> out(request.records.size());
  std::atomic<std::size_t> next = 0;
  std::atomic<std::size_t> done = 0;
  std::atomic<bool> has_failed = false;
  struct Abandoned : std::exception {};
  auto last_poll = std::chrono::steady_clock::now();
  const auto work = [&](bool is_caller) {
    const auto poll = [&] {
      if (has_failed) throw Abandoned();
      if (!is_caller || std::chrono::steady_clock::now() < last_poll + kPollInterval) return;
      request.poll(done);
      last_poll = std::chrono::steady_clock::now();
    };
    try {
      RecordFilter filter(observed, request, can_be_ket, poll);
      for (std::size_t k = next++; k < groups.size(); k = next++) {
        const auto [first, count, sharing] = groups[k];
        filter.run(std::span(request.records).subspan(first, count), sharing, &out[first]);
        done += count;
      }
      // The caller's thread goes on polling until the others have finished.
      while (is_caller && done < out.size()) poll(), std::this_thread::sleep_for(std::chrono::microseconds(100));
    } catch (const Abandoned&) {  // NOLINT(bugprone-empty-catch): the thread that has failed reports why
    } catch (...) {
      has_failed = true;
      throw;
    }
  };
  std::vector<std::future<void>> others;
  while (others.size() + 1 < std::min<std::size_t>(request.threads, groups.size()))
    others.push_back(std::async(std::launch::async, work, false));
  work(true);
  for (std::future<void>& other : others) other.get();
  return out;
}

}  // namespace cqtraj::detail
