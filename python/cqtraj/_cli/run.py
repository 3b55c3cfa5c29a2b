"""cqtraj run."""

import contextlib
import re
import signal
import time
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._checks import as_count, shown
from .._errors import InputError, Interrupted, naming, printable
from .._results.atomic import as_path
from .._run.checkpoint import DifferentRun
from .._run.launcher import Task, launched_task
from .._run.mpi import on_every_rank
from .._run.order import Order, carry_out, open_checkpoint
from .._run.simulate import make_order
from .run_file import simulate_arguments
from .text import read_toml


def _changes(settings: list[str]) -> dict[str, Any]:
    changes = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise InputError(f"--set needs NAME=VALUE, but has {shown(setting)}")
        try:
            changes[name] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            changes[name] = text
    return changes


def _cut_to_shard(arguments: dict[str, Any], shard: str) -> None:
    match = re.fullmatch(r"\s*([0-9]{1,18})\s*/\s*([0-9]{1,18})\s*", shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard needs I/N, with I from 0 to N - 1, but has {shown(shard)}")
    if int(match[2]) == 1:
        return
    if arguments.get("seed") is None:
        raise InputError(
            "--shard needs a seed, in the run file or from --seed, so that all shards are parts of one run"
        )
    if arguments.get("target_stderr"):
        raise InputError("--shard cannot be used with target_stderr: a shard does not know the error of the whole run")
    index, shards = int(match[1]), int(match[2])
    first, ntraj = as_count(arguments.get("first", 0), "first"), as_count(arguments["ntraj"], "ntraj", 1)
    if ntraj < shards:
        raise InputError(f"--shard cannot cut {ntraj} trajectories into {shards} shards")
    start, stop = (first + ntraj * bound // shards for bound in (index, index + 1))
    arguments.update(first=start, ntraj=stop - start, keep_from=first, whole_ntraj=ntraj)


def read_arguments(options: Namespace, needs_times: bool = True) -> dict[str, Any]:
    path, output = as_path(options.file, "FILE.toml"), as_path(options.output, "-o")
    if output.exists() and path.exists() and path.samefile(output):
        raise InputError(f"-o {options.output} is the run file itself")
    with naming(options.file):
        arguments = simulate_arguments(read_toml(path), path.parent, _changes(options.set))
        if needs_times and "times" not in arguments:
            raise InputError("the top level: the key 'times' is missing")
    return arguments


def _arguments(options: Namespace) -> dict[str, Any]:
    # One file serves both ways of solving, and each passes over the other's settings.
    arguments = {key: value for key, value in read_arguments(options).items() if key not in ("grid", "rtol")}
    with naming(options.file):
        arguments |= {
            name: value
            for name in ("ntraj", "seed", "threads", "timeout")
            if (value := getattr(options, name)) is not None
        }
        if "ntraj" not in arguments:
            raise InputError("ntraj is missing; give it in the file, or with --ntraj")
        if options.shard is not None:
            _cut_to_shard(arguments, options.shard)
    return arguments


def _order(options: Namespace, comm: Any, executor: Any) -> Order:
    arguments = on_every_rank(comm, lambda: _arguments(options))
    arguments |= {"checkpoint": open_checkpoint(options.output, comm, options.force), "has_ranks": comm is not None}
    with naming(options.file):
        return on_every_rank(comm, lambda: make_order(**arguments, executor=executor))


def _has_its_own_work(task: Task, options: Namespace) -> bool:
    """A script may give each task another run, whose file it then numbers."""
    return options.shard is not None or task.number in map(int, re.findall(r"[0-9]{1,9}", Path(options.output).stem))


def _world(options: Namespace) -> Any:
    task = launched_task()
    is_one_of_many = task is not None and task.has_siblings and not _has_its_own_work(task, options)
    if not options.mpi:
        if is_one_of_many:
            raise InputError(
                "this is one of several tasks or MPI ranks, which would all run the same trajectories; add --mpi, "
                "or give each its own --shard (0/1 if it has a run of its own)"
            )
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"--mpi needs mpi4py and an MPI library (pip install mpi4py): {error}") from None
    if is_one_of_many and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"--mpi: several tasks were started, but {MPI.get_vendor()[0]} finds each alone; "
            "use that library's own mpiexec, or srun --mpi=pmix for Open MPI and srun --mpi=pmi2 for MPICH"
        )
    options.silent = MPI.COMM_WORLD.Get_rank() != 0
    return MPI.COMM_WORLD


def _cluster(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(address, set_as_default=False)  # type: ignore[no-any-return]
    except (OSError, ValueError) as error:
        raise InputError(f"--dask: cannot reach a scheduler at {address}: {error}") from None


def run(options: Namespace) -> None:
    comm, began = _world(options), time.monotonic()

    def note_termination(*_: object) -> None:
        options.stopped_by = signal.SIGTERM
        if not running:
            raise Interrupted("stopped before the run began")

    running = False
    previous = signal.signal(signal.SIGTERM, note_termination)
    try:
        with _cluster(options.dask) as client:
            order = _order(options, comm, client)
            running = True
            result = carry_out(order, comm)
    except DifferentRun as error:
        raise InputError(f"{error}; use --force to overwrite it, or another -o") from None
    except ImportError as error:
        if options.dask is None:
            raise
        raise InputError(f"--dask: every worker needs this version of cqtraj, but one fails with: {error}") from None
    except Interrupted as error:
        if error.result and error.result.ntraj:
            error.args = (f"{error}, which are saved in {options.output}; the same command resumes",)
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
    if not result.ntraj:
        raise InputError(f"no trajectory finished before the timeout, so {options.output} was not written")
    if not options.silent:
        print(f"{result}\nSaved in {printable(options.output)}, after {time.monotonic() - began:.2f} s.")
