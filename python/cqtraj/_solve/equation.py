"""A model's master equation as a sum of terms, each a function × a movement of z × a map of ρ."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._checks import Reals
from .._model.counters import jump_expressions, motion_expressions
from .._model.model import Model
from .functions import TIME, Field, product, reads
from .kick import Kick
from .liouville import Action, Liouville, Parts, Sparse, parts_of

#: A first derivative for a drift that goes up or down, one without a direction, or a second derivative.
Difference: TypeAlias = Literal["up", "down", "first", "second"]
#: A product of counters, as their indices in order.
Power: TypeAlias = tuple[int, ...]
#: Derivatives, as (variable, kind), or a jump. They act on functions of z, and their transposes on weights.
Movement: TypeAlias = tuple[tuple[int, Difference], ...] | Kick


class Term(NamedTuple):
    coefficient: _core.Expr
    movement: Movement
    map: Action

    @property
    def action(self) -> Sparse:
        return self.map.matrix


class Outcome(NamedTuple):
    """A part of one of a trigger's jumps."""

    weight: Field
    kick: Kick
    action: Sparse


class Trigger(NamedTuple):
    label: str
    when: Field
    outcomes: list[Outcome]
    stop: bool


class Equation:
    """The variables that are `replaced`, by constants or by functions of the others, do not move by themselves."""

    def __init__(self, model: Model, space: Liouville, replaced: Mapping[int, _core.Expr]) -> None:
        core, count = model._compiled, len(model.names)
        self.model, self.variables, self.space, self.replaced = model, count, space, replaced
        self.velocities = self._free(core.velocity)
        self.hamiltonian = self._parts(core.hamiltonian)
        #: The operators L of the jumps and monitors, with their rates, and those of the triggers' jumps.
        self.collapses = [*map(self._with_rate, core.jumps), *(self._parts(m.operator) for m in core.monitors)]
        self.gates = [self._with_rate(jump) for trigger in core.triggers for jump in trigger.jumps]
        self.terms = [term for term in self._terms() if term.action.nnz and term.coefficient.constant != 0]
        self.coefficients = self.field([term.coefficient for term in self.terms])
        self.expressions = motion_expressions(model)
        self.velocity = self.field(self.velocities)
        gains = [self._free(monitor.gain(count)) for monitor in core.monitors]
        self.gains = [self.field([gain[index] for gain in gains]) for index in range(count)]
        self.noisy = {index for gain in gains for index in range(count) if gain[index].constant != 0}
        self.drifting = {index for index, velocity in enumerate(self.velocities) if velocity.constant != 0}
        triggers = [self._trigger(trigger) for trigger in core.triggers]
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

    def motion_along(self, index: int, places: Reals) -> tuple[Reals, Reals]:
        """The drift and the diffusion of a variable that `is_scalar`."""
        points = np.outer(places, np.arange(self.variables) == index)
        return self.velocity(0, points)[:, index], (self.gains[index](0, points) ** 2).sum(axis=1) / 2

    def functions(self, further: Sequence[_core.Expr] = ()) -> Field:
        """All of the model's, and some more. They take the points of `with_draws`."""
        return Field([*self.expressions, *further], self.variables + self._draws, self.replaced)

    def with_draws(self, points: Reals) -> Reals:
        return np.hstack([points, np.random.default_rng(0).random((len(points), self._draws))])

    def is_faulty(self, time: float, points: Reals) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
        """Where a trajectory would fail."""
        is_sound = np.isfinite(self.coefficients(time, points)).all(axis=1)
        return np.asarray(~(is_sound & (self._margins(time, points) >= 0).all(axis=1)))

    def _parts(self, operator: list[tuple[_core.Expr, _core.Matrix]]) -> Parts:
        return parts_of(operator, self.model.dim)

    def _with_rate(self, jump: _core.JumpChannel) -> Parts:
        return [(product(_core.apply("sqrt", [jump.rate]), f), matrix) for f, matrix in self._parts(jump.operator)]

    def _free(self, vector: Sequence[_core.Expr]) -> list[_core.Expr]:
        entries = enumerate(_core.substituted(vector, self.replaced))
        return [_core.Expr(0) if index in self.replaced else entry for index, entry in entries]

    def _terms(self) -> Iterator[Term]:
        core, space = self.model._compiled, self.space
        for coefficient, matrix in self.hamiltonian:
            yield Term(coefficient, (), space.commutator(matrix))
        for index, velocity in enumerate(self.velocities):
            yield Term(_core.apply("max", [velocity, _core.Expr(0)]), ((index, "up"),), space.unchanged)
            yield Term(_core.apply("min", [velocity, _core.Expr(0)]), ((index, "down"),), space.unchanged)
        for jump in core.jumps:
            kick = Kick(jump, self.variables, self.replaced)
            for coefficient, gain, loss in space.dissipator(self._parts(jump.operator)):
                yield Term(product(jump.rate, coefficient), kick if kick.moved else (), gain)
                yield Term(product(jump.rate, coefficient), (), loss)
        for monitor in core.monitors:
            yield from self._monitor_terms(monitor)

    def _monitor_terms(self, monitor: _core.MonitorChannel) -> Iterator[Term]:
        space, operator = self.space, self._parts(monitor.operator)
        for coefficient, gain, loss in space.dissipator(operator):
            yield Term(coefficient, (), gain)
            yield Term(coefficient, (), loss)
        gains = enumerate(self._free(monitor.gain(self.variables)))
        driven = [(index, gain) for index, gain in gains if gain.constant != 0]
        for place, (index, strength) in enumerate(driven):
            for coefficient, matrix in operator:
                signal = product(strength, coefficient, monitor.efficiency**0.5)
                yield Term(signal, ((index, "first"),), Action(space.sandwich, matrix))
            yield Term(product(strength, strength, 0.5), ((index, "second"),), space.unchanged)
            for other, other_strength in driven[:place]:
                yield Term(product(strength, other_strength), ((other, "first"), (index, "first")), space.unchanged)

    def _trigger(self, trigger: _core.TriggerChannel) -> Trigger:
        outcomes = []
        for jump in trigger.jumps:
            kick = Kick(jump, self.variables, self.replaced)
            for coefficient, gain, _ in self.space.dissipator(self._parts(jump.operator)):
                outcomes.append(Outcome(self.field([product(jump.rate, coefficient)]), kick, gain.matrix))
        name = self.model.channels[trigger.source].name
        label = f"the trigger channels[{trigger.source}]" + (f" ({name!r})" if name else "")
        return Trigger(label, self.field([trigger.when]), outcomes, trigger.stop)
