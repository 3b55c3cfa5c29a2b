// Adds derivatives to a run. In each trajectory, a derivative is a weighted sum of paths from companion simulations,
// which run with the same seed and index. These are one simulation with tangents, or a few at other values of a
// parameter.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <numeric>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "cqtraj/observe/pair_sums.hpp"
#include "cqtraj/planner/interface.hpp"
#include "cqtraj/run/kernels.hpp"

namespace cqtraj::detail {

/// One companion simulation, with its weight. All the terms of a recipe record the same list of paths.
struct PathTerm {
  std::shared_ptr<const Plan> plan;
  std::shared_ptr<const Readout> readout;
  double weight;
};

/// What some derivatives are made of. The k-th is the weighted sum of the terms' k-th paths.
struct DerivativeRecipe {
  std::vector<std::string> names;
  std::vector<PathTerm> terms;
  std::vector<PathTerm> wider;  ///< for a difference quotient: the terms with four times the step
  /// For tangents: a rough mean of each quantity over time. The last paths are then each parameter's score, whose mean
  /// is zero. Subtracting the score times the baseline is a control variate: it lowers the variance, and adds no bias.
  std::vector<std::vector<Complex>> baselines;
};

struct DerivativePlan : DerivativeRecipe {
  /// Another estimate of the same derivatives, for some of the trajectories. The difference shows a bias.
  struct Check {
    std::vector<PathTerm> terms;
    std::vector<double> factors;          ///< the Richardson factor at each time, or NaN
    std::array<std::uint64_t, 2> one_in;  ///< one trajectory in so many is checked: in a run, and in a pilot
    std::size_t first_array;
  };

  std::vector<Check> checks;
  std::vector<std::size_t> parts;  ///< for each derivative: 1 if it is real, and 2 if it is complex
  std::size_t times;
  std::size_t first_array;  ///< each derivative has an array of [time, part, Moment], from this index on

  /// Also adds the derivatives' arrays to the run's readout.
  DerivativePlan(DerivativeRecipe recipe, bool has_check, Readout& readout)
      : DerivativeRecipe(std::move(recipe)),
        parts(names.size(), 1),
        times(terms.at(0).plan->times.size()),
        first_array(readout.arrays.size()) {
    const auto fits = [&](const std::vector<Complex>& baseline) { return baseline.size() == times; };
    if (!std::ranges::all_of(baselines, fits)) throw InputError("the baselines of the gradient do not fit the times");
    for (const PathTerm& term : terms) {
      const std::vector<std::size_t> rows = term.readout->paths().row_sizes;
      for (std::size_t k = 0; k < parts.size(); ++k) parts[k] = std::max(parts[k], rows.at(k) / times);
    }
    for (std::size_t k = 0; k < names.size(); ++k) {
      readout.arrays.emplace_back("gradient", names[k], Merge::kMoments,
                                  std::vector{times, parts[k], kNumbersIn<Moment>}, true);
    }
    const auto add_check = [&](const std::string& kind, Check check) {
      check.first_array = readout.arrays.size();
      checks.push_back(std::move(check));
      // Each part has the sums of the bias and of its square. A further cell counts the pairs.
      for (std::size_t k = 0; k < names.size(); ++k)
        readout.arrays.emplace_back(kind, names[k], Merge::kSum, std::vector<std::size_t>{times, parts[k] + 1, 2});
    };
    if (!has_check) return;
    // The same shares of the trajectories are checked as in the main run; see CheckedShare.
    const bool has_longer =
        std::ranges::all_of(terms, [](const auto& one) { return one.plan->timeline.has_longer_steps(); });
    add_check("finer gradient", with_other_steps(Steps::kFiner, {128, has_longer ? 4U : 1U}));
    if (has_longer) add_check("longer gradient", with_other_steps(Steps::kLonger, {16, 1}));
    // The error of a quotient is of second order in its step, so the wider one errs 16 times as much.
    if (!wider.empty()) add_check("wider gradient", {wider, std::vector(times, 1.0 / (1 - 16)), {32, 1}, 0});
  }

