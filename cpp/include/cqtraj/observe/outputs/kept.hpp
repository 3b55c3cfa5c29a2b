// Trajectories that are kept whole.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "cqtraj/observe/accumulator.hpp"
#include "cqtraj/observe/request.hpp"

namespace cqtraj::detail {

struct KeptOutput {
  static constexpr std::string_view kKind = "kept";

  std::uint64_t from;
  std::uint64_t count;
  double memory_limit;
  std::vector<Quantity> observables;

  template <class Compiler>
  static std::vector<KeptOutput> plan(const Request& request, Compiler& compiler) {
    if (request.keep == 0) return {};
    const Model& model = compiler.model();
    const auto observables = std::span(compiler.moments().quantities).last(request.observables.size());
    constexpr double kOverhead = 256;  // bytes of a Trajectory itself
    const auto point =
        static_cast<double>(((model.dim + observables.size()) * sizeof(Complex)) + (model.size() * sizeof(double)));
    compiler.need_kets();
    compiler.reserve(static_cast<double>(request.keep) * (point + (kOverhead / static_cast<double>(compiler.times()))),
                     text("keep = ", request.keep, " with dimension ", model.dim), false);
    return {{request.keep_from, request.keep, request.memory_limit, {observables.begin(), observables.end()}}};
  }

  template <Packs P>
  class Accumulator;
};

template <Packs P>
class KeptOutput::Accumulator final : public detail::Accumulator<P> {
 public:
  Accumulator(const KeptOutput& output, const OutputContext<P>& context) : output_(output), context_(context) {}

  bool begin(const BlockStart& block) override {
    const Plan& plan = context_.plan;
    const auto times = static_cast<Eigen::Index>(plan.times.size());
    const std::uint64_t end = std::min(block.first + (block.count * plan.groups()), output_.from + output_.count);
    for (std::uint64_t index = block.first; index < end; index += plan.groups()) {
      if (index < output_.from) continue;
      Trajectory& kept = kept_.emplace_back();
      kept.index = index;
      kept.z.resize(times, plan.model.named());
      kept.psi.resize(times, plan.model.dim);
      kept.observables.resize(times, std::ssize(output_.observables));
    }
    return !kept_.empty();
  }

  Mask on_steps(Batch<P>& /*batch*/, Mask lanes, const Passed<P>& /*passed*/) override {
    return kept_.empty() ? 0 : lanes;
  }

  void on_output(Batch<P>& batch, const Sample<P>& sample) override {
    for (const int lane : LanesOf(sample.valid)) {
      Trajectory* const kept = find(batch, static_cast<int>(sample.source[lane]));
      if (kept == nullptr) continue;
      const auto time = static_cast<Eigen::Index>(sample.output[lane]);
      for (int i = 0; i < kept->z.cols(); ++i) kept->z(time, i) = sample.z[i][lane];
      for (int i = 0; i < kept->observables.cols(); ++i)
        kept->observables(time, i) = context_.value_of(output_.observables[i], lane);
      context_.ket.load(sample, lane);
      kept->psi.row(time) = context_.ket.vector();
    }
  }

  void on_jumps(Batch<P>& batch, const Jumps<P>& jumps) override {
    for (const int lane : LanesOf(kept_.empty() ? 0 : jumps.lanes)) {
      Trajectory* const kept = find(batch, lane);
      if (kept == nullptr) continue;
      const std::uint64_t bytes = 2 * sizeof(double) * (jumps.before.size() + 1);
      if (static_cast<double>(context_.event_bytes.fetch_add(bytes, std::memory_order_relaxed)) >
          output_.memory_limit) {
        batch.fail(lane, text("the events of the kept trajectories need more than the limit of ", output_.memory_limit,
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

  bool end(BlockSums& sums) override {
    sums.kept = std::exchange(kept_, {});
    return true;
  }

 private:
  Trajectory* find(const Batch<P>& batch, int lane) {
    const std::uint64_t place = (batch.random.trajectory(lane) - kept_.front().index) / batch.plan.groups();
    return place < kept_.size() ? &kept_[place] : nullptr;
  }

  const KeptOutput& output_;
  const OutputContext<P>& context_;
  std::vector<Trajectory> kept_;
};

}  // namespace cqtraj::detail
