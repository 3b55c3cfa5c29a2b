"""Holds a Python function, called on plain numbers, against the formula that was traced from it."""

import cmath
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _core
from .._checks import Complexes, Reals, shown, unwrapped
from .._errors import InputError
from .parser import Scope, parse
from .table import Table

#: For each name, its value at every point, or one number.
Points: TypeAlias = Mapping[str, Reals | float | complex]
_OfPoint: TypeAlias = Callable[[dict[str, Any]], Any]

#: Far above the rounding of a formula that does not cancel, and far below the error of a run.
_TOLERANCE = 1e-9
#: A thousand roundings. The change that this makes in a formula is what rounding may explain.
_BLUR = 1e-13
#: The sign of a zero is a matter of rounding too. A product of three of these does not underflow.
_BLUR_OF_ZERO = 1e-100
#: Below this, numbers lose their digits to underflow.
_TINY = 1e-290


def scattered_points(names: Sequence[str]) -> Points:
    """Small whole numbers, as counters and switches have, and others of several sizes. They are always the same."""
    rng = np.random.default_rng(0)
    whole, sizes = np.arange(-1.0, 5), np.repeat([0.1, 1, 3, 10, 100], 3)
    points = {name: np.r_[rng.uniform(-1, 1, len(sizes)) * sizes, whole, rng.permutation(whole)] for name in names}
    return points | ({"t": abs(points["t"])} if "t" in points else {})


def _differing(function: _OfPoint, point: dict[str, Any], expected: complex, has_powers: bool) -> list[complex]:
    """Its values on NumPy's numbers and on Python's, which differ as for ~. There are none if either is as expected."""
    found = []
    for numbers in ({name: np.array(value)[()] for name, value in point.items()}, point):
        # A power of a negative number is complex in Python, so NumPy's NaN must not vouch for a formula.
        invalid: Any = "raise" if has_powers and numbers is not point else "ignore"
        with contextlib.suppress(Exception), np.errstate(all="ignore", invalid=invalid):
            found.append(complex(unwrapped(function(numbers))))
            if cmath.isclose(found[-1], expected, rel_tol=_TOLERANCE, abs_tol=_TINY):
                return []
    return [value for value in found if cmath.isfinite(value) and cmath.isfinite(expected)]


def _written(value: complex) -> str:
    return f"{value if value.imag else value.real:.12g}"


def first_difference(function: _OfPoint, text: str, tables: Mapping[str, Table], points: Points) -> str | None:
    """Both values and the point. One where either has no value is passed over, since a run fails there anyway."""
    columns = {name: values for name, values in points.items() if isinstance(values, np.ndarray)}
    # Even a function without arguments is called again and again, in case it draws numbers.
    rows = np.transpose([*columns.values()]) if columns else np.empty((20, 0))
    constants = {name: value for name, value in points.items() if not isinstance(value, np.ndarray)}
    values = {name: _core.Expr.variable(index) for index, name in enumerate(columns)}
    values |= {name: _core.Expr(value) for name, value in constants.items()}
    scope = Scope(values, {name: table._of for name, table in tables.items()})

    def formula(blur: Callable[[_core.Expr], _core.Expr] | None = None) -> Complexes:
        value = parse(text, scope, "the formula", blur)
        parts = _core.Function([value, _core.apply("imag", [value])], len(columns)).along(np.zeros(len(rows)), rows)
        return parts.view(complex)[:, 0]

    def blurred(seed: int, sign: int) -> Complexes:
        rng = np.random.default_rng(seed)

        def blur(value: _core.Expr) -> _core.Expr:
            factor, shift = sign * rng.choice([-1, 1]) * rng.uniform(0.5, 1, 2) * [_BLUR, _BLUR_OF_ZERO]
            return _core.apply("+", [_core.apply("*", [value, _core.Expr(1 + factor)]), _core.Expr(shift)])

        return formula(blur)

    try:
        traced, rounding = formula(), None
    except InputError:
        # The model says what is wrong with it.
        return None
    for index, (row, expected) in enumerate(zip(rows.tolist(), traced.tolist(), strict=True)):
        point = dict(zip(columns, row, strict=True)) | constants
        differing = _differing(function, point, expected, "**" in text)
        if differing and rounding is None:
            with np.errstate(all="ignore"):
                changes = [abs(blurred(seed, sign) - traced) for seed in range(3) for sign in (1, -1)]
                rounding = 2 * np.fmax.reduce(changes, initial=0)
        if rounding is not None and differing and min(abs(value - expected) for value in differing) > rounding[index]:
            place = ", ".join(f"{name} = {_written(value)}" for name, value in point.items())
            where = f" at {place}" if place else ""
            return f"{_written(differing[-1])}{where}, but its formula {shown(text)} gives {_written(expected)}"
    return None
