"""Brings what a run file of an earlier format holds up to the present one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._model.job import Job
from .._model.methods import Adaptive, Splitting
from .labelled import join_parts
from .netcdf import escaped
from .outputs.rho import largest_spread


def _to_format_2(facts: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
    arrays["sums/truncation"] = np.array([facts["truncation"]], dtype=float)


def _to_format_3(job: Job, facts: dict[str, Any]) -> Job:
    dt = getattr(job.method, "dt", None)
    facts["origins"] = [
        {"seed": seed, "start": start, "stop": stop, "steps": "trajectory", "dt": dt}
        for seed, start, stop in facts["ranges"]
    ]
    # Every Splitting had a `between`, whether or not it was asked for.
    if isinstance(job.method, Splitting) and job.method.between == Adaptive():
        return job.replace(method=Splitting(job.method.dt, rtol=job.method.rtol))
    return job


def _to_format_4(job: Job, arrays: dict[str, NDArray[Any]]) -> Job:
    renamed = {"failed_longer_checks": "longer failures:", "reach": "reach:"}
    for name in job._reported:
        renamed |= {f"paired_{name}": f"finer moments:{name}", f"longer_{name}": f"longer moments:{name}"}
    for old, new in renamed.items():
        if f"sums/{escaped(old)}" in arrays:
            arrays[f"sums/{escaped(new)}"] = arrays.pop(f"sums/{escaped(old)}")
    if "sums/failed_checks" in arrays:
        # The number of finer runs was not stored beside their failures, and nothing reads it.
        arrays["sums/failed_checks"] = np.append(arrays["sums/failed_checks"], 0)
    if job.store_rho:
        # The squared moduli were not summed. With a bound in their place, the standard errors are upper bounds, and
        # stay so when the run is extended or merged.
        rho = join_parts(arrays["rho"])
        arrays["sums/rho squares:"] = abs(rho) ** 2 + largest_spread(rho) ** 2
    return job.replace(samples_at_outputs=job._has_ticks)


def migrate(job: Job, facts: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Job:
    """Returns the job as it is meant today, and changes the facts and the arrays in place."""
    if "truncation" in facts:
        _to_format_2(facts, arrays)
    if "origins" not in facts:
        job = _to_format_3(job, facts)
    return job if "samples_at_outputs" in facts["job"]["fields"] else _to_format_4(job, arrays)
