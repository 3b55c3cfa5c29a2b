"""For each kind of output: which of them a job has, and where a file keeps their sums."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..._model.job import Job
from ..._model.requests import Density, HybridState


class Kind(NamedTuple):
    names: Callable[[Job], Iterable[str]]
    #: The path in the file's group `sums`, with {} for the name. It is None where the statistics are the sums.
    path: str | None
    #: The names of the axes, with {k} for the length of axis k, since axes of one name must have one length.
    axes: tuple[str, ...] = ()


def _binned(job: Job, kind: type) -> list[str]:
    return [name for name, item in job.densities.items() if isinstance(item, kind)]


def _averaged(job: Job) -> list[str]:
    return [name for name in job._reported if job.stationary is not None and name not in job._counters]


def _averages_states(job: Job) -> bool:
    return job.stationary is not None and not job.samples_at_outputs


_IN_GROUPS, _IN_CELLS = ("groups_{0}", "slots_{1}", "parts_{2}", "power"), ("groups_{0}", "cells_{1}", "parts_{2}")

#: The paths and the axes are part of the file format. An output of which a job has one at most has the name "".
TABLE = {
    "moments": Kind(lambda job: job._reported, "moments_{}", ("time", "parts_{1}", "moment")),
    "conditional": Kind(lambda job: job.conditionals, "weighted_{}", ("time", "power")),
    "density": Kind(lambda job: _binned(job, Density), "squares_{}", ("time", "cells_{1}")),
    "hybrid state": Kind(
        lambda job: _binned(job, HybridState), "halves_{}", ("time", "cells_{1}", "sum", "row", "column")
    ),
    "correlation": Kind(lambda job: job.correlations, "correlated_{}", ("delays_{0}", "parts_2", "moment")),
    "spectrum": Kind(lambda job: job.spectra, "projected_{}", ("frequencies_{0}", "projection", "power")),
    "operator spectrum": Kind(lambda job: job.spectra, "regressed_{}", ("frequencies_{0}", "value", "factor")),
    "stationary": Kind(_averaged, "window_{}", _IN_GROUPS),
    "stationary counter": Kind(lambda job: job._counters, "window_{}", _IN_GROUPS),
    "stationary density": Kind(
        lambda job: _binned(job, Density) * (job.stationary is not None), "windowed_{}", _IN_CELLS
    ),
    "stationary state": Kind(lambda job: _binned(job, HybridState) * _averages_states(job), "windowed_{}", _IN_CELLS),
    "stationary rho": Kind(lambda job: [""] * (job.store_rho and _averages_states(job)), "rho_windowed", _IN_CELLS),
    "rho": Kind(lambda job: [""] * job.store_rho, None),
    "gradient": Kind(lambda job: job._derivatives, "gradient_{}", ("time", "parts_{1}", "moment")),
    "truncation": Kind(lambda job: [""] * bool(job.model._top_levels), "truncation", ("truncation_window",)),
    "finer failures": Kind(lambda job: [""], "failed_checks", ("pair",)),
}
