// The trajectories that one thread advances together.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <string>
#include <vector>

#include "cqtraj/engine/batch/continuation.hpp"
#include "cqtraj/engine/batch/diagnosis.hpp"
#include "cqtraj/engine/batch/kets.hpp"
#include "cqtraj/lanes/random.hpp"
#include "cqtraj/plan/plan.hpp"

namespace cqtraj::detail {

/// Thrown inside a thread when its block is no longer wanted.
struct Cancelled : std::exception {};

/// Throws the error of one trajectory at one point.
template <Packs P>
[[noreturn, gnu::cold]] void fail_at(const Model& model, std::uint64_t trajectory, double time, const Lanes<P>* z,
                                     int lane, const Fault& fault) {
  std::string point;
  for (int i = 0; i < model.named(); ++i) point += text(", ", model.variables[i], " = ", z[i][lane]);
  const std::string failure = text("failed at t = ", time, point, ": ", fault.cause);
  SimulationError error(text("trajectory ", trajectory, " ", failure));
  error.channel = fault.channel;
  error.failure = failure;
  throw std::move(error);
}

/// One trajectory in each lane. Every lane has its own time.
template <Packs P>
struct Batch {
  using Real = Lanes<P>;

  const Plan& plan;
  const std::atomic<bool>& cancelled;
  Generator<P> random;
  Mask active = 0;
  Mask has_choice = 0;  ///< the lanes whose next jump has its random numbers ready
  RandomPair<P> choice{0, 0};
  /// If there are any, trajectory i goes on from the i-th. Further ones use them again, with other random numbers.
  std::span<const Continuation> continuations;
  IndexLanes<P> place{};
  std::span<const GivenStart> given_starts;
  Survey* survey = nullptr;  ///< in a pilot run
  Real time = 0;
  Real threshold = 0.5;              ///< uniform; the next jump comes when the chance of having had none falls to it
  std::vector<Real> y;               ///< as the plan's layout says
  std::vector<IndexLanes<P>> level;  ///< of each slot of the ket; empty if the slots are the levels

  Batch(const Plan& shared, std::uint64_t seed, const std::atomic<bool>& flag)
      : plan(shared),
        cancelled(flag),
        random(seed, plan.sobol.get(), plan.compiled.is_single),
        time(plan.times.front()),
        y(plan.layout.size(), Real(0)),
        level(plan.few_levels ? plan.layout.slots : 0) {}

  Real* z() { return y.data(); }
  ComplexLanes<P>* ket(int index = 0) { return reinterpret_cast<ComplexLanes<P>*>(&y[plan.layout.ket(index)]); }
  Real& operator[](Scalar which) { return y[plan.layout.scalar(which)]; }

  /// More than a time that is meant to be the batch's can be off by.
  [[nodiscard]] Real time_rounding() const { return (2 * kRoundingOfTimes) * abs(time); }

  /// Whether any of the lanes is so early that new trajectories should start beside it. Later, it is worth more that
  /// the lanes keep together and share their outputs.
  [[nodiscard]] bool any_early(Mask lanes) const {
    return (lanes & (time < plan.times.front() + (0.25 * plan.span()))) != 0;
  }

  /// Every loop without a small bound calls this.
  void poll() const {
    if (cancelled.load(std::memory_order_relaxed)) throw Cancelled();
  }

  [[noreturn, gnu::noinline]] void fail(int lane, const Fault& fault) {
    fail_at(plan.model, random.trajectory(lane), time[lane], z(), lane, fault);
  }

  [[nodiscard]] std::vector<double> point(int lane) const {
    std::vector<double> out(plan.model.size());
    for (std::size_t i = 0; i < out.size(); ++i) out[i] = y[i][lane];
    return out;
  }

  /// After anything has changed the ket.
  CQTRAJ_INLINE void update_expectations() {
    if (!plan.field.expectations.empty()) evaluate_expectations();
  }

  [[gnu::noinline]] void evaluate_expectations() {
    for (const auto& [variable, op] : plan.field.expectations) {
      Real total = 0;
      for_each_row<P>(op, nullptr, ket(),
                      [&](int row, const ComplexLanes<P>& value) { total += dot(ket()[row], value); });
      y[variable] = total * reciprocal(squared_norm(ket(), plan.layout.slots));
    }
  }

  void note_top_population(Mask lanes = Real::kAll) {
    if (plan.is_top_level.empty()) return;
    Real population = 0;
    if (level.empty()) {
      for (const int top : plan.model.top_levels) population += norm(ket()[top]);
    } else {
      for (int slot = 0; slot < plan.layout.slots; ++slot) {
        population += gather(plan.is_top_level, level[slot]) * norm(ket()[slot]);
      }
    }
    Real& most = (*this)[Scalar::kTopPopulation];
    most.set(lanes, max(population, most));
  }
};

/// Names what is not finite in the first of these lanes. `written` has the expressions to suspect besides the model's.
template <Packs P>
[[noreturn, gnu::cold, gnu::noinline]] void fail_undefined(Batch<P>& batch, Mask lanes,
                                                           const std::vector<Labelled>* written) {
  const int lane = first_lane(lanes);
  const std::vector<double> z = batch.point(lane);
  std::optional<Fault> fault = find_fault(batch.plan.model, batch.time[lane], z);
  if (!fault && written != nullptr) fault = find_undefined(*written, batch.time[lane], z);
  batch.fail(lane, fault.value_or(blame_largest("the state blows up", batch.plan.model, batch.time[lane], z)));
}

template <Packs P>
CQTRAJ_INLINE void require_finite(Batch<P>& batch, const Lanes<P>* values, int count,
                                  const std::vector<Labelled>* written = nullptr, Mask lanes = Lanes<P>::kAll) {
  Lanes<P> zero = 0;
  for (int i = 0; i < count; ++i) zero = fma(0, values[i], zero);
  if (const Mask broken = lanes & batch.active & ~(zero == 0)) fail_undefined(batch, broken, written);
}

}  // namespace cqtraj::detail
