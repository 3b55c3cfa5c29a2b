"""Turns a run file into the arguments of `simulate` and `solve`. docs/command-line.md describes it."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._checks import as_count, as_real, as_sequence, choice, nearest, resolve, shown, suggestion
from .._errors import InputError, naming
from .._model.channels import CorrelatedJumps, Coupling, Jump, Trigger
from .._model.continuous import BackReaction, Diffusion, Heterodyne, MeanField, Monitor, Noise
from .._model.methods import Adaptive, Euler, Splitting
from .._model.model import Model
from .._model.parser import FUNCTIONS, NAME, Scope, parse
from .._model.requests import Conditional, Correlation, Density, HybridState, Spectrum
from .._model.state import Choice, Normal, Samples, State, Uniform
from .._model.table import Table
from .._model.value import list_of, mapping_of
from .._run.simulate import simulate
from .columns import SUFFIXES, Columns
from .matrices import NAMES, named_matrix, stored_array

_MOST_POINTS = 10**7

Reader = Callable[[Any, str], Any]


def _hyphenated(name: str) -> str:
    """As run files write it: back-reaction for BackReaction, and spin-flip for spin_flip."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", "-", name).lower()


def _by_kind(*constructors: Any) -> dict[str, Any]:
    return {_hyphenated(item.__name__): item for item in constructors}


_BUILTINS = _by_kind(*(getattr(models, name) for name in models.__all__))
_CHANNELS = _by_kind(
    Jump, Coupling, CorrelatedJumps, Monitor, Heterodyne, Noise, Diffusion, BackReaction, MeanField, Trigger
)
#: The arguments of `simulate` that a run file cannot give. The command line has options for most of them.
_NOT_IN_FILES = ("progress", "checkpoint", "comm", "executor")
_TOP_LEVEL = [name for name in inspect.signature(simulate).parameters if name not in _NOT_IN_FILES]
_TOP_LEVEL += ["model_observables", "grid", "rtol"]


