// Runs ranges of trajectories on OpenMP's threads, or on plain ones where the compiler has no OpenMP.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <memory>
#include <mutex>
#include <numbers>
#include <optional>
#include <string>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "cqtraj/planner/interface.hpp"
#include "cqtraj/program/machine_code.hpp"
#include "cqtraj/run/affinity.hpp"
#include "cqtraj/run/blocks.hpp"
#include "cqtraj/run/derivatives.hpp"
#include "cqtraj/run/kernels.hpp"

namespace cqtraj {

#ifdef _OPENMP
inline constexpr bool kHasOpenMP = true;
#else
inline constexpr bool kHasOpenMP = false;
#endif

inline constexpr int kMaxThreads = 1024;

/// The trajectories first, first + 1, ... of one seed.
struct Ensemble {
  std::uint64_t ntraj;
  std::uint64_t seed = 0;
  std::uint64_t first = 0;
  int threads = 0;  ///< 0 for OpenMP's default, or without OpenMP for one thread on each CPU
};

namespace detail {
class Runner;
}

/// A model, a state, times, a method and a request, checked and compiled. It can be shared between threads.
class Simulation {
 public:
  Simulation(Model model, const State& initial, std::vector<double> times, const Request& request = {},
             const Method& method = Adaptive{}, const detail::Kernels& kernels = detail::native_kernels())
      : Simulation(detail::make_plan(std::move(model), initial, std::move(times), method, kernels.target), request,
                   kernels, std::nullopt, std::atomic<bool>(false)) {}

  /// For the bindings, which keep what a pilot has measured, and can interrupt one.
  Simulation(detail::Plan plan, const Request& request, const detail::Kernels& kernels,
             std::optional<detail::StepSchedule> schedule, const std::atomic<bool>& cancelled)
      : kernels_(kernels) {
    // The readout comes first, so that a faulty request is refused before any pilot runs.
    readout_ = std::make_shared<const detail::Readout>(detail::make_readout(plan, request));
    const bool is_measured = plan.has_noise() && std::get<Splitting>(plan.method).is_measured();
    if (!schedule && is_measured) schedule = detail::measure_steps(plan, kernels, cancelled);
    plan.tick_request = readout_->ticks;
    detail::set_schedule(plan, std::move(schedule).value_or(detail::StepSchedule()), request.sampling);
    for (const detail::RegressionPlan& regression : readout_->second_runs) {
      // The second half of the ket may move where the first does not, so it needs a pilot of its own.
      const bool needs_pilot = !plan.schedule.stretches.empty();
      const detail::StepSchedule steps =
          needs_pilot ? detail::measure_steps(plan, regression, kernels, cancelled) : detail::StepSchedule();
      plan.second_runs.push_back(std::make_shared<const detail::Plan>(detail::second_run_of(plan, regression, steps)));
    }
    check_ticks(plan);
    if (detail::wants_single_precision(plan.method, plan.schedule)) detail::use_single_precision(plan);
    plan_ = std::make_shared<const detail::Plan>(std::move(plan));
    if (!readout_->has_check()) return;
    finer_ = std::make_shared<const detail::Plan>(detail::refine(*plan_));
    if (plan_->timeline.has_longer_steps()) longer_ = std::make_shared<const detail::Plan>(detail::coarsen(*plan_));
  }

  /// The longest step of a run under noise, as it was given or as the pilot run measured it.
  [[nodiscard]] double dt() const { return plan_->dt; }

  /// Which path runs, and what stands in the way of a faster one.
  [[nodiscard]] std::string explain() const { return detail::explain(*plan_, *readout_); }

  /// What is known, before any run, to limit the accuracy.
  [[nodiscard]] const std::vector<std::string>& warnings() const { return plan_->warnings; }

  /// Throws SimulationError. Use a Run to watch, to stop early, or to have the result up to a failure.
  [[nodiscard]] Result run(const Ensemble& ensemble) const;

  // For the engine and its bindings.
  /// The highest frequency of any spectrum, over the highest that the ticks resolve.
  [[nodiscard]] double nyquist_ratio() const { return nyquist_ratio_; }
  [[nodiscard]] const detail::Plan& plan() const { return *plan_; }
  [[nodiscard]] const std::shared_ptr<const detail::Readout>& readout() const { return readout_; }
  /// This simulation's recorded paths, as a term of a derivative.
  [[nodiscard]] detail::PathTerm weighted(double weight) const { return {plan_, readout_, weight}; }

  /// The same simulation, whose results also have these derivatives.
  [[nodiscard]] Simulation with_derivatives(detail::DerivativeRecipe recipe, bool has_check) const {
    Simulation out = *this;
    const auto readout = std::make_shared<detail::Readout>(*readout_);
    out.derivatives_.push_back(std::make_shared<const detail::DerivativePlan>(std::move(recipe), has_check, *readout));
    readout->require_memory(readout->bytes_of_sums(), "the result with its gradient");
    // A thread holds four copies of the paths of 32 trajectories: recorded and summed, for an estimate and for a check.
    readout->require_memory(4.0 * 32 * sizeof(double) * static_cast<double>(out.derivatives_.back()->cells()),
                            "each thread, for the gradient,");
    out.readout_ = readout;
    return out;
  }

