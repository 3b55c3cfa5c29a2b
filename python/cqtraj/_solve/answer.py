"""The answer on one grid, with all that is known of its errors."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .grid import Escape, Grid
from .readout import Cloud

#: By kind and name. Each has time as its first axis, of length 1 for a steady state.
Values: TypeAlias = dict[tuple[str, str], NDArray[Any]]


@dataclass
class Answer:
    grid: Grid
    cloud: Cloud
    trace: Reals  #: 1 for each unknown that is a population
    values: Values = field(default_factory=dict)
    slack: float = 0  #: the weight that the solving of the equations may have misplaced
    is_bounded: bool = False  #: whether `slack` is a bound, which needs no second solution to confirm it
    rounding: Values = field(default_factory=dict)  #: the measured effect of rounding on a steady state
    magnitudes: dict[str, float] = field(default_factory=dict)  #: for each mean, the sum of its terms' moduli
    initial: Values = field(default_factory=dict)  #: the values at the start
    activities: dict[str, Reals] = field(default_factory=dict)  #: each counter's cumulants if no move undid another
    relaxation: Reals | None = None  #: as in `Steady`, for a model with a truncated oscillator
    gradient_scales: dict[str, float] = field(default_factory=dict)  #: what rtol is relative to, for each derivative
    first_cells: Reals | None = None  #: the weights at the first time, each wholly in its cell
    is_start_exact: bool = False  #: whether `first_cells` has no error
    #: The most weight that was at each end of the grid or passed it, or where the model is not defined.
    escapes: dict[Escape, float] = field(default_factory=lambda: defaultdict(float))
    outermost: float = 0  #: the largest of `escapes` at one time, without what would pass over a long time
    flat_ends: set[Escape] = field(default_factory=set)  #: of lattices, towards which the weights do not fall off
    tail: str | None = None  #: an end of the grid at which the terms of an observable's mean have not fallen off
    #: In a steady state, the open ends that any weight can get to, and those that it keeps returning to.
    reached_ends: set[Escape] = field(default_factory=set)
    recurring_ends: set[Escape] = field(default_factory=set)
    fault: str = "a jump has no end, or lands where a trigger's condition holds"

    @cached_property
    def live_points(self) -> Reals:
        """The points of the grid that the probability can reach without having stopped."""
        return np.asarray(self.grid.points[np.intersect1d(self.cloud.node, self.grid.live)])

    @cached_property
    def in_cells(self) -> Reals:
        """The weights as [time, unknown], with the start wholly in its cells."""
        weights = self.cloud.moments[()]
        return weights if self.first_cells is None else np.vstack([self.first_cells, weights[1:]])
