# The part of `_core` that filters records.
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike, NDArray

from ._core import Model, QuantumState

def filter_records(
    model: Model,
    starts: Sequence[QuantumState],
    arrays: tuple[ArrayLike, ...],
    rtol: float,
    atol: ArrayLike,
    tolerance: float,
    threads: int,
    wants_states: bool,
    wants_history: bool,
    laws: object,
    progress: Callable[[int], None],
    /,
) -> tuple[NDArray[Any], NDArray[Any], dict[int, str]]: ...
