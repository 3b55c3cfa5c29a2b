"""What mpiexec, srun and their like tell a process that they start."""

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

#: The variables with a task's number and the count of tasks. Slurm is last, because mpiexec may run inside its steps.
#: SLURM_NTASKS is not here: a batch script has it too, and is one process.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
#: PMIx and Cray's launchers give only the task's number.
_NUMBERS_ALONE = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")


class Task(NamedTuple):
    number: int
    has_siblings: bool


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    return int(text) if text.isdecimal() else None


def launched_task() -> Task | None:
    """None if no launcher started this process."""
    for number, count in _VARIABLES:
        # `srun --pty` gives one task a terminal, and what is typed there runs once.
        if (tasks := _number(count)) and not (count.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ):
            return Task(_number(number) or 0, tasks > 1)
    known = [found for found in map(_number, _NUMBERS_ALONE) if found is not None]
    return Task(known[0], known[0] > 0) if known else None


def kills_at_once() -> bool:
    """Open MPI's mpiexec turns Ctrl-C into SIGTERM, and sends SIGKILL a second later."""
    return "OMPI_COMM_WORLD_SIZE" in os.environ


def cpus_of_launcher() -> int:
    """How many CPUs the launcher had to give out on this machine, or 0 if that is not known."""
    if launched_task() is not None:
        with contextlib.suppress(OSError, AttributeError):
            # Each task leads a process group, which also holds whatever a wrapping script starts.
            status = Path(f"/proc/{os.getpgrp()}/stat").read_bytes()
            cpus = len(os.sched_getaffinity(int(status.rpartition(b")")[2].split()[1])))
            return min(cpus, _number("SLURM_CPUS_ON_NODE") or cpus)
    return 0
