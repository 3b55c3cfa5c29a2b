"""The quantum state, with z traced out."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Complexes, Reals
from ..._model.job import Job
from ..labelled import Labelled
from .output import Output, Reader, join_parts


class RhoOutput(Output):
    """Its sums are [time, row, column, real or imaginary part]."""

    kind = "rho"

    @staticmethod
    def names(job: Job) -> Iterable[str]:
        return [""] * job.store_rho

    @classmethod
    def restore(cls, name: str, read: Reader) -> Reals:
        return read("rho")

    @cached_property
    def rho(self) -> Complexes:
        return join_parts(self.sums)

    def variables(self) -> dict[str, Labelled]:
        return {"rho": Labelled(("time", "row", "column"), self.rho)}

    def estimates(self) -> dict[str, tuple[NDArray[Any], Reals]]:
        # An element's mean square is at most the smaller of its two populations.
        populations = np.einsum("tii->ti", self.rho).real
        spread = np.maximum(np.minimum(populations[:, None], populations[:, :, None]) - abs(self.rho) ** 2, 0)
        return {"rho": (self.rho, np.sqrt(spread / self.count) + 1 / self.count)}

    def summary(self) -> str:
        return "rho is stored"
