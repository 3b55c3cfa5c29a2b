"""Hybrid classical-quantum dynamics by stochastic trajectories (arXiv:2011.06009).

What is named in `__all__` is public, with the modules `models`, `ops`, `analytic` and `plot`. The rest is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import _core, models
from ._defaults.prepare import fit_bins
from ._errors import AccuracyWarning, InputError, Interrupted, SimulationError, TruncationWarning
from ._model.channels import CorrelatedJumps, Coupling, Jump, Trigger
from ._model.continuous import BackReaction, Diffusion, Heterodyne, MeanField, Monitor, Noise
from ._model.methods import Adaptive, Euler, Splitting
from ._model.model import Model
from ._model.requests import Conditional, Correlation, Density, HybridState, Spectrum
from ._model.state import Choice, Normal, Samples, State, Uniform
from ._model.table import Table
from ._results.load import load
from ._results.records import Events
from ._results.result import Result, merge
from ._results.solution import Solution
from ._results.stationary import Stationary
from ._results.trajectory import Event, Record, Trajectory
from ._run.simulate import simulate, trajectory
from ._run.studies import convergence
from ._sweep.sweep import sweep
from ._version import __version__

if TYPE_CHECKING:
    from . import analytic, ops, plot
    from ._analysis.entropy import entropy, purity
    from ._analysis.fit import Fit, fit
    from ._analysis.kramers_moyal import kramers_moyal
    from ._analysis.objectivity import objectivity
    from ._analysis.reconstruct import log_likelihood, reconstruct
    from ._analysis.score import FisherInformation, fisher_information, score
    from ._solve.solve import solve, steady_state

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "BackReaction",
    "Choice",
    "Conditional",
    "CorrelatedJumps",
    "Correlation",
    "Coupling",
    "Density",
    "Diffusion",
    "Euler",
    "Event",
    "Events",
    "FisherInformation",
    "Fit",
    "Heterodyne",
    "HybridState",
    "InputError",
    "Interrupted",
    "Jump",
    "MeanField",
    "Model",
    "Monitor",
    "Noise",
    "Normal",
    "Record",
    "Result",
    "Samples",
    "SimulationError",
    "Solution",
    "Spectrum",
    "Splitting",
    "State",
    "Stationary",
    "Table",
    "Trajectory",
    "Trigger",
    "TruncationWarning",
    "Uniform",
    "analytic",
    "build_info",
    "convergence",
    "entropy",
    "fisher_information",
    "fit",
    "fit_bins",
    "kramers_moyal",
    "load",
    "log_likelihood",
    "merge",
    "models",
    "objectivity",
    "ops",
    "plot",
    "purity",
    "reconstruct",
    "score",
    "simulate",
    "solve",
    "steady_state",
    "sweep",
    "trajectory",
]


def build_info() -> dict[str, Any]:
    """The version, the instruction sets in use and available, whether there is OpenMP, and the prefix for CMake.

    Example:
        >>> cq.build_info()["instruction_set"] in ("avx512", "avx2", "baseline")
        True
    """
    return {
        "version": __version__,
        "instruction_set": _core.INSTRUCTION_SET,
        "instruction_sets": _core.instruction_sets(),
        "openmp": _core.HAS_OPENMP,
        "cmake_prefix": __path__[0],
    }


if not TYPE_CHECKING:
    _IMPORTED_LATE = {
        "._analysis.entropy": ("entropy", "purity"),
        "._analysis.fit": ("Fit", "fit"),
        "._analysis.kramers_moyal": ("kramers_moyal",),
        "._analysis.objectivity": ("objectivity",),
        "._analysis.reconstruct": ("log_likelihood", "reconstruct"),
        "._analysis.score": ("FisherInformation", "fisher_information", "score"),
        "._solve.solve": ("solve", "steady_state"),
    }

    def __getattr__(name: str) -> Any:
        # These need SciPy or Matplotlib, which take longer to import than most runs take.
        if name in ("analytic", "ops", "plot"):
            return importlib.import_module(f".{name}", __name__)
        for module, names in _IMPORTED_LATE.items():
            if name in names:
                return getattr(importlib.import_module(module, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
