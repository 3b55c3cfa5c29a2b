"""Twelve models against deterministic solutions of their master equations."""

import numpy as np
import pytest

import cqtraj as cq
from exact_models import CASES, EXACT, cavity
from support import P0, P1, RAISE, SY, assert_means

pytestmark = pytest.mark.engine


def observables_of(case, model):
    number = np.diag(np.arange(model.dim))
    known = {"qq": "q*q", "pp": "p*p", "qp": "q*p", "u0": P0, "u1": P1, "c": RAISE, "nn": number**2, "n": number}
    known |= {
        "q_u0": [("q", P0)],
        "p_u0": [("p", P0)],
        "q_sy": [("q", SY)],
        "p_n": [("p", number)],
        **model.observables,
    }
    return cavity()[1] if case == "cavity" else {name: known[name] for name in EXACT[case] if name not in model.names}


@pytest.mark.parametrize("case", EXACT)
def test_means_and_their_errors(case):
    model, ket, classical, end = CASES[case]
    exact = {
        name: np.array(values) @ [1, 1j] if np.ndim(values) == 2 else np.array(values)
        for name, values in EXACT[case].items()
    }
    times, ntraj = np.linspace(0, end, len(next(iter(exact.values())))), 4000 if case == "cavity" else 40_000
    result = cq.simulate(
        model, cq.State(ket, classical), times, ntraj=ntraj, observables=observables_of(case, model), seed=1
    )
    assert_means(result, exact)
    for name in model.names:
        assert result.stderr[name][-1] == pytest.approx(
            np.sqrt((exact[2 * name][-1] - exact[name][-1] ** 2) / ntraj), rel=0.05
        )
