"""The quantum state, with z traced out."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Complexes, Reals
from ..labelled import Labelled, join_parts
from ..pairs import Bias, of_means
from ..significance import NEGLIGIBLE
from .hybrid_state import unpacked_bias
from .output import Checked, Output


def largest_spread(rho: Complexes) -> Reals:
    """A bound on the spread of each element between trajectories."""
    # An element's mean square is at most the smaller of its two populations, and all the variances add up to 1 − Tr ρ².
    populations, squares = np.einsum("...ii->...i", rho).real, abs(rho) ** 2
    own = np.minimum(populations[..., None, :], populations[..., None]) - squares
    return np.asarray(np.sqrt(np.maximum(np.minimum(own, 1 - squares.sum(axis=(-1, -2), keepdims=True)), 0)))


class RhoOutput(Output):
    """Its sums are [time, row, column, real or imaginary part]. Its companion has the mean squared moduli."""

    kind, pairs_rule = "rho", _core.SUM
    companions = {"rho squares": _core.SUM}  # noqa: RUF012

    @cached_property
    def rho(self) -> Complexes:
        return join_parts(self.sums)

    @cached_property
    def stderr(self) -> Reals:
        cells = np.concatenate([self.sums, self._arrays["rho squares", ""][..., None]], axis=-1)
        random = _core.cell_errors(cells, self.count).reshape(self.rho.shape)
        return self.error_between_scrambles(random, [part.rho for part in self.scrambles]) if self.scrambles else random

    def variables(self) -> dict[str, Labelled]:
        axes = ("time", "row", "column")
        return {"rho": Labelled(axes, self.rho), "rhoerr": Labelled(axes, self.stderr)}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        return {"rho": (self.rho, self.stderr + 1 / self.count)}

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        return {"rho": unpacked_bias(of_means(pairs, self.count), self.job.model.dim).at_all_times(len(self.sums))}

    def checked(self) -> dict[str, Checked]:
        return {"rho": Checked("state rho", self.stderr, NEGLIGIBLE, self.over_time())}

    def summary(self) -> str:
        return "rho is stored"
