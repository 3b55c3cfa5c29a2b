"""The points of one variable, and the differences and interpolation between them.

The weights at the points stand for ρ in every integral over a smooth function. So a derivative or a shift acts on
that function, where it is exact for polynomials, and its transpose moves the weights. That conserves the trace, and
gives right means even from a start that is sharper than the grid.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse, special

from .._checks import Reals
from .equation import Difference
from .limits import CALL, ENTRY, budget
from .liouville import Sparse
from .quadrature import on_panels
from .transfer import Flags, Indices

#: "open": the grid ends, though the variable does not. "natural": the model ends, and nothing crosses there.
#: "absorbing": the model ends, and what the noise takes there stays.
#: The others are walls, at which a trigger turns z back, takes it to the other wall, or takes it anywhere else.
EndKind: TypeAlias = Literal["open", "natural", "absorbing", "mirror", "wrap", "exit"]

#: How many points to either side a difference or an interpolation uses.
REACH = 3
#: The stencil of a drift is upwind by one point, which damps the ripples that the grid cannot carry.
_OFFSETS = {"up": range(1 - REACH, REACH + 1), "down": range(-REACH, REACH)}
_FITTED_OFFSETS = {"up": range(2), "down": range(-1, 1)}
#: The most e-folds across a fitted cell. The rate against them must not underflow.
FITTED_FOLDS = 200
#: Points are the same if they differ by this share of their spacing.
_ROUNDING = 1e-7


class End(NamedTuple):
    kind: EndKind
    place: float  #: for a wall, the first number at which its trigger fires


Ends: TypeAlias = tuple[End, End]


class Placed(NamedTuple):
    """How an axis shares some points among its nodes. Each array is [point, neighbour], or [point]."""

    indices: Indices
    weights: Reals
    is_lost: Flags  #: whether the axis has no place for the point


def _lagrange(nodes: Reals, x: Reals, first: Indices, count: Indices) -> tuple[Indices, Reals]:
    """The interpolation at each x from `count` nodes, which start at `first`."""
    slots = np.arange(count.max(initial=1))
    used = slots < count[:, None]
    indices = np.where(used, first[:, None] + slots, first[:, None])
    near, weights = nodes[indices], used.astype(float)
    for slot in slots:
        gaps, applies = near - near[:, [slot]], used & used[:, [slot]] & (slots != slot)
        weights *= np.where(applies, (x - near[:, slot])[:, None] / np.where(applies, gaps, 1), 1)
    return indices, weights


def _nearest(nodes: Reals, x: Reals) -> Indices:
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x)


def _nudged(edges: Reals, rounding: float) -> Reals:
    """A bin holds its lower edge, and the last one both."""
    return np.append(edges[:-1] - rounding, edges[-1] + rounding)


class Lattice:
    """A variable that takes only these values."""

    def __init__(self, nodes: Reals) -> None:
        self.nodes, self.live = nodes, slice(0, len(nodes))
        gaps = np.diff(nodes) if len(nodes) > 1 else np.array([abs(nodes[0]) or 1])
        self.edges = np.array([nodes[0] - gaps[0] / 2, *(nodes[1:] + nodes[:-1]) / 2, nodes[-1] + gaps[-1] / 2])
        self._rounding = _ROUNDING * gaps.min()
        self.span = (nodes[0] - self._rounding, nodes[-1] + self._rounding)

    def shown_edges(self) -> Reals:
        return self.edges

    def breakpoints(self) -> Reals:
        return np.union1d(self.nodes, self.edges[[0, -1]])

    def place(self, x: Reals, stopped: bool) -> Placed:
        indices = _nearest(self.nodes, x)
        is_lost = abs(self.nodes[indices] - np.clip(x, self.nodes[0], self.nodes[-1])) > self._rounding
        return Placed(indices[:, None], np.ones((len(x), 1)), is_lost)

    def below(self, weights: Reals, x: Reals) -> Reals:
        """The weight below each edge x, or up to the last. The first axis of `weights` is this one."""
        totals = np.concatenate([np.zeros_like(weights[:1]), weights.cumsum(axis=0)])
        return np.asarray(totals[np.searchsorted(self.nodes, _nudged(x, self._rounding))])


class Cells:
    """A continuous variable, with a point in the middle of each cell.

    Beyond a wall that stops lie a cell of no width, for what stops on the wall, and cells for what has jumped past it.
    If the axis `is_fitted`, weight only hops between neighbours, at the rates of `fitted_coefficients`.
    Weight crosses one of the `divides` only where the drift takes it across, and never by the ripples of a stencil.
    """

    def __init__(
        self, edges: Reals, ends: Ends, steps: list[float], is_noisy: bool, is_fitted: bool, divides: list[float]
    ) -> None:
        self.is_fitted, self._divides = is_fitted, divides
        self.edges, self.nodes, self.ends = edges, (edges[1:] + edges[:-1]) / 2, ends
        inside = np.flatnonzero((self.nodes > ends[0].place) & (self.nodes < ends[1].place))
        self.live = slice(int(inside[0]), int(inside[-1]) + 1)
        self.steps, self._is_noisy = np.array(steps), is_noisy
        self._rounding = _ROUNDING * np.diff(edges)[self.live].min()
        # Only an end that is the grid's own can be overshot.
        low, high = (end.kind == "open" or end.place != edge for end, edge in zip(ends, edges[[0, -1]], strict=True))
        self.span = (edges[0] if low else -math.inf, edges[-1] if high else math.inf)

    def shown_edges(self) -> Reals:
        """The edges of the cells with a width. In `below`, what lies on a wall falls into the cell beyond it."""
        edges = np.unique(self.edges)
        return np.where((edges == self.ends[0].place) & (self.live.start > 1), edges + 2 * self._rounding, edges)

    def breakpoints(self) -> Reals:
        """The places at which an interpolated function is not smooth."""
        return np.unique([*self.nodes, *self.edges[[self.live.start, self.live.stop]], *self.steps])

    def whole(self, x: Reals, placed: Placed) -> Placed:
        """Like `placed`, but with all of the weight in the one cell that holds x."""
        own = np.clip(np.searchsorted(self.edges, x, "right") - 1, placed.indices.min(1), placed.indices.max(1))
        return Placed(own[:, None], np.ones((len(x), 1)), placed.is_lost)

    def fitted_coefficients(self, motion: Callable[[Reals], tuple[Reals, Reals]]) -> dict[Difference, Reals]:
        """The factors of the differences in the fluxes of Scharfetter and Gummel. `motion` gives drift and diffusion.

        Neighbouring weights then have the ratio that they have without a current, however steep the density is.
        """
        nodes, edges = self.nodes[self.live], self.edges[self.live.start : self.live.stop + 1]
        ends = np.sort([*edges, *nodes])
        points, shares = on_panels("uniform", ends[:-1], ends[1:])
        halves = (np.divide(*motion(points.ravel())).reshape(shares.shape) * shares).sum(axis=1)
        # The e-folds from each point to the next, or to a wall.
        folds = np.concatenate([halves[:1], halves[1:-1:2] + halves[2::2], halves[-1:]])
        if self.ends[0].kind == "wrap":
            folds[[0, -1]] = folds[0] + folds[-1]
        if not {"exit", "wrap", "absorbing"} & {end.kind for end in self.ends}:
            # With no current, a barrier can be lowered where it has no weight, as long as the wells keep their depths.
            depths = (levels := np.cumsum(folds)).max() - levels
            lowered = np.minimum(depths, FITTED_FOLDS + np.log1p(np.maximum(depths - FITTED_FOLDS, 0)))
            folds[1:] = np.where(lowered[1:] + lowered[:-1] < depths[1:] + depths[:-1], -np.diff(lowered), folds[1:])
        rates, found = motion(nodes)[1] / np.diff(edges), np.zeros((3, len(self.nodes)))
        found[:2, self.live] = rates / special.exprel(-folds[1:]), -rates / special.exprel(folds[:-1])
        return {"up": found[0], "down": found[1], "second": found[2]}

    def place(self, x: Reals, stopped: bool) -> Placed:
        nearest, nowhere = _nearest(self.nodes, x), np.zeros(len(x), dtype=bool)
        is_live = (nearest >= self.live.start) & (nearest < self.live.stop)
        if ((abs(self.nodes[nearest] - x) <= self._rounding) & (is_live | stopped)).all():
            return Placed(nearest[:, None], np.ones((len(x), 1)), nowhere)
        first, stop = np.full(len(x), self.live.start), np.full(len(x), self.live.stop)
        # Towards a wall or a step the stencil keeps four points, off centre. Towards an open end it shrinks.
        fewest, is_lost = np.full(len(x), 2), nowhere
        for side, (kind, place) in zip((-1, 1), self.ends, strict=True):
            beyond, atom = side * (x - place), self.live.start - 1 if side < 0 else self.live.stop
            if kind != "open":
                fewest[side * (nearest - atom) > -REACH - 1] = 4
            if (stopped or kind == "absorbing") and 0 <= atom < len(self.nodes):
                on, past = abs(beyond) <= self._rounding, beyond > self._rounding
                first[on], stop[on] = atom, atom + 1
                first[past], stop[past] = (0, atom) if side < 0 else (atom + 1, len(self.nodes))
            elif kind != "open":
                is_lost = is_lost | (beyond > self._rounding)
            else:
                x = np.where(side * (x - self.nodes[atom - side]) > 0, self.nodes[atom - side], x)
        # Without noise, weight can stay on a step itself, and then belongs wholly to one side.
        for step in () if self._is_noisy else self.steps:
            on, cut = abs(x - step) <= self._rounding, np.searchsorted(self.nodes, step)
            first[on & (x >= step)], stop[on & (x < step)], fewest[on] = cut, cut, 4
        for divide in self._divides:
            cut = np.searchsorted(self.nodes, divide)
            first = np.where(x >= divide, first.clip(min=cut), first)
            stop = np.where(x < divide, stop.clip(max=cut), stop)
        x = np.clip(x, self.edges[0], self.edges[-1])
        above = np.searchsorted(self.nodes, x)
        count = np.clip(2 * np.minimum(above - first, stop - above), fewest, 2 * REACH).clip(max=stop - first)
        return Placed(*_lagrange(self.nodes, x, np.clip(above - count // 2, first, stop - count), count), is_lost)

    def difference(self, kind: Difference) -> tuple[Sparse, Reals]:
        """A matrix with a row for each point, and the place of each of its columns. Some lie on or beyond a wall."""
        nodes = self.nodes[self.live]
        budget().spend(50 * CALL + 3000 * ENTRY * len(nodes), f"an axis of {len(nodes):,} cells")
        (low, low_fold, low_places), (high, high_fold, high_places) = (self._ghosts(side, kind) for side in (0, 1))
        padded, count = np.concatenate([low[::-1], nodes, high]), len(nodes)
        offsets = (_FITTED_OFFSETS if self.is_fitted else _OFFSETS).get(kind, range(-REACH, REACH + 1))
        columns = REACH + np.arange(count)[:, None] + np.array(offsets)
        order, unit = 2 if kind == "second" else 1, np.diff(self.edges)[self.live, None]
        powers = ((padded[columns] - nodes[:, None]) / unit)[:, None, :] ** np.arange(columns.shape[1])[:, None]
        weights = math.factorial(order) * np.linalg.inv(powers)[:, :, order] / unit**order
        for side, end in enumerate(self.ends if kind in _OFFSETS and not self.is_fitted else ()):
            if end.kind == "open" or (end.kind == "mirror" and not self._is_noisy):
                self._close(weights, powers, unit, side, kind)
        for cut in np.searchsorted(nodes, self._divides) if kind in _OFFSETS else ():
            part = slice(cut, None) if kind == "up" else slice(cut)
            self._close(weights[part], powers[part], unit[part], int(kind == "down"), kind)
        rows = np.repeat(self.live.start + np.arange(count), columns.shape[1])
        stencils = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(self.nodes), len(padded)))
        fold = sparse.block_diag([low_fold[::-1], sparse.eye_array(count), high_fold], format="csr")
        return sparse.csr_array(stencils @ fold), np.concatenate([low_places, nodes, high_places])

    def below(self, weights: Reals, x: Reals) -> Reals:
        """The weight below each x, by interpolating the cumulative sum. The first axis of `weights` is this one."""
        total = np.zeros((len(x), *weights.shape[1:]), dtype=weights.dtype)
        breaks = np.unique([0, self.live.start - 1, self.live.start, self.live.stop, self.live.stop + 1, len(weights)])
        breaks = breaks[(breaks >= 0) & (breaks <= len(weights))]
        for first, stop in pairwise(breaks):
            edges, own = self.edges[first : stop + 1], weights[first:stop]
            if edges[0] == edges[-1]:
                total[_nudged(x, self._rounding) > edges[0]] += own[0]
                continue
            sums = np.concatenate([np.zeros_like(own[:1]), own.cumsum(axis=0)])
            # The weights are those of the midpoint rule, and this is its leading error.
            sums[1:-1] += np.diff(own, axis=0) / 24
            inside, count = np.clip(x, edges[0], edges[-1]), min(4, len(edges))
            start = np.clip(np.searchsorted(edges, inside) - 2, 0, len(edges) - count)
            indices, shares = _lagrange(edges, inside, start, np.full(len(x), count))
            total += np.einsum("xk,xk...->x...", shares, sums[indices])
        return total

    @staticmethod
    def _close(weights: Reals, powers: Reals, unit: Reals, side: int, kind: Difference) -> None:
        """Towards an open end a drift's stencil shrinks, and stays upwind. A mirror image there would be unstable."""
        for distance in range(REACH):
            row, reach = -1 - distance if side else distance, distance + (kind == ("down" if side else "up"))
            used = slice(REACH - reach, REACH + reach)
            weights[row] = 0
            if reach:
                weights[row, used] = np.linalg.inv(powers[row, : 2 * reach, used])[:, 1] / unit[row]

    def _ghosts(self, side: int, difference: Difference) -> tuple[Reals, Reals, Reals]:
        """The points beyond an end, and the matrix that gives a function there from its values at some places."""
        (kind, wall), nodes = self.ends[side], self.nodes[self.live][:: -1 if side else 1]
        inner = nodes[:REACH]
        if kind == "wrap":
            ghosts = nodes[: -REACH - 1 : -1] + wall - self.ends[1 - side].place
            return ghosts, np.eye(REACH), ghosts
        ghosts, leaves = 2 * wall - inner, difference == ("down" if side else "up")
        if (kind == "natural" and not self.is_fitted) or (kind != "open" and leaves and not self._is_noisy):
            # What moves away from an end cannot feel it.
            return ghosts, _lagrange(inner, ghosts, np.zeros(REACH, dtype=int), np.full(REACH, REACH))[1], inner
        if kind in ("exit", "absorbing"):
            return ghosts, np.hstack([-np.eye(REACH), np.full((REACH, 1), 2)]), np.append(inner, wall)
        return ghosts, np.eye(REACH), inner


Axis: TypeAlias = Lattice | Cells
