"""Turns a run file into the arguments of `simulate` and `solve`. docs/command-line.md describes it."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._checks import as_count, as_mapping, as_real, as_sequence, choice, nearest, resolve, shown, suggestion
from .._errors import InputError
from .._model.channels import CorrelatedJumps, Coupling, Jump, Trigger
from .._model.continuous import BackReaction, Diffusion, Heterodyne, MeanField, Monitor, Noise
from .._model.methods import Adaptive, Euler, Splitting
from .._model.model import Model
from .._model.parser import FUNCTIONS, NAME, Scope, parse
from .._model.requests import Conditional, Correlation, Density, HybridState, Spectrum
from .._model.state import Choice, Normal, Samples, State, Uniform
from .._model.table import Table
from .columns import SUFFIXES, Columns
from .matrices import NAMES, named_matrix, stored_array

_MOST_POINTS = 10**7

Reader = Callable[[Any, str], Any]

_BUILTINS = {name.replace("_", "-"): getattr(models, name) for name in models.__all__}
_CHANNELS = {
    "jump": Jump,
    "coupling": Coupling,
    "correlated-jumps": CorrelatedJumps,
    "monitor": Monitor,
    "heterodyne": Heterodyne,
    "noise": Noise,
    "diffusion": Diffusion,
    "back-reaction": BackReaction,
    "mean-field": MeanField,
    "trigger": Trigger,
}
_METHODS = {"adaptive": Adaptive, "euler": Euler, "splitting": Splitting}
_DISTRIBUTIONS = {"normal": Normal, "uniform": Uniform, "samples": Samples, "choice": Choice}
_PLAIN_OPTIONS = (
    "ntraj",
    "seed",
    "first",
    "keep",
    "store_rho",
    "paths",
    "events",
    "gradient",
    "target_stderr",
    "timeout",
    "threads",
    "check",
    "sampling",
    "stationary",
    "rtol",
)
_SECTIONS = (
    "model",
    "initial",
    "times",
    "method",
    "observables",
    "model_observables",
    "densities",
    "conditionals",
    "correlations",
    "spectra",
    "grid",
)


def _table(value: object, label: str, known: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{label} must be a table, but is {shown(value)}")
    for key in value:
        if key not in known:
            misplaced = (
                "; it belongs at the top of the file, before any [section]" if key in (*_PLAIN_OPTIONS, "times") else ""
            )
            raise InputError(f"{label}: unknown key {shown(key)}{misplaced or suggestion(key, known)}")
    if missing := [key for key in required if key not in value]:
        raise InputError(f"{label}: the key {missing[0]!r} is missing")
    return value


def _build(function: Callable[..., Any], value: object, label: str, /, **readers: Reader) -> Any:
    """Calls a constructor with a table's keys as its arguments."""
    parameters = inspect.signature(function).parameters
    table = _table(value, label, parameters, [name for name, item in parameters.items() if item.default is item.empty])
    arguments = {key: readers[key](item, f"{label}.{key}") if key in readers else item for key, item in table.items()}
    try:
        return function(**arguments)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _kind(value: object, label: str, kinds: Mapping[str, Any], key: str = "kind") -> tuple[Any, dict[str, Any]]:
    """The constructor that a table names, and the rest of the table."""
    if not isinstance(value, dict) or key not in value:
        raise InputError(f"{label} must be a table with a {key!r}, one of {', '.join(kinds)}")
    name = re.sub(r"(?<=[a-z])(?=[A-Z])|_", "-", value[key]).lower() if isinstance(value[key], str) else value[key]
    return kinds[choice(name, kinds, label, key)], {other: item for other, item in value.items() if other != key}


def _numbers(value: Any, label: str) -> Any:
    """TOML has no complex numbers, so any number may be a constant expression in quotes, such as "1j" or "pi/2"."""
    if isinstance(value, list):
        return [_numbers(item, label) for item in value]
    if isinstance(value, bool):
        raise InputError(f"{label} must be a number, but is {str(value).lower()}")
    return parse(value, Scope({}), label).constant if isinstance(value, str) else value


def _each(reader: Reader) -> Reader:
    return lambda value, label: dict(as_mapping(value, label, reader))


