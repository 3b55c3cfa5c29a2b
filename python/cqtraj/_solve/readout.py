"""Means, variances and densities, from weights at points."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .. import _core
from .._checks import Reals
from .._model.counters import counters_of
from .._model.expression import compile_expression
from .._model.operator import Operator
from .._model.problem import Problem
from .._model.requests import Density
from .equation import Equation, Power
from .functions import TIME, product, reads
from .grid import Grid
from .limits import out_of_reach, require_memory
from .liouville import Liouville, Parts
from .transfer import Flags, Indices

#: Of the polynomials in a counter that its moments stand in for. Any other function of it needs a grid.
_HIGHEST_DEGREE = 4
#: If the last point of an axis adds this share of a mean, much more of the mean may lie beyond it.
_SHARE_OF_A_TAIL = 0.01


class Cloud(NamedTuple):
    """Each unknown is one element of ρ at one of the points."""

    points: Reals
    node: Indices
    element: Indices
    moments: Mapping[Power, Reals]  #: each is [time, unknown]
    times: Reals


def _taylor(function: _core.Expr, counters: list[int], power: Power = ()) -> Iterator[tuple[Power, _core.Expr]]:
    """Its derivatives by the counters, as far as they do not vanish."""
    if function.constant != 0 and len(power) <= 2 * _HIGHEST_DEGREE:
        yield power, function
        for place, counter in enumerate(counters):
            yield from _taylor(function.derivative(counter), counters[place:], (*power, counter))


def _is_polynomial(function: _core.Expr, counter: int) -> bool:
    series = [derivative for _, derivative in _taylor(function, [counter])]
    return len(series) <= _HIGHEST_DEGREE + 1 and counter not in _core.inputs_read(series, True)


class Form:
    """∫ Tr[O(z, t) ρ] dz, for an operator that is a polynomial in the counters."""

    def __init__(self, parts: Parts, counters: list[int], equation: Equation) -> None:
        traces = equation.space.traces
        terms = [(*term, traces(matrix)) for factor, matrix in parts for term in _taylor(factor, counters)]
        self.powers, self._traces = [term[0] for term in terms], [term[2] for term in terms]
        self.field = equation.field([_core.apply(part, [term[1]]) for term in terms for part in ("real", "imag")])

    def magnitude(self, cloud: Cloud) -> float:
        """The sum of the moduli of its terms at the last time, which sets its rounding."""
        values = np.nan_to_num(self.field(cloud.times[-1], cloud.points), posinf=0, neginf=0).copy().view(complex)
        return sum(
            float(abs(factor[cloud.node] * row.toarray()[0, cloud.element]) @ abs(cloud.moments[power][-1]))
            for power, factor, row in zip(self.powers, values.T, self._traces, strict=True)
        )

    def norm(self) -> float:
        """Of a constant operator: the most that a unit of weight in any element of ρ adds to it."""
        values = self.field(0, np.zeros((1, 0))).copy().view(complex)[0]
        return sum(float(abs(factor * row).max()) for factor, row in zip(values, self._traces, strict=True))

    def __call__(self, cloud: Cloud, by_point: bool = False) -> NDArray[np.complex128]:
        """As [time], or [time, point]."""
        total = np.zeros((len(cloud.times), len(cloud.points) if by_point else 1), dtype=complex)
        places = (np.arange(len(cloud.node)), cloud.node * by_point)
        traces = [row.toarray()[0, cloud.element] for row in self._traces]
        for when in [slice(k, k + 1) for k in range(len(total))] if TIME in self.field.reads else [slice(None)]:
            values = (
                np.nan_to_num(self.field(cloud.times[when][0], cloud.points), posinf=0, neginf=0).copy().view(complex)
            )
            for power, factor, trace in zip(self.powers, values.T, traces, strict=True):
                if power in cloud.moments:
                    row, moments = factor[cloud.node] * trace, cloud.moments[power][when]
                    for unit, part in ((1, row.real), (1j, row.imag)):
                        total[when] += unit * (
                            moments
                            @ (
                                sparse.csr_array((part, places), (len(row), total.shape[1]))
                                if by_point
                                else part[:, None]
                            )
                        )
        return total if by_point else total[:, 0]


class Readout:
    """Also decides which of the model's counters can do without a grid."""

    def __init__(self, problem: Problem, space: Liouville) -> None:
        self.problem, self._space, model = problem, space, problem.model
        self._operators = {name: self._parts(operator) for name, operator in problem.observables.items()}
        self._weights = {
            name: self._parts(item.operator) for name, item in problem.densities.items() if isinstance(item, Density)
        }
        asked, weights = (
            [factor for parts in group.values() for factor, _ in parts] for group in (self._operators, self._weights)
        )
        self.expressions = [*asked, *weights]
        if max(reads(self.expressions), default=0) >= len(model.names) and reads(self.expressions) - {TIME}:
            raise out_of_reach("an observable reads an estimate or an expectation value, which is not linear in ρ")
        binned = self.binned = {*problem.grid, *(name for item in problem.densities.values() for name in item.bins)}
        free = [model._places[name] for name in counters_of(model) if name not in binned]
        if problem.times is None:
            # A counter that an output reads has to settle like any other variable.
            self.counters = [index for index in free if index not in reads(self.expressions)]
        else:
            self.counters = [i for i in free if i not in reads(weights) and all(_is_polynomial(f, i) for f in asked)]

    def prepare(self, equation: Equation, centre: Reals) -> list[Power]:
        """Variables are taken from `centre`, so that a small variance keeps its digits. Returns the powers to carry."""
        self._equation = equation
        self._field = equation.field([_core.apply("abs", [factor]) for factor in self.expressions])
        model, one = self.problem.model, sparse.eye_array(self._space.dim, format="csr")
        places = {
            name: i for name, i in model._places.items() if self.problem.times is not None or i not in self.counters
        }
        self._offsets = {name: centre[index] for name, index in places.items()}
        operators = {
            name: [(_core.apply("-", [_core.Expr.variable(i), _core.Expr(centre[i])]), one)]
            for name, i in places.items()
        }
        self._forms = {}
        for name, parts in (operators | self._operators).items():
            square = [
                (product(_core.apply("conj", [a]), b), left.conj().T @ right) for a, left in parts for b, right in parts
            ]
            self._forms[name] = (self._form(parts), self._form(square))
        return sorted({(), *(power for forms in self._forms.values() for form in forms for power in form.powers)})

    def is_undefined(self, time: float, points: Reals) -> Flags:
        return np.asarray(~np.isfinite(self._field(time, points)).all(axis=1))

    def leans_on(self, time: float, points: Reals, weights: Reals, last: Flags, before: Flags) -> bool:
        """Whether an observable still grows from the points `before` to the `last` ones, and these add much to it."""
        sizes = np.nan_to_num(self._field(time, points), posinf=0)
        outer, inner = (sizes[part].max(axis=0, initial=0) for part in (last, before))
        is_large = weights[last] @ sizes[last] > _SHARE_OF_A_TAIL * (weights @ sizes)
        # Where a mean vanishes, rounding at the end may be all of it. That is harmless beside moderate values.
        is_huge = outer > 1e6 * np.where(sizes > 0, sizes, np.inf).min(axis=0)
        return bool((is_large & is_huge & (outer > 1.2 * inner) & (inner > 0)).any())

    def moments(self, cloud: Cloud) -> dict[tuple[str, str], NDArray[Any]]:
        found: dict[tuple[str, str], NDArray[Any]] = {}
        for name, (first, second) in self._forms.items():
            mean = first(cloud)
            found["mean", name] = mean + self._offsets.get(name, 0)
            found["var", name] = second(cloud).real - abs(mean) ** 2
        found["rho", ""] = self._by_element(cloud, np.zeros(len(cloud.points), dtype=int), 1)[:, 0]
        return found

    def bounds(self, misplaced: float) -> dict[tuple[str, str], float]:
        """On the effect of so much misplaced weight, for constant observables of a model without variables."""
        found = {("rho", ""): 2 * misplaced}
        for name, (first, second) in self._forms.items():
            found["mean", name] = misplaced * first.norm()
            found["var", name] = misplaced * (second.norm() + 2 * first.norm() ** 2)
        return found

    def magnitudes(self, cloud: Cloud) -> dict[str, float]:
        return {name: first.magnitude(cloud) for name, (first, _) in self._forms.items()}

    def densities(self, cloud: Cloud, grid: Grid | None) -> dict[tuple[str, str], NDArray[Any]]:
        """The points are the nodes of the grid, or else stand for themselves."""
        found: dict[tuple[str, str], NDArray[Any]] = {}
        for name, item in self.problem.densities.items():
            bins = {self.problem.model._places[variable]: edges.copy() for variable, edges in item._edges().items()}
            if grid is None:
                # With a cell for what lies below the bins, and one for what lies above.
                shape = [len(edges) + 1 for edges in bins.values()]
                indices = [
                    np.searchsorted(e, cloud.points[:, i], "right") - (cloud.points[:, i] == e[-1])
                    for i, e in bins.items()
                ]
            else:
                shape, indices = [len(grid.axes[index].nodes) for index in bins], [grid.index_along(i) for i in bins]
            cells, count = np.ravel_multi_index(indices, shape), int(np.prod(shape))
            if name in self._weights:
                gather = sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)), (len(cells), count))
                weights = self._form(self._weights[name])(cloud, by_point=True) @ gather
            else:
                weights = self._by_element(cloud, cells, count)
            total, weights = weights.sum(axis=1), weights.reshape(len(weights), *shape, *weights.shape[2:])
            for place, (index, edges) in enumerate(bins.items(), 1):
                along = np.moveaxis(weights, place, 0)
                along = along[1:-1] if grid is None else np.diff(grid.axes[index].below(along, edges), axis=0)
                weights = np.moveaxis(along, 0, place)
            found["density", name] = weights
            found["outside", name] = total - weights.sum(axis=tuple(range(1, 1 + len(bins))))
        return found

    def _by_element(self, cloud: Cloud, cells: Indices, count: int) -> NDArray[np.complex128]:
        """ρ summed over the points of each cell, as [time, cell, row, column]."""
        dim, unknowns = self._space.dim, len(cloud.node)
        require_memory(48.0 * len(cloud.times) * count * dim**2, f"ρ at {len(cloud.times)} times")
        places = (np.arange(unknowns), cells[cloud.node] * dim**2 + cloud.element)
        elements = cloud.moments[()] @ sparse.csr_array((np.ones(unknowns), places), (unknowns, count * dim**2))
        return np.asarray(elements.reshape(-1, dim**2) @ self._space.unpack.T).reshape(-1, count, dim, dim)

    def _form(self, parts: Parts) -> Form:
        return Form(parts, self.counters, self._equation)

    def _parts(self, operator: Operator) -> Parts:
        scope, one = self.problem.model._scope, sparse.eye_array(self._space.dim, format="csr")
        return [
            (
                compile_expression(factor, scope, "an observable"),
                one if m is None else sparse.csr_array((m.values, (m.rows, m.columns)), m.shape),
            )
            for factor, m in operator
        ]
