"""The ways to advance a trajectory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import TypeAlias

from .. import _core
from .._checks import as_count, as_flag, as_positive, as_real, choice, shown
from .._errors import InputError
from .value import Argument, Value, argument, declarative, instance_of, mapping_of, one_of, optional


@declarative
class Adaptive(Value):
    """Continuous jump times, with error control between the jumps. There is no time step to choose.

    Args:
        rtol: The error of one step, relative to the ket's norm and to how far each variable moves.
        atol: `{variable: error}` with absolute tolerances, for a variable that is mostly rounding noise.
        max_step: The longest step.
        max_steps: A trajectory fails if it would need more steps and jumps than this.
        shortcuts: False forces the general algorithm, whatever structure the model has.

    Example:
        >>> growth = cq.Model(variables=["x"], drift={"x": "x"})
        >>> path = cq.trajectory(growth, cq.State([1], {"x": 1}), [0, 1], seed=1, method=cq.Adaptive(rtol=1e-11))
        >>> print(f"{path.z['x'][-1]:.9f}")
        2.718281828
    """

    rtol: Argument[float] = argument(as_real, default=1e-7)
    _: KW_ONLY
    atol: Argument[Mapping[str, float]] = argument(mapping_of(as_real), default=None)
    max_step: Argument[float | None] = argument(optional(as_positive), default=None)
    max_steps: Argument[float] = argument(as_positive, default=1e10)
    shortcuts: Argument[bool] = argument(as_flag, default=True)

    def __post_init__(self) -> None:
        _core.check_method(self._compile(list(self.atol)))

    def _compile(self, names: Sequence[str]) -> _core.Adaptive:
        given = {choice(name, names, "atol", "variable"): value for name, value in self.atol.items()}
        atol = [given.get(name, 0.0) for name in names]
        return _core.Adaptive(self.rtol, atol, self.max_step or math.inf, self.max_steps, self.shortcuts)

    def _pools_with(self, other: object) -> bool:
        """Whether both are the default method, or what a run has made of that by tightening its tolerance."""
        return all(
            isinstance(one, Adaptive) and one.rtol <= _DEFAULT.rtol and one == Adaptive(one.rtol)
            for one in (self, other)
        )

    def __repr__(self) -> str:
        changed = [
            f"{name}={dict(value) if name == 'atol' else value!r}"
            for name, value in self._fields().items()
            if name == "rtol" or value != getattr(_DEFAULT, name)
        ]
        return f"Adaptive({', '.join(changed)})"


_DEFAULT = Adaptive()


@declarative
class Euler(Value):
    """The first-order rule of arXiv:2011.06009, Appendix B.

    Each step either jumps, with the probability dt W ⟨L†L⟩, or moves: ψ → (1 − i dt H_eff) ψ and z → z + dt v.

    Args:
        dt: Each interval between output times is cut into the fewest equal steps that are no longer than this.

    Example:
        >>> growth = cq.Model(variables=["x"], drift={"x": "x"})
        >>> cq.trajectory(growth, cq.State([1], {"x": 1}), [0, 1], seed=1, method=cq.Euler(0.5)).z["x"]
        array([1.  , 2.25])
    """

    dt: Argument[float] = argument(as_positive)

    def _compile(self, names: Sequence[str]) -> _core.Euler:
        return _core.Euler(self.dt)


@declarative
class Splitting(Value):
    """Strang splitting, of weak order two, for models with monitors or noise.

    Each step advances everything but the monitors by dt/2, then the monitors by dt, and then the rest by dt/2 again.

    Args:
        dt: Without `rtol`, the step, shortened to fit the output times as for `Euler`. With `rtol`, the longest step.
        between: An `Adaptive` method that solves everything but the monitors with error control. By default that
            part has the same order as the splitting, which is much faster.
        rtol: Lets a pilot run choose the steps, for a bias of about this fraction of the spread between
            trajectories. Without `dt` or `rtol` it is 0.001, which suits a million trajectories.
        halvings: Every step is halved this many times, along the same Brownian path. A run at the default settings
            sets this in `result.method` if its outputs needed shorter steps.
        precision: "single" or "double", for the numbers that the noise reaches within a step. By default the pilot
            run takes single precision, which is faster, if it has measured the rounding to be far below `rtol`.
            A fixed `dt` has no pilot run, and defaults to double precision. `result.method` says which was used.

    Example:
        >>> model = cq.Model(variables=["x"], drift={"x": "-x**3"}, channels=[cq.Noise({"x": 1})])
        >>> method = cq.simulate(model, cq.State([1], {"x": 0}), [0, 1, 2], ntraj=100, seed=1).method
        >>> method.rtol, 0.01 < method.dt < 0.2
        (0.001, True)
    """

    dt: Argument[float | None] = argument(optional(as_positive), default=None)
    _: KW_ONLY
    between: Argument[Adaptive | None] = argument(optional(instance_of(Adaptive)), default=None)
    rtol: Argument[float | None] = argument(optional(as_real), default=None)
    halvings: Argument[int] = argument(partial(as_count, most=2**16), default=0)
    precision: Argument[str | None] = argument(optional(one_of("single", "double")), default=None)

    def __post_init__(self) -> None:
        if self.dt is None and self.rtol is None:
            self._set(rtol=_core.SPLITTING_TOLERANCE)
        if self.precision is None and self.rtol is None:
            self._set(precision="double")
        _core.check_method(self._compile(list(self.between.atol if self.between else ())))

    def _compile(self, names: Sequence[str]) -> _core.Splitting:
        between = (self.between or _DEFAULT)._compile(names)
        precision = getattr(_core.Precision, self.precision or "measured")
        return _core.Splitting(self.dt or math.inf, between, self.rtol, bool(self.between), self.halvings, precision)

    def _with_dt(self, dt: float | None) -> "Splitting":
        return self._replace(dt=dt)

    def _pools_with(self, other: object) -> bool:
        """Whether the two differ at most as runs of one call can: in what a pilot measured, or in halvings."""
        return (
            isinstance(other, Splitting)
            and (self.rtol, self.between) == (other.rtol, other.between)
            and (self.rtol is not None or self.dt == other.dt)
        )

    def __repr__(self) -> str:
        implied = {"precision": "double" if self.rtol is None else None, "halvings": 0}
        values = {name: getattr(self, name) for name in ("dt", "rtol", "halvings", "precision", "between")}
        given = (f"{name}={value!r}" for name, value in values.items() if value != implied.get(name))
        return f"Splitting({', '.join(given)})"


Method: TypeAlias = Adaptive | Euler | Splitting


def as_method(value: object, label: str = "method") -> Method:
    if not isinstance(value, Method):
        raise InputError(f"{label} must be Adaptive(), Euler(dt) or Splitting(dt), but is {shown(value)}")
    return value
