// Adds up what the trajectories of one block do.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "cqtraj/observe/column_sums.hpp"
#include "cqtraj/observe/forms.hpp"
#include "cqtraj/observe/piecewise_sums.hpp"
#include "cqtraj/observe/result.hpp"
#include "cqtraj/observe/rho_sums.hpp"
#include "cqtraj/step/diagnosis.hpp"
#include "cqtraj/step/kets.hpp"

namespace cqtraj::detail {

/// How the moments are added up, quickest first. Each way can tell afterwards whether it was enough.
enum class Care : std::uint8_t {
  kPiecewise,  ///< from polynomials, if the columns are such
  kSampled,    ///< from the values at the output times
  kChecked     ///< and with each value checked, to find the one that spoilt the sums
};

template <int P>
class Recorder final : public Listener<P> {
 public:
  using Real = Lanes<P>;

  /// `event_bytes` counts the memory that all threads have used for kept events.
  Recorder(const Plan& plan, const Readout& readout, std::atomic<std::uint64_t>& event_bytes)
      : plan_(plan),
        readout_(readout),
        event_bytes_(event_bytes),
        tape_(readout.tape),
        ket_(plan.model.dim),
        columns_(plan.times.size(), readout.columns, tape_.from(0)),
        rho_(plan, readout.store_rho) {
    if (readout.piecewise) piecewise_ = std::make_unique<PiecewiseSums<P>>(plan, readout, *readout.piecewise);
    for (const Histogram& histogram : readout.histograms) {
      tallies_.emplace_back(plan.times.size() * histogram.size_per_time());
    }
  }

  void begin(std::uint64_t first, std::uint64_t count, Care care) {
    care_ = care == Care::kPiecewise && !piecewise_ ? Care::kSampled : care;
    if (care_ == Care::kPiecewise) {
      piecewise_->clear();
    } else {
      columns_.clear();
    }
    block_ = {};
    block_.count = count;
    block_.conditionals.resize(plan_.times.size() * readout_.conditionals.size());
    const auto times = static_cast<Eigen::Index>(plan_.times.size());
    const std::uint64_t kept_end = std::min(first + count, readout_.keep_from + readout_.keep);
    for (std::uint64_t index = std::max(first, readout_.keep_from); index < kept_end; ++index) {
      Trajectory& kept = block_.kept.emplace_back();
      kept.index = index;
      kept.z.resize(times, plan_.model.size());
      kept.psi.resize(times, plan_.model.dim);
    }
  }

  /// Nothing, if the block has to be run again with more care.
  std::optional<BlockSums> end() {
    for (Tally& tally : tallies_) block_.histograms.push_back(tally.take());
    block_.rho = rho_.take();
    const auto count = static_cast<double>(block_.count);
    auto moments = care_ == Care::kPiecewise ? piecewise_->moments(count) : columns_.moments(count);
    const auto is_sound = [](const Moment& moment) {
      return std::abs(moment.mean()) + std::sqrt(moment.squares) < kLargestValue;
    };
    if (!moments || (care_ != Care::kChecked && !std::all_of(moments->begin(), moments->end(), is_sound))) {
      return std::nullopt;
    }
    block_.moments = std::move(*moments);
    return std::move(block_);
  }

  bool on_steps(Batch<P>& batch, Mask lanes, const IndexLanes<P>& first) override {
    if (care_ != Care::kPiecewise) return true;
    piecewise_->add(batch, lanes, first, ket_);
    return readout_.tape.outputs() > readout_.columns || readout_.store_rho || !block_.kept.empty();
  }

  [[nodiscard]] Detail detail() const override { return readout_.detail; }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    for (int i = 0; i < std::ssize(readout_.forms); ++i) tape_.extra(i) = expectation(readout_.forms[i], sample, ket_);
    tape_.run(sample.time, sample.z.data());
    for (int output = care_ == Care::kChecked ? 0 : readout_.columns; output < readout_.tape.outputs(); ++output) {
      if (const Mask broken = sample.valid & ~(abs(tape_[output]) < kLargestValue)) {
        fail(batch, sample, broken, output, " blows up or is not finite");
      }
    }
    if (care_ != Care::kPiecewise) columns_.add(sample);
    for (std::size_t i = 0; i < readout_.conditionals.size(); ++i) add_conditional(batch, sample, i);
    for (std::size_t i = 0; i < tallies_.size(); ++i) add_to_histogram(sample, readout_.histograms[i], tallies_[i]);
    if (readout_.store_rho || !block_.kept.empty()) add_kets(batch, sample);
  }

  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override {
    if (block_.kept.empty()) return;
    for (const int lane : LanesOf(jumps.lanes)) {
      Trajectory* const kept = find_kept(batch, lane);
      if (kept == nullptr) continue;
      const std::uint64_t bytes = 2 * sizeof(double) * (jumps.before.size() + 1);
      if (static_cast<double>(event_bytes_.fetch_add(bytes, std::memory_order_relaxed)) > readout_.memory_limit) {
        batch.fail(lane, text("the events of the kept trajectories need more than the limit of ", readout_.memory_limit,
                              " bytes; keep fewer"));
      }
      kept->event_times.push_back(batch.time[lane]);
      kept->event_channels.push_back(static_cast<int>(jumps.source[lane]));
      for (std::size_t i = 0; i < jumps.before.size(); ++i) {
        kept->before.push_back(jumps.before[i][lane]);
        kept->after.push_back(batch.z()[i][lane]);
      }
    }
  }

