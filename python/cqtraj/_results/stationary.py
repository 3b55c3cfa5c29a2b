"""The stationary statistics of a run."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from .._checks import Complexes, Reals
from .._errors import printable
from .._model.job import Job
from .by_name import ByName
from .outputs.hybrid_state import HybridStateOutput
from .outputs.output import Output
from .outputs.rho import RhoOutput
from .outputs.stationary import CumulantsOutput, StationaryOutput
from .outputs.stationary_bins import StationaryDensityOutput, StationaryRhoOutput


class Stationary:
    """Averages over continuous time from t₀ on, as `result.stationary`. No array has a time axis.

    The errors come from the spread between trajectories, so they allow for correlation in time.

    Example:
        >>> counter = cq.Model(variables=["n"], channels=[cq.Jump(1, rate=3, shift={"n": 1})])
        >>> result = cq.simulate(counter, cq.State([1], {"n": 0}), [0, 1, 2], ntraj=1e5, stationary=0, seed=1)
        >>> result.stationary.cumulants["n"][:2].round(1)
        array([3., 3.])
    """

    #: The output times within the window.
    times: Reals
    #: Of each observable, and each variable that is not a counter.
    mean: dict[str, Any]
    stderr: dict[str, float]
    #: Over all trajectories and the whole window. For an operator A it is the variance of ⟨A⟩, and not ⟨A²⟩ − ⟨A⟩².
    var: dict[str, float]
    var_stderr: dict[str, float]
    #: The rates at which the first four cumulants of each counter grow.
    cumulants: dict[str, Reals]
    cumulants_stderr: dict[str, Reals]
    density: dict[str, NDArray[Any]]
    density_stderr: dict[str, Reals]
    edges: dict[str, dict[str, Reals]]
    #: None without `store_rho`.
    rho: Complexes | None

    def __init__(self, job: Job, outputs: Sequence[Output], ntraj: int) -> None:
        window = slice(job._first_stationary, None)
        moments = {item.name: item.statistics for item in outputs if isinstance(item, StationaryOutput)}
        rates = {item.name: item.rates for item in outputs if isinstance(item, CumulantsOutput)}
        weights = {item.name: item.weights for item in outputs if isinstance(item, StationaryDensityOutput)}
        self.rho = next((item.rho for item in outputs if isinstance(item, StationaryRhoOutput)), None)
        # A run that was stored before format 4 averages over the output times, and has no sums of its own for these.
        for item in outputs if job.samples_at_outputs else ():
            if isinstance(item, HybridStateOutput):
                weights[item.name] = (item.weights[window].mean(axis=0), item.stderr[window].mean(axis=0))
            if isinstance(item, RhoOutput):
                self.rho = item.rho[window].mean(axis=0)

        def column(table: dict[str, Any], key: str | int) -> dict[str, Any]:
            return ByName({name: row[key] for name, row in table.items()}, ntraj)

        self.times = job.times[window]
        self.mean, self.stderr, self.var, self.var_stderr = (
            column(moments, key) for key in ("mean", "stderr", "var", "varerr")
        )
        self.cumulants, self.cumulants_stderr = column(rates, 0), column(rates, 1)
        self.density, self.density_stderr = column(weights, 0), column(weights, 1)
        self.edges = ByName({name: density._edges() for name, density in job.densities.items()})
        self._lines = [item.summary() for item in outputs if isinstance(item, StationaryOutput | CumulantsOutput)]

    def __repr__(self) -> str:
        return "\n  ".join(
            [
                f"Averages over time from {self.times[0]:g} to {self.times[-1]:g}",
                *map(printable, self._lines),
            ]
        )
