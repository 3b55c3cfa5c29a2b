"""Maximum-likelihood fits of a model's parameters to records."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from .._checks import Reals, as_reals
from .._errors import AccuracyWarning, InputError
from .._model.model import Model
from .record_set import LIKELIHOOD_TOLERANCE, RecordSet, RecordsLike, StatesLike
from .score import Likelihood

#: With this many records for each parameter, the products of their scores estimate the information well.
_RECORDS_FOR_SCORING = 20
#: Of one call of SciPy's optimiser.
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. It prints as a table, and `cq.plot.fit` draws it over the data.

    Attributes:
        params: The fitted value of each parameter, by name.
        stderr: The standard error of each parameter. It is infinite if the records do not determine the parameter.
        covariance: The inverse of the observed information, as an array in the order of `params`.
        log_likelihood: The log likelihood of all the records together.
        model: The model with the fitted values.
        converged: Whether the values are at a maximum of the likelihood.
        unidentified: The parameters that the records cannot tell apart, or say nothing about.
        at_bound: The parameters that ended at a bound, or at the edge of where the model is valid.

    Example:
        >>> walker = cq.Model(variables=["x"], params={"v": 0}, drift={"x": "v"}, channels=[cq.Noise({"x": 1})])
        >>> cq.fit(walker, cq.State([1], {"x": 0}), cq.Record([0, 1, 4], {"x": [0, 1.5, 5]}), ["v"])
        Fit to 1 record, with the log likelihood -2.43
          parameter           value     stderr
          v                    1.25        0.5
    """

    params: dict[str, float]
    stderr: dict[str, float]
    covariance: Reals
    log_likelihood: float
    model: Model
    converged: bool
    unidentified: tuple[str, ...]
    at_bound: tuple[str, ...]
    _records: RecordSet = field(compare=False)

    def _complaints(self) -> list[str]:
        found = [] if self.converged else ["the fit has not converged; start it from other values, or give bounds"]
        if len(self.unidentified) == 1:
            found.append(f"the records do not determine {self.unidentified[0]}")
        elif self.unidentified:
            found.append(f"the records cannot tell {' and '.join(self.unidentified)} apart; keep one of them fixed")
        return found

    def __repr__(self) -> str:
        width = max(map(len, ["parameter", *self.params]))
        count = self._records.count
        lines = [
            f"Fit to {count:,} record{'s' * (count > 1)}, with the log likelihood {self.log_likelihood:.2f}",
            f"  {'parameter':{width}}  {'value':>14}  {'stderr':>9}",
        ]
        for name, value in self.params.items():
            error = self.stderr[name]
            digits = 3 + math.ceil(math.log10(abs(value) / error)) if 0 < error < abs(value) else 4
            remark = "  at its bound" * (name in self.at_bound)
            lines.append(f"  {name:{width}}  {value:>14.{min(digits, 15)}g}  {error:>9.2g}{remark}")
        return "\n".join([*lines, *(f"WARNING: {complaint}" for complaint in self._complaints())])


class _StopError(Exception):
    """Ends a call of SciPy's optimiser, whose own criteria know nothing of standard errors."""


def _eigensystem(information: Reals) -> tuple[Reals, Reals, Reals]:
    """In units that put 1 on the diagonal, which are returned first."""
    scales = np.sqrt(abs(information.diagonal()))
    scales[scales == 0] = 1
    return scales, *np.linalg.eigh(information / np.outer(scales, scales))


