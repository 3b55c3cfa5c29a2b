// The kernels, one batch at a time. Items are lanes.
#include <benchmark/benchmark.h>

#include <atomic>
#include <cstdint>
#include <vector>

#include "workloads.hpp"

namespace cqtraj::detail {
namespace {

using Real = Lanes<kWide>;

template <Packs P, class Kernel>
void repeat(benchmark::State& state, Kernel kernel) {
  for ([[maybe_unused]] auto iteration : state) {
    benchmark::DoNotOptimize(kernel());
    benchmark::ClobberMemory();
  }
  state.SetItemsProcessed(state.iterations() * Lanes<P>::kCount);
}

void function(benchmark::State& state, Real (*compute)(const Real&)) {
  Real x = 0.7;
  benchmark::DoNotOptimize(&x);
  repeat<kWide>(state, [&] { return compute(x); });
}
BENCHMARK_CAPTURE(function, exp, exp<kWide>);
BENCHMARK_CAPTURE(function, log, log<kWide>);
BENCHMARK_CAPTURE(function, cos, cos<kWide>);

void random_pairs(benchmark::State& state, bool normal) {
  const Generator<kWide> random(1);
  Real event = 0;
  repeat<kWide>(state, [&] {
    return normal ? Generator<kWide>::to_normal(random.uniform(event += 1, 0)) : random.uniform(event += 1, 0);
  });
}
BENCHMARK_CAPTURE(random_pairs, uniform, false);
BENCHMARK_CAPTURE(random_pairs, normal, true);

/// A batch of a workload's trajectories at their start, which listens to nothing.
template <Packs P>
struct Started : Listener<P> {
  Simulation simulation;
  std::atomic<bool> cancelled = false;
  Batch<P> batch{simulation.plan(), 1, cancelled};

  explicit Started(Simulation workload) : simulation(std::move(workload)) {
    std::uint64_t next = 0;
    start_trajectories(batch, next, Lanes<P>::kCount);
  }

  [[nodiscard]] Detail detail() const override { return Detail::kNothing; }
  Mask on_steps(Batch<P>& /*batch*/, Mask /*lanes*/, const Passed<P>& /*passed*/) override { return 0; }
  void on_output(Batch<P>& /*batch*/, const Sample<P>& /*sample*/) override {}
  void on_jumps(Batch<P>& /*batch*/, const Jumps<P>& /*jumps*/) override {}
  void on_finish(Batch<P>& /*batch*/, Mask /*lanes*/) override {}
};

void anharmonic_tape(benchmark::State& state) {
  Started<kWide> started(workloads::anharmonic());
  Evaluator<Real> tape(started.batch.plan.field.tape);
  repeat<kWide>(state, [&] {
    tape.run(started.batch.time, started.batch.z());
    return tape[0];
  });
}
BENCHMARK(anharmonic_tape);

void sparse_product(benchmark::State& state) {
  Started<kNarrow> started(workloads::chain(static_cast<int>(state.range(0))));
  const Plan& plan = started.batch.plan;
  std::vector<ComplexLanes<kNarrow>> out(plan.layout.slots);
  repeat<kNarrow>(state,
                  [&] { return apply<kNarrow>(plan.series.generator, nullptr, started.batch.ket(), out.data()); });
}
BENCHMARK(sparse_product)->Arg(6)->Arg(10)->Arg(14);

template <class Path, Packs P>
void step(benchmark::State& state, Simulation workload) {
  Started<P> started(std::move(workload));
  Path path(started.batch);
  path.restart(Lanes<P>::kAll);
  const Lanes<P> end = started.batch.plan.times.back();
  repeat<P>(state, [&] {
    Lanes<P> hazard_left = 1;
    return path.attempt({Lanes<P>::kAll, started.batch.time, end, end}, 0, hazard_left);
  });
}
void general_step(benchmark::State& state) { step<GeneralPropagator<kWide>, kWide>(state, workloads::anharmonic()); }
void diagonal_step(benchmark::State& state) { step<DiagonalPropagator<kWide>, kWide>(state, workloads::oscillator()); }
void series_step(benchmark::State& state) { step<SeriesPropagator<kNarrow>, kNarrow>(state, workloads::cavity()); }
BENCHMARK(general_step);
BENCHMARK(diagonal_step);
BENCHMARK(series_step);

void jump(benchmark::State& state) {
  Started<kWide> started(workloads::anharmonic());
  Jumper<kWide> jumper(started.batch, started, started.batch.plan.jumps);
  repeat<kWide>(state, [&] {
    jumper.jump(Real::kAll);
    return started.batch.threshold;
  });
}
BENCHMARK(jump);

void monitor_step(benchmark::State& state) {
  Started<kWide> started(workloads::monitored_qubit());
  BrownianPath<kWide> path(started.batch);
  const SplitFlow<kWide> flow(started.batch);
  Monitors<kWide> monitors(started.batch, path, flow);
  path.restart(Real::kAll);
  path.advance(Real::kAll);
  repeat<kWide>(state, [&] {
    monitors.act();
    return started.batch.z()[0];
  });
}
BENCHMARK(monitor_step);

}  // namespace
}  // namespace cqtraj::detail
