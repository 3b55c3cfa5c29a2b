"""Shortens the steps of a run until no output has a significant bias above its own standard error.

A pilot decides before the run. It is an ordinary run of the requested outputs with a fixed seed, in which every
trajectory is checked, and it is judged by the error bars that the whole run will have. So the decision follows from the
call alone, and is the same for every shard. The run's own check then has the last word.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .. import _core
from .._errors import InputError, SimulationError
from .._model.deadline import finish
from .._model.job import Job
from .._model.methods import Adaptive, Euler, Splitting
from .._model.trial_paths import SEED
from .._results.accuracy import LEAST_RTOL, UNDECIDED, Finding, Verdict, worst
from .._results.outputs.spectrum import SpectrumOutput
from .._results.result import Result
from .._results.sums import Sums, read_sums
from .gradient import with_shorter_difference

#: A model that 256 times the steps do not settle never will be. Samples in time are cheaper than steps.
_MOST_HALVINGS, _MOST_TICK_HALVINGS = 8, 14
#: At once. Steps that are far too long may not show the bias that their power law would predict.
_HALVINGS_AT_ONCE = 3
#: The pilot takes at most one trajectory for so many of the run, and at first one for sixteen times as many.
_ONE_IN = 32
#: Every shard and every rank runs the whole pilot, so it has a limit, which is lower for a large model.
_MOST_PAIRS, _MOST_PAIRS_OF_LARGE_MODEL = 2**15, 2**10
#: Under Sobol sampling, the pilot needs so many to see what the points gain over chance.
_FEWEST_SOBOL_PAIRS = 2**10
#: A pilot that cannot rule out a bias of so many standard errors refines, if shorter steps would tell.
_UNDECIDED_IN_PILOT = 3


def _can_refine(job: Job, finding: Finding) -> bool:
    if finding.parameter:
        return True
    if job.model._compiled.monitors or not finding.is_at_ticks:
        return job.is_method_open and not (finding.is_at_ticks and job.samples_at_outputs)
    return not isinstance(job.method, Euler) and not job.samples_at_outputs


def refined(job: Job, finding: Finding, before: Finding | None) -> Job | None:
    """The job that would bring the bias to a half of what passes, or None if it has reached its limits.

    `before` is the finding that led to this job.
    """
    method, factor = job.method, 2 * min(finding.excess, 1e12)
    order = job.schedule.order if job.schedule and not finding.parameter else 2
    halvings = min(math.ceil(math.log2(factor) / order), _HALVINGS_AT_ONCE)
    if finding.parameter:
        return with_shorter_difference(job, finding.parameter, halvings)
    if job.model._compiled.monitors and isinstance(method, Splitting):
        halvings = min(halvings, _MOST_HALVINGS - method.halvings)
        return job.halved(halvings) if halvings > 0 else None
    # A bias that more samples in time have left as it was is that of the trajectories themselves.
    has_stalled = before and before.what == finding.what and abs(finding.excess / before.excess - 1) < 0.05
    if finding.is_at_ticks and not (has_stalled and finding.is_certain):
        halvings = min(halvings, _MOST_TICK_HALVINGS - job.tick_halvings)
        return job.replace(tick_halvings=job.tick_halvings + halvings) if halvings > 0 else None
    if not (job.is_method_open and isinstance(method, Adaptive)) or method.rtol <= LEAST_RTOL:
        return None
    # A whole power of ten, so that runs whose findings differ a little agree.
    return job.replace(
        method=method._replace(rtol=max(float(f"1e{math.floor(math.log10(method.rtol / factor))}"), LEAST_RTOL))
    )


def fault_to_mend(job: Job, verdict: Verdict, is_pilot: bool = False, has_own_steps: bool = True) -> Finding | None:
    """A pilot is a little quicker to find one than the run's own check, so that the run seldom starts again."""
    findings = verdict.certain(0 if is_pilot else 2)
    if is_pilot or job.sampling == "sobol":
        findings += verdict.possible(_UNDECIDED_IN_PILOT if is_pilot else UNDECIDED, has_own_steps)
    return worst([finding for finding in findings if _can_refine(job, finding)])


