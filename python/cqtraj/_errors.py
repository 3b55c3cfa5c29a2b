"""The package's errors and warnings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def printable(text: str) -> str:
    """With control characters written as escapes, so that a name from a file cannot steer the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


class _Printable(Exception):
    """Its message may quote the user's names."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_Printable, ValueError):
    """Bad input, found before any trajectory ran.

    Example:
        >>> cq.Model(variables=["x"], drift={"x": "-gamma*x"})
        Traceback (most recent call last):
        cqtraj._errors.InputError: drift['x'] '-gamma*x': unknown name 'gamma'...
    """

    #: The index of the channel at fault, if one is.
    _channel: int | None = None


class MemoryLimitError(InputError):
    """The run would need more memory than is allowed."""


class SimulationError(_Printable, RuntimeError):
    """A trajectory failed, or a truncated oscillator overflowed.

    `result` is the Result of a whole range of trajectories before that, and may be empty.

    Example:
        >>> model = cq.Model(variables=["x"], drift={"x": -1}, channels=[cq.Jump(1, rate="x")])
        >>> cq.simulate(model, cq.State([1], {"x": 1}), [0, 2], ntraj=10, seed=1)  # the rate turns negative
        Traceback (most recent call last):
        cqtraj._errors.SimulationError: trajectory ... failed at t = 1...
    """

    result: Any = None
    _channel: int | None = None
    #: The message without the trajectory's index.
    _failure = ""


class Interrupted(KeyboardInterrupt):
    """The run was stopped from outside. `result` is the Result of a whole range of trajectories, and may be empty.

    Example:
        >>> try:
        ...     result = cq.simulate(cq.models.spin_flip(), cq.State([1, 0], {"q": 0, "p": 0}), [0, 1], ntraj=1000)
        ... except cq.Interrupted as stop:  # after Ctrl-C
        ...     result = stop.result
    """

    result: Any = None


class TruncationWarning(_Printable, UserWarning):
    """Population reached the top level of a truncated space, so the result may be wrong.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", cq.TruncationWarning)
        >>> pumped = cq.Model(channels=[cq.Jump(cq.ops.create(4))], truncated=True)
        >>> cq.simulate(pumped, cq.State(cq.ops.basis(4, 0)), [0, 1], ntraj=100, seed=1)
        Traceback (most recent call last):
        cqtraj._errors.TruncationWarning: population reached the top level...
    """


class AccuracyWarning(_Printable, UserWarning):
    """The run's check on itself found an error of the method, or of rounding, that its error bars do not cover.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", cq.AccuracyWarning)
        >>> model = cq.Model(variables=["x"], channels=[cq.Noise({"x": "t"})])
        >>> cq.simulate(model, cq.State([1], {"x": 0}), [0, 4], ntraj=1e5, method=cq.Splitting(2), seed=1)
        Traceback (most recent call last):
        cqtraj._errors.AccuracyWarning: the variance of x at t = 4 has a bias of ...
    """


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Starts the message of any InputError with the place of the fault, such as a file or a key."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
