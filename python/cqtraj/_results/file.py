"""Result files. docs/files.md describes the format."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import as_instance
from .._errors import InputError
from .._model.encoding import decode, encode
from .._model.job import Job
from .atomic import as_path
from .labelled import Labelled, labelled_arrays
from .netcdf import escaped, read_arrays, write_arrays
from .ranges import Range
from .result import Result
from .sums import Sums, make_trajectory
from .trajectory import Trajectory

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


def _contents(result: Result) -> dict[str, Labelled]:
    """Every variable of the file, by its path."""
    sums = result._sums
    described: dict[str, NDArray[Any]] = {}
    run = {
        "job": encode(result._job, described),
        "ranges": result.ranges,
        "truncation": result.truncation,
        "kept_seeds": [item.seed for item in sums.kept],
    }
    text = np.frombuffer(json.dumps(run, allow_nan=False).encode(), dtype=np.uint8)
    contents = {
        escaped(name): Labelled(tuple(map(escaped, axes)), values)
        for name, (axes, values) in labelled_arrays(result).items()
    }
    contents["run/json"] = Labelled(("byte",), text)
    contents |= {f"run/{name}": Labelled((f"length_{len(values)}",), values) for name, values in described.items()}
    for name, moments in sums.moments.items():
        contents[f"sums/moments_{escaped(name)}"] = Labelled(("time", f"parts_{moments.shape[1]}", "moment"), moments)
    for name, powers in sums.conditionals.items():
        contents[f"sums/weighted_{escaped(name)}"] = Labelled(("time", "power"), powers)
    for name, cells in sums.histograms.items():
        contents[f"sums/squares_{escaped(name)}"] = Labelled(("time", f"cells_{cells.shape[1]}"), cells[..., -1])
    if sums.kept:
        contents |= {f"trajectories/{name}": array for name, array in _trajectory_arrays(sums.kept).items()}
    return {path: _split_complex(array) for path, array in contents.items()}


def size_of(result: Result) -> int:
    """A little more than the bytes of its file, without the cost of building that."""
    return 2**13 + sum(array.values.nbytes + 2**10 for array in _contents(result).values())


def save(result: Result, path: str | PathLike[str]) -> None:
    if not result.ntraj:
        raise InputError("the result has no trajectories, so there is nothing to save")
    write_arrays(as_path(path, "path"), _contents(result), result.ntraj)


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


def _assemble(arrays: Mapping[str, NDArray[Any]]) -> Result:
    run = json.loads(arrays["run/json"].tobytes())

    def described(name: str) -> NDArray[Any]:
        values = arrays[f"run/{name}"]
        return _join_complex(values) if values.ndim == 2 else values

    def histogram(name: str) -> NDArray[Any]:
        squares = arrays[f"sums/squares_{name}"]
        outside = arrays[f"outside_{name}"].reshape(len(squares), 1, -1)
        inside = arrays[f"density_{name}"].reshape(len(squares), -1, outside.shape[-1])
        return np.concatenate([np.concatenate([inside, outside], axis=1), squares[..., None]], axis=2)

    job = as_instance(decode(run["job"], described), Job, "the run")
    ranges = [Range(*item) for item in run["ranges"]]
    sums = Sums(
        sum(item.stop - item.start for item in ranges),
        {name: arrays[f"sums/moments_{escaped(name)}"] for name in (*job.model.names, *job.observables)},
        {name: arrays[f"sums/weighted_{escaped(name)}"] for name in job.conditionals},
        {name: histogram(escaped(name)) for name in job.densities},
        _join_complex(arrays["rho"]) if job.store_rho else None,
        run["truncation"],
        _read_trajectories(job, run["kept_seeds"], arrays),
    )
    return Result(job, sums, ranges)


def load(path: str | PathLike[str]) -> Result:
    """Reads a result file. A damaged or newer one raises InputError. Nothing in it is executed."""
    checked = as_path(path, "path")
    arrays = read_arrays(checked)
    try:
        return _assemble(arrays)
    except (KeyError, TypeError, ValueError, IndexError, RecursionError) as error:
        raise InputError(f"{checked} is damaged: its description of the run cannot be read ({error!r})") from None
