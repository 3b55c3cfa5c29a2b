"""Linear equations with piecewise constant coefficients, by the action of the matrix exponential."""

from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import expm_multiply


def propagate(generator_at, state, times, parts, switches=()):
    """The state at each time. `generator_at(t)` changes only at `switches`, and each stretch is cut into `parts`."""
    states = {times[0]: state}
    for start, stop in pairwise(np.union1d(times, switches)):
        exponent = generator_at((start + stop) / 2) * ((stop - start) / parts)
        for _ in range(parts):
            state = expm_multiply(exponent, state)
        states[stop] = state
    return np.array([states[time] for time in times])