def moving_spectra(result: Result) -> dict[str, str]:
    """A spectrum without `at` is meant to be the stationary one. These are not, and each says what still changes."""
    spectra = [one for one in result._outputs if isinstance(one, SpectrumOutput)]
    return {one.name: drift for one in spectra if result._job.spectra[one.name].at is None and (drift := one.drift())}


def refuse_moving_spectra(result: Result) -> None:
    for name, drift in moving_spectra(result).items():
        raise InputError(
            f"spectra[{name!r}] has no `at`, and so is the stationary spectrum, but the state still changes "
            f"after the first third of the run: {drift}. Run for longer, or give `at` for the spectrum from then on"
        )


def _size_that_meets(pilot: Result, ntraj: int, targets: Mapping[str, float]) -> int:
    """A run with `target_stderr` stops long before its `ntraj`."""
    needed = (pilot.ntraj * (np.max(pilot.stderr[name]) / target) ** 2 for name, target in targets.items())
    return int(min(ntraj, max(pilot.ntraj, 1000, *needed))) if targets else ntraj


def _pilot(job: Job, ntraj: int, targets: Mapping[str, float], threads: int) -> Finding | None:
    """Runs more and more pairs, until they show a fault, rule one out, or have cost enough."""
    checked = job if job.check else job.replace(check=True)
    # Beyond these sizes, a trajectory costs ten times that of a qubit or more.
    is_large = job.model.dim > 12 or len(job.model.names) > 16
    fewest = 1 if not job._is_random else min(ntraj, _FEWEST_SOBOL_PAIRS) if job.sampling == "sobol" else 32
    sums, size = Sums(), min(ntraj, 1000) if targets else ntraj
    while True:
        most = max(fewest, min(size // _ONE_IN, _MOST_PAIRS_OF_LARGE_MODEL if is_large else _MOST_PAIRS) // 32 * 32)
        count = most if job.sampling == "sobol" else min(most, max(fewest, 4 * sums.count, most // 512 * 32))
        count = count if job._is_random else 1
        if count > sums.count:
            run = _core.Run(checked.simulation, SEED, sums.count, count - sums.count, threads, is_pilot=True)
            sums += replace(read_sums(checked, SEED, finish(run)), kept=())
        result = Result(checked, sums, ())
        refuse_moving_spectra(result)
        size, earlier_size = _size_that_meets(result, ntraj, targets), size
        verdict = Verdict(checked, sums, result._outputs, size)
        fault = fault_to_mend(job, verdict, is_pilot=True)
        is_spent = (sums.count >= most and size <= 2 * earlier_size) or not job._is_random
        if is_spent or (fault and fault.is_certain) or verdict.largest_bound() < _UNDECIDED_IN_PILOT / 2:
            return fault


def needs_pilot(job: Job, ntraj: int, is_whole_run: bool) -> bool:
    """A small run that starts at index 0 checks as many trajectories itself as a pilot would."""
    has_noise = bool(job.model._compiled.monitors)
    if not (job.is_method_open or (job._has_ticks and not has_noise and not isinstance(job.method, Euler))):
        return False
    if not job._is_random:
        return not (is_whole_run and job.check)
    # Under error control alone, a bias is too rare to be worth the pilot of a short run.
    return ntraj > 1 and (has_noise or job._has_ticks or ntraj > 1024 or not is_whole_run)


def with_enough_steps(job: Job, ntraj: int, targets: Mapping[str, float], threads: int) -> tuple[Job, bool]:
    """The job to run, and whether refining it further could help."""
    tried: list[tuple[Finding, Job]] = []
    while True:
        try:
            fault = _pilot(job, ntraj, targets, threads)
        except SimulationError:
            # The run itself will say why, if it meets such a trajectory too.
            return job, True
        if fault is None:
            return job, True
        finer = refined(job, fault, tried[-1][0] if tried else None)
        tried.append((fault, job))
        if finer is None:
            # A tolerance at its limit is the sign of chaos. Steps that have hardly helped are not worth their cost.
            least = min(found.excess for found, _ in tried)
            cheapest = next(one for found, one in tried if found.excess <= 2 * least)
            is_chaotic = isinstance(job.method, Adaptive) and not (fault.is_at_ticks or fault.parameter)
            return job if is_chaotic else cheapest, False
        job = finer
