"""A model's master equation as a sum of terms, each a function × a movement of z × a map of ρ."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Reals
from .._model.counters import jump_expressions, motion_expressions
from .._model.model import Model
from .functions import TIME, Field, product, reads
from .kick import Kick
from .liouville import Liouville, MapKind, Parts, Sparse, parts_of

#: A first derivative for a drift that goes up or down, one without a direction, or a second derivative.
Difference: TypeAlias = Literal["up", "down", "first", "second"]
#: A product of counters, as their sorted indices. The empty product stands for the weights themselves.
Power: TypeAlias = tuple[int, ...]
#: Derivatives, as (variable, kind), or a jump. They act on functions of z, and their transposes on weights.
Movement: TypeAlias = tuple[tuple[int, Difference], ...] | Kick


class Term(NamedTuple):
    coefficient: _core.Expr
    movement: Movement
    action: Sparse  #: on ρ


class Outcome(NamedTuple):
    """One term of one of a trigger's jumps: its probability, its shift of z and its map of ρ."""

    weight: Field
    kick: Kick
    action: Sparse


class Trigger(NamedTuple):
    label: str
    when: Field
    outcomes: list[Outcome]
    stop: bool


class Variation(NamedTuple):
    """A change of the equation, whose effect on an answer shows how far that answer can be trusted."""

    is_exact: bool = False  #: whether the maps of ρ are those of `Liouville.exact_maps`
    is_perturbed: bool = False  #: whether the entries of their operators are changed by about their rounding
    top_factor: float = 1  #: multiplies the operators' rows and columns at the top of a truncated oscillator
    speedups: Mapping[int, float] = {}  #: multiplies the dissipators of some of `Equation.collapses`, by index


