"""Gelman and Rubin's test of a stationary window: trajectories that start far apart must end with the same averages.

A pilot spreads them out by heating the model for a while. It only strengthens the model's own noises and jumps, so
that it keeps every conservation law.
"""

import math
from collections.abc import Iterator

import numpy as np

from .. import _core
from .._model.channel_base import Channel
from .._model.channels import Jump
from .._model.continuous import Noise
from .._model.counters import motion_expressions
from .._model.deadline import finish
from .._model.job import Job
from .._model.methods import Adaptive, Splitting
from .._model.trial_paths import SEED
from .._model.wandering import wandering
from .._results.outputs.output import largest_entry
from .._results.outputs.stationary import StationaryOutput, marks_of
from .._results.result import Result
from .._results.sums import read_sums
from .steps import with_measured_steps

#: The temperature is raised about so many times. Jumps get less, since each of them costs time.
_NOISE_HEATING, _JUMP_HEATING = 64, 32
#: The share of the run's length for which it is heated.
_HEATED = 0.25
#: However slow a jump is, it gets the rate to fire so many times in that while.
_FEWEST_JUMPS = 4
#: An operator's mean may be the same in all trajectories. It then counts as spread by this share of its entries.
_LEAST_SPREAD = 0.1
#: The pilot only has to find the wells, so its steps are coarse and its trajectories few.
_COARSE_SPLITTING, _COARSE_ADAPTIVE = Splitting(rtol=0.01), Adaptive(1e-4)
_FEWEST_TRAJECTORIES, _MOST_TRAJECTORIES = 64, 256


def _may_have_wells(job: Job) -> bool:
    """A linear flow that nothing else feels has one stationary state."""
    model, core = job.model, job.model._compiled
    slopes = (v.derivative(read) for v in core.velocity for read in _core.inputs_read([v], False) if read >= 0)
    others = motion_expressions(model)[sum(v.constant is None for v in core.velocity) :]
    read = [*_core.inputs_read([*slopes, *others], False), *_core.inputs_read(core.velocity, True)]
    return any(index >= 0 for index in read)


def _added_noises(result: Result, gate: str) -> Iterator[Channel]:
    """Along each gain that keeps its direction. Any other might have to keep z on a curved surface."""
    names, monitors = result.model.names, result.model._compiled.monitors
    centre, var = (np.array([table[name][-1] for name in names]) for table in (result.mean, result.var))
    points = centre + np.outer([0, 0.1], np.sqrt(var) * np.linspace(0.5, 1, len(names)))
    gains = _core.Function([gain for monitor in monitors for gain in monitor.gain(len(names))], len(names))
    found = np.nan_to_num(gains.along(result.times[[-1, -1]], points), posinf=0, neginf=0)
    for here, beside in zip(*found.reshape(2, len(monitors), len(names)), strict=True):
        if abs(here @ beside) > (1 - 1e-12) * np.linalg.norm(here) * np.linalg.norm(beside):
            strong = (math.sqrt(_NOISE_HEATING) * here).tolist()
            yield Noise({name: f"{gain}*{gate}" for name, gain in zip(names, strong, strict=True) if gain})


def _added_jumps(job: Job, gate: str, duration: float) -> Iterator[Channel]:
    """Of each jump that moves a variable which the model reads."""
    for jump in job.model.channels:
        if isinstance(jump, Jump) and {*(jump.shift or ()), *(jump.flow or ())} - set(job._counters):
            rate = f"({_JUMP_HEATING}*({jump.rate}) + {_FEWEST_JUMPS / duration}*(({jump.rate}) > 0))*{gate}"
            yield jump._replace(rate=rate, name=None)


def _rare_jumps(job: Job) -> Iterator[tuple[Jump, float]]:
    """The jumps of the quantum state that hardly happen in the whole run, each with a bound on its constant rate."""
    for compiled in job.model._compiled.jumps if job.observables else ():
        factors = [compiled.rate.constant, *(coefficient.constant for coefficient, _ in compiled.operator)]
        if isinstance(jump := job.model.channels[compiled.source], Jump) and None not in factors:
            sizes = [abs(matrix.entries()[2]).max(initial=0) for _, matrix in compiled.operator]
            rate, *coefficients = np.abs(np.array(factors))
            if 0 < (fastest := rate * np.dot(coefficients, sizes) ** 2) * np.ptp(job.times) < 1:
                yield jump, fastest


def _after_heating(result: Result) -> Result | None:
    """The same run, after a while of heating."""
    job, start = result._job, float(result.times[0])
    duration, has_noise = _HEATED * float(result.times[-1] - start), bool(job.model._compiled.monitors)
    gate = f"(t < {start + duration})"
    added: list[Channel] = []
    if _may_have_wells(job):
        added += [*(_added_noises(result, gate) if has_noise else ()), *_added_jumps(job, gate, duration)]
    for jump, rate in _rare_jumps(job):
        added.append(jump._replace(rate=f"{_FEWEST_JUMPS / duration / rate}*({jump.rate})*{gate}", name=None))
    if not added:
        return None
    window = result.times[job._first_stationary :] + duration
    model = job.model._replace(channels=[*job.model.channels, *added])
    times = [start, *marks_of(window)]
    method = _COARSE_SPLITTING if has_noise else _COARSE_ADAPTIVE
    heated = with_measured_steps(Job(model, job.initial, times, method, job.observables, stationary=window[0]))
    count = int(np.clip(result.ntraj // 16, _FEWEST_TRAJECTORIES, _MOST_TRAJECTORIES))
    return Result(heated, read_sums(heated, SEED, finish(_core.Run(heated.simulation, SEED, 0, count, 1))), ())


def unmixed_window(result: Result) -> Iterator[str]:
    job = result._job
    # A stop ends the mixing by design.
    if job.stationary is None or result.ntraj < 32 or any(trigger.stop for trigger in job.model._compiled.triggers):
        return
    if (other := _after_heating(result)) is None:
        return
    own = {output.name: output for output in result._outputs if isinstance(output, StationaryOutput)}
    skipped = wandering(job)
    for output in other._outputs:
        if not isinstance(output, StationaryOutput) or output.name in skipped:
            continue
        mine, theirs, operator = own[output.name].statistics, output.statistics, job.observables.get(output.name, ())
        # The spread of an operator's mean between trajectories is no property of the state.
        for key, error, what, scale in (
            ("mean", "stderr", "mean", max(math.sqrt(mine["var"]), _LEAST_SPREAD * largest_entry(operator))),
            ("var", "varerr", "variance", mine["var"]),
        )[: 1 + (output.name in job.model.names)]:
            early, late = output.halves(key) - mine[key]
            # It is far beyond both the noise and the bias of the coarse steps. Starts that were heated far out may
            # still be on their way back, so it also has to stand still.
            is_apart = abs(late) > max(6 * math.hypot(mine[error], theirs[error]), scale / 2)
            if is_apart and abs(early) - abs(late) < min(scale / 2, abs(late) / 4):
                yield (
                    f"the trajectories do not mix within the stationary window: the {what} of {output.name} is "
                    f"{mine[key]:.3g} from this start, but stays at {mine[key] + late:.3g} from starts that are spread "
                    "more widely. The average is that of a metastable state; run for much longer, or use steady_state"
                )
                return
