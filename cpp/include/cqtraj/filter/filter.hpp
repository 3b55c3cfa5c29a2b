// Filters many records on threads. Records with the same times go through their tables together, one in each lane. A
// noisy record whose error indicators are too large is filtered again, more finely, until two passes agree.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <deque>
#include <future>
#include <optional>
#include <thread>
#include <vector>

#include "cqtraj/filter/flow_walk.hpp"
#include "cqtraj/filter/gap_tables.hpp"
#include "cqtraj/planner/interface.hpp"

namespace cqtraj::detail {

/// What one thread does.
class RecordFilter {
 public:
  RecordFilter(const Model& model, const FilterRequest& request, bool can_be_ket, std::function<void()> poll)
      : model_(model), request_(request), poll_(std::move(poll)), can_be_ket_(can_be_ket) {}

  /// For consecutive records that have the same times, as `sharing` records do in all.
  void run(std::span<const Record> records, std::size_t sharing, Filtered* out) {
    FilterTools& own = tools(can_be_ket_);
    if (!tables_) tables_.emplace(own);
    if (tables_->prepare(records[0].times, sharing)) {
      const std::size_t lanes = own.solver->lanes();
      for (std::size_t first = 0; first < records.size(); first += lanes)
        run_together(own, records.subspan(first, std::min(lanes, records.size() - first)), out + first);
      return;
    }
    for (const Record& record : records) *out++ = run_alone(record);
  }

 private:
  /// Levels that differ by more than this many layers, of 230 e-folds or more each, count as empty.
  static constexpr std::size_t kLayers = 8;

  FilterTools& tools(bool is_ket) {
    std::optional<FilterTools>& own = is_ket ? for_kets_ : for_matrices_;
    // Before anything that large is allocated.
    if (!own && !is_ket) require_room_for_mixed_state(model_.dim, 0);
    return own ? *own : own.emplace(model_, request_, poll_, is_ket);
  }

  static Filtered impossible(const ImpossibleRecord& error) {
    return {.log_likelihood = -kInfinity, .impossible = error.what()};
  }

  Filtered run_alone(const Record& record) {
    // The far tail of a large oscillator would fill all the layers, so those are a last resort there.
    constexpr int kLargestLayered = 8;
    bool is_ket = can_be_ket_;
    std::size_t layers = model_.dim <= kLargestLayered ? kLayers : 1;
    while (true) {
      try {
        if (tools(is_ket).plan.rank > 0) return refined(tools(is_ket), record, layers);
        FlowWalk walk(tools(is_ket), record, layers);
        walk.walk();
        return walk.result;
      } catch (const NeedsDensityMatrix&) {
        is_ket = false;
      } catch (const ImpossibleRecord& error) {
        if (std::exchange(layers, kLayers) == kLayers) return impossible(error);
      }
    }
  }

  [[nodiscard]] Filtered refined(FilterTools& own, const Record& record, std::size_t layers) const {
    constexpr int kMostPasses = 5;
    // In bridges, which is about a minute.
    constexpr double kMostWork = 3e7;
    const std::span<Complex> states(record.states,
                                    own.wants_states ? record.times.size() * model_.dim * model_.dim : 0);
    std::vector<Complex> last_states;
    Point last_history;
    double last_change = 0;
    for (int pass = 0;; ++pass) {
      NoisyWalk walk(own, record, layers, pass);
      while (walk.done + 1 < record.times.size()) walk.step();
      walk.close();
      double error = pass == 0 ? walk.indicated_error() : own.wants_states ? 0 : distance(walk.history, last_history);
      for (std::size_t k = 0; k < last_states.size(); ++k)
        error = std::max(error, std::abs(states[k] - last_states[k]));
      // A pass leaves between a quarter and a half of the last one's error, so the rest is a geometric series.
      const double ratio = pass < 2 ? 0.5 : std::clamp(error / (last_change + 1e-300), 0.25, 0.5);
      last_change = error;
      error *= ratio / (1 - ratio);
      const bool is_good = error <= request_.tolerance / 2 && (pass != 1 || walk.roughest < NoisyWalk::kRough);
      if (is_good || pass + 1 == kMostPasses || walk.work() * (4 + (4 * own.plan.rank)) > kMostWork) {
        walk.result.error = std::min(error, 1e300) + walk.lasting_error();
        // A density matrix has the exact sum and the grid. Beyond this dimension, it would take too long.
        constexpr int kLargestToRetry = 32;
        if (own.equation.is_ket && model_.dim <= kLargestToRetry && walk.result.error > request_.tolerance)
          throw NeedsDensityMatrix();
        return walk.result;
      }
      last_states.assign(states.begin(), states.end());
      last_history = std::move(walk.history);
    }
  }

  /// Of two histories of the log likelihood. The differences of the gaps might cancel by chance in their sum.
  static double distance(const Point& a, const Point& b) {
    double squares = 0;
    double so_far = 0;
    for (std::size_t k = 0; k < a.size(); ++k) squares += std::pow(a[k] - b[k] - std::exchange(so_far, a[k] - b[k]), 2);
    return std::max(std::abs(so_far), std::sqrt(squares));
  }

