// Whole runs. Items are trajectories, and the argument is the number of threads.
#include <benchmark/benchmark.h>

#include <cstdint>

#include "workloads.hpp"

namespace {

void run(benchmark::State& state, const cqtraj::Simulation& simulation, std::uint64_t ntraj) {
  std::uint64_t first = 0;
  for ([[maybe_unused]] auto iteration : state) {
    benchmark::DoNotOptimize(
        simulation.run({.ntraj = ntraj, .first = first, .threads = static_cast<int>(state.range(0))}));
    first += ntraj;
  }
  state.SetItemsProcessed(static_cast<std::int64_t>(first));
}

#define CQTRAJ_RUN(name, simulation, ntraj)                  \
  BENCHMARK_CAPTURE(run, name, workloads::simulation, ntraj) \
      ->Arg(1)                                               \
      ->Arg(2)                                               \
      ->UseRealTime()                                        \
      ->Unit(benchmark::kMillisecond)

CQTRAJ_RUN(stern_gerlach, stern_gerlach(), 1'000'000);
CQTRAJ_RUN(oscillator, oscillator(), 50'000);
CQTRAJ_RUN(oscillator_2560, oscillator(2560), 50'000);
CQTRAJ_RUN(anharmonic, anharmonic(), 100'000);
CQTRAJ_RUN(cavity, cavity(), 10'000);
CQTRAJ_RUN(chain, chain(), 256);
CQTRAJ_RUN(euler_stern_gerlach, stern_gerlach(cqtraj::Euler{1e-4}), 50'000);
CQTRAJ_RUN(euler_anharmonic, anharmonic(cqtraj::Euler{1e-3}), 20'000);
CQTRAJ_RUN(monitored, monitored_qubit(), 50'000);

}  // namespace
