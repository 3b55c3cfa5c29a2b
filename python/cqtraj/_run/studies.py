"""Several runs in one call, whose steps halve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_count, as_mapping
from .._defaults.prepare import choose_method
from .._errors import InputError, printable
from .._model.methods import Adaptive, Euler, Method, Splitting
from .._model.model import Model
from .._model.requests import Conditional
from .._model.state import State
from .._results.ranges import as_seed
from .._results.result import Result
from .._results.significance import critical_ratio
from .simulate import simulate


@dataclass(frozen=True, repr=False)
class Convergence:
    """Independent runs whose steps halve from one to the next."""

    results: tuple[Result, ...]
    #: For each statistic, the largest difference between the first run and the last, in standard errors.
    deviation: dict[str, float]
    #: The deviation that chance alone hardly reaches: 5, or more for very many numbers or very few trajectories.
    limit: float

    @property
    def converged(self) -> bool:
        """Whether the first step's bias is lost in the noise of this many trajectories."""
        return max(self.deviation.values()) <= self.limit

    def __repr__(self) -> str:
        first, last, verdict = self.results[0], self.results[-1], "agrees" if self.converged else "DOES NOT agree"
        lines = [f"{first.method!r} {verdict} with {last.method!r} at {first.ntraj:,} trajectories"]
        return "\n".join(
            lines + [f"  {printable(name)}: {value:.1f} standard errors" for name, value in self.deviation.items()]
        )


def _estimates(result: Result) -> dict[str, tuple[Any, Any]]:
    """Every statistic of a result, with its standard error."""
    found: dict[str, tuple[Any, Any]] = {}
    for output in result._outputs:
        for name, estimate in output.estimates().items():
            found.setdefault(name, estimate)
    return found


def _compare(results: list[Result]) -> Convergence:
    coarse, fine, deviation = _estimates(results[0]), _estimates(results[-1]), {}
    for name, (values, errors) in coarse.items():
        # Where all trajectories agree, a difference of a millionth of the largest value is let pass.
        allowed = np.hypot(errors, fine[name][1]) + 1e-6 * np.nanmax(abs(values), initial=0) + 1e-300
        deviation[name] = float(np.nanmax(abs(values - fine[name][0]) / allowed, initial=0))
    compared = sum(values.size for values, _ in coarse.values())
    return Convergence(tuple(results), deviation, max(5.0, float(critical_ratio(results[0].ntraj, compared))))


def _halved(first: Result, halvings: int) -> Method:
    method = first.method
    assert not isinstance(method, Adaptive)
    assert method.dt is not None
    # The step in use is never longer than the gaps between the times, so halve that one.
    longest = min(method.dt, float(np.diff(first.times).max(initial=0)) or method.dt)
    if isinstance(method, Euler):
        return Euler(longest / 2**halvings)
    # The length of a step goes as the square root of the tolerance.
    return method._replace(dt=longest / 2**halvings, rtol=method.rtol and method.rtol / 4**halvings, precision=None)


def convergence(
    model: Model,
    initial: State,
    times: ArrayLike,
    *,
    ntraj: float,
    method: Method | None = None,
    halvings: int = 1,
    **options: Any,
) -> Convergence:
    """Runs Euler or Splitting with successively halved steps, and compares. Other keywords go to `simulate`.

    It returns the `results`, each statistic's `deviation` in standard errors, and whether they have `converged`.

    Example:
        >>> model, start = cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0})
        >>> cq.convergence(model, start, [0, 0.1], ntraj=1e4, method=cq.Euler(0.005), seed=1).converged
        False
    """
    if options.get("checkpoint") is not None:
        raise InputError("a checkpoint holds a single run, so convergence takes none; call simulate for each step size")
    chosen = choose_method(model, times, method)
    if not isinstance(chosen, Euler | Splitting):
        raise InputError("method must be Euler or Splitting; Adaptive has no step, so compare two values of rtol")
    seed, first, count = (
        as_seed(options.get("seed")),
        as_count(options.pop("first", 0), "first"),
        as_count(ntraj, "ntraj", 2),
    )
    options["seed"] = seed if options.get("comm") is None else options["comm"].bcast(seed)
    options.setdefault("check", False)
    # Noise shows in variances, whose errors only a conditional has.
    variances = {name: Conditional(name, on=1) for name in model.names}
    options["conditionals"] = variances | dict(
        as_mapping(options.get("conditionals"), "conditionals", lambda item, _: item)
    )
    results: list[Result] = []
    for level in range(as_count(halvings, "halvings", 1, 20) + 1):
        steps = _halved(results[0], level) if level else chosen
        results.append(
            simulate(model, initial, times, ntraj=count, method=steps, first=first + level * count, **options)
        )
        if not _estimates(results[0]):
            raise InputError("there is nothing to compare: ask for an output, such as observables or store_rho=True")
    return _compare(results)