def _list_of(reader: Reader) -> Reader:
    return lambda value, label: [
        reader(item, f"{label}[{index}]") for index, item in enumerate(as_sequence(value, label))
    ]


class _RunFile:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.declared: set[str] = {"t", "pi"}

    def path(self, name: object, label: str) -> Path:
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"{label}.file must be a path, but is {shown(name)}")
        return self.folder / name if (self.folder / name).exists() else self.folder / name.replace("\\", "/")

    def function(self, value: Any, label: str) -> Any:
        """With a `file`, x and y name its columns. A file of two columns needs neither."""
        if not isinstance(value, dict) or "file" not in value:
            return _build(Table, value, label, x=self.array, y=self.array)
        columns = Columns(self.path(value["file"], label), label)
        rest = {key: item for key, item in value.items() if key != "file"}
        if columns.width != 2 and not {"x", "y"} <= rest.keys():
            raise InputError(
                f"{columns.label} has {columns.width} columns of numbers; say which are x and y, by name or by number"
            )
        if columns.width == 2 and len({"x", "y"} & rest.keys()) == 1:
            raise InputError(f"{label}: give both x and y, or neither")
        x, y = columns.read([rest.get("x", 0), rest.get("y", 1)])
        return _build(Table, rest | {"x": x, "y": y}, label)

    def jumps(self, value: Any, label: str) -> list[Any]:
        def one(item: Any, name: str) -> Any:
            return self.channel({"kind": "jump"} | item if isinstance(item, dict) else item, name)

        return [one(value, label)] if isinstance(value, dict) else list(_list_of(one)(value, label))

    def density(self, value: Any, label: str) -> Any:
        given = {"kind": "density"} | value if isinstance(value, dict) else value
        kind, rest = _kind(given, label, {"density": Density, "hybrid-state": HybridState})
        return _build(kind, rest, label, operator=self.operator, bins=_each(self.array))

    def array(self, value: Any, label: str, may_be_matrix: bool = False) -> Any:
        """A list, a file, or even points as {start, stop, count}."""
        if not isinstance(value, dict):
            return _numbers(value, label)
        if "file" in value:
            path = self.path(_table(value, label, ("file", "key"))["file"], label)
            if path.suffix.lower() in SUFFIXES:
                return Columns(path, label).array(value.get("key"), may_be_matrix)
            return stored_array(path, value.get("key"), label)
        _table(value, label, ("start", "stop", "count", "file"), ("start", "stop", "count"))
        start, stop = (as_real(_numbers(value[key], label), f"{label}.{key}") for key in ("start", "stop"))
        as_real(stop - start, f"the range of {label}")
        return np.linspace(start, stop, as_count(_numbers(value["count"], label), f"{label}.count", 1, _MOST_POINTS))

    def operator(self, value: Any, label: str, depth: int = 0) -> Any:
        """Replaces names and files by their matrices. `Model` makes sense of the lists around them."""
        if isinstance(value, list) and depth < 4:
            return [self.operator(item, f"{label}[{index}]", depth + 1) for index, item in enumerate(value)]
        if isinstance(value, dict):
            return self.array(_table(value, label, ("file", "key"), ("file",)), label, may_be_matrix=True)
        if not isinstance(value, str):
            return value
        unknown = [
            word
            for word in re.findall(r"(?<![\w.])[^\W\d]\w*", value)
            if not resolve(word, self.declared) and word not in FUNCTIONS
        ]
        is_matrix = any(
            word in NAMES or (len(word) > 3 and nearest(word, NAMES) and not nearest(word, self.declared))
            for word in unknown[:100]
        )
        return named_matrix(value, label) if is_matrix else value

    def channel(self, value: object, label: str) -> Any:
        kind, rest = _kind(value, label, _CHANNELS)
        coefficients = dict.fromkeys(
            ("rates", "D0", "D1", "D2"),
            lambda item, name: self.array(item, name, True) if isinstance(item, dict) else item,
        )
        operators = dict.fromkeys(("operator", "feedback", *["h"] * (kind is not Coupling)), self.operator)
        return _build(
            kind, rest, label, operators=_list_of(self.operator), jumps=self.jumps, **operators, **coefficients
        )

    def model(self, value: Any, changes: Mapping[str, Any]) -> Model:
        if isinstance(value, dict) and "builtin" in value:
            function, rest = _kind(value, "model", _BUILTINS, "builtin")
            keywords = inspect.signature(function).parameters
            readers = {
                name: _numbers
                for name, item in keywords.items()
                if item.annotation is not Any and name not in ("params", "truncated")
            }
            model: Model = _build(
                function, rest | {name: item for name, item in changes.items() if name in keywords}, "model", **readers
            )
            changes = {name: item for name, item in changes.items() if name not in keywords}
        else:
            table = _table(value, "model", (*Model._arguments, "builtin"))
            self.declared |= set(
                re.findall(r"[^\W\d][\w\u0300-\u036f]*", str([table.get("pairs"), table.get("variables")]))
            )
            self.declared |= {
                name
                for key in ("params", "functions", "expectations", "estimates")
                if isinstance(table.get(key), dict)
                for name in table[key]
            }
            model = _build(
                Model,
                table,
                "model",
                params=_each(_numbers),
                hamiltonian=self.operator,
                channels=_list_of(self.channel),
                observables=_each(self.operator),
                expectations=_each(self.operator),
                estimates=_each(self.operator),
                functions=_each(self.function),
            )
        self.declared |= {*model.names, *model.params, *model.functions, *model.expectations, *model.estimates}
        values = {
            choice(name, model.params, "--set", "parameter"): _numbers(item, f"--set {name}")
            for name, item in changes.items()
        }
        return model.with_params(**values) if values else model

    def distribution(self, value: object, label: str) -> Any:
        if not isinstance(value, dict):
            return _numbers(value, label)
        kind, rest = _kind(value, label, _DISTRIBUTIONS)
        numbers = dict.fromkeys(("mean", "std", "low", "high"), _numbers)
        return _build(kind, rest, label, values=self.array, weights=self.array, **numbers)

    def quantum(self, value: object, label: str) -> Any:
        if isinstance(value, list) and any(
            isinstance(entry, str) and (self.declared - {"pi"}) & set(NAME.findall(entry)) for entry in value
        ):
            return value
        return named_matrix(value, label) if isinstance(value, str) else self.array(value, label, may_be_matrix=True)

    def method(self, value: object, label: str) -> Any:
        kind, rest = _kind(value, label, _METHODS)
        return _build(
            kind, rest, label, dt=_numbers, rtol=_numbers, between=lambda item, name: _build(Adaptive, item, name)
        )

    def arguments(self, table: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        _table(table, "the top level", (*_SECTIONS, *_PLAIN_OPTIONS), ("model", "initial"))
        model = self.model(table["model"], changes)
        ready = [
            choice(name, model.observables, "model_observables", "observable")
            for name in as_sequence(table.get("model_observables", list(model.observables)), "model_observables")
        ]
        readers: dict[str, Reader] = {
            "initial": lambda item, label: _build(
                State, item, label, quantum=self.quantum, classical=_each(self.distribution)
            ),
            **dict.fromkeys(("ntraj", "stationary", "rtol"), _numbers),
            "grid": _each(self.array),
            "times": self.array,
            "method": self.method,
            "observables": _each(self.operator),
            "densities": _each(self.density),
            "correlations": _each(
                lambda item, label: _build(
                    Correlation, item, label, a=self.operator, b=self.operator, left=self.operator, at=_numbers
                )
            ),
            "spectra": _each(
                lambda item, label: _build(
                    Spectrum, item, label, value=self.operator, frequencies=self.array, at=_numbers
                )
            ),
            "conditionals": _each(lambda item, label: _build(Conditional, item, label, on=self.operator)),
        }
        arguments = {key: reader(table[key], key) for key, reader in readers.items() if key in table}
        arguments["observables"] = {name: model.observables[name] for name in ready} | arguments.get("observables", {})
        return {key: table[key] for key in _PLAIN_OPTIONS if key in table} | arguments | {"model": model}


def simulate_arguments(table: dict[str, Any], folder: Path, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Files are found from `folder`. `changes` sets parameters, or the keywords of a built-in model."""
    return _RunFile(folder).arguments(table, changes)