class _Search:
    """Newton's method in a trust region. The information is the Hessian, or at first the products of the scores."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.point, self.values = likelihood, likelihood.start, likelihood.at_start
        self.has_many_records = likelihood.records.count >= _RECORDS_FOR_SCORING * len(self.point)
        self.scores: Reals | None = None  #: [record, parameter]
        self.is_converged = False

    def _differentiate(self, uses_hessian: bool) -> None:
        likelihood, unit = self.likelihood, np.eye(len(self.point))
        #: In standard errors. The steps of a likelihood that is not smooth have to be small beside its differences.
        self.reach = 0.02 if likelihood.is_smooth else 0.5
        ahead = []
        if self.scores is not None and not uses_hessian and likelihood.is_smooth:
            ahead = [likelihood(self.point + step) for step in 0.1 * likelihood.steps * unit]
        if ahead and all(values is not None for values in ahead):
            self.scores = (np.hstack(ahead) - self.values) / (0.1 * likelihood.steps)  # type: ignore[arg-type]
        else:
            axes = [likelihood.along(self.point, self.values, k, self.reach) for k in range(len(unit))]
            self.scores = np.hstack([axis.slope for axis in axes])
        self.gradient, self.information = self.scores.sum(axis=0), self.scores.T @ self.scores
        if not uses_hessian:
            return
        self.information = -np.diag([axis.curvature.sum() for axis in axes])
        # One corner leaves an error of the first order in the step. That only matters for telling a ridge from a
        # maximum, which with many records the scores do.
        corners = 1 if self.has_many_records and likelihood.is_smooth else 2
        for (i, a), (j, b) in itertools.combinations(enumerate(axes), 2):
            found = (
                (corner - a.values[k] - b.values[k] + self.values).sum() / (a.offsets[k] * b.offsets[k])
                for k in (0, 1)
                if (corner := likelihood(self.point + a.offsets[k] * unit[i] + b.offsets[k] * unit[j])) is not None
            )
            mixed = list(itertools.islice(found, corners))
            self.information[i, j] = self.information[j, i] = -sum(mixed) / max(len(mixed), 1)

    @property
    def flat(self) -> float:
        """An eigenvalue below this is within the error of the differences."""
        return max(3e-4, 0.02 * self.reach**2)

    def at_bound(self) -> NDArray[np.bool_]:
        """Whether the likelihood still rises towards a bound, from which it has next to nothing more to gain."""
        room = np.where(self.gradient > 0, self.likelihood.high - self.point, self.point - self.likelihood.low)
        with np.errstate(invalid="ignore"):
            return np.asarray(
                (room * abs(self.gradient) < 1e-3) & (room * abs(self.information.diagonal()) < abs(self.gradient))
            )

    def _root(self, free: NDArray[np.bool_]) -> Reals:
        """R, with Rᵀ R the information. Away from a maximum, the size of a curvature stands in for it."""
        scales, values, vectors = _eigensystem(self.information[np.ix_(free, free)])
        return np.asarray(np.sqrt(np.maximum(abs(values), 0.01 * self.flat))[:, None] * vectors.T * scales)

    def _newton_step(self) -> Reals:
        free, step = ~self.at_bound(), np.zeros(len(self.point))
        root = self._root(free)
        step[free] = np.linalg.solve(root, np.linalg.solve(root.T, self.gradient[free]))
        return step

    def _move(self, point: Reals) -> float:
        """Goes there if that is no worse. Returns the log likelihood there."""
        values = self.values if np.array_equal(point, self.point) else self.likelihood(point)
        if values is not None and values.sum() >= self.values.sum():
            self.point, self.values = point.copy(), values
        return -math.inf if values is None else values.sum()

    def _find_bounds(self, invalid: Reals) -> bool:
        """Bisects for the edge of each parameter that makes the model invalid by itself, such as an efficiency."""
        likelihood, has_found = self.likelihood, False
        for k, unit in enumerate(np.eye(len(invalid), dtype=bool)):
            inside, outside = self.point, np.where(unit, invalid, self.point)
            if likelihood.model_at(outside) is not None:
                continue
            for _ in range(40):
                middle = (inside + outside) / 2
                inside, outside = (inside, middle) if likelihood.model_at(middle) is None else (middle, outside)
            (likelihood.high if invalid[k] > self.point[k] else likelihood.low)[k] = inside[k]
            has_found = True
        return has_found

    def _leave_saddle(self) -> bool:
        """Climbs along the direction that curves upwards most. A detuning that starts from 0 is such a case."""
        scales, values, vectors = _eigensystem(self.information)
        before = self.values.sum()
        for length in (1, -1, 0.1, -0.1) if values[0] < -self.flat else ():
            if self._move(self.point + length * vectors[:, 0] / scales) > before + 1e-4:
                return True
        return False

    def run(self, uses_hessian: bool, distance: float) -> None:
        """Until the maximum is within so many standard errors.

        SciPy's bounded trust-region method takes a sum of squares. So the one residual is r = √(2 (C − ℓ)), whose
        gradient is that of −ℓ, and further rows of the Jacobian supply the information.
        """
        likelihood, everything = self.likelihood, np.ones(len(self.point), dtype=bool)

        def residuals(point: Reals) -> Reals:
            total = self._move(point)
            if total == -math.inf and self._find_bounds(point):
                raise _StopError
            return np.append(math.sqrt(2 * max(ceiling - total, 0)), np.zeros(len(point)))

        def jacobian(point: Reals) -> Reals:
            self._differentiate(uses_hessian)
            step = self._newton_step()
            self.is_converged = bool(step @ self.gradient < (distance if likelihood.is_smooth else 0.1) ** 2)
            if self.is_converged:
                self._move(np.clip(self.point + step, likelihood.low, likelihood.high))
                self.is_converged = not (uses_hessian and self._leave_saddle())
                raise _StopError
            return np.vstack([-self.gradient / residuals(self.point)[0], self._root(everything)])

        self.is_converged = False
        # Each bound or saddle that is found starts the optimiser again.
        for _ in range(3 * len(self.point) + 1):
            ceiling = self.values.sum() + 1e3 * (100 + abs(self.values).sum())
            try:
                options = {"x_scale": "jac", "max_nfev": _MOST_STEPS, "ftol": None, "gtol": None, "xtol": 1e-13}
                optimize.least_squares(residuals, self.point, jacobian, (likelihood.low, likelihood.high), **options)
            except _StopError:
                if not self.is_converged:
                    continue
            return

    def covariance(self) -> tuple[Reals, NDArray[np.bool_]]:
        """And which parameters are not identified. It also finds out if the point is a saddle."""
        assert self.scores is not None
        # At a bound, the likelihood need not curve downwards. The slope then says how far that parameter may be off.
        held = self.at_bound() & (_eigensystem(self.information)[1][0] < self.flat)
        information = np.where(held | held[:, None], np.diag(self.gradient**2), self.information)
        scales, values, vectors = _eigensystem(information)
        is_flat = values < self.flat
        if self.has_many_records:
            # The scores show a ridge exactly, even one that is curved.
            rank = (_eigensystem(self.scores.T @ self.scores)[1] > 1e-4 * self.flat).sum()
            is_flat = (np.arange(len(values)) < len(values) - rank) | (values <= 0)
        self.is_converged &= bool(values[0] > -100 * self.flat)
        unidentified = (vectors[:, is_flat] ** 2).sum(axis=1) > 1e-3
        covariance = (vectors[:, ~is_flat] / values[~is_flat]) @ vectors[:, ~is_flat].T / np.outer(scales, scales)
        covariance[unidentified | unidentified[:, None]] = np.nan
        covariance[unidentified, unidentified] = np.inf
        return covariance, unidentified


def fit(
    model: Model,
    initial: StatesLike,
    records: RecordsLike,
    params: Sequence[str] | Mapping[str, tuple[float, float]],
    *,
    rtol: float = 1e-6,
    atol: Mapping[str, float] | None = None,
    threads: int | None = None,
) -> Fit:
    """Finds the maximum-likelihood values of some parameters from the records, with their standard errors.

    The search starts from the model's values, and finds the nearest maximum. It stays where the model is valid.
    There is an AccuracyWarning if it does not converge, or if the records do not determine some parameters.

    Args:
        params: A list of names among `model.params`, or `{name: (low, high)}` with a bound on either side, which may
            be infinite. The other arguments are those of `reconstruct`.

    Example:
        >>> clock = cq.Model(variables=["n"], params={"rate": 1}, channels=[cq.Jump(1, "rate", {"n": 1})])
        >>> record = cq.Record([0, 2], {"n": 0}, [(t, {"n": 1}) for t in (0.3, 0.4, 1.1, 1.7)])
        >>> found = cq.fit(clock, cq.State([1], {"n": 0}), record, ["rate"])
        >>> round(found.params["rate"], 2), round(found.stderr["rate"], 2)  # N/T and √N/T
        (2.0, 1.0)
    """
    packed = RecordSet(model, initial, records, rtol, atol, threads)
    likelihood = Likelihood(model, packed, list(params) if isinstance(params, Mapping) else params)
    for k, (name, given) in enumerate(params.items() if isinstance(params, Mapping) else ()):
        bounds = as_reals(given, f"the bounds of {name!r}")
        if not (len(bounds) == 2 and bounds[0] < bounds[1] and bounds[0] <= likelihood.start[k] <= bounds[1]):
            raise InputError(
                f"the bounds of {name!r} must be (low, high) around the model's value {likelihood.start[k]:g}, "
                "from which the fit starts"
            )
        likelihood.low[k], likelihood.high[k] = bounds
    search = _Search(likelihood)
    try:
        if search.has_many_records:
            search.run(uses_hessian=False, distance=0.3)
        search.run(uses_hessian=True, distance=0.05 if search.has_many_records else 1e-3)
    finally:
        likelihood.progress.close()
    covariance, unidentified = search.covariance()
    names, fitted = likelihood.names, likelihood.model_at(search.point)
    assert fitted is not None
    found = Fit(
        dict(zip(names, search.point.tolist(), strict=True)),
        dict(zip(names, np.sqrt(covariance.diagonal()).tolist(), strict=True)),
        covariance,
        float(search.values.sum()),
        fitted,
        search.is_converged,
        tuple(itertools.compress(names, unidentified)),
        tuple(itertools.compress(names, search.at_bound())),
        packed,
    )
    packed.judge(fitted, likelihood.found, LIKELIHOOD_TOLERANCE, "log likelihood", is_pooled=True)
    for complaint in found._complaints():
        warnings.warn(complaint, AccuracyWarning, stacklevel=2)
    return found
