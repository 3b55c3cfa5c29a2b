# The part of `_core` that describes numerical methods.
from collections.abc import Sequence
from typing import TypeAlias

_Method: TypeAlias = Adaptive | Euler | Splitting

class Adaptive:
    def __init__(
        self, rtol: float, atol: Sequence[float], max_step: float, max_steps: float, shortcuts: bool, /
    ) -> None: ...

class Euler:
    def __init__(self, dt: float, /) -> None: ...

class Splitting:
    def __init__(
        self, dt: float, between: Adaptive, rtol: float | None, solves_between: bool, halvings: int, /
    ) -> None: ...

class StepSchedule:
    dt: float
    order: float
    stretches: list[Sequence[float]]
    smooth_region: list[float]
    measured_until: float