  /// The numbers that one trajectory has: [derivative, time, part].
  [[nodiscard]] std::size_t cells() const {
    return times * std::accumulate(parts.begin(), parts.end(), std::size_t{0});
  }

 private:
  [[nodiscard]] Check with_other_steps(Steps steps, std::array<std::uint64_t, 2> one_in) const {
    Check check{terms, std::vector<double>(times), one_in, 0};
    for (PathTerm& term : check.terms) {
      for (std::size_t time = 0; time < times; ++time)
        check.factors[time] += richardson_factor(*term.plan, steps, time) / static_cast<double>(terms.size());
      term.plan = std::make_shared<const Plan>(steps == Steps::kFiner ? refine(*term.plan) : coarsen(*term.plan));
    }
    return check;
  }
};

/// Runs the terms of one estimate on one thread.
class PathSum {
 public:
  PathSum(const DerivativePlan& plan, const std::vector<PathTerm>& terms, const Kernels& kernels, const RunContext& run)
      : plan_(plan), terms_(terms), kernels_(kernels), run_(run), workers_(terms.size()) {}

  /// The derivatives in `count` trajectories from the index `first` on, as [trajectory, cell].
  const std::vector<double>& of(std::uint64_t first, std::uint64_t count) {
    const std::size_t cells = plan_.cells();
    values_.assign(count * cells, 0);
    for (std::size_t k = 0; k < terms_.size(); ++k) {
      const auto& [plan, readout, weight] = terms_[k];
      const std::vector<std::size_t> rows = readout->paths().row_sizes;
      const Recording recording(first, count, rows);
      // A worker that throws is of no further use, and is not put back.
      std::unique_ptr<Worker> worker = std::move(workers_[k]);
      if (!worker) {
        worker = kernels_.make_worker(
            {*plan, nullptr, nullptr, *readout, run_.seed, run_.cancelled, run_.event_bytes, run_.ntraj});
      }
      worker->run(first, count, {}, &recording);
      workers_[k] = std::move(worker);
      for (std::size_t path = 0, offset = 0; path < plan_.parts.size(); offset += plan_.times * plan_.parts[path++]) {
        // A real path may be a term of a complex derivative.
        const std::size_t stride = plan_.times * plan_.parts[path] / rows[path];
        for (std::size_t row = 0; row < count; ++row) {
          const double* const from = recording.array(path) + (row * rows[path]);
          double* const to = &values_[(row * cells) + offset];
          for (std::size_t i = 0; i < rows[path]; ++i) to[i * stride] += weight * from[i];
        }
        if (!plan_.baselines.empty()) take_off_baseline(path, offset, count, recording);
      }
    }
    return values_;
  }

 private:
  void take_off_baseline(std::size_t path, std::size_t offset, std::uint64_t count, const Recording& recording) {
    const std::size_t quantities = plan_.baselines.size();
    const double* score = recording.array(plan_.parts.size() + (path / quantities));
    const bool is_complex = plan_.parts[path] == 2;
    for (std::size_t row = 0, cells = plan_.cells(); row < count; ++row) {
      double* value = &values_[(row * cells) + offset];
      for (const Complex& baseline : plan_.baselines[path % quantities]) {
        *value++ -= baseline.real() * *score;
        if (is_complex) *value++ -= baseline.imag() * *score;
        ++score;
      }
    }
  }

  const DerivativePlan& plan_;
  const std::vector<PathTerm>& terms_;
  Kernels kernels_;
  RunContext run_;
  std::vector<std::unique_ptr<Worker>> workers_;
  std::vector<double> values_;
};

/// Fills the arrays of one DerivativePlan, block by block.
class DerivativeWorker {
 public:
  DerivativeWorker(const DerivativePlan& plan, const Kernels& kernels, RunContext run)
      : plan_(plan), cells_(plan.cells()), is_pilot_(run.is_pilot), own_(plan, plan.terms, kernels, run) {
    // Under Sobol sampling each group runs by itself, so a check fills one pack of lanes for each.
    if (run.plan.groups() > 1) {
      run.ntraj = 1;
      range_length_ = 8 * run.plan.groups();
    }
    for (const DerivativePlan::Check& check : plan.checks) others_.emplace_back(plan, check.terms, kernels, run);
  }

