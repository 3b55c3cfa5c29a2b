"""Solving a case at two resolutions, and refusing it unless they agree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

#: A twentieth of the floor of 2e-6 in test_exact_means.py.
TOLERANCE = 1e-7
#: What vanishes by symmetry comes out near 1e-16, and the smallest true mean is 9e-9.
ROUNDING_NOISE = 1e-13


class Case(NamedTuple):
    """`means` takes either resolution, and gives {name: values at the output times}."""

    means: Callable
    coarse: Any
    fine: Any


class UnresolvedError(ArithmeticError):
    pass


def without_noise(means):
    def cleaned(values):
        return np.where(abs(values) < ROUNDING_NOISE, 0, values)

    return {name: cleaned(values.real) + 1j * cleaned(values.imag) for name, values in means.items()}


def disagreement(means, reference):
    """The largest difference, relative to the largest value of its own observable, as the floor of the test is."""
    differences = [
        abs(means[name] - values).max() / max(abs(values).max(), ROUNDING_NOISE) for name, values in reference.items()
    ]
    return np.max(differences)


def resolved_means(case):
    """The fine means, and their distance from the coarse ones, which errs on the large side as their error."""
    coarse, fine = without_noise(case.means(case.coarse)), without_noise(case.means(case.fine))
    error = disagreement(coarse, fine)
    if not error <= TOLERANCE:  # An unstable step gives NaN, which must fail too.
        raise UnresolvedError(
            f"{case.means.__name__}: the resolutions {case.coarse} and {case.fine} differ by {error:.1e}, "
            f"but {TOLERANCE:.0e} is allowed"
        )
    return fine, error
