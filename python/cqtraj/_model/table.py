"""Functions given by measured points."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import Reals, as_reals, choice
from .value import Value

_OUTSIDE = ("error", "hold", "zero")


class Table(Value):
    """The not-a-knot cubic spline through the points (x, y), for `Model(functions={name: table})`.

    Expressions call it by that name, and it is differentiated like any other function.
    `outside` says what it gives beyond the ends of x: with "error" a trajectory that gets there fails,
    "hold" keeps the value at the nearer end, and "zero" gives 0.
    """

    x: Reals
    y: Reals
    outside: str
    _compiled: _core.Table

    def __init__(self, x: ArrayLike, y: ArrayLike, outside: Literal["error", "hold", "zero"] = "error") -> None:
        self._set(
            x=as_reals(x, "Table x"), y=as_reals(y, "Table y"), outside=choice(outside, _OUTSIDE, "Table", "outside")
        )
        self._set(_compiled=_core.Table(self.x, self.y, _OUTSIDE.index(self.outside), 0))

    def __call__(self, x: ArrayLike) -> Reals:
        """The values that the engine uses; NaN where it would fail."""
        return self._compiled.values(x).reshape(np.shape(x))

    def __repr__(self) -> str:
        return f"<Table of {len(self.x)} points from {self.x[0]:g} to {self.x[-1]:g}, outside={self.outside!r}>"
