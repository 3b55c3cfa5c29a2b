"""Result files. docs/files.md describes the format."""

import contextlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import as_instance
from .._errors import InputError
from .._model.encoding import decode, encode
from .._model.job import Job
from .._model.problem import Problem
from .caveats import Caveat
from .labelled import Labelled
from .migration import migrate
from .netcdf import escaped, read_arrays, write_arrays
from .outputs import KINDS
from .ranges import Origin, Range
from .records import Records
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


class StoredSweep(NamedTuple):
    job: Job  #: with the model's own parameters, and before any pilot
    settings: dict[str, Any]  #: the other arguments of the call
    seed: int
    methods: Sequence[str]  #: the method of each point
    arrays: dict[str, Labelled]
    caveats: Sequence[Caveat]


def _split_complex(array: Labelled) -> Labelled:
    if not np.iscomplexobj(array.values):
        return array
    return Labelled((*array.axes, "part"), np.asarray(array.values, complex, order="C")[..., None].view(float))


def _join_complex(parts: NDArray[Any]) -> NDArray[np.complex128]:
    return np.ascontiguousarray(parts, dtype=float).view(complex)[..., 0]


def _over_trajectories(values: NDArray[Any]) -> NDArray[Any]:
    """An array of [trajectory, time] is complex if the file gives it a third axis."""
    return _join_complex(values) if values.ndim == 3 else values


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
    } | {
        # A trajectory that was kept before format 4 has no observables.
        f"observable_{escaped(name)}": Labelled(
            ("trajectory", "time"), np.array([item.observables.get(name, np.nan * item.times) for item in kept])
        )
        for name in dict.fromkeys(name for item in kept for name in item.observables)
    }


def _further_path(kind: str, name: str) -> str:
    """The path of an array that accompanies an output's own, such as the sums of its check."""
    return "sums/" + escaped(f"{kind}:{name}")


def _unlabelled(values: NDArray[Any], *first_axes: str) -> Labelled:
    lengths = values.shape[len(first_axes) :]
    return Labelled((*first_axes, *(f"axis_{axis}_of_{length}" for axis, length in enumerate(lengths))), values)


def _scramble_path(kind: str, name: str) -> str:
    return "scrambles/" + escaped(f"{kind}_{name}")


def _scramble_arrays(scrambles: tuple[Sums, ...]) -> dict[str, Labelled]:
    """The sums as the core has them, for each scramble that has trajectories."""
    filled = [part.arrays for part in scrambles if part.count]
    arrays = {"scrambles/count": Labelled(("scramble",), np.array([part.count for part in scrambles], dtype=np.int64))}
    for key in filled[0]:
        arrays[_scramble_path(*key)] = _unlabelled(np.array([part[key] for part in filled]), "filled_scramble")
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


def _write_labelled(
    path: Path, arrays: Mapping[str, Labelled], facts: Mapping[str, Any], continues: Callable[[], bool]
) -> None:
    """For a file that is read back as the arrays themselves. The facts may hold descriptions."""
    described: dict[str, NDArray[Any]] = {}
    encoded = {name: encode(value, described) for name, value in facts.items()}
    encoded["axes"] = {name: _split_complex(array).axes for name, array in arrays.items()}
    contents = {
        _solution_path(name): Labelled(tuple(map(escaped, array.axes)), array.values) for name, array in arrays.items()
    } | _description(encoded, described)
    write_arrays(path, {name: _split_complex(array) for name, array in contents.items()}, 0, continues)


