"""The CPUs that this process may run on.

With OMP_PROC_BIND or OMP_PLACES set, GNU OpenMP pins the thread that loads it to the first place. Every later thread,
child process and copy of OpenMP would take that one place for the whole machine.
"""

import contextlib
import ctypes
import os
import re
from collections.abc import Iterator
from pathlib import Path


def _mask() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _cpus_of_places() -> set[int]:
    """Of every GNU OpenMP that is loaded and binds threads. Other packages bring copies of their own."""
    cpus: set[int] = set()
    with contextlib.suppress(OSError, AttributeError):
        for path in set(re.findall(rb" (/.*/libgomp[^/\n]*)$", Path("/proc/self/maps").read_bytes(), re.MULTILINE)):
            runtime = ctypes.CDLL(os.fsdecode(path))
            for place in range(runtime.omp_get_num_places() if runtime.omp_get_proc_bind() else 0):
                numbers = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
                runtime.omp_get_place_proc_ids(place, numbers)
                cpus.update(numbers)
    return cpus


_places: set[int] = set()


@contextlib.contextmanager
def loading_openmp() -> Iterator[None]:
    """Shows OpenMP all the CPUs while it loads, and leaves this thread unpinned."""
    unpinned = _mask() | _cpus_of_places()

    def unpin() -> None:
        if _mask() != unpinned:
            os.sched_setaffinity(0, unpinned)

    unpin()
    try:
        yield
    finally:
        unpin()
    _places.update(_cpus_of_places())


def available_cpus() -> set[int]:
    """Where the threads of a run go: on OpenMP's places if it has any, and otherwise wherever this thread may."""
    return set(_places) or _mask()
