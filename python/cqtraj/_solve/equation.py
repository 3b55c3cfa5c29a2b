"""A model's master equation as a sum of terms, each a function × a movement of z × a map of ρ."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._checks import Reals
from .._model.counters import jump_expressions, motion_expressions
from .._model.model import Model
from .functions import TIME, Field, product, reads
from .kick import Kick
from .limits import out_of_reach
from .liouville import Liouville, Parts, Sparse, parts_of

#: A first derivative for a drift that goes up or down, one without a direction, or a second derivative.
Difference: TypeAlias = Literal["up", "down", "first", "second"]
#: A product of counters, as their indices in order.
Power: TypeAlias = tuple[int, ...]
#: Derivatives, as (variable, kind), or a jump. They act on functions of z, and their transposes on weights.
Movement: TypeAlias = tuple[tuple[int, Difference], ...] | Kick


class Term(NamedTuple):
    coefficient: _core.Expr
    movement: Movement
    action: Sparse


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
    def __init__(self, model: Model) -> None:
        core, count = model._compiled, len(model.names)
        if not core.is_linear:
            raise out_of_reach(
                "the model is not linear in ρ, because an estimate or an expectation value acts on the motion"
            )
        self.model, self.variables, self.space = model, count, Liouville(model.dim)
        self.terms = [term for term in self._terms() if term.action.nnz and term.coefficient.constant != 0]
        self.coefficients = Field([term.coefficient for term in self.terms], count)
        self.expressions = motion_expressions(model)
        self.velocity = Field(core.velocity, count)
        gains = [monitor.gain(count) for monitor in core.monitors]
        self.gains = [Field([gain[index] for gain in gains], count) for index in range(count)]
        self.noisy = {index for gain in gains for index in range(count) if gain[index].constant != 0}
        self.drifting = {index for index, velocity in enumerate(core.velocity) if velocity.constant != 0}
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
        self._margins = Field(core.margins, count)

    def functions(self, further: Sequence[_core.Expr] = ()) -> Field:
        """All of the model's, and some more. They take the points of `with_draws`."""
        return Field([*self.expressions, *further], self.variables + self._draws)

    def with_draws(self, points: Reals) -> Reals:
        return np.hstack([points, np.random.default_rng(0).random((len(points), self._draws))])

    def is_faulty(self, time: float, points: Reals) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
        """Where a trajectory would fail."""
        is_sound = np.isfinite(self.coefficients(time, points)).all(axis=1)
        return np.asarray(~(is_sound & (self._margins(time, points) >= 0).all(axis=1)))

    def _parts(self, operator: list[tuple[_core.Expr, _core.Matrix]]) -> Parts:
        return parts_of(operator, self.model.dim)

    def _terms(self) -> Iterator[Term]:
        core, space = self.model._compiled, self.space
        for coefficient, matrix in self._parts(core.hamiltonian):
            yield Term(coefficient, (), space.commutator(matrix))
        for index, velocity in enumerate(core.velocity):
            yield Term(_core.apply("max", [velocity, _core.Expr(0)]), ((index, "up"),), space.identity)
            yield Term(_core.apply("min", [velocity, _core.Expr(0)]), ((index, "down"),), space.identity)
        for jump in core.jumps:
            kick = Kick(jump, self.variables)
            for coefficient, gain, loss in space.dissipator(self._parts(jump.operator)):
                yield Term(product(jump.rate, coefficient), kick if kick.moved else (), gain)
                yield Term(product(jump.rate, coefficient), (), loss)
        for monitor in core.monitors:
            yield from self._monitor_terms(monitor)

    def _monitor_terms(self, monitor: _core.MonitorChannel) -> Iterator[Term]:
        space, operator = self.space, self._parts(monitor.operator)
        for coefficient, gain, loss in space.dissipator(operator):
            yield Term(coefficient, (), gain + loss)
        driven = [(index, gain) for index, gain in enumerate(monitor.gain(self.variables)) if gain.constant != 0]
        for place, (index, strength) in enumerate(driven):
            for coefficient, matrix in operator:
                signal = product(strength, coefficient, monitor.efficiency**0.5)
                yield Term(signal, ((index, "first"),), space.sandwich(matrix))
            yield Term(product(strength, strength, 0.5), ((index, "second"),), space.identity)
            for other, other_strength in driven[:place]:
                yield Term(product(strength, other_strength), ((other, "first"), (index, "first")), space.identity)

    def _trigger(self, trigger: _core.TriggerChannel) -> Trigger:
        outcomes = []
        for jump in trigger.jumps:
            kick = Kick(jump, self.variables)
            for coefficient, gain, _ in self.space.dissipator(self._parts(jump.operator)):
                outcomes.append(Outcome(Field([product(jump.rate, coefficient)], self.variables), kick, gain))
        name = self.model.channels[trigger.source].name
        label = f"the trigger channels[{trigger.source}]" + (f" ({name!r})" if name else "")
        return Trigger(label, Field([trigger.when], self.variables), outcomes, trigger.stop)
