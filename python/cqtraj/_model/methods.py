"""The ways to advance a trajectory."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from .. import _core
from .._checks import as_count, as_flag, as_instance, as_mapping, as_positive, as_real, choice, shown
from .._errors import InputError
from .value import Value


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

    rtol: float
    atol: Mapping[str, float]
    max_step: float | None
    max_steps: float
    shortcuts: bool

    def __init__(
        self,
        rtol: float = 1e-7,
        *,
        atol: Mapping[str, float] | None = None,
        max_step: float | None = None,
        max_steps: float = 1e10,
        shortcuts: bool = True,
    ) -> None:
        self._set(
            rtol=as_real(rtol, "rtol"),
            atol=as_mapping(atol, "atol", as_real),
            max_step=None if max_step is None else as_positive(max_step, "max_step"),
            max_steps=as_positive(max_steps, "max_steps"),
            shortcuts=as_flag(shortcuts, "shortcuts"),
        )
        _core.check_method(self._compile(list(self.atol)))

    def _compile(self, names: Sequence[str]) -> _core.Adaptive:
        given = {choice(name, names, "atol", "variable"): value for name, value in self.atol.items()}
        atol = [given.get(name, 0.0) for name in names]
        return _core.Adaptive(self.rtol, atol, self.max_step or math.inf, self.max_steps, self.shortcuts)

    def _pools_with(self, other: object) -> bool:
        """Whether both are the default method, or what a run has made of that by tightening its tolerance."""
        return all(
            isinstance(one, Adaptive) and one.rtol <= Adaptive().rtol and one == Adaptive(one.rtol)
            for one in (self, other)
        )

    def __repr__(self) -> str:
        defaults = Adaptive()._fields()
        changed = [
            f"{name}={dict(value) if name == 'atol' else value!r}"
            for name, value in self._fields().items()
            if name == "rtol" or value != defaults[name]
        ]
        return f"Adaptive({', '.join(changed)})"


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

    dt: float

    def __init__(self, dt: float) -> None:
        self._set(dt=as_positive(dt, "dt"))

    def _compile(self, names: Sequence[str]) -> _core.Euler:
        return _core.Euler(self.dt)


#: The `between` of a Splitting that asks for no inner solver.
_FUSED = Adaptive()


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

    dt: float | None
    between: Adaptive
    rtol: float | None
    halvings: int
    precision: str | None

    def __init__(
        self,
        dt: float | None = None,
        *,
        between: Adaptive | None = None,
        rtol: float | None = None,
        halvings: int = 0,
        precision: str | None = None,
    ) -> None:
        if dt is None and rtol is None:
            rtol = _core.SPLITTING_TOLERANCE
        if precision is None and rtol is None:
            precision = "double"
        self._set(
            dt=None if dt is None else as_positive(dt, "dt"),
            between=_FUSED if between is None else as_instance(between, Adaptive, "between"),
            rtol=None if rtol is None else as_real(rtol, "rtol"),
            halvings=as_count(halvings, "halvings", 0, 2**16),
            precision=None if precision is None else choice(precision, ("single", "double"), "precision", "choice"),
        )
        _core.check_method(self._compile(list(self.between.atol)))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"between": None if self.between is _FUSED else self.between}

    def _compile(self, names: Sequence[str]) -> _core.Splitting:
        between = self.between._compile(names)
        precision = getattr(_core.Precision, self.precision or "measured")
        is_solved = self.between is not _FUSED
        return _core.Splitting(self.dt or math.inf, between, self.rtol, is_solved, self.halvings, precision)

    def _with_dt(self, dt: float | None) -> "Splitting":
        return self._replace(dt=dt)

    def _pools_with(self, other: object) -> bool:
        """Whether the two differ at most as runs of one call can: in what a pilot measured, or in halvings."""
        return (
            isinstance(other, Splitting)
            and (self.rtol, self._fields()["between"]) == (other.rtol, other._fields()["between"])
            and (self.rtol is not None or self.dt == other.dt)
        )

    def __repr__(self) -> str:
        parts = [f"dt={self.dt!r}"] * (self.dt is not None) + [f"rtol={self.rtol!r}"] * (self.rtol is not None)
        parts += [f"halvings={self.halvings}"] * bool(self.halvings)
        parts += [f"precision={self.precision!r}"] * (self.precision != ("double" if self.rtol is None else None))
        return f"Splitting({', '.join(parts + [f'between={self.between!r}'] * (self.between is not _FUSED))})"


Method: TypeAlias = Adaptive | Euler | Splitting


def as_method(value: object) -> Method:
    if not isinstance(value, Method):
        raise InputError(f"method must be Adaptive(), Euler(dt) or Splitting(dt), but is {shown(value)}")
    return value
