"""What a run can report, beside plain observables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _core
from .._checks import Reals, as_count, as_flag, as_quantity, as_reals, choice
from .._errors import InputError
from .expression import Expression, as_expression, compile_expression
from .matrix import Matrix
from .model import Model
from .operator import Operator, Term, as_operator, compile_operator
from .oscillators import levels_at_cut, oscillators_in
from .value import Argument, Value, argument, declarative, mapping_of, optional


def as_bins(value: Any, label: str) -> Reals | int:
    return as_count(value, label, 1, 10**6) if isinstance(value, int | float | np.number) else as_reals(value, label)


class Binned(Value):
    """The base of what is summed in bins of the classical variables."""

    bins: Argument[Mapping[str, Reals | int]]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Binned) and list(self.bins) == list(other.bins) and super().__eq__(other)

    __hash__ = Value.__hash__

    def _with_bins(self, bins: Mapping[str, Any]) -> "Binned":
        return self._replace(bins=bins)

    def _edges(self) -> dict[str, Reals]:
        """Once they have been fitted."""
        return {name: as_reals(edges, "bins") for name, edges in self.bins.items()}

    def _axes(self, name: str, model: Model) -> list[tuple[int, Reals]]:
        label = f"densities[{name!r}].bins"
        return [
            (model._places[choice(variable, model._places, label, "variable")], edges)
            for variable, edges in self._edges().items()
        ]

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        raise NotImplementedError


@declarative
class Density(Binned):
    """∫ Tr[operator ρ(z)] dz over each bin, for `densities=`. `result.density[name]` is [time, *bins].

    Args:
        operator: Its coefficients may be expressions in z, t and the parameters.
            The number 1 gives the classical probability of each bin.
        bins: `{variable: edges}`, in plain numbers. Given a count in place of the edges, `fit_bins` chooses about
            that many bins. A bin includes its lower edge, and the last bin also includes its upper edge.

    Example:
        >>> start, halves = cq.State([1], {"x": cq.Uniform(0, 1)}), cq.Density(1, {"x": [0, 0.3, 1]})
        >>> result = cq.simulate(cq.Model(variables=["x"]), start, [0], ntraj=1e4, densities={"P": halves}, seed=1)
        >>> result.density["P"].round(1)
        array([[0.3, 0.7]])
    """

    operator: Argument[Operator] = argument(as_operator)
    bins: Argument[Mapping[str, Reals | int]] = argument(mapping_of(as_bins))

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        operator = compile_operator(self.operator, model._scope, f"densities[{name!r}].operator")
        request.density(name, operator, self._axes(name, model))


@declarative
class HybridState(Binned):
    """∫ ρ(z) dz over each bin, for `densities=`. `result.density[name]` is [time, *bins, d, d].

    Args:
        bins: As for `Density`.

    Example:
        >>> model = cq.models.stern_gerlach()
        >>> start, state = cq.State([1, 1], {"q": 0, "p": 0}), cq.HybridState({"p": [-1, 0, 1]})
        >>> result = cq.simulate(model, start, [0, 0.2], ntraj=1e4, densities={"ρ": state}, seed=1)
        >>> result.density["ρ"][-1, 0].real.round(1)  # a negative momentum means level 0
        array([[0.5, 0. ],
               [0. , 0. ]])
    """

    bins: Argument[Mapping[str, Reals | int]] = argument(mapping_of(as_bins))

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        request.hybrid_state(name, self._axes(name, model))


@declarative
class Conditional(Value):
    """The moments of a classical expression given a quantum condition, for `conditionals=`.

    The mean is ∫ value(z) Tr[on ρ(z)] dz / ∫ Tr[on ρ(z)] dz. `result.conditional[name]` has it as `mean`, with
    `stderr`, `var`, `var_stderr` and the denominator `weight`. Each is [time].

    Args:
        value: A real expression in z, t and the parameters.
        level: The condition is that the system is in this level.
        on: In place of a level, any positive operator. Its coefficients may be expressions, like `value`.

    Example:
        >>> start, up = cq.State([1, 1], {"q": 0, "p": 0}), {"up": cq.Conditional("p", level=0)}
        >>> result = cq.simulate(cq.models.stern_gerlach(), start, [0, 1], ntraj=1e4, conditionals=up, seed=1)
        >>> print(f"{result.conditional['up'].mean[-1]:.1f}")
        -1.0
    """

    value: Argument[Expression] = argument(as_expression)
    level: Argument[int | None] = argument(optional(as_count), default=None, kw_only=True)
    on: Argument[Operator | None] = argument(optional(as_operator), default=None, kw_only=True)

    def __post_init__(self) -> None:
        if (self.level is None) == (self.on is None):
            raise InputError("a Conditional needs either level or on")

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        label, on = f"conditionals[{name!r}]", self.on
        if on is None:
            level = as_count(self.level, f"{label}.level", 0, model.dim - 1)
            on = (Term(1.0, Matrix((model.dim, model.dim), [level], [level], [1])),)
        weight = compile_operator(on, model._scope, f"{label}.on")
        request.conditional(name, compile_expression(self.value, model._scope, f"{label}.value"), weight)


def _cut_levels(model: Model, operator: Operator, left: Operator = ()) -> tuple[int, ...]:
    """The levels from which the operator, or the adjoint of `left`, would lead out of a truncated oscillator."""
    if model.truncated is not None:
        return ()
    matrices = [matrix for _, matrix in operator if matrix is not None]
    matrices += [one._transposed() for _, one in left if one is not None]
    # The core refuses a matrix of another shape.
    matrices = [matrix for matrix in matrices if matrix.shape == (model.dim, model.dim)]
    return levels_at_cut(sorted({*model._oscillators, *oscillators_in(matrices)}), matrices)


@declarative
class Correlation(Value):
    """⟨a(t) b(t₀)⟩ = ∫ Tr[a ρ_b(z, t)] dz, where ρ_b solves the master equation from b ρ(z, t₀).

    Pass it in `correlations=`. `result.correlation[name]` is [time], and NaN before t₀.

    With `left`, it is ⟨c(t₀) a(t) b(t₀)⟩, for which ρ_b starts from b ρ c. So `Correlation(b† b, b, left=b†)` is the
    numerator of g²(t − t₀).

    Args:
        a: An operator or an expression. Either may depend on z, t and the parameters.
        b: An operator or an expression, like `a`.
        at: t₀, a plain number. It must be one of the output times, and is the first by default.
        left: c, an operator or an expression, like `a`.

    Example:
        >>> lower = cq.ops.sigma_minus
        >>> atom, g1 = cq.Model(channels=[cq.Jump(lower)]), {"g1": cq.Correlation(lower.dag(), lower)}
        >>> result = cq.simulate(atom, cq.State([1, 0]), [0, 1], ntraj=1e4, correlations=g1, seed=1)
        >>> result.correlation["g1"].real.round(1)  # exp(-t/2)
        array([1. , 0.6])
    """

    a: Argument[Operator] = argument(as_operator)
    b: Argument[Operator] = argument(as_operator)
    at: Argument[float | None] = argument(optional(as_quantity), default=None)
    left: Argument[Operator | None] = argument(optional(as_operator), default=None)

    def __post_init__(self) -> None:
        if self.left == ():
            # The core takes an empty sum for no `left` at all.
            self._set(left=as_operator(0, "left"))

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        a, b = (compile_operator(getattr(self, key), model._scope, f"correlations[{name!r}].{key}") for key in "ab")
        left = compile_operator(self.left or (), model._scope, f"correlations[{name!r}].left")
        request.correlation(name, a, b, self.at, left, _cut_levels(model, self.b, self.left or ()))


def _as_frequencies(value: object, label: str) -> Reals:
    frequencies = as_reals([value] if np.isscalar(value) else value, label)
    if not np.isfinite(frequencies).all():
        raise InputError(f"{label} is not finite: it holds a NaN or an infinity")
    return frequencies


@declarative
class Spectrum(Value):
    """The spectrum of a value's fluctuations about its mean, for `spectra=`. `result.spectrum[name]` is [frequency].

    For an expression x it is ∫ Cov[x(t + τ), x(t)] exp(−iωτ) dτ over all τ, from periodograms under a Hann window.
    For an operator b it is 2 Re ∫ [⟨b†(t₀ + τ) b(t₀)⟩ − ⟨b†(t₀ + τ)⟩⟨b(t₀)⟩] exp(−iωτ) dτ over τ > 0, as in QuTiP.

    Args:
        value: An expression or an operator. Either may depend on z, t and the parameters.
        frequencies: The angular frequencies ω, as plain numbers.
        at: t₀, which is one of the output times. By default the first third of the run is left out, so that the
            spectrum is the stationary one. The call is refused if the state still changes after that.
        current: Take the spectrum of the expression's rate of change, with its shot noise. For the record y of a
            monitor, that is the photocurrent dy/dt, whose noise floor is 1. For a counter, the floor is the jump rate.

    Example:
        >>> model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1})])
        >>> times, spectra = np.linspace(0, 60, 301), {"S": cq.Spectrum("x", [1, 2], at=10)}
        >>> result = cq.simulate(model, cq.State([1], {"x": 0}), times, ntraj=1e4, spectra=spectra, seed=1)
        >>> result.spectrum["S"].round(1)  # 1/(1 + ω²)
        array([0.5, 0.2])
    """

    value: Argument[Operator] = argument(as_operator)
    frequencies: Argument[Reals] = argument(_as_frequencies)
    at: Argument[float | None] = argument(optional(as_quantity), default=None)
    current: Argument[bool] = argument(as_flag, default=False)

    def _add_to(self, request: _core.Request, name: str, model: Model) -> None:
        value = compile_operator(self.value, model._scope, f"spectra[{name!r}].value")
        request.spectrum(name, value, self.frequencies, self.at, self.current, _cut_levels(model, self.value))
