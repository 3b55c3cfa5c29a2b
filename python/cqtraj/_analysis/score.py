"""Derivatives of the log likelihood by the parameters of a model, and the Fisher information."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Reals, as_count, as_instance, as_real, as_sequence, choice
from .._errors import InputError
from .._model.model import Model
from .._model.state import State
from .._run.progress import Progress
from .._run.simulate import simulate
from .record_set import LIKELIHOOD_TOLERANCE, RecordSet, RecordsLike, StatesLike

#: The errors of many records add up, but none is refined further than to this.
_FINEST_TOLERANCE = 0.02


class Axis(NamedTuple):
    """The parabola through a point and two neighbours along one parameter."""

    offsets: Reals
    values: list[Reals]  #: at the neighbours
    slope: Reals
    curvature: Reals


class Likelihood:
    """The log likelihoods of some records as a function of some parameters, with finite differences.

    Values are [record, time], with the log likelihood up to each time if `over_time`, and else with the total alone.
    """

    def __init__(self, model: Model, records: RecordSet, params: object, over_time: bool = False) -> None:
        wanted = [params] if isinstance(params, str) else as_sequence(params, "params")
        self.names = [choice(name, model.params, "params", "parameter") for name in wanted]
        if not self.names or len(set(self.names)) < len(self.names):
            raise InputError("params must name at least one parameter of the model, and none twice")
        self.model, self.records, self._over_time = model, records, over_time
        self.start = np.array([as_real(model.params[name], f"the parameter {name!r}") for name in self.names])
        self.low, self.high = np.full((2, len(self.names)), [[-math.inf], [math.inf]])
        self.steps = 1e-3 * np.where(self.start == 0, 1, abs(self.start))
        self.progress, self._calls = Progress(None, 0, unit=" likelihoods"), 0
        self._tolerance = max(LIKELIHOOD_TOLERANCE / math.sqrt(records.count), _FINEST_TOLERANCE)
        self._error = 0.0  #: of the last sum of log likelihoods that was possible
        self.at_start = self._filter(model)
        records.require_possible(self.found)

    @property
    def is_smooth(self) -> bool:
        """A gap that is subdivided for one value and not for the next makes a small step in the likelihood."""
        return bool(self.found.error.max() < 1e-6)

    def _filter(self, model: Model) -> Reals:
        self.found = self.records.filter(model, self._tolerance, "history" if self._over_time else None, False)
        self._calls += 1
        if not self.found.impossible:
            self._error = float(np.linalg.norm(self.found.error))
        self.progress.show(self._calls)
        values = self.found.series if self._over_time else self.found.log_likelihood
        return np.reshape(values, (self.records.count, -1))

    def model_at(self, point: Reals) -> Model | None:
        """None where the model is not valid."""
        try:
            return self.model.with_params(**dict(zip(self.names, point.tolist(), strict=True)))
        except InputError:
            return None

    def __call__(self, point: Reals) -> Reals | None:
        """None outside the bounds, where the model is not valid, or where a record is impossible."""
        if (point < self.low).any() or (point > self.high).any() or (model := self.model_at(point)) is None:
            return None
        try:
            values = self._filter(model)
        except InputError:
            return None
        return None if self.found.impossible else values

    def _parabola(self, point: Reals, centre: Reals, index: int) -> Axis | None:
        """With neighbours on either side, or next to a boundary on one side."""
        step = self.steps[index] * np.eye(len(point))[index]
        found = {side: values for side in (1, -1) if (values := self(point + side * step)) is not None}
        if len(found) == 1 and (values := self(point + 2 * min(found) * step)) is not None:
            found[2 * min(found)] = values
        if len(found) < 2:
            return None
        offsets = np.array([(point + side * step - point)[index] for side in found])
        first, second = ((values - centre) / offset for values, offset in zip(found.values(), offsets, strict=True))
        curvature = 2 * (first - second) / (offsets[0] - offsets[1])
        return Axis(offsets, list(found.values()), first - curvature * offsets[0] / 2, curvature)

    def along(self, point: Reals, centre: Reals, index: int, reach: float) -> Axis:
        """The step is adjusted until it is about `reach` standard errors of the parameter, whatever its unit is."""
        # A parameter that the records say little about must still move by only a small share of itself.
        longest = min(2.5 * reach, 0.1) * max(abs(point[index]), abs(self.start[index])) or math.inf
        best, has_failed, is_faint = None, False, True
        for _ in range(12):
            step = self.steps[index]
            if (axis := self._parabola(point, centre, index)) is None:
                has_failed = True
                if best:
                    self.steps[index] = abs(best.offsets[0])
                    break
                self.steps[index] /= 30
                continue
            best = axis
            first, second = step * np.linalg.norm(axis.slope[:, -1]), step**2 * abs(axis.curvature[:, -1].sum())
            size = max(first, math.sqrt(second))
            # Below this, the differences are too close to rounding.
            is_faint = size < 1e-7
            # A difference that the filter's error could explain says only that the step is far too short.
            size = max(first - self._error, math.sqrt(max(second - 4 * self._error, 0)), min(size, reach) / 20)
            wanted = step * min(reach / max(size, 1e-300), 1e3)
            self.steps[index] = wanted if is_faint or step > 10 * longest else min(wanted, longest)
            if 0.1 < self.steps[index] / step < 10:
                break
        if best is None or (has_failed and is_faint and abs(best.offsets[0]) < 1e-4 * abs(point[index])):
            raise InputError(
                f"the likelihood has no derivative by {self.names[index]!r}: the records are impossible, or the model "
                "is not valid, as soon as it changes. A parameter that fixes a shift can be read from the records"
            )
        return best

    def scores(self) -> Reals:
        """At the start, as [record, time, parameter]."""
        root = math.sqrt(self.records.count)
        # The filter's error can change abruptly with a parameter, so a difference has to be well above that error. At a
        # quarter of one record's standard error, a central difference is still right to about 1%.
        above_errors = min(10 * self._error, 0.25 * root)
        reach = max(min((1e-3 if self.is_smooth else 0.03) * root, 0.04), above_errors)
        try:
            return np.stack([self.along(self.start, self.at_start, k, reach).slope for k in range(len(self.names))], -1)
        finally:
            self.progress.close()


def score(
    model: Model,
    initial: StatesLike,
    records: RecordsLike,
    params: Sequence[str],
    *,
    rtol: float = 1e-6,
    atol: Mapping[str, float] | None = None,
    threads: int | None = None,
) -> dict[str, Any]:
    """`{name: derivative of the log likelihood}` for each parameter in `params`, at the model's values.

    Each entry is a number for one record, or an array with one for each record. The other arguments are those of
    `reconstruct`. For records of the model itself, the score has the mean zero.

    Example:
        >>> atom = cq.Model(variables=["n"], params={"g": 4}, channels=[cq.Jump(cq.ops.sigma_minus, "g", {"n": 1})])
        >>> record = cq.Record([0, 1], {"n": 0}, [(0.5, {"n": 1})])
        >>> round(cq.score(atom, cq.State([1, 0], {"n": 0}), record, ["g"])["g"], 4)  # 1/g − 0.5
        -0.25
    """
    packed = RecordSet(model, initial, records, rtol, atol, threads)
    likelihood = Likelihood(model, packed, params)
    packed.judge(model, likelihood.found, LIKELIHOOD_TOLERANCE, "log likelihood")
    return dict(zip(likelihood.names, map(packed.shaped, likelihood.scores()[:, 0].T), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class FisherInformation:
    """What one record tells about some parameters. `matrix` and its `stderr` are [time, parameter, parameter].

    The inverse of `matrix[-1]`, divided by the number of records, is the covariance that a fit will have.

    Example:
        >>> walker = cq.Model(variables=["x"], params={"v": 0}, drift={"x": "v"}, channels=[cq.Noise({"x": 1})])
        >>> found = cq.fisher_information(walker, cq.State([1], {"x": 0}), [0, 1, 2], ["v"], seed=1)
        >>> found.params, found.matrix.shape, found.matrix[:, 0, 0].round()
        (('v',), (3, 1, 1), array([0., 1., 2.]))
    """

    times: Reals
    params: tuple[str, ...]
    matrix: Reals
    stderr: Reals

    def __repr__(self) -> str:
        values, errors = self.matrix[-1].diagonal(), self.stderr[-1].diagonal()
        rows = (f"{name} {x:.4g} ± {error:.2g}" for name, x, error in zip(self.params, values, errors, strict=True))
        return f"<Fisher information of a record up to t = {self.times[-1]:g}: {', '.join(rows)}>"


def fisher_information(
    model: Model,
    initial: State,
    times: ArrayLike,
    params: Sequence[str],
    *,
    ntraj: int = 1000,
    seed: int | None = None,
    threads: int | None = None,
) -> FisherInformation:
    """The Fisher information about `params` in one record that is sampled at `times`, up to each of those times.

    It is the mean of the products of the scores of `ntraj` simulated records (arXiv:1212.5700). A record holds every
    classical variable, and every jump that moves one.

    Example:
        >>> atom = cq.Model(variables=["n"], params={"g": 2}, channels=[cq.Jump(cq.ops.sigma_minus, "g", {"n": 1})])
        >>> found = cq.fisher_information(atom, cq.State([1, 0], {"n": 0}), [0, 10], ["g"], ntraj=4000, seed=1)
        >>> bool(abs(found.matrix[-1, 0, 0] - 1 / 2**2) < 3 * found.stderr[-1, 0, 0])
        True
    """
    count = as_count(ntraj, "ntraj", 2)
    as_instance(model, Model, "model")
    run = simulate(model, initial, times, ntraj=count, keep=count, seed=seed, threads=threads)
    records = RecordSet(model, initial, [path.record for path in run.trajectories], 1e-6, None, threads)
    likelihood = Likelihood(model, records, params, over_time=True)
    records.judge(model, likelihood.found, LIKELIHOOD_TOLERANCE, "log likelihood")
    scores = likelihood.scores()
    matrix, squares = (np.einsum("rti,rtj->tij", values, values) / count for values in (scores, scores**2))
    return FisherInformation(
        run.times, tuple(likelihood.names), matrix, np.sqrt(abs(squares - matrix**2) / (count - 1))
    )
