"""The averages over time of densities, hybrid states and ρ."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..labelled import Labelled, join_parts
from ..pairs import Bias, of_means
from ..significance import NEGLIGIBLE
from .hybrid_state import unpacked, unpacked_bias
from .output import Checked, Output
from .rho import largest_spread
from .stationary import jackknife

#: The time in a bin is found by counting samples, whose error falls only as one over their number. So where all
#: trajectories agree, a bias passes if it is below this share of the largest weight.
_NEGLIGIBLE_WEIGHT = 1e-3


class StationaryDensityOutput(Output):
    """Its sums are [group, bin and then outside and then the weight of all samples, real or imaginary part]."""

    kind, pairs_rule, is_at_ticks, is_binned = "stationary density", _core.SUM, True, True
    matrix_axes: tuple[str, ...] = ()

    @cached_property
    def edges(self) -> dict[str, Reals]:
        return self.job.densities[self.name]._edges()

    @cached_property
    def weights(self) -> tuple[NDArray[Any], Reals]:
        """The weight in each bin, and its standard error."""
        found = jackknife(lambda sums: self._cells(sums[:, :-2] / sums[:, -1:, :1]), self.sums, self.sums[:, -1, 0])
        return self._in_bins(found[0]), self._in_bins(found[1])

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        parts = of_means(pairs, self.count).map(lambda values: values.reshape(-1, self.sums.shape[2])[:-1])
        return {"stat_density": self._cell_biases(parts).map(self._in_bins)}

    def checked(self) -> dict[str, Checked]:
        weights, stderr = self.weights
        floor = _NEGLIGIBLE_WEIGHT * abs(weights).max()
        return {"stat_density": Checked(f"stationary density {self.name}", stderr, floor)}

    def variables(self) -> dict[str, Labelled]:
        axes = (*(f"bin_{self.name}.{variable}" for variable in self.edges), *self.matrix_axes)
        return {
            f"stat_{key}_{self.name}": Labelled(axes, values)
            for key, values in zip(("density", "binerr"), self.weights, strict=True)
        }

    def plot(self, ax: Any) -> None:
        from ..._plotting import Frames

        Frames(self.name, None, self.weights[0][None], self.edges).plot(ax, 0)

    def _cells(self, parts: Reals) -> NDArray[Any]:
        return join_parts(parts)

    def _cell_biases(self, parts: Bias) -> Bias:
        return parts.joined()

    def _in_bins(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(*(len(edges) - 1 for edges in self.edges.values()), *values.shape[1:])


class StationaryStateOutput(StationaryDensityOutput):
    """The average over time of a hybrid state. The parts are the packed entries of a matrix."""

    kind, matrix_axes = "stationary state", ("row", "column")

    def _cells(self, parts: Reals) -> NDArray[Any]:
        return unpacked(parts.reshape(*parts.shape[:-1], self.job.model.dim, -1))

    def _cell_biases(self, parts: Bias) -> Bias:
        return unpacked_bias(parts, self.job.model.dim)


class StationaryRhoOutput(Output):
    """Its sums are those of a hybrid state with one group and one bin."""

    kind, pairs_rule, is_at_ticks = "stationary rho", _core.SUM, True

    @cached_property
    def rho(self) -> NDArray[Any]:
        return unpacked(self.sums[0, 0].reshape(self.job.model.dim, -1) / self.sums[0, -1, 0])

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        dim = self.job.model.dim
        return {"stat_rho": unpacked_bias(of_means(pairs, self.count).map(lambda values: values[0, : dim**2]), dim)}

    def checked(self) -> dict[str, Checked]:
        stderr = largest_spread(self.rho) / np.sqrt(self.count) if self.count > 1 else np.full(self.rho.shape, np.inf)
        return {"stat_rho": Checked("stationary rho", stderr, NEGLIGIBLE)}

    def variables(self) -> dict[str, Labelled]:
        return {"stat_rho": Labelled(("row", "column"), self.rho)}
