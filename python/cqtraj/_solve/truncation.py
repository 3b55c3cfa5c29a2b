"""Whether an answer depends on where an oscillator is cut off, although its top levels hold next to nothing.

The cut can turn a conserved quantity into a decaying one, or open a way between two wells. Such a leak is as slow as
the top is empty, but a long time makes up for that. So the model is solved again with weaker operators at the top.
"""

from collections.abc import Callable

import numpy as np

from .._checks import Reals
from .._errors import InputError
from .._model.oscillators import MOST_AT_TOP, advice
from .answer import Answer
from .factor import fastest_rate, plan_for
from .generator import Generator
from .protection import protection_of

#: A smaller change of ρ than this is not worth a warning.
_NOTICEABLE = 1e-4
#: Over fewer times the inverse of the fastest rate than this, the population at the top shows all that the cut does.
_LONG = 1e3
#: The time spent at the top, times the fastest rate, bounds the leak generously. Below the first of these the leak is
#: negligible, and beyond the second it may have run its whole course.
_FEW_VISITS, _MANY_VISITS = 0.03, 10


def check_truncation(
    generator: Generator, answer: Answer, solved: Callable[[Generator, Reals | None], Answer]
) -> list[str]:
    """Raises InputError if the cut decides the answer, and returns a warning if the cut changes it a little."""
    model, matrix, relaxation = generator.equation.model, generator.by_power[()], answer.relaxation
    top, fastest, times = model._compiled.top_levels, fastest_rate(matrix), answer.cloud.times
    at_top = abs(answer.values["rho", ""][:, top, top]).sum(axis=1).max()
    duration, on_the_way = np.ptp(times), 0.0
    if relaxation is not None:
        is_top = np.isin(generator.element, np.multiply(top, model.dim + 1))
        duration, on_the_way = abs(relaxation).sum(), abs(relaxation[is_top]).sum()
    visits = fastest * (on_the_way + at_top * duration)
    # Too much at the top is refused later, in its own words.
    if fastest * duration < _LONG or visits < _FEW_VISITS or at_top > MOST_AT_TOP:
        return []
    if relaxation is None and visits > _MANY_VISITS:
        # Two cuts differ only while the leak is under way, which may be long before the first output time.
        times = np.union1d(times, times[0] + duration / np.geomspace(3, visits, 1 + int(np.log(visits))))
        answer = solved(generator, times)
    other = solved(generator.varied(top_factor=0.5), times if relaxation is None else None)
    change = np.linalg.norm(answer.values["rho", ""] - other.values["rho", ""], "nuc", axis=(1, 2)).max()
    # The top levels themselves change, and so do their coherences with the rest.
    change -= 100 * at_top + 5 * at_top**0.5 + answer.slack + other.slack
    if answer.relaxation is not None and other.relaxation is not None:
        # If the leak is the only way to relax, every cut gives the same limit, which the true model never reaches.
        is_leak = abs(abs(other.relaxation).sum() / duration - 1) > 0.3
        if is_leak and protection_of(generator, plan_for(matrix), 30 / duration).is_possible:
            change = 1
    cause = f"the top of a truncated oscillator holds only {at_top:.1g} of the population, but the leak through it"
    cure = advice([mode.size for mode in model._oscillators] or model.dims)
    if change > MOST_AT_TOP:
        raise InputError(f"{cause} decides the answer after so long a time; use solve at shorter times, or {cure}")
    return [f"{cause} changes ρ by about {change:.1g} over so long a time; {cure}"] * bool(change > _NOTICEABLE)
