"""Opens the file of a run or of a solution."""

from os import PathLike
from typing import Any

from .._errors import InputError
from .atomic import as_path
from .file import StoredRun, StoredSweep, read_file
from .result import Result
from .solution import Solution


def load(path: str | PathLike[str]) -> Result | Any:
    """Reads a `Result` or a `Solution`. A damaged or newer file raises InputError. Nothing in it is executed.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> cq.simulate(model, start, [0, 0.1], ntraj=1000, seed=1).save("flip.h5")
        >>> cq.load("flip.h5").model == model
        True
    """
    stored = read_file(as_path(path, "path"))
    if isinstance(stored, StoredSweep):
        raise InputError(f"{path} is the checkpoint of a sweep; repeat that call, or open it with xarray.open_dataset")
    return Result(*stored) if isinstance(stored, StoredRun) else Solution(*stored)