class Equation:
    """The terms and triggers of a model. `replaced` gives some variables as constants or as functions of the others."""

    def __init__(self, model: Model, space: Liouville, replaced: Mapping[int, _core.Expr]) -> None:
        core, count = model._compiled, len(model.names)
        self.model, self.variables, self.space, self.replaced = model, count, space, replaced
        self.velocities = self._free(core.velocity)
        self.hamiltonian = self._parts(core.hamiltonian)
        #: The operators L of the jumps and monitors, with their rates, and those of the triggers' jumps.
        self.collapses = [*map(self._with_rate, core.jumps), *(self._parts(m.operator) for m in core.monitors)]
        self.gates = [self._with_rate(jump) for trigger in core.triggers for jump in trigger.jumps]
        self.velocity, self.expressions = self.field(self.velocities), motion_expressions(model)
        self._by_monitor = [self._free(monitor.gain(count)) for monitor in core.monitors]
        #: For each variable, the gains of the noises that move it.
        self.gains = [[g[index] for g in self._by_monitor if g[index].constant != 0] for index in range(count)]
        self._motions = [self.field([v, *gains]) for v, gains in zip(self.velocities, self.gains, strict=True)]
        self._kicks = [Kick(jump, count, replaced) for jump in core.jumps]
        self._set_terms(Variation())
        self.noisy = {index for index in range(count) if self.gains[index]}
        self.drifting = {index for index, velocity in enumerate(self.velocities) if velocity.constant != 0}
        triggers = [self._trigger(x) for x in core.triggers if _core.substituted([x.when], replaced)[0].constant != 0]
        self.timed = [trigger for trigger in triggers if trigger.when.reads <= {TIME}]
        self.triggers = [trigger for trigger in triggers if not trigger.when.reads <= {TIME}]
        self.can_stop = any(trigger.stop for trigger in triggers)
        self.is_random = bool(core.jumps or core.monitors)
        self.kicks = list(dict.fromkeys(term.movement for term in self.terms if isinstance(term.movement, Kick)))
        self.all_kicks = [*self.kicks, *(outcome.kick for trigger in triggers for outcome in trigger.outcomes)]
        self.depends_on_time = TIME in reads([*self.expressions, *(trigger.when for trigger in core.triggers)])
        fired = [jump for trigger in core.triggers if reads([trigger.when]) - {TIME} for jump in trigger.jumps]
        self.triggers_change = any(TIME in reads(jump_expressions(jump, count)) for jump in fired)
        self._draws = max((len(kick.laws) for kick in self.all_kicks), default=0)
        self._margins = self.field(core.margins)

    def field(self, expressions: Sequence[_core.Expr]) -> Field:
        return Field(expressions, self.variables, self.replaced)

    def varied(self, **changes: Any) -> "Equation":
        """With other values for some fields of its `Variation`."""
        other = copy.copy(self)
        other._set_terms(self.variation._replace(**changes))
        return other

    @cached_property
    def symmetries(self) -> Reals:
        """Operators that commute with all of the model's, as [operator, element]. Their means are conserved."""
        groups = (self.hamiltonian, *self.collapses, *self.gates)
        return self.space.commutant([matrix for parts in groups for _, matrix in parts])

    def deterministic(self, kicks: Sequence[Kick]) -> set[int]:
        """The drifting variables that neither noise nor these jumps act on, not even through other variables."""
        outcomes = [trigger.outcomes for trigger in self.triggers]
        by_chance = [*kicks, *(o.kick for each in outcomes for o in each if len(each) > 1 or o.kick.laws)]
        random = self.noisy | {index for kick in by_chance for index in kick.moved} - self.replaced.keys()
        for _ in range(self.variables):
            random |= {index for index in self.drifting if self.field([self.velocities[index]]).reads & random}
            for trigger in self.triggers:
                if trigger.when.reads & random:
                    random |= {index for outcome in trigger.outcomes for index in outcome.kick.moved}
        return self.drifting - random

    def is_scalar(self, index: int) -> bool:
        """Whether a variable is a diffusion by itself: its drift and noise read nothing else, and no jump moves it."""
        own = [t for t in self.terms if not isinstance(t.movement, Kick) and index in dict(t.movement)]
        return (
            index in self.noisy
            and not any(index in kick.moved for kick in self.kicks)
            and {term.movement for term in own} == {((index, kind),) for kind in ("up", "down", "second")}
            and self.field([term.coefficient for term in own]).reads <= {index}
        )

    def motion(self, index: int, time: float, points: Reals) -> tuple[Reals, Reals]:
        """The drift and the diffusion coefficient of one variable, at each point."""
        values = self._motions[index](time, points)
        return values[:, 0], (values[:, 1:] ** 2).sum(axis=1) / 2

    def functions(self, further: Sequence[_core.Expr] = ()) -> Field:
        """All the model's functions of z, and the `further` ones. They take the points of `with_draws`."""
        return Field([*self.expressions, *further], self.variables + self._draws, self.replaced)

    def with_draws(self, points: Reals) -> Reals:
        return np.hstack([points, np.random.default_rng(0).random((len(points), self._draws))])

    def is_faulty(self, time: float, points: Reals) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
        """Whether a trajectory would fail at each point, as it does where a rate is negative or not finite."""
        is_sound = np.isfinite(self.coefficients(time, points)).all(axis=1)
        return np.asarray(~(is_sound & (self._margins(time, points) >= 0).all(axis=1)))

    def _parts(self, operator: list[tuple[_core.Expr, _core.Matrix]]) -> Parts:
        return parts_of(operator, self.model.dim)

    def _with_rate(self, jump: _core.JumpChannel) -> Parts:
        return [(product(_core.apply("sqrt", [jump.rate]), f), matrix) for f, matrix in self._parts(jump.operator)]

    def _free(self, vector: Sequence[_core.Expr]) -> list[_core.Expr]:
        entries = enumerate(_core.substituted(vector, self.replaced))
        return [_core.Expr(0) if index in self.replaced else entry for index, entry in entries]

    def _set_terms(self, variation: Variation) -> None:
        self.variation = variation
        self.terms = [term for term in self._terms() if term.action.nnz and term.coefficient.constant != 0]
        self.coefficients = self.field([term.coefficient for term in self.terms])

    def _maps(self, kind: MapKind, operator: Parts) -> Parts:
        is_exact, is_perturbed, top_factor, _ = self.variation
        if top_factor != 1:
            is_top = np.isin(np.arange(self.model.dim), self.model._compiled.top_levels)
            scale = sparse.diags_array(np.where(is_top, top_factor, 1), format="csr")
            operator = [(factor, scale @ matrix @ scale) for factor, matrix in operator]
        return self.space.exact_maps(kind, operator, is_perturbed) if is_exact else self.space.maps(kind, operator)

    def _terms(self) -> Iterator[Term]:
        core, unchanged, maps = self.model._compiled, self.space.identity, self._maps
        speedups = (self.variation.speedups.get(index, 1) for index in range(len(self.collapses)))

        def terms(rate: _core.Expr | float, movement: Movement, parts: Parts) -> list[Term]:
            return [Term(product(rate, factor), movement, action) for factor, action in parts]

        yield from terms(1, (), maps("commutator", self.hamiltonian))
        for index, velocity in enumerate(self.velocities):
            yield Term(_core.apply("max", [velocity, _core.Expr(0)]), ((index, "up"),), unchanged)
            yield Term(_core.apply("min", [velocity, _core.Expr(0)]), ((index, "down"),), unchanged)
        for jump, kick in zip(core.jumps, self._kicks, strict=True):
            operator, rate = self._parts(jump.operator), product(jump.rate, next(speedups))
            yield from terms(rate, kick if kick.moved else (), maps("gain", operator))
            yield from terms(rate, (), maps("loss", operator))
        for monitor, gains in zip(core.monitors, self._by_monitor, strict=True):
            operator = self._parts(monitor.operator)
            yield from terms(next(speedups), (), maps("gain", operator) + maps("loss", operator))
            driven = [(index, gain) for index, gain in enumerate(gains) if gain.constant != 0]
            signal = maps("signal", operator) if driven else []
            for place, (index, gain) in enumerate(driven):
                yield from terms(product(gain, monitor.efficiency**0.5), ((index, "first"),), signal)
                yield Term(product(gain, gain, 0.5), ((index, "second"),), unchanged)
                for other, other_gain in driven[:place]:
                    yield Term(product(gain, other_gain), ((other, "first"), (index, "first")), unchanged)

    def _trigger(self, trigger: _core.TriggerChannel) -> Trigger:
        outcomes = []
        for jump in trigger.jumps:
            kick = Kick(jump, self.variables, self.replaced)
            for coefficient, gain in self.space.maps("gain", self._parts(jump.operator)):
                outcomes.append(Outcome(self.field([product(jump.rate, coefficient)]), kick, gain))
        name = self.model.channels[trigger.source].name
        label = f"the trigger channels[{trigger.source}]" + (f" ({name!r})" if name else "")
        return Trigger(label, self.field([trigger.when]), outcomes, trigger.stop)
