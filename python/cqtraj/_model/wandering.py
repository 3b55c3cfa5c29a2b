"""The quantities of a run that may spread for ever, without that saying anything of its start."""

from .. import _core
from .counters import motion_expressions
from .expression import compile_expression
from .job import Job


def wandering(job: Job) -> set[str]:
    """The variables that the model reads only in phases or differences, and the observables that follow those."""
    model = job.model
    conditions = [trigger.when for trigger in model._compiled.triggers]
    free = set(range(len(model.names))) - set(_core.variables_read_directly([*motion_expressions(model), *conditions]))
    found = {model.names[index] for index in free}
    for name, operator in job.observables.items() if free else ():
        coefficients = [compile_expression(coefficient, model._scope, name) for coefficient, _ in operator]
        if free.intersection(_core.variables_read_directly(coefficients)):
            found.add(name)
    return found
