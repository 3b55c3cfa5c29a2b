"""Hybrid classical-quantum dynamics by stochastic trajectories (arXiv:2011.06009).

What is named in `__all__` is public, with the modules `models`, `analytic` and `plot`. The rest is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import _core, models
from ._defaults.prepare import fit_bins
from ._errors import AccuracyWarning, InputError, Interrupted, SimulationError, TruncationWarning
from ._model.channels import CorrelatedJumps, Coupling, Diffusion, Jump, Monitor, Noise
from ._model.methods import Adaptive, Euler, Splitting
from ._model.model import Model
from ._model.requests import Conditional, Density
from ._model.state import Normal, Samples, State, Uniform
from ._model.table import Table
from ._results.result import Result, load, merge
from ._results.trajectory import Event, Record, Trajectory
from ._run.simulate import simulate, trajectory
from ._run.studies import convergence, sweep
from ._version import __version__

if TYPE_CHECKING:
    from . import analytic, plot
    from ._analysis.kramers_moyal import kramers_moyal
    from ._analysis.objectivity import objectivity
    from ._analysis.reconstruct import reconstruct

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "Conditional",
    "CorrelatedJumps",
    "Coupling",
    "Density",
    "Diffusion",
    "Euler",
    "Event",
    "InputError",
    "Interrupted",
    "Jump",
    "Model",
    "Monitor",
    "Noise",
    "Normal",
    "Record",
    "Result",
    "Samples",
    "SimulationError",
    "Splitting",
    "State",
    "Table",
    "Trajectory",
    "TruncationWarning",
    "Uniform",
    "analytic",
    "build_info",
    "convergence",
    "fit_bins",
    "kramers_moyal",
    "load",
    "merge",
    "models",
    "objectivity",
    "plot",
    "reconstruct",
    "simulate",
    "sweep",
    "trajectory",
]


def build_info() -> dict[str, Any]:
    """The version, the instruction sets in use and available, whether there is OpenMP, and the prefix for CMake."""
    return {
        "version": __version__,
        "instruction_set": _core.INSTRUCTION_SET,
        "instruction_sets": _core.instruction_sets(),
        "openmp": _core.HAS_OPENMP,
        "cmake_prefix": __path__[0],
    }


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # These need SciPy or Matplotlib, which take longer to import than most runs take.
        if name in ("analytic", "plot"):
            return importlib.import_module(f".{name}", __name__)
        if name in ("kramers_moyal", "objectivity", "reconstruct"):
            return getattr(importlib.import_module(f"._analysis.{name}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
