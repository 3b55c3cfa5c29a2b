"""Which trajectories a result holds."""

import numbers
import secrets
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._checks import as_count, shown, unwrapped
from .._errors import InputError
from .._model.methods import Adaptive, Method


class Range(NamedTuple):
    """The trajectories start, ..., stop - 1 of one seed."""

    seed: int
    start: int
    stop: int


class Origin(NamedTuple):
    """A range of trajectories that ran with other settings than the result's method now has."""

    seed: int
    start: int
    stop: int
    #: "trajectory" for a release in which each chose its own steps under noise, and "pilot" for a later one.
    steps: str
    dt: float | None
    #: How far the run had refined the default method: the halvings of Splitting, or the rtol of Adaptive.
    halvings: int = 0
    rtol: float | None = None
    is_single: bool = False

    @staticmethod
    def of(trajectories: Range, method: Method) -> "Origin":
        if isinstance(method, Adaptive):
            return Origin(*trajectories, "pilot", None, rtol=method.rtol)
        is_single = getattr(method, "precision", None) == "single"
        return Origin(*trajectories, "pilot", method.dt, getattr(method, "halvings", 0), is_single=is_single)

    def describe(self) -> str:
        settings = [f"{name}={getattr(self, name)}" for name in ("dt", "halvings", "rtol") if getattr(self, name)]
        settings += ["precision='single'"] * self.is_single
        earlier = ", and the step of an earlier release" * (self.steps == "trajectory")
        return f"trajectories {self.start:,} to {self.stop - 1:,} ran with {', '.join(settings)}{earlier}"


def as_seed(seed: Any) -> int:
    """The integer that stands for a seed. None draws one."""
    if seed is None:
        return secrets.randbits(63)
    seed = unwrapped(seed)
    if isinstance(seed, numbers.Real) and not seed < 0:
        return as_count(seed, "seed", 0, 2**1024)
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0])
    raise InputError(f"seed must be a non-negative integer or a numpy.random.SeedSequence, but is {shown(seed)}")


def key_of(seed: int) -> int:
    """The generator's 64-bit key. A seed that fits is the key itself, as it is in C++."""
    return seed if seed < 2**64 else as_seed(np.random.SeedSequence(seed))


def union(ranges: Iterable[Range]) -> tuple[Range, ...]:
    """The ranges in order, with neighbours joined. Ranges that share a trajectory are refused."""
    joined: list[Range] = []
    for item in sorted((item for item in ranges if item.stop > item.start), key=lambda r: (key_of(r.seed), r.start)):
        last = joined[-1] if joined and key_of(joined[-1].seed) == key_of(item.seed) else None
        if last and item.start < last.stop:
            raise InputError(
                f"the runs share trajectories {item.start} to {min(item.stop, last.stop) - 1} of seed {item.seed}, "
                "which would count twice; give each run its own first or seed"
            )
        if last and item.start == last.stop:
            joined[-1] = last._replace(stop=item.stop)
        else:
            joined.append(item)
    return tuple(joined)


def without(ranges: Iterable[Range], origins: Iterable[Origin]) -> list[Range]:
    rest = list(ranges)
    for seed, start, stop, *_ in origins:
        parts = [
            part
            for item in rest
            for part in (
                [item._replace(stop=min(item.stop, start)), item._replace(start=max(item.start, stop))]
                if item.seed == seed
                else [item]
            )
        ]
        rest = [part for part in parts if part.start < part.stop]
    return rest
