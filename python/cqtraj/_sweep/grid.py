"""The points of a sweep."""

import itertools
import math
from collections.abc import Mapping
from typing import TypeAlias

from numpy.typing import ArrayLike

from .._checks import as_instance, as_mapping, as_number, as_real, as_sequence, choice, resolve
from .._errors import InputError
from .._model.job import require_memory
from .._model.model import Model
from .._model.state import State

#: A value for each axis.
Point: TypeAlias = tuple[complex, ...]
#: A part of the grid: some of the values of each axis, in increasing order.
Box: TypeAlias = tuple[tuple[complex, ...], ...]
#: The least memory that a point takes, with its values and its statistics.
_BYTES_PER_POINT = 200


def corners_and_middle(box: Box) -> list[Point]:
    """The points that stand for a box in the pilot runs and the checks."""
    corners = itertools.product(*(dict.fromkeys((axis[0], axis[-1])) for axis in box))
    return list(dict.fromkeys([*corners, tuple(axis[len(axis) // 2] for axis in box)]))


class Grid:
    """Every combination of the values of some parameters, and of the starting values of some variables."""

    def __init__(self, model: Model, initial: State, params: Mapping[str, ArrayLike]) -> None:
        self.model, self.initial = as_instance(model, Model, "model"), as_instance(initial, State, "initial")
        given = as_mapping(params, "params", as_sequence)
        self.axes: dict[str, list[complex]] = {}
        for written, values in given.items():
            name = choice(written, [*model.params, *model.names], "params", "parameter or variable")
            read = as_number if name in model.params else as_real
            self.axes[name] = [read(value, f"params[{written!r}]") for value in values]
        if not self.axes or not all(values and len(set(values)) == len(values) for values in self.axes.values()):
            raise InputError("params needs at least one parameter, each with one or more values that all differ")
        self.params = tuple(name for name in self.axes if name in model.params)
        count = math.prod(map(len, self.axes.values()))
        require_memory(count * _BYTES_PER_POINT, f"params has {count:,} combinations, whose results")
        self.points: list[Point] = list(itertools.product(*self.axes.values()))
        self.box: Box = tuple(tuple(sorted(axis, key=lambda x: (x.real, x.imag))) for axis in self.axes.values())

    def named(self, point: Point) -> dict[str, complex]:
        return dict(zip(self.axes, point, strict=True))

    def with_params_at(self, point: Point, model: Model) -> Model:
        values = self.named(point)
        return model.with_params(**{name: values[name] for name in self.params}) if self.params else model

    def with_starts_at(self, point: Point, state: State) -> State:
        starts = {name: value.real for name, value in self.named(point).items() if name not in self.params}
        others = {
            name: value for name, value in state.classical.items() if resolve(name, self.model.names) not in starts
        }
        return state._replace(classical=others | starts) if starts else state

    def describe(self, point: Point) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.named(point).items())
