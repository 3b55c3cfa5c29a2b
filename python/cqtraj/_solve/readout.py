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
from .functions import TIME, finite, reads, summing
from .grid import Grid
from .limits import out_of_reach, require_memory
from .liouville import Liouville, Parts, adjoint_times
from .transfer import Flags, Indices

#: The moments of a counter serve for polynomials up to this degree. Any other function of a counter needs a grid.
_HIGHEST_DEGREE = 4
#: If the last point of an axis adds this share of a mean, much more of the mean may lie beyond it.
_SHARE_OF_A_TAIL = 0.01


class Cloud(NamedTuple):
    """A solution as weights at points. Each unknown is one `element` of ρ at the point with the index `node`."""

    points: Reals
    node: Indices
    element: Indices
    moments: Mapping[Power, Reals]  #: each is [time, unknown]
    times: Reals


def _taylor(function: _core.Expr, counters: list[int], power: Power = ()) -> Iterator[tuple[Power, _core.Expr]]:
    """A function's derivatives by the counters, as far as they do not vanish."""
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

    def _factors(self, time: float, points: Reals) -> NDArray[np.complex128]:
        """As [term, point]."""
        return np.ascontiguousarray(finite(self.field(time, points))).view(complex).T

    def _rows(self, cloud: Cloud, time: float) -> Iterator[tuple[Reals, NDArray[np.complex128]]]:
        """For each term, the moments that it reads as [time, unknown], and the factor of each unknown."""
        for power, factor, row in zip(self.powers, self._factors(time, cloud.points), self._traces, strict=True):
            if power in cloud.moments:
                yield cloud.moments[power], factor[cloud.node] * row.toarray()[0, cloud.element]

    def magnitude(self, cloud: Cloud) -> float:
        """The sum of the moduli of the integral's terms at the last time, which sets its rounding error."""
        return sum(float(abs(row) @ abs(moments[-1])) for moments, row in self._rows(cloud, cloud.times[-1]))

    def norm(self) -> float:
        """For a constant operator, the most that a unit change of one element of ρ adds to the integral."""
        factors = self._factors(0, np.zeros((1, 0)))[:, 0]
        return sum(float(abs(factor * row).max()) for factor, row in zip(factors, self._traces, strict=True))

    def __call__(self, cloud: Cloud, cells: Indices | None = None, count: int = 1) -> NDArray[np.complex128]:
        """As [time, cell], where `cells` says which of `count` cells each point lies in."""
        total = np.zeros((len(cloud.times), count), dtype=complex)
        for when in [slice(k, k + 1) for k in range(len(total))] if TIME in self.field.reads else [slice(None)]:
            for moments, row in self._rows(cloud, cloud.times[when][0]):
                # A complex product would copy all the moments.
                for unit, part in ((1, row.real), (1j, row.imag)):
                    sums = part[:, None] if cells is None else summing(cells[cloud.node], count, part)
                    total[when] += unit * (moments[when] @ sums)
        return total


class Readout:
    """Computes the outputs from a cloud. It also decides which of the model's counters can do without a grid."""

    def __init__(self, problem: Problem, space: Liouville) -> None:
        self.problem, self._space, model = problem, space, problem.model
        self._operators = {name: self._parts(operator) for name, operator in problem.observables.items()}
        self._weights = {
            name: self._parts(item.operator) for name, item in problem.densities.items() if isinstance(item, Density)
        }
        asked = [factor for parts in self._operators.values() for factor, _ in parts]
        weights = [factor for parts in self._weights.values() for factor, _ in parts]
        self.expressions = [*asked, *weights]
        if max(reads(self.expressions), default=TIME) >= len(model.names):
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
        # A counter has no mean in a steady state.
        shown = [i for i in range(len(model.names)) if self.problem.times is not None or i not in self.counters]
        self._offsets = {model.names[i]: centre[i] for i in shown}
        offsets = {model.names[i]: _core.apply("-", [_core.Expr.variable(i), _core.Expr(centre[i])]) for i in shown}
        operators, self._forms = {name: [(offset, one)] for name, offset in offsets.items()}, {}
        for name, parts in (operators | self._operators).items():
            self._forms[name] = (self._form(parts), self._form(adjoint_times(parts)))
        return sorted({(), *(power for forms in self._forms.values() for form in forms for power in form.powers)})

    def is_undefined(self, time: float, points: Reals) -> Flags:
        return np.asarray(~np.isfinite(self._field(time, points)).all(axis=1))

    def lives_in_tail(self, time: float, points: Reals, weights: Reals, last: Flags, before: Flags) -> bool:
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
            mean = first(cloud)[:, 0]
            found["mean", name] = mean + self._offsets.get(name, 0)
            found["var", name] = second(cloud)[:, 0].real - abs(mean) ** 2
        found["rho", ""] = self._by_element(cloud, np.zeros(len(cloud.points), dtype=int), 1)[:, 0]
        return found

    def bounds(self, misplaced: float) -> dict[tuple[str, str], float]:
        """Bounds on the effect of so much misplaced weight, for constant observables of a model without variables."""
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
                weights = self._form(self._weights[name])(cloud, cells, count)
            else:
                weights = self._by_element(cloud, cells, count)
            total, weights = weights.sum(axis=1), weights.reshape(len(weights), *shape, *weights.shape[2:])
            for place, (index, edges) in enumerate(bins.items(), 1):
                along: Any = np.moveaxis(weights, place, 0)
                along = along[1:-1] if grid is None else np.diff(grid.axes[index].below(along, edges), axis=0)
                weights = np.moveaxis(along, 0, place)
            found["density", name] = weights
            found["outside", name] = total - weights.sum(axis=tuple(range(1, 1 + len(bins))))
        return found

    def _by_element(self, cloud: Cloud, cells: Indices, count: int) -> NDArray[np.complex128]:
        """ρ summed over the points of each cell, as [time, cell, row, column]."""
        dim = self._space.dim
        require_memory(48.0 * len(cloud.times) * count * dim**2, f"ρ at {len(cloud.times)} times")
        elements = cloud.moments[()] @ summing(cells[cloud.node] * dim**2 + cloud.element, count * dim**2)
        return np.asarray(elements.reshape(-1, dim**2) @ self._space.unpack.T).reshape(-1, count, dim, dim)

    def _form(self, parts: Parts) -> Form:
        return Form(parts, self.counters, self._equation)

    def _parts(self, operator: Operator) -> Parts:
        scope, one = self.problem.model._scope, sparse.eye_array(self._space.dim, format="csr")
        parts: Parts = []
        for factor, m in operator:
            matrix = one if m is None else sparse.csr_array((m.values, (m.rows, m.columns)), m.shape)
            parts.append((compile_expression(factor, scope, "an observable"), matrix))
        return parts
