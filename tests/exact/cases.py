"""The models of test_exact_means.py, in the order of the file, each with its two resolutions."""

from . import grid_cases, lindblad_cases, moment_cases
from .accuracy import Case
from .grid_cases import Grid

# An exponential has no error but its rounding and the tail of its series, and cutting it up changes both.
# The last level of an oscillator is no approximation here: the simulated model stops at the same one.
PARTS = (1, 3)

# The fine grid is wider, denser and shorter in its step, so that the comparison sees all three errors.
CASES = {
    case.means.__name__: case
    for case in [
        Case(moment_cases.stern_gerlach, *PARTS),
        Case(moment_cases.spin_flip, *PARTS),
        Case(moment_cases.stochastic_drift, *PARTS),
        Case(moment_cases.curved_kicks, *PARTS),
        Case(moment_cases.oscillator, *PARTS),
        Case(moment_cases.hybrid_friction, *PARTS),
        Case(moment_cases.correlated, *PARTS),
        # The cubic force at the edge of the grid is what keeps this step short: a longer one is unstable.
        Case(grid_cases.anharmonic, Grid(4.6, 73, 1 / 270), Grid(4.8, 87, 1 / 350)),
        Case(grid_cases.recoil, Grid(5, 45, 1 / 100), Grid(6, 61, 1 / 160)),
        Case(lindblad_cases.cavity, *PARTS),
        Case(lindblad_cases.short_pulse, *PARTS),
        Case(grid_cases.monitored, Grid(6.5, 53, 1 / 100), Grid(7.5, 69, 1 / 160)),
    ]
}
