"""What the names in exact_means.json stand for."""

import numpy as np

from .operators import P0, P1, RAISE, SY

#: Every model with a pair (q, p) reports these.
MONOMIALS = ("q", "p", "qq", "pp", "qp")


def named_means(mean, dim, names):
    """The monomials and the further `names`, from `mean(monomial, matrix)`. "q_sy" is q times the matrix "sy"."""
    number = np.diag(np.arange(dim))
    matrices = {"u0": P0, "u1": P1, "c": RAISE, "sy": SY, "n": number, "nn": number @ number}
    means = {monomial: mean(monomial, np.eye(dim)) for monomial in MONOMIALS}
    for name in names:
        monomial, _, matrix = name.rpartition("_")
        means[name] = mean(monomial, matrices[matrix])
    return means
