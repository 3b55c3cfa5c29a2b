"""A file of the finished points of a sweep, from which the same call goes on."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._model.encoding import describe_differences, differences
from .._model.job import Job
from .._results.atomic import check_writable, claim_file
from .._results.file import StoredSweep, read_file, write_sweep
from .._results.labelled import Labelled
from .._run.checkpoint import next_save
from .grid import Grid
from .table import SweepTable, is_coordinate


class SweepCheckpoint:
    """Holds a claim on the file until `close`. `settings` are the call's arguments that are not part of its job."""

    def __init__(self, path: Path, job: Job, grid: Grid, settings: dict[str, Any]) -> None:
        self._path, self._job, self._grid = path, job, grid
        self._settings = settings | {"params": {name: tuple(values) for name, values in grid.axes.items()}}
        self._claim = claim_file(path)
        self._saved, self._started = 0, time.monotonic()
        self._due = self._started + 1

    def close(self) -> None:
        self._claim.release()

    def resume(self, seed: int | None) -> SweepTable | None:
        """The stored points, or None without a file. If no seed is given, the file's seed is taken."""
        if not self._path.is_file() or not self._path.stat().st_size:
            # About the size of the smallest such file. A folder that cannot be written shows before any point runs.
            check_writable(self._path, 2**16)
            return None
        if not isinstance(stored := read_file(self._path), StoredSweep):
            raise InputError(f"{self._path} holds a single run or a solution, and not a sweep")
        found = [*differences(stored.job, self._job), *differences(stored.settings, self._settings, "the arguments")]
        if list(stored.settings["params"]) != list(self._grid.axes):
            found.append("the order of params")
        if seed is not None and seed != stored.seed:
            found.append(f"seed ({stored.seed} against {seed})")
        if found:
            raise InputError(f"{self._path} holds a different sweep: {describe_differences(found)}")
        table, swept = SweepTable(self._grid, stored.seed), len(self._grid.axes)
        for name, array in stored.arrays.items():
            if is_coordinate(name, array):
                table.variables |= {} if name in self._grid.axes else {name: array}
            else:
                table.variables[name] = Labelled(
                    array.axes[swept:], array.values.reshape(len(table.ntraj), *array.values.shape[swept:])
                )
        table.ntraj, table.methods = table.variables.pop("ntraj").values, list(stored.methods)
        table.caveats = dict.fromkeys(stored.caveats)
        self._saved = table.finished
        return table

    def write(self, table: SweepTable, if_due: bool = False) -> None:
        began = time.monotonic()
        if table.finished == self._saved or (if_due and began < self._due):
            return
        axes = {name: Labelled((name,), np.array(values)) for name, values in self._grid.axes.items()}
        real_axes = {name: axis for name, axis in axes.items() if not np.iscomplexobj(axis.values)}
        arrays = real_axes | table.arrays()
        write_sweep(
            StoredSweep(self._job, self._settings, table.seed, table.methods, arrays, list(table.caveats)), self._path
        )
        self._saved = table.finished
        self._due = next_save(self._started, began)
