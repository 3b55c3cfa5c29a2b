"""The hybrid state itself, in each bin of some classical variables."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Complexes, Reals
from ..pairs import Bias
from .density import DensityOutput


def unpacked(packed: Reals) -> Complexes:
    """Hermitian matrices, from their real parts on and above the diagonal and their imaginary parts below it."""
    lower = np.tril(packed, -1)
    return np.asarray(np.triu(packed) + np.triu(packed, 1).swapaxes(-1, -2) + 1j * (lower - lower.swapaxes(-1, -2)))


def unpacked_bias(packed: Bias, dim: int) -> Bias:
    """The bias of Hermitian matrices, from the bias of their packed entries along the last axis."""
    value, stderr, pairs = packed.map(lambda values: values.reshape(*values.shape[:-1], dim, dim))
    both = np.hypot(stderr, stderr.swapaxes(-1, -2))
    return Bias(unpacked(value), np.where(np.eye(dim, dtype=bool), stderr, both), pairs)


class HybridStateOutput(DensityOutput):
    """Its sums are [time, bin and then outside, (even trajectories, odd ones, squared moduli), row, column]."""

    kind, matrix_axes = "hybrid state", ("row", "column")

    @staticmethod
    def from_core(sums: Reals) -> Reals:
        return sums

    @cached_property
    def matrices(self) -> Complexes:
        """As [time, bin and then outside, row, column]."""
        return unpacked(self.sums[:, :, 0] + self.sums[:, :, 1])

    @cached_property
    def weights(self) -> NDArray[Any]:
        return self._in_bins(self.matrices[:, :-1])

    def _random_error(self) -> Reals:
        cells = np.stack([self.matrices.real, self.matrices.imag, self.sums[:, :, 2]], axis=-1)[:, :-1]
        return self._in_bins(_core.cell_errors(cells, self.count).reshape(cells.shape[:-1]))

    @cached_property
    def outside(self) -> NDArray[Any]:
        return self.matrices[:, -1]

    def _cell_biases(self, parts: Bias) -> Bias:
        return unpacked_bias(parts, self.job.model.dim)

    def summary(self) -> str:
        outside = np.einsum("tii->t", self.outside).real.max()
        return f"hybrid state {self.name} over {', '.join(self.edges)}: at most {outside:.2g} outside the bins"
