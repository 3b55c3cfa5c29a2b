// Writes the routines of steps and tapes, by running their own templates on symbolic lanes.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <optional>
#include <span>

#include "cqtraj/engine/channels/jump_action.hpp"
#include "cqtraj/engine/integrators/split_step.hpp"
#include "cqtraj/engine/propagators/diagonal_ket.hpp"
#include "cqtraj/engine/propagators/taylor_series.hpp"
#include "cqtraj/linked.hpp"
#include "cqtraj/program/symbolic.hpp"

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

template <>
inline Enclosure<Symbolic> Operation<Op::kTable>::enclose(const Enclosure<Symbolic>& /*x*/, const Table& /*table*/) {
  throw NotCompiled("it bounds a table");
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

inline Routine split_step_of(Batch<kSymbolic>& batch) {
  const Plan& plan = batch.plan;
  if (plan.path != Path::kSplitting) throw NotCompiled("`between` asks for error control between the monitors");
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

inline Routine taylor_series_of(Batch<kSymbolic>& batch) {
  const TaylorPlan& plan = batch.plan.taylor.value();
  Segment<kSymbolic> segment(batch.y.data(), plan.degrees);
  TaylorSeries<kSymbolic> series(batch.plan.field, plan, batch.y.data(), segment);
  return write_routine(series, [&] { series.expand(); });
}

inline Routine diagonal_step_of(Batch<kSymbolic>& batch) {
  const Plan& plan = batch.plan;
  Segment<kSymbolic> segment(batch.y.data(), plan.polynomial ? plan.polynomial->degrees
                                             : plan.taylor   ? plan.taylor->degrees
                                                             : plan.field.interpolant_degrees());
  DiagonalKet<kSymbolic> ket(batch, segment);
  return write_routine(ket, [&] { ket.follow(Symbolic::kAll, true); });
}

inline Routine jump_of(Batch<kSymbolic>& batch, const JumpPlan& jumps) {
  if (std::ranges::any_of(jumps.channels, [](const auto& channel) { return channel.kick.flow.has_value(); }))
    throw NotCompiled("a kick has no closed form");
  JumpAction<kSymbolic> action(batch, jumps);
  return write_routine(action, [&] { action.act(); });
}

template <class T>
Routine Tape::write_routine() const {
  std::vector<T> slots(registers_);
  Registers<T> part;
  for (T& slot : slots) part.places.push_back(&slot);
  return detail::write_routine(part, [&] {
    // The temporaries and the constants need not be stored.
    std::vector<T> r = slots;
    for (const auto& [location, value] : constants_) r[location] = value;
    for (const auto& [op, out, in, table] : code_) compute(op, r[out], r[in[0]], r[in[1]], r[in[2]], table);
    for (const Instruction& instruction : code_) {
      if (instruction.out < outputs_) slots[instruction.out] = r[instruction.out];
    }
  });
}

/// Calls `write()` while there is a builder.
template <class Write>
Routine written_for(const Target& target, bool is_single, Write write) try {
  const ProgramBuilder builder(target, is_single);
  return write();
} catch (const NotCompiled& obstacle) {
  Routine none;
  none.obstacle = obstacle.what();
  return none;
}

inline Routine written_on_batch(const Plan& plan, bool is_single,
                                const std::function<Routine(Batch<kSymbolic>&)>& write) {
  return written_for(plan.target, is_single, [&] {
    if (plan.layout.slots > Plan::kLargestWideKet)
      throw NotCompiled(text("the ket has more than ", Plan::kLargestWideKet, " levels"));
    const std::atomic<bool> cancelled = false;
    Batch<kSymbolic> batch(plan, 0, cancelled);
    batch.active = Symbolic::kAll;
    return write(batch);
  });
}

// NOLINTBEGIN(misc-definitions-in-headers)
CQTRAJ_LINKED Routine write_split_step(const Plan& plan, bool is_single) {
  return written_on_batch(plan, is_single, split_step_of);
}

CQTRAJ_LINKED Routine write_taylor_series(const Plan& plan) { return written_on_batch(plan, false, taylor_series_of); }

CQTRAJ_LINKED Routine write_diagonal_step(const Plan& plan) { return written_on_batch(plan, false, diagonal_step_of); }

CQTRAJ_LINKED Routine write_jump(const Plan& plan, const JumpPlan& jumps) {
  return written_on_batch(plan, false, [&](Batch<kSymbolic>& batch) { return jump_of(batch, jumps); });
}

CQTRAJ_LINKED Routine Tape::write_routine(const Target& target, bool is_for_bounds) const {
  return written_for(target, false,
                     [&] { return is_for_bounds ? write_routine<Enclosure<Symbolic>>() : write_routine<Symbolic>(); });
}
// NOLINTEND(misc-definitions-in-headers)

}  // namespace cqtraj::detail
