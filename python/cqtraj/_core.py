"""Loads the extension module for the best instruction set, or for the one that CQTRAJ_ISA names."""

import importlib
import importlib.util
import os
from types import ModuleType

from ._affinity import loading_openmp
from ._cpu import instruction_sets as _supported


def instruction_sets() -> list[str]:
    """The sets that both this processor and this installation have, best first."""
    return [name for name in _supported() if importlib.util.find_spec(f"cqtraj._{name}")]


def _load() -> ModuleType:
    available = instruction_sets()
    if not available:
        raise ImportError("cqtraj was built without any instruction set that this processor has")
    wanted = os.environ.get("CQTRAJ_ISA", "").strip().lower() or available[0]
    if wanted not in available:
        raise ImportError(f"CQTRAJ_ISA is {wanted!r}, but the instruction sets here are {', '.join(available)}")
    with loading_openmp():
        return importlib.import_module(f"cqtraj._{wanted}._core")


globals().update({name: value for name, value in vars(_load()).items() if not name.startswith("_")})