 private:
  friend class detail::Runner;

  void check_ticks(detail::Plan& plan) {
    // A thread holds the ticks of the main run, and twice as many for the finer run.
    readout_->require_memory(3 * readout_->bytes_per_tick * static_cast<double>(plan.ticks.size()),
                             detail::text("each thread, for ", plan.ticks.size(), " samples in time,"));
    for (std::size_t k = 1; k < plan.ticks.size(); ++k) {
      const double radians = readout_->highest_frequency * (plan.ticks[k] - plan.ticks[k - 1]);
      // A frequency exactly at the Nyquist limit must not fail by rounding.
      nyquist_ratio_ = std::max(nyquist_ratio_, radians / std::numbers::pi / (1 + 1e-9));
    }
    if (nyquist_ratio_ <= 1) return;
    plan.warnings.push_back(detail::text("a spectrum asks for the frequency ", readout_->highest_frequency,
                                         ", but the steps resolve only those up to their Nyquist frequency, ",
                                         readout_->highest_frequency / nyquist_ratio_, "; take shorter steps"));
  }

  detail::Kernels kernels_;
  double nyquist_ratio_ = 0;
  std::shared_ptr<const detail::Plan> plan_;
  std::shared_ptr<const detail::Readout> readout_;
  std::shared_ptr<const detail::Plan> finer_;
  std::shared_ptr<const detail::Plan> longer_;
  std::vector<std::shared_ptr<const detail::DerivativePlan>> derivatives_;
};

namespace detail {

/// Runs one simulation, or the points of a sweep, in the background.
class Runner {
 public:
  /// Points may share one simulation. The variables in `starts` must have fixed starting values in that simulation.
  struct Point {
    Simulation simulation;
    std::vector<GivenStart> starts = {};
    std::vector<double> parameters = {};  ///< the values of the parameters that are leaves in the model
  };

  /// The same trajectories at each point, of which there is at least one. They must all sample in the same way.
  /// A pilot checks every trajectory, and records neither paths nor events.
  Runner(std::vector<Point> points, const Ensemble& ensemble, bool is_pilot = false)
      : points_(std::move(points)),
        is_pilot_(is_pilot),
        ensemble_(checked(ensemble)),
        ledger_(empty_results(), ensemble_.ntraj, limits()),
        // GNU OpenMP hangs in a forked child if the forking thread has ever led a team, so a new thread leads.
        leader_([this] { lead(); }) {}

  Runner(const Runner&) = delete;
  Runner& operator=(const Runner&) = delete;

  ~Runner() {
    stop();
    join();
  }

  /// Whether the run has ended, after waiting at most so long. Meanwhile, this thread compiles the busiest programs.
  bool wait(double seconds) {
    // In seconds. This is short beside the time that compiling a program takes.
    constexpr double kPollingPeriod = 0.01;
    bool has_ended = false;
    do {
      CodeCache::instance().compile_what_pays(polls_to_come());
      has_ended = ledger_.wait(std::min(seconds, kPollingPeriod));
    } while (!has_ended && (seconds -= kPollingPeriod) > 0);
    // Join at once: a process that is forked later has no such thread, and would abort on joining it.
    if (has_ended) join();
    return has_ended;
  }

  void stop() { ledger_.stop_at(0, nullptr); }

  [[nodiscard]] std::uint64_t done() { return ledger_.done(); }

  /// The result of this point's trajectories among the first `done()`.
  [[nodiscard]] Result snapshot(std::size_t point) { return ledger_.snapshot(point); }

  void rethrow() { ledger_.rethrow(); }

 private:
  /// How many more polls the run will last, at its pace so far. Before any block ends, the first count as just
  /// finished.
  double polls_to_come() {
    const double finished = std::max(static_cast<double>(done()), static_cast<double>(lanes() * ensemble_.threads));
    const double share = finished / (static_cast<double>(ensemble_.ntraj) * static_cast<double>(points_.size()));
    return share < 1 ? static_cast<double>(polls_++) * ((1 / share) - 1) : 0;
  }

  void join() {
    std::call_once(joined_, [this] { leader_.join(); });
  }

  /// How many copies of the result's sums fit within the memory limit.
  [[nodiscard]] double copies_in_memory() const {
    const Readout& readout = *points_.at(0).simulation.readout();
    return readout.memory_limit / readout.bytes_of_sums();
  }

  [[nodiscard]] Ledger::Limits limits() const {
    const Simulation& simulation = points_.at(0).simulation;
    const double threads = ensemble_.threads;
    // Up to four finished blocks per thread may wait, in the memory that the threads' own two copies each leave.
    return {ensemble_.threads, lanes(), simulation.readout()->largest_block(simulation.plan(), is_pilot_),
            static_cast<std::size_t>(std::clamp(copies_in_memory() - (2 * threads), 1.0, 4 * threads))};
  }

  [[nodiscard]] int lanes() const { return points_.at(0).simulation.plan().lanes(); }

