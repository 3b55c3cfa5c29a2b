"""Functions given by measured points."""

import hashlib
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._checks import Reals, as_numeric_array, as_reals, choice, frozen
from .symbols import Symbol, through_table
from .value import Value

_OUTSIDE = ("error", "hold", "zero")
_KINDS = ("cubic", "monotone", "linear", "step")


class Table(Value):
    """A function through the points (x, y), for `Model(functions={name: table})`.

    Expressions call the table by that name, and it is differentiated like any other function.

    Args:
        x: Increasing numbers, of shape (n,).
        y: Real or complex numbers, of shape (n,). They cannot be expressions or parameters.
        outside: The value beyond the ends of x. With "error" a trajectory that gets there fails,
            "hold" keeps the value at the nearer end, and "zero" gives 0.
        kind: "cubic" is the not-a-knot spline, which rings beside a sharp edge. "monotone" has cubics that never
            overshoot the points, "linear" has straight lines, and "step" holds y[i] from x[i] on. The default is the
            spline, or "monotone" where the spline would ring. The table's `kind` says which it is.

    Example:
        >>> cq.Table([0, 1, 2], [0, 4, 0], outside="zero", kind="linear")([0.25, 3])
        array([1., 0.])
    """

    x: Reals
    y: NDArray[Any]
    outside: str
    kind: str
    #: The real part, and the imaginary part if it has one.
    _parts: tuple[_core.Table, ...]

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        outside: Literal["error", "hold", "zero"] = "error",
        kind: Literal["cubic", "monotone", "linear", "step"] | None = None,
    ) -> None:
        values = as_numeric_array(y, "Table y")
        parts = [as_reals(part, "Table y") for part in ((values.real, values.imag) if values.imag.any() else (values,))]
        self._set(
            x=as_reals(x, "Table x"),
            y=parts[0] if len(parts) == 1 else frozen(parts[0] + 1j * parts[1]),
            outside=choice(outside, _OUTSIDE, "Table", "outside"),
        )
        if kind is None:
            # The kinds are in order of smoothness, and both parts take the same one.
            extent = max(np.ptp(part) if len(part) else 0 for part in parts)
            self._set(kind=_KINDS[max(_core.Table.suitable_kind(self.x, part, extent) for part in parts)])
        else:
            self._set(kind=choice(kind, _KINDS, "Table", "kind"))
        options = _OUTSIDE.index(self.outside), _KINDS.index(self.kind)
        self._set(_parts=tuple(_core.Table(self.x, part, *options) for part in parts))

    def __call__(self, x: ArrayLike) -> NDArray[Any]:
        """The values that the engine uses; NaN where it would fail. A Python function in a model may call it too."""
        if np.asarray(x).dtype == object and any(isinstance(item, Symbol) for item in np.asarray(x).flat):
            return through_table(self._name(), self, x)  # type: ignore[no-any-return]
        real, *imaginary = (part.values(x).reshape(np.shape(x)) for part in self._parts)
        return real + 1j * imaginary[0] if imaginary else real

    def __repr__(self) -> str:
        return (
            f"<Table of {len(self.x)} points from {self.x[0]:g} to {self.x[-1]:g}, "
            f"outside={self.outside!r}, kind={self.kind!r}>"
        )

    def _name(self) -> str:
        """For a Python function that calls it. It follows from the numbers, so the same call gives the same model."""
        digest = hashlib.sha256(f"{self.outside} {self.kind}".encode() + self.x.tobytes() + self.y.tobytes())
        return f"table_{digest.hexdigest()[:12]}"

    def _of(self, argument: _core.Expr) -> _core.Expr:
        real, *imaginary = (part.of(argument) for part in self._parts)
        return _core.apply("+", [real, _core.apply("*", [_core.Expr(1j), *imaginary])]) if imaginary else real
