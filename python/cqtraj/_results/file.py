"""Result files. docs/files.md describes the format."""

import contextlib
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import as_instance
from .._errors import InputError
from .._model.encoding import decode, encode
from .._model.job import Job
from .._model.methods import Adaptive, Splitting
from .._model.problem import Problem
from .labelled import Labelled
from .netcdf import escaped, read_arrays, write_arrays
from .outputs import KINDS
from .ranges import Origin, Range
from .sums import Sums, make_trajectory, variables_of
from .trajectory import Trajectory


class StoredRun(NamedTuple):
    job: Job
    sums: Sums
    ranges: tuple[Range, ...]


class StoredSolution(NamedTuple):
    problem: Problem
    arrays: dict[str, Labelled]
    complaints: Sequence[str]


def _split_complex(array: Labelled) -> Labelled:
    if not np.iscomplexobj(array.values):
        return array
    return Labelled((*array.axes, "part"), np.stack([array.values.real, array.values.imag], axis=-1))


def _join_complex(parts: NDArray[Any]) -> NDArray[np.complex128]:
    return np.ascontiguousarray(parts, dtype=float).view(complex)[..., 0]


def _trajectory_arrays(kept: tuple[Trajectory, ...]) -> dict[str, Labelled]:
    z = [np.array(list(item.z.values())).reshape(len(item.z), len(item.times)).T for item in kept]
    return {
        "index": Labelled(("trajectory",), np.array([item.index for item in kept], dtype=np.uint64)),
        "z": Labelled(("trajectory", "time", "variable"), np.array(z)),
        "psi": Labelled(("trajectory", "time", "level"), np.array([item.psi for item in kept])),
        "event_count": Labelled(("trajectory",), np.array([len(item._event_times) for item in kept], dtype=np.int64)),
        "event_time": Labelled(("event",), np.concatenate([item._event_times for item in kept])),
        "event_channel": Labelled(("event",), np.concatenate([item._event_channels for item in kept])),
        "event_before": Labelled(("event", "variable"), np.concatenate([item._before for item in kept])),
        "event_after": Labelled(("event", "variable"), np.concatenate([item._after for item in kept])),
    }


def _scramble_path(kind: str, name: str) -> str:
    return "scrambles/" + escaped(f"{kind}_{name}")


def _scramble_arrays(scrambles: tuple[Sums, ...]) -> dict[str, Labelled]:
    """The sums as the core has them, for each scramble that has trajectories."""
    filled = [part.arrays for part in scrambles if part.count]
    arrays = {"scrambles/count": Labelled(("scramble",), np.array([part.count for part in scrambles], dtype=np.int64))}
    for key, first in filled[0].items():
        axes = ("filled_scramble", *(f"axis_{axis}_of_{length}" for axis, length in enumerate(first.shape)))
        arrays[_scramble_path(*key)] = Labelled(axes, np.array([part[key] for part in filled]))
    return arrays


def _read_scrambles(keys: Iterable[tuple[str, str]], arrays: Mapping[str, NDArray[Any]]) -> tuple[Sums, ...]:
    stacks = {key: arrays[path] for key in keys if (path := _scramble_path(*key)) in arrays}
    counts = arrays["scrambles/count"]
    return tuple(
        Sums(int(count), {key: stack[place] for key, stack in stacks.items()} if count else {})
        for count, place in zip(counts, np.cumsum(counts > 0) - 1, strict=True)
    )


def _description(facts: Mapping[str, Any], described: Mapping[str, NDArray[Any]]) -> dict[str, Labelled]:
    text = np.frombuffer(json.dumps(facts, allow_nan=False).encode(), dtype=np.uint8)
    arrays = {f"run/{name}": Labelled((f"length_{len(values)}",), values) for name, values in described.items()}
    return {"run/json": Labelled(("byte",), text)} | arrays


def _solution_path(name: str) -> str:
    return name if name.startswith("sums/") else escaped(name)


def write_solution(solution: StoredSolution, path: Path) -> None:
    described: dict[str, NDArray[Any]] = {}
    axes = {name: _split_complex(array).axes for name, array in solution.arrays.items()}
    facts = {"problem": encode(solution.problem, described), "axes": axes, "warnings": solution.complaints}
    contents = {
        _solution_path(name): Labelled(tuple(map(escaped, array.axes)), array.values)
        for name, array in solution.arrays.items()
    } | _description(facts, described)
    real = {name: _split_complex(array) for name, array in contents.items()}
    write_arrays(path, real, 0, lambda: stored_solution_of(solution.problem, path) is not None)


def _contents(run: StoredRun) -> dict[str, Labelled]:
    """Every variable of the file, by its path."""
    job, sums, ranges = run
    described: dict[str, NDArray[Any]] = {}
    facts = {"job": encode(job, described), "ranges": ranges, "kept_seeds": [item.seed for item in sums.kept]}
    facts["origins"] = [origin._asdict() for origin in sums.origins]
    outputs = sums.outputs(job)
    contents = {
        escaped(name): Labelled(tuple(map(escaped, axes)), values)
        for name, (axes, values) in variables_of(job, outputs).items()
    }
    contents |= _description(facts, described)
    contents |= {f"sums/{escaped(name)}": array for output in outputs for name, array in output.stored().items()}
    if sums.scrambles:
        contents |= _scramble_arrays(sums.scrambles)
    if sums.kept:
        contents |= {f"trajectories/{name}": array for name, array in _trajectory_arrays(sums.kept).items()}
    return {path: _split_complex(array) for path, array in contents.items()}


