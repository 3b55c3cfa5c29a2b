"""Judges what a run's check on itself has found."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._model.job import Job
from .._model.methods import Adaptive, Euler, Splitting
from .outputs.check import FailuresOutput
from .outputs.gradient import OF_DIFFERENCE, GradientOutput
from .outputs.moments import MomentsOutput
from .outputs.output import Checked, Output, largest_entry
from .pairs import Bias
from .significance import NEGLIGIBLE, is_significant
from .sums import Sums

#: The least tolerance that Adaptive takes. Below it, rounding outweighs the error of a step.
LEAST_RTOL = 1e-15
#: If the bias could be so many standard errors, the user is told that the check cannot decide.
UNDECIDED = 5
#: The number of Sobol scrambles, as in the core.
_SCRAMBLES = 32


class Finding(NamedTuple):
    what: str  #: the statistic, and where
    bias: complex
    bias_stderr: float
    stderr: float
    excess: float  #: the bias divided by the largest bias that is allowed
    is_certain: bool
    is_at_ticks: bool
    parameter: str  #: the parameter, if the bias comes from the step of a difference quotient


class _Comparison(NamedTuple):
    output: Output
    bias: Bias
    estimates: list[Bias]  #: the bias as the finer steps show it, and as the longer ones do
    checked: Checked
    stderr: NDArray[Any]  #: of the statistic, in a run of the size that is judged
    spread: NDArray[Any]  #: between trajectories
    parameter: str  #: as in a Finding

    @property
    def allowed(self) -> NDArray[Any]:
        return np.asarray(np.maximum(self.stderr, self.checked.floor))

    def finding(self, excess: NDArray[Any], is_certain: bool) -> Finding | None:
        """The finding at the entry with the largest excess, or None if no entry has any."""
        excess = np.nan_to_num(excess)
        place = np.unravel_index(excess.argmax(), excess.shape)
        if not excess[place]:
            return None
        where = f" at {self.checked.axis[0]} = {self.checked.axis[1][place[0]]:g}" if self.checked.axis else ""
        value, error, stderr = (
            np.asarray(one)[place].item() for one in (self.bias.value, self.bias.stderr, self.stderr)
        )
        what = self.checked.what + where
        return Finding(what, value, error, stderr, excess[place], is_certain, self.output.is_at_ticks, self.parameter)


def _projected(stderr: NDArray[Any], random: NDArray[Any], count: int, ntraj: int) -> NDArray[Any]:
    """The error of `ntraj` trajectories, from the `stderr` of `count` and their error under `random` sampling."""
    # The gain of Sobol points over random ones grows as a power of the points per scramble, until the error is 3σ/N.
    power = math.log(ntraj / _SCRAMBLES) / math.log(count / _SCRAMBLES) if _SCRAMBLES < count <= ntraj else 1
    gain = np.minimum(np.fmax(random / stderr, 1) ** power, max(1, math.sqrt(ntraj) / 3))
    return np.asarray(random * math.sqrt(count / ntraj) / gain)


class Verdict:
    """The bias of every checked statistic, beside its standard error in a run of `ntraj` trajectories.

    That is the run's own size, unless the sums are those of a pilot for a larger one.
    """

    def __init__(self, job: Job, sums: Sums, outputs: Sequence[Output], ntraj: int | None = None) -> None:
        self._job = job
        randomly = replace(sums, scrambles=()).outputs(job) if sums.scrambles else outputs
        pairs = [(one, plain) for one, plain in zip(outputs, randomly, strict=True) if one.paired]
        self._tests = sum(one.paired["finer"][..., 0].size for one, _ in pairs)
        self._comparisons: list[_Comparison] = []
        with np.errstate(all="ignore"):
            for output, plain in pairs:
                # Under error control alone, no pair of a large array may differ at all.
                if output.is_binned and not any(one[..., 1].any() for one in output.paired.values()):
                    continue
                checks = output.checked()
                random = plain.checked() if plain is not output else checks
                for key, checked in checks.items():
                    stderr, spread = np.asarray(checked.stderr), random[key].stderr * math.sqrt(sums.count)
                    if not job._is_random:
                        stderr = np.zeros_like(stderr)
                    elif ntraj is not None:
                        stderr = _projected(stderr, random[key].stderr, sums.count, ntraj)
                    self._comparisons.append(
                        _Comparison(
                            output,
                            output.biases[key],
                            [one[key] for one in output.biases_by_steps],
                            checked,
                            stderr,
                            spread,
                            output.parameter if isinstance(output, GradientOutput) and key == OF_DIFFERENCE else "",
                        )
                    )

    def _error(self, bias: Bias) -> NDArray[Any]:
        """The standard error of a bias. For deterministic dynamics, a single pair shows the bias exactly."""
        return np.asarray(bias.stderr if self._job._is_random else np.where(bias.pairs, 0, np.inf))

    def _bound(self, one: _Comparison) -> NDArray[Any]:
        """The largest bias that the pairs leave possible, over the allowed bias. It is 0 where they say nothing."""
        bound = np.fmin.reduce([abs(bias.value) + 2 * self._error(bias) for bias in one.estimates]) / one.allowed
        return np.asarray(np.where(np.isfinite(bound), bound, 0))

    def _is_blind(self, one: _Comparison, order: float) -> NDArray[np.bool_]:
        """Where the pairs are three times noisier than even uncorrelated runs, as when longer steps blow up."""
        finer, longer = one.estimates[0], one.estimates[-1]
        # The gain is the inverse of the Richardson factor. Without longer steps, a gain of 4 makes the finer pairs
        # count as blind once they are about half decorrelated.
        gain = 4**order - 1 if len(one.estimates) > 1 else 4
        unrelated = math.sqrt(2) / gain * one.spread / math.sqrt(max(longer.pairs.max(), finer.pairs.max(), 1))
        # A time that the longer steps pass over can be skipped, since it lies between times that they do compare.
        is_compared = longer.pairs > 0 if longer.pairs.any() else True
        return np.asarray(is_compared & (np.fmin(finer.stderr, longer.stderr) > 3 * unrelated))

    def certain(self, sigmas: float = 2) -> list[Finding]:
        """The biases that are significant, and exceed the allowed bias by `sigmas` of their own standard errors."""
        found = []
        with np.errstate(all="ignore"):
            for one in self._comparisons:
                size, error = abs(one.bias.value), self._error(one.bias)
                if (is_large := size - sigmas * error > one.allowed).any():
                    is_large &= is_significant(np.where(is_large, size, 0), error, one.bias.pairs, self._tests)
                    found.append(one.finding(np.where(is_large, size / one.allowed, 0), True))
        return [finding for finding in found if finding]

    def possible(self, limit: float, has_own_steps: bool = True) -> list[Finding]:
        """The biases that may be over `limit` times the allowed bias, and that shorter steps would settle.

        Under noise, that is so if the error bars are far below the tolerance of the steps, as with Sobol points, or if
        the steps are too long for the pairs to measure an output that the pilot of the steps has not. Without noise,
        it is so for an integral over time whose samples are too far apart to follow its motion.
        """
        job, found = self._job, []
        order = job.schedule.order if job.schedule else 2
        with np.errstate(all="ignore"):
            for one in self._comparisons:
                output, excess = one.output, self._bound(one)
                if OF_DIFFERENCE in output.biases:
                    # Differences across a threshold are noisy however short the steps are.
                    continue
                if job.model._compiled.monitors and isinstance(job.method, Splitting):
                    # The pilot of the steps has aimed at a bias of about rtol times the spread.
                    aim = (job.method.rtol or math.inf) * 2.0 ** (-order * job.method.halvings) * one.spread
                    is_measured = has_own_steps and isinstance(output, MomentsOutput) and output.is_plain
                    # A pair on either side of a bin's edge differs by its whole weight, however short the steps are.
                    may_be_blind = job.is_method_open and not (
                        is_measured or output.is_binned or job.samples_at_outputs
                    )
                    is_blind = may_be_blind and self._is_blind(one, order)
                    excess = np.where(is_blind, excess, np.fmin(excess, aim / one.allowed))
                elif not output.is_at_ticks or output.is_binned or job.samples_at_outputs:
                    continue
                found.append(one.finding(np.where(excess > limit, excess, 0), False))
        return [finding for finding in found if finding]

    def largest_bound(self) -> NDArray[Any]:
        """The largest `_bound` of any statistic, for each point of a sweep. At 1 or below there can be no finding."""
        with np.errstate(all="ignore"):
            bounds = [(one, self._bound(one)) for one in self._comparisons]
        found = [bound.max(axis=-1 if one.output.takes_points else None, initial=0) for one, bound in bounds]
        return np.asarray(np.max(np.broadcast_arrays(0, *found), axis=0))


def worst(findings: Sequence[Finding]) -> Finding | None:
    """The finding to act on. A bias of the trajectories comes before that of a time integral, which it may cause."""
    return max(findings, key=lambda one: (one.is_certain, not one.is_at_ticks, one.excess), default=None)


def _is_undecided(outputs: Sequence[Output]) -> bool:
    """Whether most of the longer runs failed, and the finer ones leave room for a bias of several standard errors."""
    if not any(isinstance(output, FailuresOutput) and output.have_most_longer_runs_failed for output in outputs):
        return False
    for output in outputs:
        if isinstance(output, MomentsOutput):
            finer = output.biases_by_steps[0]["mean"]
            if (abs(finer.value) + 2 * finer.stderr > UNDECIDED * output.stderr)[output.stderr > 0].any():
                return True
    return False


def _setting(job: Job, factor: float, is_at_ticks: bool) -> str:
    """Advice on the setting that would multiply a bias by `factor`."""
    method, is_noisy = job.method, bool(job.model._compiled.monitors)
    if is_at_ticks and job.samples_at_outputs:
        return "the stored run samples it at the output times alone, so start a new run"
    if isinstance(method, Euler):
        return f"use Euler({method.dt * factor:.1e}), or Adaptive()"
    if isinstance(method, Splitting) and is_noisy:
        if method.rtol is None:
            dt = (method.dt or 0) * math.sqrt(factor) / 2**method.halvings
            rounding = " and double precision" * (method.precision == "single")
            return f"use a smaller dt{rounding}, such as Splitting({dt:.1e}), or leave the method to the run"
        halvings = min(method.halvings + math.ceil(-math.log(factor, 4)), 20)
        # The pilot run chooses the precision again, which also mends a bias from rounding.
        finer = method._replace(dt=None, halvings=halvings, precision=None)
        return f"use {finer!r}" + ", or leave the method to the run" * (not job.is_method_open)
    rtol = ((method.between or Adaptive()) if isinstance(method, Splitting) else method).rtol
    if rtol <= LEAST_RTOL:
        return (
            "no tolerance is tighter, so the motion amplifies rounding errors, as a chaotic one does. "
            "Run for a shorter time, or average over a spread of starting points"
        )
    return f"use {Adaptive(float(f'{max(rtol * factor, LEAST_RTOL):.0e}'))!r}"


def _advice(job: Job, excess: float, is_at_ticks: bool = False) -> str:
    """Advice on bringing the bias down to half of the allowed bias."""
    advice = _setting(job, 0.5 / min(excess, 1e6), is_at_ticks)
    phase = largest_entry(job.model.hamiltonian) * float(job.times[-1] - job.times[0])
    if phase * np.finfo(float).eps > NEGLIGIBLE / 100:
        advice += (
            f". But the hamiltonian turns phases by up to {phase:.1e}, so rounding may be the cause, "
            "which no setting cures: write the model in a rotating frame"
        )
    return advice


def bias_complaints(job: Job, outputs: Sequence[Output], verdict: Verdict) -> Iterator[str]:
    if finding := worst(verdict.certain() or (verdict.possible(UNDECIDED) if job.sampling == "sobol" else [])):
        judgement = "which is" if finding.is_certain else "so the check cannot decide whether that is"
        error = f" ± {finding.bias_stderr:.1g}" if job._is_random else ""
        limit = f"its standard error of {finding.stderr:.2g}" if job._is_random else f"{NEGLIGIBLE:g} of its size"
        advice = (
            f"the mean is not smooth in {finding.parameter} there, or a larger run needs a shorter difference"
            if finding.parameter
            else _advice(job, finding.excess, finding.is_at_ticks)
        )
        yield (f"the {finding.what} has a bias of {finding.bias:.2g}{error}, {judgement} more than {limit}; {advice}")
    elif not job.is_method_open and _is_undecided(outputs):
        yield (
            "the check cannot decide whether the steps are short enough, since the trajectories blow up or fail with "
            f"steps four times as long; {_advice(job, UNDECIDED)}"
        )
    if any(isinstance(output, FailuresOutput) and output.sums[0] for output in outputs):
        yield (
            "some trajectories failed when they ran again with finer steps, so the steps may have skipped a failure; "
            "run with a smaller rtol or dt to see its cause"
        )


def complaints(job: Job, outputs: Sequence[Output], verdict: Verdict) -> list[str]:
    """The warnings of a result. A bias hides all others, since it can cause a drift that looks like a short window."""
    others = islice(filter(None, (output.complaint() for output in outputs)), 1)
    return [*bias_complaints(job, outputs, verdict)] or [*others]
