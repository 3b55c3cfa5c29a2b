"""A dict whose KeyError says what there is."""

from collections.abc import Mapping
from typing import NoReturn, TypeVar

from .._checks import suggestion

T = TypeVar("T")


class ByName(dict[str, T]):
    def __init__(self, items: Mapping[str, T], ntraj: int = 1) -> None:
        super().__init__(items)
        self._ntraj = ntraj

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(
            f"the result has no {name!r}{suggestion(str(name), self) if self._ntraj else ': no trajectory finished'}"
        )