def size_of(run: StoredRun) -> int:
    """A little more than the bytes of its file, without the cost of building that."""
    return 2**13 + sum(array.values.nbytes + 2**10 for array in _contents(run).values())


def write_run(run: StoredRun, path: Path) -> None:
    if not run.sums.count:
        raise InputError("the result has no trajectories, so there is nothing to save")
    write_arrays(path, _contents(run), run.sums.count, lambda: holds_all_of(run, path))


def _read_trajectories(job: Job, seeds: list[int], arrays: Mapping[str, NDArray[Any]]) -> tuple[Trajectory, ...]:
    if not seeds:
        return ()
    kept = {path.partition("/")[2]: values for path, values in arrays.items() if path.startswith("trajectories/")}
    cuts = np.cumsum(kept["event_count"])[:-1]
    events = zip(
        *(np.split(kept[f"event_{name}"], cuts) for name in ("time", "channel", "before", "after")), strict=True
    )
    columns = zip(seeds, kept["index"].tolist(), kept["z"], _join_complex(kept["psi"]), events, strict=True)
    return tuple(make_trajectory(job, *column) for column in columns)


def _assemble(arrays: dict[str, NDArray[Any]]) -> StoredRun | StoredSolution:
    facts = json.loads(arrays["run/json"].tobytes())
    if "truncation" in facts:
        # Where format 1 has it.
        arrays["sums/truncation"] = np.array([facts["truncation"]], dtype=float)

    def described(name: str) -> NDArray[Any]:
        values = arrays[f"run/{name}"]
        return _join_complex(values) if values.ndim == 2 else values

    if "problem" in facts:
        found = {name: Labelled(tuple(axes), arrays[_solution_path(name)]) for name, axes in facts["axes"].items()}
        for name, (axes, values) in found.items():
            if axes[-1:] == ("part",):
                found[name] = Labelled(axes[:-1], _join_complex(values))
        problem = as_instance(decode(facts["problem"], described), Problem, "the problem")
        return StoredSolution(problem, found, [str(words) for words in facts["warnings"]])
    job = as_instance(decode(facts["job"], described), Job, "the run")
    ranges = tuple(Range(*item) for item in facts["ranges"])
    if "origins" not in facts:
        # Before format 3, every Splitting had a `between`, whether or not it was asked for.
        if isinstance(job.method, Splitting) and job.method.between == Adaptive():
            job = job.replace(method=Splitting(job.method.dt, rtol=job.method.rtol))
        dt = getattr(job.method, "dt", None)
        facts["origins"] = [Origin(*item, "trajectory", dt)._asdict() for item in ranges]
    origins = tuple(Origin(**item) for item in facts["origins"])
    sums = {}
    for key, kind in KINDS.items():
        for name in kind.names(job):
            try:
                sums[key, name] = kind.restore(escaped(name), arrays.__getitem__)
            except KeyError:
                if not kind.is_optional:
                    raise
    count = sum(item.stop - item.start for item in ranges)
    scrambles = _read_scrambles(sums, arrays) if job.sampling == "sobol" else ()
    kept = _read_trajectories(job, facts["kept_seeds"], arrays)
    return StoredRun(job, Sums(count, sums, kept, scrambles, origins), ranges)


def read_file(path: Path) -> StoredRun | StoredSolution:
    arrays = read_arrays(path)
    try:
        return _assemble(arrays)
    except (KeyError, TypeError, ValueError, IndexError, RecursionError) as error:
        raise InputError(f"{path} is damaged: its description of the run cannot be read ({error!r})") from None


def read_run(path: Path) -> StoredRun:
    if not isinstance(stored := read_file(path), StoredRun):
        raise InputError(f"{path} holds a solution of the master equation, and no trajectories")
    return stored


def holds_all_of(run: StoredRun, path: Path) -> bool:
    """Whether the file is of the same job, and would lose no trajectory if the run replaced it."""
    with contextlib.suppress(InputError):
        old = read_run(path)
        return (
            old.job.replace(keep=0, keep_from=0).like(run.job) == run.job.replace(keep=0, keep_from=0)
            and len(old.sums.kept) <= len(run.sums.kept)
            and all(
                any(new.seed == item.seed and new.start <= item.start and item.stop <= new.stop for new in run.ranges)
                for item in old.ranges
            )
        )
    return False


def stored_solution_of(problem: Problem, path: Path) -> StoredSolution | None:
    """What the file holds, if that solves the same problem, on whatever grid and with whatever densities."""
    with contextlib.suppress(InputError):
        stored, settings = read_file(path), {"grid": None, "rtol": None, "densities": None}
        if isinstance(stored, StoredSolution) and stored.problem.replace(**settings) == problem.replace(**settings):
            return stored
    return None
