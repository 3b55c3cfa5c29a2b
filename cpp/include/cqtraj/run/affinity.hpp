// Where the threads of a run may go when OpenMP binds them.
#pragma once

#if defined(_OPENMP) && defined(__linux__)
#include <omp.h>
#include <sched.h>

#include <algorithm>
#include <cstddef>
#include <vector>
#endif

namespace cqtraj::detail {

/// Lets the calling thread use all of OpenMP's places, and not just its own.
/// OpenMP starts every team at the first place, so the runs of a pool, or of several ranks, would share one CPU.
inline void roam_over_places() {
#if defined(_OPENMP) && defined(__linux__)
  if (omp_get_proc_bind() == omp_proc_bind_false) return;
  std::vector<int> cpus;
  for (int place = 0; place < omp_get_num_places(); ++place) {
    const std::size_t known = cpus.size();
    cpus.resize(known + omp_get_place_num_procs(place));
    omp_get_place_proc_ids(place, cpus.data() + known);
  }
  if (cpus.empty()) return;
  std::vector<cpu_set_t> mask(1 + (*std::ranges::max_element(cpus) / CPU_SETSIZE));
  const std::size_t bytes = mask.size() * sizeof(cpu_set_t);
  for (const int cpu : cpus) CPU_SET_S(cpu, bytes, mask.data());
  // If this is refused, the thread stays where OpenMP put it.
  sched_setaffinity(0, bytes, mask.data());
#endif
}

}  // namespace cqtraj::detail
