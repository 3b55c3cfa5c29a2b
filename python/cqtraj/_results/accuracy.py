"""Judges what a run's check on itself has found."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import Reals
from .._model.job import Job
from .._model.methods import Adaptive, Euler, Splitting
from .._model.operator import Operator
from .outputs.bias import BiasOutput, FailedChecksOutput, FailedLongerChecksOutput, ReachOutput
from .outputs.moments import MomentsOutput
from .outputs.output import Output
from .significance import NEGLIGIBLE, is_significant

#: A bias below this share of an operator's largest entry is let pass, for a mean that ought to vanish.
_NEGLIGIBLE_OF_OPERATOR = 1e-7
#: A bias that may be so many standard errors is worth saying that the check cannot decide.
_UNDECIDED = 5


class Finding(NamedTuple):
    what: str
    time: float
    bias: complex
    bias_stderr: float
    stderr: float
    excess: float  #: the bias over what would pass
    is_certain: bool


class _Comparison(NamedTuple):
    what: str
    bias: NDArray[Any]
    error: Reals  #: of the bias
    stderr: Reals
    allowed: Reals


def _largest_entry(operator: Operator) -> float:
    """Among the terms with a constant coefficient."""
    sizes = (abs(c) * abs(m.values).max(initial=0) for c, m in operator if m is not None and not isinstance(c, str))
    return float(max(sizes, default=0))


def _comparisons(moments: MomentsOutput, check: BiasOutput, reach: ArrayLike) -> list[_Comparison]:
    found, spread = check.bias, np.sqrt(moments.var)
    floor = np.maximum(
        NEGLIGIBLE * np.maximum(np.max(abs(moments.mean) + spread, axis=-1), reach)[..., None],
        _NEGLIGIBLE_OF_OPERATOR * _largest_entry(moments.job.observables.get(moments.name, ())),
    )
    # The error of a variance is at least about that of a Gaussian's, which few pairs may understate.
    var_stderr = np.fmax(found.var_spread, math.sqrt(2) * moments.var) / math.sqrt(moments.count)
    return [
        _Comparison("mean", found.mean, found.mean_stderr, moments.stderr, np.maximum(moments.stderr, floor)),
        _Comparison(
            "variance", found.var, found.var_stderr, var_stderr, np.maximum(var_stderr, floor * (2 * spread + floor))
        ),
    ]


def _checked(outputs: Sequence[Output]) -> list[tuple[MomentsOutput, BiasOutput, ArrayLike]]:
    """Each quantity that has a check, with the size that it reached."""
    moments = {output.name: output for output in outputs if isinstance(output, MomentsOutput)}
    sizes = next((output.sizes for output in outputs if isinstance(output, ReachOutput)), {})
    return [(moments[one.name], one, sizes.get(one.name, 0)) for one in outputs if isinstance(one, BiasOutput)]


def may_be_biased(outputs: Sequence[Output]) -> NDArray[np.bool_]:
    """For each point of a sweep. Where it is false, the check has no complaint."""
    found: list[Any] = [output.sums[..., 0] > 0 for output in outputs if isinstance(output, FailedChecksOutput)]
    with np.errstate(all="ignore"):
        for quantity in _checked(outputs):
            found += [(abs(one.bias) + 2 * one.error > one.allowed).any(axis=-1) for one in _comparisons(*quantity)]
    return np.asarray(np.any(found, axis=0))


def _findings(moments: MomentsOutput, check: BiasOutput, reach: ArrayLike, tests: int) -> Iterator[Finding]:
    found, spread = check.bias, np.sqrt(moments.var)
    for what, bias, error, stderr, allowed in _comparisons(moments, check, reach):
        is_certain = is_significant(bias, error, found.pairs, tests) & (abs(bias) - 2 * error > allowed)
        excess = np.where(is_certain, abs(bias) / allowed, 0)
        if not excess.any() and what == "mean" and moments.scrambles and moments.job.model._compiled.monitors:
            # Sobol points can bring the error bars far below what the pairs are able to show.
            aim = getattr(moments.job.method, "rtol", None) or math.inf
            possible = np.fmin(abs(bias) + 2 * error, aim * spread)
            excess = np.where((possible > _UNDECIDED * allowed) & (found.pairs > 1), possible / allowed, 0)
        if excess[k := excess.argmax()]:
            name, time = f"{what} of {moments.name}", moments.job.times[k]
            yield Finding(name, time, bias[k], error[k], stderr[k], excess[k], is_certain[k])


def worst_finding(outputs: Sequence[Output]) -> Finding | None:
    """Among the biases that are significant and larger than their standard errors, or else that may well be."""
    checked = _checked(outputs)
    tests = sum(2 * len(check.sums) for _, check, _ in checked)
    with np.errstate(all="ignore"):
        findings = [finding for quantity in checked for finding in _findings(*quantity, tests)]
    return max(findings, key=lambda finding: (finding.is_certain, finding.excess), default=None)


def _is_undecided(outputs: Sequence[Output]) -> bool:
    """Whether most of the coarser runs failed, and the finer ones leave room for a bias of several standard errors."""
    failed, ran = next((item.sums for item in outputs if isinstance(item, FailedLongerChecksOutput)), (0, 0))
    stderr = {output.name: output.stderr for output in outputs if isinstance(output, MomentsOutput)}
    finer = [(output.measured, stderr[output.name]) for output in outputs if isinstance(output, BiasOutput)]
    return failed > ran / 2 and any(
        (abs(found.mean) + 2 * found.mean_stderr > _UNDECIDED * error)[error > 0].any() for found, error in finer
    )


def _advice(job: Job, excess: float) -> str:
    """The setting that would bring the bias to a half of what passes."""
    method, factor = job.method, 0.5 / min(excess, 1e6)
    between = method.between if isinstance(method, Splitting) else method
    tighter = f"Adaptive(rtol={max(between.rtol * factor, 1e-13):.0e})" if isinstance(between, Adaptive) else ""
    if isinstance(method, Euler):
        advice = f"use Euler({method.dt * factor:.1e}), or Adaptive()"
    elif isinstance(method, Adaptive) or not job.model._compiled.monitors:
        advice = f"use {tighter}"
    elif method.rtol is not None:
        advice = f"use Splitting(rtol={max(method.rtol * factor, 1e-8):.0e})"
    else:
        advice = f"use a smaller dt, such as Splitting({(method.dt or 0) * math.sqrt(factor):.1e}), or Splitting()"
    phase = _largest_entry(job.model.hamiltonian) * float(job.times[-1] - job.times[0])
    if phase * np.finfo(float).eps > NEGLIGIBLE / 100:
        advice += (
            f". But the hamiltonian turns phases by up to {phase:.1e}, so rounding may be the cause, "
            "which no setting cures: write the model in a rotating frame"
        )
    return advice


def complaints(job: Job, outputs: Sequence[Output]) -> list[str]:
    """What a user has to be told."""
    said = []
    if finding := worst_finding(outputs):
        verdict = "which is" if finding.is_certain else "so the check cannot decide whether that is"
        said.append(
            f"the {finding.what} at t = {finding.time:g} has a bias of {finding.bias:.2g} ± {finding.bias_stderr:.1g}, "
            f"{verdict} more than its standard error of {finding.stderr:.2g}; {_advice(job, finding.excess)}"
        )
    elif _is_undecided(outputs):
        said.append(
            "the check cannot decide whether the steps are short enough, since the trajectories blow up or fail with "
            f"steps four times as long; {_advice(job, _UNDECIDED)}"
        )
    if any(type(output) is FailedChecksOutput and output.sums[0] for output in outputs):
        said.append(
            "some trajectories failed when they ran again with finer steps, so the steps may have passed over a fault; "
            "run with a smaller rtol or dt to see it"
        )
    return [*said, *islice(filter(None, (output.complaint() for output in outputs)), 1)]
