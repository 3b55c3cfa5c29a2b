"""Warnings about accuracy as plain data, so that a sweep can store them with its points and issue them later."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

from .._errors import AccuracyWarning, TruncationWarning


class Caveat(NamedTuple):
    message: str
    #: For a TruncationWarning, the population of the top levels. It is 0 for an AccuracyWarning.
    top_population: float = 0


def warn_of(caveats: Collection[Caveat], stacklevel: int) -> None:
    """Issues each message once, and of several truncations only the worst. `stacklevel` counts from the caller."""
    if truncations := [caveat for caveat in caveats if caveat.top_population]:
        worst = max(truncations, key=lambda caveat: caveat.top_population)
        others = f". The same holds, to a lesser degree, at {len(truncations) - 1:,} more of the sweep's points"
        warnings.warn(worst.message + others * (len(truncations) > 1), TruncationWarning, stacklevel=stacklevel + 1)
    for message in dict.fromkeys(caveat.message for caveat in caveats if not caveat.top_population):
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)