  void on_finish(Batch<P>& batch, Mask lanes) override {
    if (piecewise_) piecewise_->finish(lanes);
    if (plan_.is_top_level.empty()) return;
    for (const int lane : LanesOf(lanes)) block_.top_population += batch.top_population[lane];
  }

 private:
  [[noreturn, gnu::cold]] void fail(const Batch<P>& batch, const Sample<P>& sample, Mask lanes, int output,
                                    const char* complaint) const {
    const int lane = first_lane(lanes);
    fail_at(plan_.model, batch.random.trajectory(static_cast<int>(sample.source[lane])), sample.time[lane],
            sample.z.data(), lane, text(readout_.labels[output], complaint, ": it is ", tape_[output][lane]));
  }

  Trajectory* find_kept(const Batch<P>& batch, int lane) {
    if (block_.kept.empty()) return nullptr;
    const std::uint64_t place = batch.random.trajectory(lane) - block_.kept.front().index;
    return place < block_.kept.size() ? &block_.kept[place] : nullptr;
  }

  void add_conditional(const Batch<P>& batch, const Sample<P>& sample, std::size_t index) {
    const int output = readout_.conditionals[index].output;
    const Real& weight = tape_[output];
    const Real& value = tape_[output + 1];
    if (const Mask negative = sample.valid & (weight < -1e-9)) {
      fail(batch, sample, negative, output, " must be positive");
    }
    if (const Mask huge = sample.valid & ((abs(value) > 1e60) | (weight > 1e20))) {
      fail(batch, sample, huge, output + 1, " or its weight is too large for fourth moments");
    }
    for (const int lane : LanesOf(sample.valid & (weight > 0))) {
      block_.conditionals[(sample.output[lane] * readout_.conditionals.size()) + index].add(weight[lane], value[lane]);
    }
  }

  CQTRAJ_KERNEL void add_to_histogram(const Sample<P>& sample, const Histogram& histogram, Tally& tally) {
    Mask inside = sample.valid;
    Real bin = 0;
    for (const Axis& axis : histogram.axes) {
      const Real& x = sample.z[axis.variable];
      inside &= (x >= axis.edges.front()) & (x <= axis.edges.back());
      bin = fma(bin, static_cast<double>(axis.bins()), axis.find(x));
    }
    const std::size_t size = histogram.cell_size();
    const std::size_t size_per_time = histogram.size_per_time();
    const Real offset = static_cast<double>(size) * select(inside, bin, static_cast<double>(histogram.bins));
    const Real* const weight = tape_.from(histogram.weight.output);
    for (const int lane : LanesOf(sample.valid)) {
      double* const cell =
          tally.at((sample.output[lane] * size_per_time) + static_cast<std::int64_t>(offset[lane]), size);
      double square = 0;
      for (std::size_t part = 0; part + 1 < size; ++part) {
        cell[part] += weight[part][lane];
        square += weight[part][lane] * weight[part][lane];
      }
      cell[size - 1] += square;
    }
  }

  void add_kets(Batch<P>& batch, const Sample<P>& sample) {
    const Real square = squared_norm(sample.amplitude.data(), plan_.slots);
    if (const Mask broken = sample.valid & ~(is_finite(square) & (square > 0))) {
      batch.fail(static_cast<int>(sample.source[first_lane(broken)]), "the ket is not finite");
    }
    if (readout_.store_rho) rho_.add(sample, ket_);
    for (const int lane : LanesOf(block_.kept.empty() ? 0 : sample.valid)) {
      Trajectory* const kept = find_kept(batch, static_cast<int>(sample.source[lane]));
      if (kept == nullptr) continue;
      ket_.load(sample, lane);
      const auto time = static_cast<Eigen::Index>(sample.output[lane]);
      kept->psi.row(time) = ket_.vector();
      for (int i = 0; i < plan_.model.size(); ++i) kept->z(time, i) = sample.z[i][lane];
    }
  }

  const Plan& plan_;
  const Readout& readout_;
  std::atomic<std::uint64_t>& event_bytes_;
  Evaluator<Real> tape_;
  LaneKet ket_;
  ColumnSums<P> columns_;
  std::unique_ptr<PiecewiseSums<P>> piecewise_;
  std::vector<Tally> tallies_;
  RhoSums<P> rho_;
  BlockSums block_;
  Care care_ = Care::kSampled;
};

}  // namespace cqtraj::detail
