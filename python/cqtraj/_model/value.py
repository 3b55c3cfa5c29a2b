"""The base of every immutable description."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, Protocol, Self, TypeVar, dataclass_transform

import numpy as np

from .._checks import Converter, as_instance, as_mapping, as_sequence, choice

T = TypeVar("T")
Standard = TypeVar("Standard", covariant=True)


class Argument(Protocol[Standard]):
    """Tells type checkers that a constructor takes anything here, and that the attribute then has the standard form."""

    def __get__(self, instance: object, owner: object) -> Standard: ...
    def __set__(self, instance: object, value: Any) -> None: ...


def argument(
    convert: Converter[Any] = lambda value, _: value, *, default: Any = MISSING, kw_only: Any = MISSING
) -> Any:
    """Declares an argument of a `declarative` class. `convert` checks it, and gives its standard form."""
    return field(default=default, kw_only=kw_only, metadata={"convert": convert})


@dataclass_transform(eq_default=False, field_specifiers=(argument, field))
def declarative(kind: type[T]) -> type[T]:
    """Gives a Value a constructor for the arguments that it declares. Any further checks go into `__post_init__`."""
    made: Any = dataclass(eq=False, repr=False)(kind)
    made._converters = {item.name: item.metadata["convert"] for item in fields(made) if item.init}
    # The annotations describe the attributes, and would mislead in help().
    made.__init__.__annotations__ = {}
    made.__init_subclass__()
    return kind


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


def optional(convert: Converter[Any], otherwise: object = None) -> Converter[Any]:
    """A converter that turns None into `otherwise`."""
    return lambda value, label: otherwise if value is None else convert(value, label)


def instance_of(kind: type[T]) -> Converter[T]:
    return lambda value, label: as_instance(value, kind, label)


def one_of(*known: str) -> Converter[str]:
    return lambda value, label: choice(value, known, label, "choice")


def mapping_of(convert: Converter[T]) -> Converter[Mapping[str, T]]:
    return lambda value, label: as_mapping(value, label, convert)


def list_of(convert: Converter[T]) -> Converter[tuple[T, ...]]:
    return lambda value, label: tuple(
        convert(item, f"{label}[{i}]") for i, item in enumerate(as_sequence(value, label))
    )


class Value:
    """An immutable description. It keeps its constructor's arguments in standard form, under their own names.

    Comparing, pickling and storing it need nothing but those arguments.
    """

    _arguments: ClassVar[tuple[str, ...]]
    _converters: ClassVar[Mapping[str, Converter[Any]]] = {}
    #: The arguments that change no trajectory and no mean, and that comparisons therefore ignore.
    _incidental: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            code = cls.__init__.__code__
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
        """Only the constructor assigns, and each argument only once."""
        if name in self.__dict__ or name not in self._converters:
            raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")
        self.__dict__[name] = self._converters[name](value, name)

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
    """Each part of a description that is of this kind, with its path, such as ".channels[0]"."""
    if isinstance(value, kind):
        yield path, value
    elif isinstance(value, Value | Mapping):
        for name, item in (value._fields() if isinstance(value, Value) else value).items():
            yield from found_in(item, kind, f"{path}.{name}" if isinstance(value, Value) else f"{path}[{name!r}]")
    elif isinstance(value, tuple):
        for index, item in enumerate(value):
            is_named = isinstance(item, Value) and not isinstance(item, kind)
            yield from found_in(item, kind, f"{path}[{index}]" if is_named else path)
