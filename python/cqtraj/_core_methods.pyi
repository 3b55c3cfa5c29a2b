# The part of `_core` that describes numerical methods.
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

_Method: TypeAlias = Adaptive | Euler | Splitting

class Adaptive:
    def __init__(
        self, rtol: float, atol: Sequence[float], max_step: float, max_steps: float, shortcuts: bool, /
    ) -> None: ...

class Euler:
    def __init__(self, dt: float, /) -> None: ...

class Precision:
    measured: ClassVar[Precision]
    single: ClassVar[Precision]
    double: ClassVar[Precision]

def set_compiler(compiler: Callable[[str, str], int] | None, /) -> None: ...
def wants_single_precision(method: _Method, schedule: StepSchedule, /) -> bool: ...
def compile_all_that_has_run() -> int: ...

class Splitting:
    def __init__(
        self,
        dt: float,
        between: Adaptive,
        rtol: float | None,
        solves_between: bool,
        halvings: int,
        precision: Precision,
        /,
    ) -> None: ...

class StepSchedule:
    dt: float
    order: float
    stretches: list[Sequence[float]]
    smooth_region: list[float]
    single_limits: list[float] | None
    measured_until: float
