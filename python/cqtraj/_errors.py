"""The package's errors and warnings."""

from typing import Any


class InputError(ValueError):
    """Bad input, found before any trajectory ran."""

    #: The index of the channel at fault, if one is.
    _channel: int | None = None


class MemoryLimitError(InputError):
    """The run would need more memory than is allowed."""


class SimulationError(RuntimeError):
    """A trajectory failed. `result` is the Result of a whole range of trajectories before it, and may be empty."""

    result: Any = None
    _channel: int | None = None
    #: The message without the trajectory's index.
    _failure = ""


class Interrupted(KeyboardInterrupt):
    """The run was stopped from outside. `result` is the Result of a whole range of trajectories, and may be empty."""

    result: Any = None


class TruncationWarning(UserWarning):
    """Population reached the top level of a truncated space, so the result may be wrong."""


class AccuracyWarning(UserWarning):
    """The run's check on itself found an error of the method, or of rounding, that its error bars do not cover."""
