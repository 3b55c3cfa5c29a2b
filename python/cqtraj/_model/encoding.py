"""Descriptions as JSON data and plain arrays, which is how files hold them."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import shown
from .channels import CorrelatedJumps, Coupling, Jump, Trigger
from .continuous import BackReaction, Diffusion, Heterodyne, MeanField, Monitor, Noise
from .gradient import Estimator, GradientPlan
from .job import Job
from .matrix import Matrix
from .methods import Adaptive, Euler, Splitting
from .model import Model
from .problem import Problem
from .requests import Binned, Conditional, Correlation, Density, HybridState, Spectrum
from .schedule import Schedule
from .state import Choice, Normal, Samples, State, Uniform
from .table import Table
from .value import Value

#: All that a file can ask to be built. These names and their arguments are part of the file format.
_KINDS: dict[str, type[Value]] = {
    kind.__name__: kind
    for kind in (
        *(Job, Model, Matrix, Table, State, Normal, Uniform, Samples, Density, Conditional),
        *(Jump, Coupling, CorrelatedJumps, Monitor, Noise, Diffusion, Adaptive, Euler, Splitting),
        *(BackReaction, MeanField, Trigger, HybridState, Correlation, Spectrum, Schedule, Problem),
        *(Heterodyne, Choice, Estimator, GradientPlan),
    )
}
#: What a file that lacks an argument meant by that, where today's default means something else.
_FORMER_DEFAULTS: dict[str, dict[str, Any]] = {"Table": {"kind": "cubic"}, "Splitting": {"precision": "double"}}


def encode(value: Any, arrays: dict[str, NDArray[Any]]) -> Any:
    """JSON data. Arrays go into `arrays`, named by their content, so that each is stored once."""
    if isinstance(value, Value):
        kind = next(name for name, known in _KINDS.items() if isinstance(value, known))
        own = value._fields()
        fields = {name: own[name] if name in own else getattr(value, name) for name in _KINDS[kind]._arguments}
        return {"kind": kind, "fields": {name: encode(item, arrays) for name, item in fields.items()}}
    if isinstance(value, Mapping):
        return {"kind": "mapping", "fields": {name: encode(item, arrays) for name, item in value.items()}}
    if isinstance(value, tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, complex):
        return {"kind": "complex", "fields": {"real": value.real, "imag": value.imag}}
    if isinstance(value, np.ndarray):
        name = "array_" + hashlib.sha256(value.dtype.str.encode() + value.tobytes()).hexdigest()[:20]
        arrays[name] = value
        return {"kind": "array", "fields": {"name": name}}
    return value


def decode(data: Any, array: Callable[[str], NDArray[Any]]) -> Any:
    """Builds through the constructors, so that a file is checked as any other input is."""
    if isinstance(data, list):
        return tuple(decode(item, array) for item in data)
    if not isinstance(data, dict):
        return data
    builders: dict[str, Callable[..., Any]] = {**_KINDS, "mapping": dict, "complex": complex, "array": array}
    fields = _FORMER_DEFAULTS.get(data["kind"], {}) | data["fields"]
    return builders[data["kind"]](**{name: decode(item, array) for name, item in fields.items()})


def differences(left: Any, right: Any, path: str = "") -> Iterator[str]:
    """Where two descriptions differ, each as a path and the two values."""
    if isinstance(left, Value) and type(left) is type(right) and not isinstance(left, Matrix | Table):
        if isinstance(left, Binned) and isinstance(right, Binned) and list(left.bins) != list(right.bins):
            yield f"{path}.bins ({list(left.bins)} against {list(right.bins)})"
            return
        theirs = right._essentials()
        for name, item in left._essentials().items():
            yield from differences(item, theirs[name], f"{path}.{name}" if path else name)
    elif isinstance(left, Mapping) and isinstance(right, Mapping):
        for name in {**left, **right}:
            if name in left and name in right:
                yield from differences(left[name], right[name], f"{path}[{name!r}]")
            else:
                yield f"{path}[{name!r}] (only one has it)"
    elif isinstance(left, tuple) and isinstance(right, tuple) and len(left) == len(right):
        for index, pair in enumerate(zip(left, right, strict=True)):
            yield from differences(*pair, f"{path}[{index}]")
    elif isinstance(left, np.ndarray | Matrix | Table | tuple) or isinstance(right, np.ndarray):
        if not (
            np.array_equal(left, right)
            if isinstance(left, np.ndarray)
            else not isinstance(right, np.ndarray) and left == right
        ):
            yield path
    elif left != right:
        yield f"{path} ({shown(left)} against {shown(right)})"


def describe_differences(found: list[str]) -> str:
    """The end of a message about two runs that should have been the same."""
    return f"they differ in {', '.join(found[:5])}"
