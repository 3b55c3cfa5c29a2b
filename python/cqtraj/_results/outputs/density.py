"""The weight of an operator in each bin of some classical variables."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Reals
from ..labelled import Labelled, join_parts
from ..pairs import Bias, of_means
from .output import Checked, Output, Reader


class DensityOutput(Output):
    """Its sums are [time, bin and then outside, parts and then the squared modulus]."""

    kind, pairs_rule, is_binned = "density", _core.SUM, True
    #: The axes that follow those of the bins.
    matrix_axes: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def from_core(sums: Reals) -> Reals:
        return np.ascontiguousarray(sums.swapaxes(0, 1))

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        """A hybrid state is stored whole. Of a density, only the squares are not among the statistics."""
        if cls.matrix_axes:
            return super().restore(name, read)
        squares = super().restore(name, read)
        outside = read(f"outside_{name}").reshape(len(squares), 1, -1)
        inside = read(f"density_{name}").reshape(len(squares), -1, outside.shape[-1])
        return np.concatenate([np.concatenate([inside, outside], axis=1), squares[..., None]], axis=2)

    @cached_property
    def edges(self) -> dict[str, Reals]:
        return self.job.densities[self.name]._edges()

    @cached_property
    def weights(self) -> NDArray[Any]:
        return self._in_bins(join_parts(self.sums[:, :-1, :-1]))

    @cached_property
    def stderr(self) -> Reals:
        random = self._random_error()
        if self.scrambles:
            return self.error_between_scrambles(random, [part.weights for part in self.scrambles])
        return random

    def _random_error(self) -> Reals:
        return self._in_bins(_core.cell_errors(self.sums[:, :-1], self.count).reshape(len(self.sums), -1))

    @cached_property
    def outside(self) -> NDArray[Any]:
        return join_parts(self.sums[:, -1, :-1])

    def measure_biases(self, pairs: Reals) -> dict[str, Bias]:
        found = self._cell_biases(
            of_means(pairs, self.count).map(lambda values: values.reshape(len(pairs), self.sums.shape[1], -1))
        )
        return {"density": found.map(lambda values: self._in_bins(values[:, :-1])).at_all_times(len(self.job.times))}

    def _cell_biases(self, parts: Bias) -> Bias:
        return parts.joined()

    def checked(self) -> dict[str, Checked]:
        stderr = self.estimates()[f"density {self.name}"][1]
        # All trajectories may sit on the edge of a bin, where rounding decides. The variables are checked themselves.
        floor = np.where(self.stderr > 1e-7 * abs(self.weights), 0, np.inf)
        return {"density": Checked(f"density {self.name}", stderr, floor, self.over_time())}

    def variables(self) -> dict[str, Labelled]:
        """An array that is named as its axis is a coordinate."""
        arrays, axes = {}, ["time"]
        for variable, edges in self.edges.items():
            centres, ends = f"bin_{self.name}.{variable}", f"edge_{self.name}.{variable}"
            with np.errstate(invalid="ignore"):
                arrays[centres] = Labelled((centres,), (edges[:-1] + edges[1:]) / 2)
            arrays[ends] = Labelled((ends,), edges)
            axes.append(centres)
        return arrays | {
            f"density_{self.name}": Labelled((*axes, *self.matrix_axes), self.weights),
            f"binerr_{self.name}": Labelled((*axes, *self.matrix_axes), self.stderr),
            f"outside_{self.name}": Labelled(("time", *self.matrix_axes), self.outside),
        }

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        # A bin that few trajectories reach has too small an error bar.
        one_trajectory = abs(self.weights).sum() / len(self.weights) / self.count
        return {f"density {self.name}": (self.weights, self.stderr + one_trajectory)}

    def summary(self) -> str:
        return (
            f"density {self.name} over {', '.join(self.edges)}: at most {abs(self.outside).max():.2g} outside the bins"
        )

    def plot(self, ax: Any) -> None:
        from ..._plotting import Frames

        Frames(self.name, self.job.times, self.weights, self.edges).plot(ax, -1)

    def _in_bins(self, values: NDArray[Any]) -> NDArray[Any]:
        return values.reshape(len(values), *(len(edges) - 1 for edges in self.edges.values()), *values.shape[2:])
