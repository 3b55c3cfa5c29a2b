"""The package's errors and warnings."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._results.result import Result


class InputError(ValueError):
    """Bad input, found before any trajectory ran."""


class SimulationError(RuntimeError):
    """A trajectory failed. `result` holds a whole range of trajectories before it, and may be empty."""

    result: Result | None = None


class Interrupted(KeyboardInterrupt):
    """The run was stopped from outside. `result` holds a whole range of trajectories, and may be empty."""

    result: Result | None = None


class TruncationWarning(UserWarning):
    """Population reached the top level of a truncated space, so the result may be wrong."""
