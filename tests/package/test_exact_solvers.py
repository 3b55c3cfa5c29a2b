"""The solvers in exact/ still give the numbers in data/exact_means.json, as far as a few seconds can tell."""

import numpy as np
import pytest

from exact import means_file, moment_solver
from exact.accuracy import TOLERANCE, Case, UnresolvedError, disagreement, resolved_means, without_noise
from exact.cases import CASES
from exact.grid_cases import Grid
from exact.operators import ONE, SX, SZ, projector

STORED = means_file.from_text(means_file.PATH.read_text())
#: Grids that take under a second, each with a bound several times its error.
ROUGH = {
    "anharmonic": (Grid(3.5, 29, 1 / 60), 2e-3),
    "recoil": (Grid(4, 29, 1 / 25), 2e-5),
    "monitored": (Grid(5, 31, 1 / 30), 1e-4),
}


def test_the_file_has_every_case_in_the_layout_that_is_written():
    assert list(STORED) == list(CASES)
    assert means_file.to_text(STORED) == means_file.PATH.read_text()


@pytest.mark.parametrize("name", CASES)
def test_the_stored_means_are_derived_again(name):
    resolution, bound = ROUGH.get(name, (CASES[name].coarse, TOLERANCE))
    means = without_noise(CASES[name].means(resolution))
    assert list(means) == list(STORED[name])
    assert disagreement(means, STORED[name]) < bound


@pytest.mark.parametrize("coarse", [1e-3 * (1 + 10 * TOLERANCE), np.nan])
def test_resolutions_that_disagree_in_one_small_mean_are_refused(coarse):
    def means(small):
        return {"large": np.array([1e3]), "small": np.array([small])}

    assert resolved_means(Case(means, 1e-3, 1e-3))[1] == 0
    with pytest.raises(UnresolvedError, match="differ by"):
        resolved_means(Case(means, coarse, 1e-3))


def test_populations_alone_are_refused_where_coherences_matter():
    def solve(operator):
        channel = moment_solver.Jumps([operator], 1, moment_solver.push(1))
        return moment_solver.solve(projector([1, 1]), (0, 0), moment_solver.velocity(), [channel], [0, 1], parts=1)

    with pytest.raises(ValueError, match="do not close"):
        solve(SX + SZ)
    with pytest.raises(ValueError, match="reads coherences"):
        solve(ONE)("q", SX)
