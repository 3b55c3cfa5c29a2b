"""Turns a Python function into the text of an expression, by calling it with symbols, and holds it to that text."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from .._checks import shown
from .._errors import InputError
from .comparison import Points, first_difference, scattered_points
from .symbols import WITH_TABLE, Notes, Symbol, formula_of
from .table import Table
from .value import Value


@dataclass(frozen=True)
class Source:
    """A function, and how to call it."""

    function: Callable[..., Any]
    #: The start of a message about it.
    what: str
    arguments: tuple[inspect.Parameter, ...]
    has_keywords: bool
    #: The names that it gets in `args` or as keywords. None until a model has given them.
    offered: tuple[str, ...] | None = None
    #: Whether its formula may depend on which those are, and if so, what it was without any.
    is_open: bool = False
    first_text: str | None = None
    notes: Notes = field(default_factory=Notes)

    def call(self, value_of: Callable[[str], Any]) -> Any:
        values = {item.name: value_of(item.name) for item in self.arguments}
        offered = {name: value_of(name) for name in self.offered or ()}
        if self.offered is not None and "args" in values:
            values["args"] = offered
        positional = [values.pop(item.name) for item in self.arguments if item.kind is item.POSITIONAL_ONLY]
        return self.function(*positional, **(offered if self.has_keywords else {}) | values)

    def trace(self, notes: Notes) -> str:
        return formula_of(lambda: self.call(Symbol), self.what, notes)

    def text_now(self, offered: tuple[str, ...] | None) -> str | None:
        with contextlib.suppress(InputError):
            return replace(self, offered=offered).trace(Notes())
        return None

    @property
    def names(self) -> list[str]:
        """Of the numbers that it gets."""
        holders = {*self.notes.items, *["args"] * (self.offered is not None)}
        keys = (key for keys in self.notes.items.values() for key in keys)
        named = (item.name for item in self.arguments if item.name not in holders)
        return list(dict.fromkeys([*named, *keys, *(self.offered or ())]))

    def on_numbers(self, point: Mapping[str, Any]) -> Any:
        return self.call(lambda name: point if name in self.notes.items else point.get(name))


class Traced(str):
    """The text of a function, or of a product of two expressions."""

    #: The arguments for which it has used its own default, and which a model must therefore not declare.
    defaults: tuple[str, ...] = ()
    #: Those that it calls, by their names in the text.
    tables: Mapping[str, Table] = {}
    source: Source | None = None
    factors: tuple[Any, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """The function itself can seldom be pickled, and is needed only while it waits for a model."""
        waits = self.source is not None and self.source.is_open and self.source.offered is None
        return vars(self) | ({} if waits else {"source": None})

    def functions(self) -> Iterator[tuple[Traced, Source]]:
        if self.source:
            yield self, self.source
        for factor in self.factors:
            yield from factor.functions() if isinstance(factor, Traced) else ()

    @property
    def is_open(self) -> bool:
        return any(source.is_open for _, source in self.functions())

    def complaint_at(self, points: Points) -> str | None:
        """Words for the first point at which the function differs from its text."""
        assert self.source is not None
        found = first_difference(self.source.on_numbers, self, self.tables, points)
        return found and (
            f"{self.source.what} gives {found}. It was traced with symbols, so it must not draw random numbers, "
            f"catch errors, or look up or inspect its arguments; write it with NumPy's functions, {WITH_TABLE}"
        )


def product(left: Any, right: Any) -> Traced:
    joined = Traced(f"({left})*({right})")
    joined.factors = left, right
    joined.defaults = (*getattr(left, "defaults", ()), *getattr(right, "defaults", ()))
    joined.tables = {**getattr(left, "tables", {}), **getattr(right, "tables", {})}
    return joined


def _checked(text: str, source: Source, defaults: tuple[str, ...]) -> Traced:
    """At once, since what the function refers to may change before a run."""
    traced = Traced(text)
    traced.source, traced.tables, traced.defaults = source, source.notes.tables, defaults
    if complaint := traced.complaint_at(scattered_points(source.names)):
        raise InputError(complaint)
    # No points would show that a narrow pulse is missing.
    if source.notes.failures:
        raise InputError(f"{source.what} {source.notes.failures[0]}. It catches that error, and becomes {shown(text)}")
    return traced


def trace(function: Callable[..., Any], label: str) -> Traced:
    what = f"{label} is the Python function {getattr(function, '__name__', shown(function))}, which"
    # A cache around the whole function changes none of its values, and could not hold a symbol.
    function = function.__wrapped__ if hasattr(function, "cache_info") else function  # type: ignore[attr-defined]
    try:
        is_nameless = isinstance(function, np.ufunc | Table)
        parameters = [] if is_nameless else list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    named = [item for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    if not named and (parameters or not inspect.isfunction(function)):
        raise InputError(
            f"{what} does not name its arguments; call it from one that does, as in lambda q: np.cos(q), {WITH_TABLE}"
        )
    given = tuple(item for item in named if item.default is item.empty or item.name in ("t", "args"))
    defaults = tuple(item.name for item in named if all(item is not other for other in given))
    source = Source(function, what, given, any(item.kind is item.VAR_KEYWORD for item in parameters))
    text = None
    try:
        text = source.trace(source.notes)
    except InputError:
        if not source.has_keywords and all(item.name != "args" for item in given):
            raise
    if text is not None and not source.has_keywords:
        return _checked(text, source, defaults)
    # This is no expression, so nothing can take it for the formula.
    waiting = Traced(f"<function at {id(function):#x}, which waits for a model's parameters>")
    waiting.source, waiting.defaults = replace(source, is_open=True, first_text=text), defaults
    return waiting


def _given(traced: Traced, params: tuple[str, ...], others: Collection[str]) -> Traced:
    if traced.factors:
        return product(*bound(traced.factors, params, others)) if traced.is_open else traced
    if not (old := traced.source) or not old.is_open or old.offered == params:
        return traced
    source = replace(old, offered=params, notes=Notes())
    if old.text_now(None) != old.first_text:
        raise InputError(
            f"{old.what} gives another formula each time that it is called; it must not draw random numbers, "
            "and a value that changes, as in a loop, needs an argument with a default"
        )
    text = source.trace(source.notes)
    if source.text_now((*params, *others)) not in (text, None):
        raise InputError(
            f"{old.what} looks in its keywords for a name that is no parameter; make that a named argument"
        )
    return _checked(text, source, traced.defaults)


def bound(value: Any, params: tuple[str, ...], others: Collection[str] = ()) -> Any:
    """A description in which functions that take any parameters have got these. It is the same object if none does."""
    if isinstance(value, Traced):
        return _given(value, params, others)
    if not isinstance(value, Value | Mapping | tuple):
        return value
    parts: Any = (
        value._fields() if isinstance(value, Value) else enumerate(value) if isinstance(value, tuple) else value
    )
    old = dict(parts)
    new = {key: bound(item, params, others) for key, item in old.items()}
    if all(new[key] is item for key, item in old.items()):
        return value
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(new.values())
    return type(value)(**new) if isinstance(value, Value) else MappingProxyType(new)