def _table(value: object, label: str, known: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{label} must be a table, but is {shown(value)}")
    for key in value:
        if key not in known:
            misplaced = "; it belongs at the top of the file, before any [section]" * (key in _TOP_LEVEL)
            raise InputError(f"{label}: unknown key {shown(key)}{misplaced or suggestion(key, known)}")
    if missing := [key for key in required if key not in value]:
        raise InputError(f"{label}: the key {missing[0]!r} is missing")
    return value


def _kind(value: object, label: str, kinds: Mapping[str, Any], key: str = "kind", default: str | None = None) -> Any:
    """The constructor that a table names, and the rest of the table."""
    if not isinstance(value, dict) or (name := value.get(key, default)) is None:
        raise InputError(f"{label} must be a table with a {key!r}, one of {', '.join(kinds)}")
    rest = {other: item for other, item in value.items() if other != key}
    return kinds[choice(_hyphenated(name) if isinstance(name, str) else name, kinds, label, key)], rest


def _build(function: Callable[..., Any], value: object, label: str, readers: Mapping[str, Reader]) -> Any:
    """Calls a constructor with a table's keys as its arguments. A value without a reader is passed as it is."""
    parameters = inspect.signature(function).parameters
    table = _table(value, label, parameters, [name for name, item in parameters.items() if item.default is item.empty])
    arguments = {key: readers[key](item, f"{label}.{key}") if key in readers else item for key, item in table.items()}
    with naming(label):
        return function(**arguments)


def _numbers(value: Any, label: str) -> Any:
    """TOML has no complex numbers, so any number may be a constant expression in quotes, such as "1j" or "pi/2"."""
    if isinstance(value, list):
        return [_numbers(item, label) for item in value]
    if isinstance(value, bool):
        raise InputError(f"{label} must be a number, but is {str(value).lower()}")
    return parse(value, Scope({}), label).constant if isinstance(value, str) else value


class _RunFile:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: The model's names, which are never taken for those of matrices.
        self.declared: set[str] = {"t", "pi"}
        #: How the value of each key is read. A key means the same in whichever table it stands.
        self.readers: dict[str, Reader] = {
            **dict.fromkeys(("ntraj", "stationary", "rtol", "dt", "at", "mean", "std", "low", "high"), _numbers),
            **dict.fromkeys(("times", "x", "y", "values", "weights", "frequencies"), self.array),
            **dict.fromkeys(
                ("hamiltonian", "operator", "feedback", "h", "a", "b", "left", "on", "value"), self.operator
            ),
            **dict.fromkeys(("observables", "expectations", "estimates"), mapping_of(self.operator)),
            **dict.fromkeys(("rates", "D0", "D1", "D2"), self.coefficients),
            **dict.fromkeys(("bins", "grid"), mapping_of(self.array)),
            "params": mapping_of(_numbers),
            "functions": mapping_of(self.function),
            "operators": list_of(self.operator),
            "channels": list_of(partial(self.one_of, _CHANNELS)),
            "jumps": self.jumps,
            "initial": partial(self.build, State),
            "quantum": self.quantum,
            "classical": mapping_of(self.distribution),
            "method": partial(self.one_of, _by_kind(Adaptive, Euler, Splitting)),
            "between": partial(self.build, Adaptive),
            "densities": mapping_of(partial(self.one_of, _by_kind(Density, HybridState), default="density")),
            "conditionals": mapping_of(partial(self.build, Conditional)),
            "correlations": mapping_of(partial(self.build, Correlation)),
            "spectra": mapping_of(partial(self.build, Spectrum)),
        }

    def build(self, constructor: Any, value: object, label: str) -> Any:
        return _build(constructor, value, label, self.readers)

    def one_of(self, kinds: Mapping[str, Any], value: object, label: str, default: str | None = None) -> Any:
        constructor, rest = _kind(value, label, kinds, default=default)
        return self.build(constructor, rest, label)

    def path(self, name: object, label: str) -> Path:
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"{label}.file must be a path, but is {shown(name)}")
        return self.folder / name if (self.folder / name).exists() else self.folder / name.replace("\\", "/")

    def function(self, value: Any, label: str) -> Any:
        """With a `file`, x and y name its columns. A file of two columns needs neither."""
        if not isinstance(value, dict) or "file" not in value:
            return self.build(Table, value, label)
        columns = Columns(self.path(value["file"], label), label)
        rest = {key: item for key, item in value.items() if key != "file"}
        if columns.width != 2 and not {"x", "y"} <= rest.keys():
            raise InputError(
                f"{columns.label} has {columns.width} columns of numbers; say which are x and y, by name or by number"
            )
        if columns.width == 2 and len({"x", "y"} & rest.keys()) == 1:
            raise InputError(f"{label}: give both x and y, or neither")
        x, y = columns.read([rest.get("x", 0), rest.get("y", 1)])
        return _build(Table, rest | {"x": x, "y": y}, label, {})

    def jumps(self, value: Any, label: str) -> Any:
        jump = partial(self.one_of, _CHANNELS, default="jump")
        return jump(value, label) if isinstance(value, dict) else list_of(jump)(value, label)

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

    def coefficients(self, value: object, label: str) -> Any:
        return self.array(value, label, may_be_matrix=True) if isinstance(value, dict) else value

    def declare(self, arguments: Mapping[str, Any]) -> None:
        """Notes the names in the arguments of a Model, before those have been checked."""
        self.declared.update(NAME.findall(str([arguments.get("pairs", ()), arguments.get("variables", ())])))
        for table in map(arguments.get, ("params", "functions", "expectations", "estimates")):
            self.declared.update(table if isinstance(table, Mapping) else ())

    def model(self, value: Any, changes: Mapping[str, Any]) -> Model:
        if isinstance(value, dict) and "builtin" in value:
            function, rest = _kind(value, "model", _BUILTINS, "builtin")
            keywords = inspect.signature(function).parameters
            # A keyword of the type Any takes an expression, which must stay text.
            numeric = {name for name, item in keywords.items() if item.annotation is not Any} - {"params", "truncated"}
            rest |= {name: item for name, item in changes.items() if name in keywords}
            model: Model = _build(function, rest, "model", dict.fromkeys(numeric, _numbers))
            changes = {name: item for name, item in changes.items() if name not in keywords}
            self.declare(model._fields())
        else:
            self.declare(_table(value, "model", (*Model._arguments, "builtin")))
            model = self.build(Model, value, "model")
        values = {
            choice(name, model.params, "--set", "parameter"): _numbers(item, f"--set {name}")
            for name, item in changes.items()
        }
        return model.with_params(**values) if values else model

    def distribution(self, value: object, label: str) -> Any:
        kinds = _by_kind(Normal, Uniform, Samples, Choice)
        return self.one_of(kinds, value, label) if isinstance(value, dict) else _numbers(value, label)

    def quantum(self, value: object, label: str) -> Any:
        if isinstance(value, list) and any(
            isinstance(entry, str) and (self.declared - {"pi"}) & set(NAME.findall(entry)) for entry in value
        ):
            return value
        return named_matrix(value, label) if isinstance(value, str) else self.array(value, label, may_be_matrix=True)


def simulate_arguments(table: dict[str, Any], folder: Path, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Files are found from `folder`. `changes` sets parameters, or the keywords of a built-in model."""
    file, rest = _RunFile(folder), dict(_table(table, "the top level", _TOP_LEVEL, ("model", "initial")))
    model = file.model(rest.pop("model"), changes)
    wanted = as_sequence(rest.pop("model_observables", list(model.observables)), "model_observables")
    names = [choice(name, model.observables, "model_observables", "observable") for name in wanted]
    arguments = {key: file.readers[key](item, key) if key in file.readers else item for key, item in rest.items()}
    observables = {**{name: model.observables[name] for name in names}, **arguments.get("observables", {})}
    return arguments | {"model": model, "observables": observables}
