"""Checks of plain arguments. Each returns its argument in one standard form, or raises InputError."""

import contextlib
import difflib
import math
import numbers
import reprlib
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError

Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
T = TypeVar("T")
#: Takes what the caller gave and the argument's name for messages, and returns the standard form.
Converter: TypeAlias = Callable[[Any, str], T]


def shown(value: object) -> str:
    """A value, short enough for one line of a message."""
    if isinstance(value, int) and value.bit_length() > 1000:
        return f"an integer of {value.bit_length()} bits"
    if isinstance(value, str):
        return repr(value if len(value) <= 80 else value[:77] + "...")
    return " ".join(reprlib.repr(value).split())


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that an unknown one may be a slip for."""
    names = list(known)
    found = (
        [other for other in names if other.lower() == name.lower()]
        or difflib.get_close_matches(name, names, 1, 0.6)
        or [other for other in names if len(name) >= 3 and other.startswith(name)]
    )
    return found[0] if found else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    names = list(known)
    if meant := nearest(name, names):
        return f"; did you mean {meant!r}?"
    return (
        f"; the choices are {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"
        if names
        else "; there are none"
    )


def resolve(name: str, known: Collection[str]) -> str | None:
    """The known name that is meant. Python folds look-alikes such as ϕ and φ in keywords, so they match too."""
    if name in known:
        return name
    alike = [other for other in known if unicodedata.normalize("NFKC", other) == unicodedata.normalize("NFKC", name)]
    return alike[0] if len(alike) == 1 else None


def choice(name: object, known: Collection[str], label: str, kind: str) -> str:
    found = resolve(name, known) if isinstance(name, str) else None
    if found is None:
        raise InputError(f"{label}: unknown {kind} {shown(name)}{suggestion(str(name), known)}")
    return found


def unwrapped(value: Any) -> Any:
    """What a zero-dimensional array of any library holds. Anything else is returned as it is."""
    if getattr(value, "shape", None) != () or isinstance(value, np.generic):
        return value
    # A date would come out as a count of nanoseconds, and a masked value as whatever lies under the mask.
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M") or np.ma.is_masked(value):
        return value
    # `item` comes first because it keeps units, which are then refused. Lazy arrays have only the second way.
    unreadable = AttributeError, NotImplementedError, TypeError, ValueError
    with contextlib.suppress(*unreadable):
        return value.item()
    with contextlib.suppress(*unreadable):
        return np.asarray(value).item()
    return value


def as_number(value: Any, label: str, wanted: str = "a number") -> float | complex:
    """A finite number, which is a float if it is real."""
    value = unwrapped(value)
    if not isinstance(value, numbers.Number | np.bool_) and getattr(value, "is_number", False) is not True:
        raise InputError(f"{label} must be {wanted}, but is {shown(value)}")
    try:
        number = complex(value)
    except (OverflowError, TypeError, ValueError):
        number = complex(math.inf)
    if not (math.isfinite(number.real) and math.isfinite(number.imag)):
        raise InputError(f"{label} is not finite (NaN or infinite): {shown(value)}")
    return number if number.imag else number.real


def as_real(value: object, label: str) -> float:
    number = as_number(value, label)
    if isinstance(number, complex):
        raise InputError(f"{label} must be real, but is {number}")
    return number


def as_quantity(value: object, label: str) -> float:
    """A time, a step or a tolerance. True is a mistake there, and must not be read as 1."""
    if isinstance(unwrapped(value), bool | np.bool_):
        raise InputError(f"{label} must be a number, but is {value}")
    return as_real(value, label)


def as_positive(value: object, label: str) -> float:
    number = as_quantity(value, label)
    if number <= 0:
        raise InputError(f"{label} must be positive, but is {number}")
    return number


def as_count(value: object, label: str, least: int = 0, most: int = 2**63 - 1) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    value = unwrapped(value)
    if isinstance(value, bool | np.bool_):
        raise InputError(f"{label} must be a whole number, but is {value}")
    number = int(value) if isinstance(value, numbers.Integral) else as_real(value, label)
    if number != int(number):
        raise InputError(f"{label} must be a whole number, but is {number}")
    if not least <= number <= most:
        raise InputError(f"{label} is {shown(number)}, but must be from {least} to {most}")
    return int(number)


def as_flag(value: object, label: str) -> bool:
    value = unwrapped(value)
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise InputError(f"{label} must be True or False, but is {shown(value)}")
    return bool(value)


def as_instance(value: object, kind: type[T], label: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{label} must be a {kind.__name__}, but is {shown(value)}")
    return value


def as_numeric_array(value: Any, label: str) -> NDArray[Any]:
    """An array of numbers, which may share memory with `value`."""
    if np.any(getattr(value, "_mask", False)):
        raise InputError(f"{label} has masked entries")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(item, str) or item is None for item in array.flat):
            array = array.astype(complex)
    except (ValueError, TypeError, OverflowError):
        array = None
    if array is None or array.dtype.kind not in "biufc":
        raise InputError(f"{label} must be an array of numbers with rows of one length, but is {shown(value)}")
    return array


def as_reals(value: object, label: str) -> Reals:
    """A one-dimensional copy that cannot be changed."""
    array = as_numeric_array(value, label)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim != 1:
        raise InputError(f"{label} must be a sequence of numbers, but has shape {array.shape}")
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{label} must be real")
    return frozen(array.real.astype(float))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def as_sequence(value: Any, label: str) -> tuple[Any, ...]:
    if isinstance(value, str | Mapping | set | frozenset) or not np.iterable(value):
        raise InputError(f"{label} must be a list, but is {shown(value)}")
    return tuple(value)


def as_text(value: object, label: str) -> str:
    """A name. A SymPy symbol stands for its own."""
    if getattr(value, "is_Symbol", False):
        value = str(value)
    if (
        not isinstance(value, str)
        or not 0 < len(value) <= 200
        or "\0" in value
        or value != value.encode(errors="replace").decode()
    ):
        raise InputError(f"{label}: a name must be text of 1 to 200 characters, but is {shown(value)}")
    return str(value)


def as_mapping(value: object, label: str, convert: Converter[T]) -> Mapping[str, T]:
    """A copy that cannot be changed, with each value converted. None is empty."""
    if value is None:
        return MappingProxyType({})
    if not isinstance(value, Mapping):
        raise InputError(f"{label} must be a dict from names to values, but is {shown(value)}")
    names = [as_text(key, label) for key in value]
    if len(set(names)) < len(names):
        raise InputError(f"{label} has a name twice")
    items = zip(names, map(unwrapped, value.values()), strict=True)
    return MappingProxyType({name: convert(item, f"{label}[{name!r}]") for name, item in items})
