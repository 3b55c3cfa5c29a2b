"""The base of every immutable description."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

T = TypeVar("T")


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else value


def _rebuild(kind: Callable[..., object], arguments: dict[str, Any]) -> object:
    return kind(**arguments)


def _equal(left: Any, right: Any) -> bool:
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return np.array_equal(left, right)
    if isinstance(left, Mapping) and isinstance(right, Mapping):
        return left.keys() == right.keys() and all(_equal(left[key], right[key]) for key in left)
    return bool(left == right)


class Value:
    """Is wholly given by the arguments of its constructor, which it keeps in standard form under their own names.

    That is all that comparing, pickling and storing it need.
    """

    _arguments: ClassVar[tuple[str, ...]]
    #: The arguments that change no trajectory and no mean, and that comparisons therefore pass over.
    _incidental: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        code = cls.__init__.__code__ if "__init__" in vars(cls) else None
        if code is not None:
            cls._arguments = code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]

    def _set(self, **values: object) -> None:
        vars(self).update(values)

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._arguments}

    def _replace(self, **changes: object) -> Self:
        return type(self)(**{**self._fields(), **changes})

    def _essentials(self) -> dict[str, Any]:
        return {name: value for name, value in self._fields().items() if name not in self._incidental}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Value) and type(other) is type(self) and _equal(self._essentials(), other._essentials())
        )

    def __hash__(self) -> int:
        return hash(
            (type(self), *(value for value in self._essentials().values() if isinstance(value, int | float | str)))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), {name: _plain(value) for name, value in self._fields().items()})

    def __repr__(self) -> str:
        given = {name: _plain(value) for name, value in self._fields().items()}
        parts = [
            f"{name}={value!r}"
            for name, value in given.items()
            if value is not None and not (isinstance(value, dict | tuple) and not value)
        ]
        return f"{type(self).__name__}({', '.join(parts)})"


def found_in(value: object, kind: type[T], path: str = "") -> Iterator[tuple[str, T]]:
    """Each part of a description that is of this kind, with the path to it."""
    if isinstance(value, kind):
        yield path, value
    elif isinstance(value, Value | Mapping):
        for name, item in (value._fields() if isinstance(value, Value) else value).items():
            yield from found_in(item, kind, f"{path}.{name}" if isinstance(value, Value) else f"{path}[{name!r}]")
    elif isinstance(value, tuple):
        for index, item in enumerate(value):
            is_named = isinstance(item, Value) and not isinstance(item, kind)
            yield from found_in(item, kind, f"{path}[{index}]" if is_named else path)