def _read_labelled(facts: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> dict[str, Labelled]:
    found = {name: Labelled(tuple(axes), arrays[_solution_path(name)]) for name, axes in facts["axes"].items()}
    return {
        name: Labelled(axes[:-1], _join_complex(values)) if axes[-1:] == ("part",) else Labelled(axes, values)
        for name, (axes, values) in found.items()
    }


def write_solution(solution: StoredSolution, path: Path) -> None:
    facts = {"problem": solution.problem, "warnings": solution.complaints}
    _write_labelled(path, solution.arrays, facts, lambda: stored_solution_of(solution.problem, path) is not None)


def write_sweep(sweep: StoredSweep, path: Path) -> None:
    facts = {"sweep": sweep.job, "settings": sweep.settings, "seed": sweep.seed, "methods": sweep.methods}
    facts["warnings"] = [list(caveat) for caveat in sweep.caveats]
    _write_labelled(path, sweep.arrays, facts, lambda: True)


def _contents(run: StoredRun) -> dict[str, Labelled]:
    """Every variable of the file, by its path."""
    job, sums, ranges = run
    described: dict[str, NDArray[Any]] = {}
    facts = {"job": encode(job, described), "ranges": ranges, "kept_seeds": [item.seed for item in sums.kept]}
    facts["origins"] = [
        {name: value for name, value in origin._asdict().items() if value or name not in Origin._field_defaults}
        for origin in sums.origins
    ]
    outputs = sums.outputs(job)
    contents = {
        escaped(name): Labelled(tuple(map(escaped, axes)), values)
        for name, (axes, values) in (variables_of(job, outputs) | sums.records.variables()).items()
    }
    contents |= _description(facts, described)
    contents |= {f"sums/{escaped(name)}": array for output in outputs for name, array in output.stored().items()}
    contents |= {_further_path(*key): _unlabelled(array) for key, array in sums.arrays.items() if key[0] not in KINDS}
    if sums.scrambles:
        contents |= _scramble_arrays(sums.scrambles)
    if sums.kept:
        contents |= {f"trajectories/{name}": array for name, array in _trajectory_arrays(sums.kept).items()}
    return {path: _split_complex(array) for path, array in contents.items()}


def size_of(run: StoredRun) -> int:
    """An upper estimate of the file's size, which allows 8 KiB for its header and 1 KiB for each variable's."""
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
    paths = {name: f"observable_{escaped(name)}" for name in job.observables}
    tables = {name: _over_trajectories(kept[path]) for name, path in paths.items() if path in kept}
    observables = [{name: table[row] for name, table in tables.items()} for row in range(len(seeds))]
    columns = zip(
        seeds, kept["index"].tolist(), kept["z"], _join_complex(kept["psi"]), observables, events, strict=True
    )
    return tuple(make_trajectory(job, *column) for column in columns)


def _assemble(arrays: dict[str, NDArray[Any]]) -> StoredRun | StoredSolution | StoredSweep:
    facts = json.loads(arrays["run/json"].tobytes())

    def described(name: str) -> NDArray[Any]:
        values = arrays[f"run/{name}"]
        return _join_complex(values) if values.ndim == 2 else values

    if "problem" in facts:
        problem = as_instance(decode(facts["problem"], described), Problem, "the problem")
        return StoredSolution(problem, _read_labelled(facts, arrays), [str(words) for words in facts["warnings"]])
    if "sweep" in facts:
        job, settings = (
            as_instance(decode(facts["sweep"], described), Job, "the sweep"),
            decode(facts["settings"], described),
        )
        caveats = [Caveat(str(message), float(population)) for message, population in facts.get("warnings", ())]
        return StoredSweep(job, settings, facts["seed"], facts["methods"], _read_labelled(facts, arrays), caveats)
    job = as_instance(decode(facts["job"], described), Job, "the run")
    ranges = tuple(Range(*item) for item in facts["ranges"])
    job = migrate(job, facts, arrays)
    origins = tuple(Origin(**item) for item in facts["origins"])
    sums = {}
    for key, kind in KINDS.items():
        for name in kind.names(job):
            try:
                sums[key, name] = kind.restore(escaped(name), arrays.__getitem__)
            except KeyError:
                if not kind.is_optional:
                    raise
            for further in kind.further_kinds():
                if (path := _further_path(further, name)) in arrays and (key, name) in sums:
                    sums[further, name] = arrays[path]
    count = sum(item.stop - item.start for item in ranges)
    scrambles = _read_scrambles(sums, arrays) if job.sampling == "sobol" else ()
    kept = _read_trajectories(job, facts["kept_seeds"], arrays)
    recorded = {name: _over_trajectories(arrays[escaped(name)]) for name in Records.stored_names(job.paths, job.events)}
    return StoredRun(job, Sums(count, sums, kept, scrambles, origins, Records.restore(recorded, ranges)), ranges)


def read_file(path: Path) -> StoredRun | StoredSolution | StoredSweep:
    arrays = read_arrays(path)
    try:
        return _assemble(arrays)
    except (KeyError, TypeError, ValueError, IndexError, RecursionError) as error:
        raise InputError(f"{path} is damaged: its description of the run cannot be read ({error!r})") from None


def read_run(path: Path) -> StoredRun:
    if not isinstance(stored := read_file(path), StoredRun):
        held = "a solution of the master equation" if isinstance(stored, StoredSolution) else "the points of a sweep"
        raise InputError(f"{path} holds {held}, and not a run of trajectories")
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
