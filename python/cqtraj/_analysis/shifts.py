"""The law of the shift that one channel makes from one point, found numerically.

The core makes the shifts, and has formulas for the common laws in structure/visibility.hpp. This covers all the others.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._checks import Reals
from .._errors import InputError
from .._model.channels import LAWS
from .._solve.quadrature import QUANTILES, density, support


@cache
def even_draws(laws: tuple[int, ...], power: int) -> Reals:
    """2**power equally likely rows of draws, spread as evenly as a Sobol sequence is."""
    from scipy.stats import qmc

    unit = qmc.Sobol(len(laws), scramble=False).random_base2(power) + 0.5 ** (power + 1)
    return np.column_stack([QUANTILES[LAWS[law]](column) for law, column in zip(laws, unit.T, strict=True)])


class Likelihood(NamedTuple):
    """How likely a shift is. A density on a set of fewer dimensions outweighs any density on a set of more."""

    dimensions: int  #: of the set that the channel's shifts fill near this one; 0 if this very shift has a probability
    value: float  #: that probability, or a density on the set; NaN if there are more draws than dimensions
    plain: float  #: the same in the variables' own units, and not in those of the tolerance


class ShiftLaw:
    def __init__(self, function: _core.ShiftFunction, laws: Sequence[int], time: float, z: Reals, label: str) -> None:
        self._function, self.laws, self._time, self._z, self.label = function, tuple(laws), time, z, label

    def shifts(self, draws: Reals) -> Reals:
        return self._function(self._time, self._z, draws)

    def checked_shifts(self, draws: Reals) -> Reals:
        shifts = self.shifts(draws)
        if not np.isfinite(shifts).all():
            raise InputError(f"the shift of {self.label} is not finite at t = {self._time:g}, z = {self._z}")
        return shifts

    @cached_property
    def draws(self) -> Reals:
        return even_draws(self.laws, 12) if self.laws else np.empty((1, 0))

    @cached_property
    def samples(self) -> Reals:
        """Equally likely shifts, as [sample, variable]."""
        return self.checked_shifts(self.draws)

    def likelihood(self, shift: Reals, tolerance: Reals) -> Likelihood | None:
        """None if the channel cannot make this shift. Densities are in units of the tolerance of each variable."""
        misses = abs((self.samples - shift) / tolerance).max(axis=1, initial=0)
        hits = self.samples[misses <= 1]
        if len(hits) == len(self.samples):
            return Likelihood(0, 1.0, 1.0)
        # A shift has a probability of its own if a whole range of draws gives exactly that shift.
        is_repeated = len(np.unique(hits, axis=0)) < len(hits)
        if is_repeated and not self._slopes(self.draws[misses <= 1][:8], tolerance).any():
            return Likelihood(0, len(hits) / len(self.samples), len(hits) / len(self.samples))
        if not self.laws:
            return None
        roots = self._solve(np.vstack([self.draws[np.argsort(misses)[:8]], self.draws[:56]]), shift, tolerance)
        if not len(roots):
            return None
        singular = np.linalg.svd(self._slopes(roots, tolerance), compute_uv=False)
        ranks = (singular > 1e-5 * singular[:, :1]).sum(axis=1)
        if ranks.min() < len(self.laws):
            return Likelihood(int(ranks.min()), np.nan, np.nan)
        plain = np.linalg.svd(self._slopes(roots, np.ones_like(tolerance)), compute_uv=False)
        weights = np.prod([density(LAWS[law], column) for law, column in zip(self.laws, roots.T, strict=True)], axis=0)
        scaled, unscaled = (float((weights / sizes.prod(axis=1)).sum()) for sizes in (singular, plain))
        return Likelihood(len(self.laws), scaled, unscaled)

    def _slopes(self, draws: Reals, tolerance: Reals) -> Reals:
        """[row, variable, draw], by differences that stay inside each draw's range."""
        columns = []
        for step in 1e-5 * np.eye(len(self.laws)):
            ahead, behind = self._clipped(draws + step), self._clipped(draws - step)
            width = (ahead - behind).sum(axis=1, keepdims=True)
            columns.append((self.shifts(ahead) - self.shifts(behind)) / tolerance / width)
        return np.asarray(np.nan_to_num(np.stack(columns, axis=-1)))

    def _clipped(self, draws: Reals) -> Reals:
        """Within the support of each law, and off its ends, where a shift may be singular."""
        low, high = np.transpose([support(LAWS[law]) for law in self.laws])
        return np.asarray(np.clip(draws, low + 1e-16, high - 1e-16))

    def _solve(self, draws: Reals, shift: Reals, tolerance: Reals) -> Reals:
        """The distinct draws that give the shift, by the Gauss-Newton method from many starts."""
        for _ in range(40):
            residuals = np.nan_to_num((shift - self.shifts(draws)) / tolerance)
            steps = np.einsum("rdv,rv->rd", np.linalg.pinv(self._slopes(draws, tolerance), 1e-7), residuals)
            previous, draws = draws, self._clipped(draws + steps / np.maximum(1, abs(steps).max(axis=1, keepdims=True)))
            if abs(draws - previous).max() < 1e-10:
                break
        settled = abs(draws - previous).max(axis=1) < 1e-6
        roots = draws[settled & (abs((self.shifts(draws) - shift) / tolerance).max(axis=1) <= 1)]
        repeats = np.tril(abs(roots[:, None] - roots[None]).max(axis=-1, initial=0) < 1e-5, -1).any(axis=1)
        return np.asarray(roots[~repeats])


class ShiftLaws:
    """Answers what the core's replay of a record asks about the shifts that it has no formula for."""

    def __init__(self) -> None:
        self._functions: dict[_core.JumpChannel, _core.ShiftFunction] = {}

    def likelihood(
        self, channel: _core.JumpChannel, time: float, z: Reals, shift: Reals, tolerance: Reals
    ) -> Likelihood | None:
        law = self._law(channel, time, z)
        # An integrated kick has an error of its own. Densities are compared in the units of one tolerance.
        return law.likelihood(shift, tolerance if law.laws else tolerance + 1e-9 * abs(law.samples[0]))

    def chance_to_stay(self, channel: _core.JumpChannel, time: float, z: Reals) -> float:
        """The probability of draws that leave z where it is. The core calls this."""
        law = self._law(channel, time, z)
        if (~law.samples.any(axis=1)).sum() < 2:
            return 0.0
        return float((~law.shifts(even_draws(law.laws, 16)).any(axis=1)).mean())

    def _law(self, channel: _core.JumpChannel, time: float, z: Reals) -> ShiftLaw:
        if channel not in self._functions:
            self._functions[channel] = _core.ShiftFunction(channel, len(z))
        return ShiftLaw(self._functions[channel], channel.draws, time, z, f"channels[{channel.source}]")
