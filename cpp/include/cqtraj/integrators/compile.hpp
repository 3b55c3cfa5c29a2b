// Writes the routine of a plan's step, by running the step's own templates on symbolic lanes.
#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <span>

#include "cqtraj/integrators/split_step.hpp"
#include "cqtraj/linked.hpp"
#include "cqtraj/program/symbolic.hpp"
#include "cqtraj/propagators/taylor_series.hpp"
#include "cqtraj/step_control/fast_paths.hpp"

namespace cqtraj::detail {

template <>
[[gnu::noinline]] inline Symbolic by_order(const Symbolic& left, const Symbolic& right, const Symbolic& less,
                                           const Symbolic& equal, const Symbolic& greater) {
  return select(left < right, less, select(left > right, greater, select(left == right, equal, kNaN)));
}

template <>
inline Symbolic Operation<Op::kTable>::value(const Symbolic& x, const Table& table) {
  const auto look_up = [](const void* context, double at) { return (*static_cast<const Table*>(context))(at); };
  return Symbolic(ProgramBuilder::current().call(look_up, &table, x.symbol));
}

/// What a step in single precision does beyond the step itself, so that no lane goes on with a value it cannot hold.
inline void guard_single_precision(Batch<kSymbolic>& batch, const SplitStep<kSymbolic>& step) {
  // The squares of these still lie within the range of a float.
  constexpr double kLargest = 1e15;
  constexpr double kSmallest = 1e-15;
  // Rounding changes the squared norm by about 1e-7, which must be a small part of the chance of a jump.
  constexpr double kLeastLoss = 1e-3;
  const Plan& plan = batch.plan;
  ProgramBuilder& builder = ProgramBuilder::current();
  const std::vector<double> limits = plan.schedule.single_limits.value_or(std::vector<double>());
  // Several chains, which the processor can work on at once.
  std::array<Symbolic, 4> squares = {0, 0, 0, 0};
  std::array<std::optional<Symbolic>, 4> least;
  for (int i = 0; i < plan.layout.variables; ++i) {
    const Symbolic& z = batch.z()[i];
    if (!format_of(z).is_single || builder.is_free(z.symbol.node)) continue;
    const Symbolic share = z * (1 / (i < std::ssize(limits) ? std::clamp(limits[i], kSmallest, kLargest) : kLargest));
    squares.at(i % 4) = fma(share, share, squares.at(i % 4));
    std::optional<Symbolic>& size = least.at(i % 4);
    size = size ? min(*size, abs(z)) : abs(z);
  }
  const Symbolic total = (squares[0] + squares[1]) + (squares[2] + squares[3]);
  builder.require_finite(total.symbol);
  builder.leave_if((total > plan.layout.variables).symbol);
  for (const std::optional<Symbolic>& size : least) {
    if (size) builder.leave_if((*size < kSmallest).symbol);
  }

  const std::span ket(batch.ket(), plan.layout.slots);
  if (std::ranges::none_of(ket, [](const auto& x) { return format_of(x.re).is_single || format_of(x.im).is_single; }))
    return;
  for (const auto& [re, im] : ket) builder.require_finite(re.symbol), builder.require_finite(im.symbol);
  if (plan.splitting.loses_norm && !plan.jumps.channels.empty())
    builder.leave_if((step.half_steps().survival() > 1 - kLeastLoss).symbol);
  if (plan.splitting.loses_norm || plan.monitors.is_quantum) return;
  // Nothing else normalises this ket. One round of Newton's method undoes a step's rounding.
  const Symbolic scale = fnma(0.5, squared_norm(ket.data(), plan.layout.slots), 1.5);
  for (ComplexLanes<kSymbolic>& amplitude : ket) amplitude = scale * amplitude;
}

inline Routine write_split_step(Batch<kSymbolic>& batch) {
  const Plan& plan = batch.plan;
  if (plan.path != Path::kSplitting) throw NotCompiled("`between` asks for error control between the monitors");
  if (plan.layout.slots > Plan::kLargestWideKet)
    throw NotCompiled(text("the ket has more than ", Plan::kLargestWideKet, " levels"));
  if (std::ranges::any_of(plan.triggers.edges,
                          [](const EdgePlan& edge) { return edge.is_wall() && !edge.is_one_sided; }))
    throw NotCompiled("a wall is only a part of its trigger's condition");
  BrownianPath<kSymbolic> path(batch);
  EdgeWatch<kSymbolic> edges(batch, path);
  SplitStep<kSymbolic> step(batch, path, plan.triggers.edges.empty() ? nullptr : &edges, nullptr);
  return write_routine(step, [&] {
    // The stepper moves the time on, so that scalar code does not write a part of that vector.
    const Symbolic start = batch.time;
    step.take();
    batch.time = start;
    guard_single_precision(batch, step);
  });
}

inline Routine write_local_rate(Batch<kSymbolic>& batch) {
  LocalRate<kSymbolic> rate(batch);
  return write_routine(rate, [&] { rate.evaluate(); });
}

inline Routine write_taylor_series(Batch<kSymbolic>& batch) {
  const TaylorPlan& plan = batch.plan.taylor.value();
  Segment<kSymbolic> segment(batch.y.data(), plan.degrees);
  TaylorSeries<kSymbolic> series(batch.plan.field, plan, batch.y.data(), segment);
  return write_routine(series, [&] { series.expand(); });
}

// NOLINTNEXTLINE(misc-definitions-in-headers)
CQTRAJ_LINKED CompiledStep compile_step(const Plan& plan, bool is_single) {
  // Calling a routine costs as much as interpreting so many instructions of a tape.
  constexpr std::size_t kShortestTape = 8;
  const auto lazily = [&plan](Routine (*writer)(Batch<kSymbolic>&), bool in_single) {
    return std::make_shared<const LazyRoutine>([&plan, writer, in_single] {
      try {
        const ProgramBuilder builder(plan.target, in_single);
        const std::atomic<bool> cancelled = false;
        Batch<kSymbolic> batch(plan, 0, cancelled);
        batch.active = Symbolic::kAll;
        return writer(batch);
      } catch (const NotCompiled& obstacle) {
        Routine none;
        none.obstacle = obstacle.what();
        return none;
      }
    });
  };
  CompiledStep out;
  if (plan.splitting.squared_rate.size() >= kShortestTape) out.local_rate = lazily(write_local_rate, false);
  if (plan.taylor) out.series = lazily(write_taylor_series, false);
  if (plan.has_noise()) out.step = lazily(write_split_step, is_single);
  out.is_single = is_single && out.step && out.step->get().is_single;
  return out;
}

}  // namespace cqtraj::detail