  void run_together(FilterTools& own, std::span<const Record> records, Filtered* out) {
    const std::vector<const GapTable*>& tables = tables_->of_gaps;  // NOLINT(bugprone-unchecked-optional-access)
    // A run of tables is looked for this far ahead.
    constexpr std::size_t kLongestRun = 256;
    const std::span<const double> times = records[0].times;
    walks_.resize(own.solver->lanes());
    for (std::size_t r = 0; r < walks_.size(); ++r) {
      r < records.size() ? void(walks_[r].emplace(own, records[r], kLayers, 0)) : walks_[r].reset();
    }
    const auto each_walk = [&](auto action) {
      for (std::size_t r = 0; r < records.size(); ++r) {
        try {
          if (walks_[r]) action(*walks_[r], r);
        } catch (const ImpossibleRecord& error) {
          out[r] = impossible(error);
          walks_[r].reset();
        }
      }
    };
    for (std::size_t sample = 0; sample + 1 < times.size();) {
      std::size_t reached = sample + 1;
      double free_until = kInfinity;
      lanes_.clear();
      riders_.clear();
      each_walk([&](NoisyWalk& walk, std::size_t /*record*/) {
        free_until = std::min(free_until, walk.free_until());
        if (tables[reached] == nullptr || walk.free_until() < times[reached]) return;
        lanes_.push_back(walk.lane());
        riders_.push_back(&walk);
      });
      std::size_t last = reached;
      const std::size_t limit = lanes_.empty() ? 0 : std::min(times.size() - 1, sample + kLongestRun);
      while (last < limit && tables[last + 1] != nullptr && times[last + 1] <= free_until) ++last;
      if (!lanes_.empty()) own.kernels->advance(tables.data(), sample, last, lanes_), poll_();
      for (std::size_t k = 0; k < lanes_.size(); ++k) {
        riders_[k]->resume(lanes_[k]);
        reached = std::max(reached, lanes_[k].done);
      }
      each_walk([&](NoisyWalk& walk, std::size_t /*record*/) {
        if (walk.done < reached) walk.step();
      });
      sample = reached;
    }
    each_walk([&](NoisyWalk& walk, std::size_t r) {
      walk.close();
      walk.result.error = walk.indicated_error() + walk.lasting_error();
      out[r] = walk.indicated_error() <= request_.tolerance / 2 ? walk.result : run_alone(records[r]);
    });
  }

  const Model& model_;
  const FilterRequest& request_;
  std::function<void()> poll_;
  bool can_be_ket_;
  std::optional<FilterTools> for_kets_;
  std::optional<FilterTools> for_matrices_;
  std::optional<GapTables> tables_;
  std::deque<std::optional<NoisyWalk>> walks_;
  std::vector<TableLane> lanes_;
  std::vector<NoisyWalk*> riders_;  ///< of those lanes
};

/// The model as an observer follows it.
inline Model model_to_filter(Model model, const QuantumState& start) {
  if (!model.acting.empty() && model.acting.back() >= model.first_expectation()) {
    throw InputError(
        "this needs dynamics that are linear in the state, but here an expectation value acts on the motion");
  }
  if (model.acting.empty()) model.estimates.clear();
  model = with_observer(std::move(model), start, false);
  model.hamiltonian = without_offsets(model.hamiltonian);
  // At an event, the observer takes the entries of the state itself.
  for (JumpChannel& jump : model.jumps) jump.move.update.clear();
  for (TriggerChannel& trigger : model.triggers) {
    for (JumpChannel& jump : trigger.jumps) jump.move.update.clear();
  }
  return model;
}

/// Consecutive records that one thread takes at once.
struct RecordBlock {
  std::size_t first;
  std::size_t count;
  std::size_t sharing;  ///< the records that have their times
};

/// Records with equal times get the very same array, by which their tables are kept.
inline std::vector<RecordBlock> blocks_of(std::vector<Record>& records, std::size_t threads) {
  std::vector<RecordBlock> blocks;
  for (std::size_t first = 0, end = 0; first < records.size(); first = end) {
    const std::span<const double> times = records[first].times;
    while (end < records.size() &&
           (records[end].times.data() == times.data() || std::ranges::equal(records[end].times, times)))
      records[end++].times = times;
    // Blocks fill the widest lanes, unless that would leave threads idle.
    const std::size_t size = std::clamp<std::size_t>((end - first) / threads, 1, 8);
    for (std::size_t k = first; k < end; k += size) blocks.push_back({k, std::min(size, end - k), end - first});
  }
  return blocks;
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
  const Model model = model_to_filter(described, *request.records[0].start);
  const HiddenSearch hidden(model, true);
  const bool can_be_ket = model.dim > (model.monitors.empty() ? 1 : kLargestMixed) && are_pure &&
                          model.observer.start.empty() && !hidden.in_unseen_jumps() && !hidden.in_monitors();

  const std::vector<RecordBlock> blocks = blocks_of(request.records, request.threads);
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
      RecordFilter filter(model, request, can_be_ket, poll);
      for (std::size_t k = next++; k < blocks.size(); k = next++) {
        const auto [first, count, sharing] = blocks[k];
        filter.run(std::span(request.records).subspan(first, count), sharing, &out[first]);
        done += count;
        poll();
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
  while (others.size() + 1 < std::min<std::size_t>(request.threads, blocks.size()))
    others.push_back(std::async(std::launch::async, work, false));
  work(true);
  for (std::future<void>& other : others) other.get();
  return out;
}

}  // namespace cqtraj::detail
