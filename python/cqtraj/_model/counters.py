"""Which variables a model reads."""

from .. import _core
from .model import Model


def kick_expressions(jump: _core.JumpChannel, variables: int) -> list[_core.Expr]:
    """Its draws are further variables."""
    duration = jump.duration(variables)
    return [*jump.change(variables).values(), *([] if duration is None else [duration])]


def jump_expressions(jump: _core.JumpChannel, variables: int) -> list[_core.Expr]:
    return [jump.rate, *(coefficient for coefficient, _ in jump.operator), *kick_expressions(jump, variables)]


def motion_expressions(model: Model) -> list[_core.Expr]:
    """All that decides how z and the state move, but for the conditions of triggers."""
    core, variables = model._compiled, len(model.names)
    found = [*core.velocity, *(coefficient for coefficient, _ in core.hamiltonian)]
    for jump in (*core.jumps, *(jump for trigger in core.triggers for jump in trigger.jumps)):
        found += jump_expressions(jump, variables)
    for monitor in core.monitors:
        found += [*(coefficient for coefficient, _ in monitor.operator), *monitor.gain(variables)]
    return [expression for expression in found if expression.constant is None]


def counters_of(model: Model) -> tuple[str, ...]:
    """The variables that nothing in the model reads."""
    conditions = [trigger.when for trigger in model._compiled.triggers]
    read = set(_core.inputs_read([*motion_expressions(model), *conditions], False))
    return tuple(name for index, name in enumerate(model.names) if index not in read)
