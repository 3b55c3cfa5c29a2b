# The part of `_core` that serves the grid solver.
from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from ._core import _Reals

def plan_elimination(starts: ArrayLike, rows: ArrayLike, most: float, /) -> tuple[list[int], float, float]: ...
def taylor_series(
    starts: ArrayLike,
    columns: ArrayLike,
    values: ArrayLike,
    polynomials: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike,
    tolerance: float,
    most: int,
    /,
) -> _Reals: ...

class Elimination:
    def __init__(
        self,
        starts: ArrayLike,
        rows: ArrayLike,
        left: ArrayLike,
        right: ArrayLike,
        is_population: Sequence[bool],
        leaks: ArrayLike,
        block: int,
        report: Callable[[int], None],
        /,
    ) -> None: ...
    def solve(self, source: ArrayLike, block: int, /) -> _Reals: ...
    @property
    def is_singular(self) -> bool: ...
    @property
    def determinant(self) -> tuple[float, int]: ...
