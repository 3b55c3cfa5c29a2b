"""The sparse LU factorisation of a generator, and what it will cost."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from .liouville import Sparse


class Cost(NamedTuple):
    entries: float
    operations: float


def cost_of_factors(matrix: Sparse) -> Cost:
    """From the width of the band that the matrix can be ordered into, which is that of a cut across the grid."""
    links = sparse.csr_array(abs(matrix) + abs(matrix.T))
    # The few unknowns that a reset ties to all the others are eliminated last, and cost little.
    usual = np.diff(links.indptr) <= 20 * np.diff(links.indptr).mean()
    links = sparse.csr_array(links[usual][:, usual] + sparse.eye_array(usual.sum()))
    order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    links, size = links[order][:, order], matrix.shape[0]
    width = 1 + float(np.mean(np.arange(len(order)) - np.minimum.reduceat(links.indices, links.indptr[:-1])))
    # Nested dissection of a plane takes about 8 w² log(n / w) entries and 10 w³ operations for each square.
    squares = max(1, size / width / 16)
    entries = min(2 * size * width, 8 * squares * width**2 * math.log2(2 + size / width))
    return Cost(entries, min(2 * size * width**2, 10 * squares * width**3))


def factorised(matrix: Sparse) -> Any:
    """A generator's pattern is nearly symmetric, and its diagonal mostly large enough to keep that order."""
    return linalg.splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
