"""How many threads a process runs."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .. import _core
from .._affinity import available_cpus
from .launcher import cpus_of_launcher, launched_task
from .quota import cpu_quotas


class Allowance(NamedTuple):
    """What one process may use."""

    cpus: set[int]
    quotas: dict[int, float]


def allowance() -> Allowance:
    return Allowance(available_cpus(), cpu_quotas())


def fair_share(mine: Allowance, machine: Sequence[Allowance]) -> int:
    """The CPUs that fall to one of the processes on a machine. `machine` has them all, this one too."""
    users = Counter(cpu for other in machine for cpu in other.cpus)
    members = Counter(group for other in machine for group in other.quotas)
    # The small term makes up for the rounding of the fractions.
    share = int(sum(1 / users[cpu] for cpu in mine.cpus) + 1e-9)
    # A quota is rounded up, since part of a CPU is only used by one more thread.
    return max(1, min([share, *(math.ceil(quota / members[group]) for group, quota in mine.quotas.items())]))


def usable_cpus() -> int:
    mine = allowance()
    return fair_share(mine, [mine])


def requested_threads() -> int | None:
    text = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(int(text), _core.MAX_THREADS) if text.isdecimal() and int(text) > 0 else None


def binding_complaint(threads: int | None, machine: Sequence[Allowance]) -> str | None:
    """A message if the launcher has bound a machine's processes to fewer CPUs than they could and would use."""
    held = len(set().union(*(other.cpus for other in machine)))
    wanted = (threads or requested_threads() or math.inf) * len(machine)
    offered = cpus_of_launcher()
    if held >= min([offered, wanted, *machine[0].quotas.values()]):
        return None
    return (
        f"the launcher has bound this run to {held} of a machine's {offered} CPUs, and the rest are idle; "
        "start it with mpiexec --bind-to none or srun --cpus-per-task, or with one rank for each CPU"
    )


def threads_alone(threads: int | None) -> int:
    """For a run in one process: as given, or else OMP_NUM_THREADS, or else every CPU that it may use."""
    task = launched_task()
    if task and not task.has_siblings and (complaint := binding_complaint(threads, [allowance()])):
        warnings.warn(complaint, RuntimeWarning, stacklevel=5)
    return threads or requested_threads() or min(usable_cpus(), _core.MAX_THREADS)
