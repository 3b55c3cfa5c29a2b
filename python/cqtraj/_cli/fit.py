"""cqtraj fit, and the files of records that it reads. docs/fitting.md describes them."""

import re
import zipfile
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import as_numeric_array, as_reals, shown
from .._errors import InputError, naming, printable
from .._model.channels import CorrelatedJumps, Coupling, Jump, Trigger
from .._model.model import Model
from .._results.atomic import as_path, check_writable
from .._results.trajectory import Record
from .columns import SUFFIXES, Columns
from .commands import derived_output, load_run, save_figure, use_no_screen, write_table
from .matrices import stored_array
from .overwriting import is_unedited_picture
from .run import read_arguments

#: As this command writes it. A spreadsheet would save the numbers and the ends of the lines otherwise.
_TABLE = re.compile(r"parameter,value,stderr(,cov_\w+)+\r\n(\w+(,-?([0-9]+(\.[0-9]+)?(e[+-][0-9]+)?|inf|nan))+\r\n)+")


def _present(wanted: Collection[str], names: Collection[str], path: Path, model: Model) -> tuple[str | None, list[str]]:
    """The name that a file has for the time, if any, and those of `wanted` that it has."""
    if not any(name in names for name in model.names):
        raise InputError(f"{path} names none of the model's variables, which are {', '.join(model.names) or 'none'}")
    time = next((name for name in names if name.casefold() in ("t", "time", "times") and name not in model.names), None)
    return time, [name for name in wanted if name in names]


def _times(given: Any, path: Path) -> Any:
    if given is None:
        raise InputError(f"{path} has no times, which are named t or time, and the run file has none either")
    return given


def _from_table(path: Path, model: Model, times: Any) -> list[Record]:
    table = Columns(path, "the records")
    headings = next((row.cells for row in table.head if {*row.cells} & {*model.names}), [])
    time, names = _present(dict.fromkeys([*model.names, "record", "event"]), headings, path, model)
    keys = [time, *names] if time else names
    columns = {key: as_reals(values, f"{path}: {key}") for key, values in zip(keys, table.read(keys), strict=True)}
    count = len(columns[names[0]])
    labels, is_event = (
        columns[key] if key in {*names} - {*model.names} else np.zeros(count) for key in ("record", "event")
    )
    if time is None and is_event.any():
        raise InputError(f"{path} has events, so it needs a column t")
    if time and not labels.any():
        # Without labels, a record ends where the times of the samples start again.
        labels = np.zeros(count)
        labels[np.flatnonzero(is_event == 0)[1:]] = np.diff(columns[time][is_event == 0]) < 0
        if labels.any() and is_event.any():
            raise InputError(f"{path} has events and several records, so it needs a column named record")
        labels = labels.cumsum()
    order, records = labels.argsort(kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        samples, variables = rows[is_event[rows] == 0], [name for name in names if name in model.names]
        events = [
            (columns[time or ""][k], {name: columns[name][k] for name in variables}) for k in rows[is_event[rows] != 0]
        ]
        with naming(f"{path}, record {labels[rows[0]]:g}"):
            own = columns[time][samples] if time and len(samples) else _times(times, path)
            records.append(Record(own, {name: columns[name][samples] for name in variables if len(samples)}, events))
    return records


def _from_arrays(path: Path, model: Model, times: Any) -> list[Record]:
    if path.suffix.lower() == ".npy":
        if len(model.names) != 1:
            raise InputError(f"{path} holds one array, but the model has {len(model.names)} variables; use a .npz file")
        z = {model.names[0]: as_numeric_array(stored_array(path, None, "the records"), str(path))}
    else:
        try:
            with zipfile.ZipFile(path) as archive:
                stored = [name.removesuffix(".npy") for name in archive.namelist()]
        except zipfile.BadZipFile:
            raise InputError(f"cannot read {path}: it is damaged, or is not a .npz file") from None
        time, names = _present(model.names, stored, path, model)
        z = {name: stored_array(path, name, "the records") for name in names}
        times = stored_array(path, time, "the records") if time else times
    times = _times(times, path)
    with naming(str(path)):
        return [Record(times, z)]


def _from_result(path: Path, model: Model) -> list[Record]:
    result = load_run(str(path))
    paths = {name: values for name, values in result.paths.items() if name in model.names}
    # Paths do not say when z has jumped.
    can_jump = any(
        isinstance(channel, Coupling | Trigger) or (isinstance(channel, Jump | CorrelatedJumps) and channel.shift)
        for channel in result.model.channels
    )
    if paths and not can_jump:
        return [Record(result.times, paths)]
    if not result.trajectories:
        raise InputError(f"{path} holds no records; run it with keep = ntraj{'' if can_jump else ', or with paths'}")
    return [kept.record for kept in result.trajectories]


def _settings(texts: list[str], option: str, form: str) -> dict[str, list[float]]:
    """From NAME or NAME=NUMBER:NUMBER. A number that is left out is NaN."""
    found = {}
    for text in texts:
        name, _, numbers = text.partition("=")
        try:
            found[name.strip()] = values = [float(part or "nan") for part in numbers.split(":")] if numbers else []
        except ValueError:
            values = [np.nan] * 3
        if len(values) not in ((0, 2) if ":" in form else (1,)):
            raise InputError(f"{option} needs {form}, but has {shown(text)}")
    return found


def _is_earlier_table(path: Path) -> bool:
    return path.stat().st_size < 2**20 and bool(_TABLE.fullmatch(path.read_bytes().decode("utf-8-sig", "replace")))


def fit(options: Namespace) -> None:
    from .._analysis.fit import fit as fit_records

    arguments = read_arguments(options, needs_times=False)
    model, times = arguments["model"], arguments.get("times")
    paths = [as_path(name, "RECORDS") for name in options.records]
    for name in filter(None, (options.output, options.plot)):
        if Path(name).exists() and any(path.exists() and path.samefile(name) for path in (*paths, Path(options.file))):
            raise InputError(f"{name} is one of the inputs, which would be lost")
    output = derived_output(options.output, options.force, _is_earlier_table, "table")
    picture = options.plot and derived_output(options.plot, options.force, is_unedited_picture, "picture")
    check_writable(output, 2**16)
    bounds = {
        name: tuple(np.where(np.isnan(values or [np.nan] * 2), [-np.inf, np.inf], values or 0))
        for name, values in _settings(options.params, "--params", "NAME or NAME=LOW:HIGH").items()
    }
    atol = {name: value for name, (value,) in _settings(options.atol, "--atol", "NAME=ERROR").items()}
    records = []
    for path in paths:
        suffix = path.suffix.lower()
        read = _from_table if suffix in SUFFIXES else _from_arrays if suffix in (".npy", ".npz") else None
        records += read(path, model, times) if read else _from_result(path, model)
    found = fit_records(model, arguments["initial"], records, bounds, atol=atol, threads=options.threads)
    print(found)
    rows = zip(found.params, found.params.values(), found.stderr.values(), *found.covariance.tolist(), strict=True)
    write_table(output, [["parameter", "value", "stderr", *(f"cov_{name}" for name in found.params)], *rows])
    print(f"Saved in {printable(str(output))}.")
    if picture:
        use_no_screen()
        from .. import plot

        save_figure(plot.fit(found).figure, picture)
