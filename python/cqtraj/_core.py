"""Loads the extension module for the best instruction set, or for the one that CQTRAJ_ISA names."""

import importlib
import importlib.util
import os
from types import ModuleType

from ._affinity import loading_openmp
from ._cpu import instruction_sets as _supported

_REMEDY = (
    "Build it for every processor: "
    "pip install --force-reinstall --no-deps --no-cache-dir -C cmake.define.CQTRAJ_ISA=all SOURCE"
)


def _built() -> list[str]:
    return [name for name in ("avx512", "avx2", "baseline") if importlib.util.find_spec(f"cqtraj._{name}")]


def instruction_sets() -> list[str]:
    """The sets that both this processor and this installation have, best first."""
    return [name for name in _built() if name in _supported()]


def _load() -> ModuleType:
    available = instruction_sets()
    if not available:
        raise ImportError(f"cqtraj was built for {', '.join(_built())}, which this processor lacks. {_REMEDY}")
    wanted = os.environ.get("CQTRAJ_ISA", "").strip().lower() or available[0]
    if wanted not in available:
        remedy = f". {_REMEDY}" if wanted in _supported() else ""
        raise ImportError(f"CQTRAJ_ISA is {wanted!r}, but the instruction sets here are {', '.join(available)}{remedy}")
    with loading_openmp():
        return importlib.import_module(f"cqtraj._{wanted}._core")


globals().update({name: value for name, value in vars(_load()).items() if not name.startswith("_")})