  [[nodiscard]] std::vector<Result> empty_results() const {
    std::vector<Result> results;
    results.reserve(points_.size());
    for (const Point& point : points_) {
      const std::shared_ptr<const Readout>& readout = point.simulation.readout();
      std::shared_ptr<const Recording> recording;
      if (!is_pilot_) {
        readout->require_memory(readout->bytes_of_paths() * static_cast<double>(ensemble_.ntraj),
                                text("recording the paths of ", ensemble_.ntraj, " trajectories"));
        recording = std::make_shared<const Recording>(ensemble_.first, ensemble_.ntraj, readout->paths().row_sizes);
      }
      results.emplace_back(readout, std::move(recording));
    }
    return results;
  }

  [[nodiscard]] Ensemble checked(Ensemble ensemble) const {
    if (ensemble.ntraj >
        (std::numeric_limits<std::uint64_t>::max() - ensemble.first) / std::max<std::size_t>(1, points_.size())) {
      throw InputError("first + ntraj must be below 2^64");
    }
    if (ensemble.threads < 0 || ensemble.threads > kMaxThreads) {
      throw InputError(text("threads is ", ensemble.threads, ", but the limit is ", kMaxThreads));
    }
#ifdef _OPENMP
    if (ensemble.threads == 0) ensemble.threads = omp_get_max_threads();
#else
    if (ensemble.threads == 0) ensemble.threads = static_cast<int>(std::thread::hardware_concurrency());
#endif
    const std::uint64_t useful = 1 + (ensemble.ntraj * points_.size() / lanes());
    ensemble.threads = static_cast<int>(std::clamp<std::uint64_t>(ensemble.threads, 1, useful));
    // Each thread has a copy of the sums, and another while it hands a block over. Fewer threads give the same result.
    ensemble.threads = static_cast<int>(std::clamp<double>(copies_in_memory() / 2, 1, ensemble.threads));
    return ensemble;
  }

  void lead() {
#ifdef _OPENMP
#pragma omp parallel num_threads(ensemble_.threads)
    {
      roam_over_places();
      work(omp_get_thread_num());
    }
#else
    std::vector<std::thread> team;
    try {
      for (int thread = 1; thread < ensemble_.threads; ++thread) team.emplace_back([this, thread] { work(thread); });
    } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch): fewer threads give the same result
    }
    work(0);
    for (std::thread& member : team) member.join();
#endif
    ledger_.close();
  }

  void work(int thread) {
    std::unique_ptr<Worker> worker;
    std::vector<DerivativeWorker> derivatives;
    const Point* last = nullptr;
    while (const std::optional<Block> block = ledger_.take(thread)) {
      try {
        const std::size_t point = block->offset / ensemble_.ntraj;
        const auto& [simulation, starts, parameters] = points_[point];
        const ParameterValues values(parameters);
        const Point* const before = std::exchange(last, &points_[point]);
        if (before == nullptr || before->simulation.plan_ != simulation.plan_ || before->parameters != parameters) {
          const RunContext context{simulation.plan(),     simulation.finer_.get(), simulation.longer_.get(),
                                   *simulation.readout(), ensemble_.seed,          ledger_.cancelled(thread),
                                   event_bytes_,          ensemble_.ntraj,         is_pilot_};
          worker = simulation.kernels_.make_worker(context);
          derivatives.clear();
          for (const auto& plan : simulation.derivatives_)
            derivatives.emplace_back(*plan, simulation.kernels_, context);
        }
        const std::uint64_t first = ensemble_.first + (block->offset % ensemble_.ntraj);
        std::vector<BlockSums> sums = worker->run(first, block->count, starts, ledger_.recording(point));
        for (DerivativeWorker& one : derivatives) one.add_to(sums, first, block->count);
        ledger_.finish(*block, std::move(sums));
      } catch (const Cancelled&) {
        return;
      } catch (...) {
        ledger_.stop_at(block->offset, std::current_exception());
        return;
      }
    }
  }

  std::vector<Point> points_;
  bool is_pilot_;
  Ensemble ensemble_;
  Ledger ledger_;
  std::atomic<std::uint64_t> event_bytes_ = 0;
  std::atomic<std::uint64_t> polls_ = 0;
  std::once_flag joined_;
  std::thread leader_;
};

}  // namespace detail

/// An ensemble that runs in the background. Destroying it stops it.
class Run {
 public:
  Run(Simulation simulation, const Ensemble& ensemble) : runner_({{std::move(simulation)}}, ensemble) {}

  /// Whether the run has ended, after waiting at most so long.
  bool wait(double seconds) { return runner_.wait(seconds); }

  /// Abandons the blocks that are under way.
  void stop() { runner_.stop(); }

  [[nodiscard]] std::uint64_t done() { return runner_.done(); }

  /// The result of the first `done()` trajectories.
  [[nodiscard]] Result snapshot() { return runner_.snapshot(0); }

  /// Throws the error that ended the run, if one did.
  void rethrow() { runner_.rethrow(); }

 private:
  detail::Runner runner_;
};

inline Result Simulation::run(const Ensemble& ensemble) const {
  Run run(*this, ensemble);
  while (!run.wait(60)) {
  }
  run.rethrow();
  return run.snapshot();
}

}  // namespace cqtraj