  /// `groups` are the sums of the block, whose trajectories take turns among them.
  void add_to(std::vector<BlockSums>& groups, std::uint64_t first, std::uint64_t count) {
    // So many trajectories keep the lanes full, and their paths within a few megabytes.
    const std::uint64_t most =
        std::clamp<std::uint64_t>((1 << 18) / cells_, kWidestBatch, 2048) / kWidestBatch * kWidestBatch;
    std::vector<std::vector<CentredSums>> sums(groups.size(), std::vector<CentredSums>(cells_));
    for (std::uint64_t done = 0; done < count; done += most) {
      const std::uint64_t size = std::min(most, count - done);
      const std::vector<double>& values = estimates(first + done, size);
      const double* value = values.data();
      for (std::uint64_t row = done; row < done + size; ++row) {
        for (CentredSums& cell : sums[row % groups.size()]) cell.add(*value++, row < groups.size());
      }
      for (std::size_t k = 0; k < others_.size(); ++k) check(k, values, first + done, size, groups.front());
    }
    for (std::size_t k = 0; k < groups.size(); ++k) hand_over(sums[k], groups[k]);
  }

 private:
  static constexpr std::uint64_t kWidestBatch = 32;

  const std::vector<double>& estimates(std::uint64_t first, std::uint64_t count) {
    try {
      return own_.of(first, count);
    } catch (const SimulationError& cause) {
      SimulationError error(text("in the run that gives the gradient, ", cause.what()));
      error.channel = cause.channel;
      error.failure = cause.failure;
      throw std::move(error);
    }
  }

  void hand_over(std::span<const CentredSums> cells, BlockSums& sums) const {
    for (std::size_t k = 0; k < plan_.parts.size(); ++k) {
      const std::size_t size = plan_.times * plan_.parts[k];
      sums.arrays[plan_.first_array + k] = Increments::of(cells.first(size), static_cast<double>(sums.count));
      cells = cells.subspan(size);
    }
  }

  void check(std::size_t index, const std::vector<double>& own, std::uint64_t first, std::uint64_t count,
             BlockSums& sums) {
    const DerivativePlan::Check& check = plan_.checks[index];
    const std::uint64_t period = range_length_ * check.one_in.at(is_pilot_ ? 1 : 0);
    for (std::uint64_t row = 0; row < count; row += period - ((first + row) % period)) {
      const std::uint64_t place = (first + row) % period;
      if (place >= range_length_) continue;
      const std::uint64_t size = std::min(range_length_ - place, count - row);
      try {
        const std::vector<double>& other = others_[index].of(first + row, size);
        for (std::uint64_t k = 0; k < size; ++k) add_pair(check, &own[(row + k) * cells_], &other[k * cells_], sums);
      } catch (const SimulationError&) {  // NOLINT(bugprone-empty-catch)
        // Longer steps may blow up, and a wider step may leave the model's domain. The check then has fewer pairs.
      }
    }
  }

  void add_pair(const DerivativePlan::Check& check, const double* own, const double* other, BlockSums& sums) const {
    for (std::size_t k = 0; k < plan_.parts.size(); ++k) {
      const std::size_t parts = plan_.parts[k];
      std::vector<double>& array = sums.arrays[check.first_array + k].values;
      array.resize(2 * plan_.times * (parts + 1));
      for (std::size_t time = 0; time < plan_.times; ++time, own += parts, other += parts) {
        if (std::isnan(check.factors[time])) continue;
        double* const row = &array[2 * time * (parts + 1)];
        for (std::size_t part = 0; part < parts; ++part) {
          const double bias = check.factors[time] * (own[part] - other[part]);
          row[2 * part] += bias;
          row[(2 * part) + 1] += bias * bias;
        }
        ++row[2 * parts];
      }
    }
  }

  const DerivativePlan& plan_;
  std::size_t cells_;
  bool is_pilot_;
  std::uint64_t range_length_ = kWidestBatch;  ///< the checked trajectories come in ranges of this length
  PathSum own_;
  std::vector<PathSum> others_;  ///< for each check
};

}  // namespace cqtraj::detail
