"""The product of the axes, and the matrices that move weight between its points."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._checks import Reals
from .axis import REACH, Axis, Cells
from .equation import Difference, Movement, Power
from .functions import finite
from .kick import Kick
from .limits import CALL, ENTRY, budget, require_memory
from .liouville import BYTES_PER_ENTRY, Sparse
from .transfer import Indices, Mover, Transfer

#: A variable, and -1 or 1 for weight that passes that end of its axis, or 0 for weight that has no place on it.
Escape: TypeAlias = tuple[int, int]


class Block(NamedTuple):
    """Adds moves ⊗ action to the coefficient of χ^power, where χ are the counting fields."""

    power: Power
    moves: Sparse  #: [target, source]
    action: Sparse


class Deposit(NamedTuple):
    blocks: list[Block]
    #: With the share of each source that escapes, and the action on it.
    escapes: list[tuple[Escape, Reals, Sparse]]


def quotient(power: Power, divisor: Power) -> Power | None:
    """One product of counters over another, or None if that is no product."""
    rest = Counter(power)
    rest.subtract(divisor)
    return None if min(rest.values(), default=0) < 0 else tuple(sorted(rest.elements()))


class Grid:
    """Its nodes are [whether stopped, *axes]. A variable without an axis is a counter, and is 0 in `points`."""

    def __init__(
        self, axes: Mapping[int, Axis], variables: int, can_stop: bool, powers: Sequence[Power], leaks: bool
    ) -> None:
        """If the grid `leaks`, weight that jumps off a lattice is gone. Keeping it would break conservation laws."""
        self.axes, self.powers, self._leaks = axes, powers, leaks
        self.shape = (1 + can_stop, *(len(axis.nodes) for axis in axes.values()))
        self.size = math.prod(self.shape)
        require_memory(BYTES_PER_ENTRY * (variables + 2.0) * self.size, f"a grid of {self.size:,} points")
        self.indices = np.indices(self.shape).reshape(len(self.shape), -1)
        self.points, is_live = np.zeros((self.size, variables)), self.indices[0] == 0
        for (variable, axis), index in zip(axes.items(), self.indices[1:], strict=True):
            self.points[:, variable] = axis.nodes[index]
            is_live &= (index >= axis.live.start) & (index < axis.live.stop)
        self.live = np.flatnonzero(is_live)
        self._held: int | None = None

    @classmethod
    def holding(cls, held: int, axes: Mapping[int, Axis], variables: int, can_stop: bool) -> "Grid":
        """One variable stays at each of its points. A further counter, after all the variables, adds up its moves."""
        grid = cls(axes, variables, can_stop, [(variables,) * order for order in range(3)], leaks=False)
        grid._held = held
        return grid

    def index_along(self, variable: int) -> Indices:
        return np.asarray(self.indices[1 + list(self.axes).index(variable)])

    def sites(self) -> Indices:
        """A number for each node, which it shares with those that differ in continuous variables alone."""
        kept = [0, *(place for place, axis in enumerate(self.axes.values(), 1) if not isinstance(axis, Cells))]
        return np.asarray(np.ravel_multi_index(self.indices[kept], [self.shape[place] for place in kept]))

    def move(self, movement: Movement, mover: Mover, time: float) -> Deposit:
        """The matrices of a movement, from every node that has not stopped."""
        transfer, power = mover.at_rest(self.live, self.points[self.live]), []
        if isinstance(movement, Kick):
            transfer = mover.kicked(transfer, movement, time)
        for variable, kind in () if isinstance(movement, Kick) else movement:
            if isinstance(axis := self.axes.get(variable), Cells):
                transfer = self._differenced(transfer, variable, axis, kind)
            else:
                power += [self.points.shape[1] if variable == self._held else variable] * (1 + (kind == "second"))
        return self.deposit(map(self._held_back, mover.landed(transfer, time)), self.size, tuple(sorted(power)))

    def _held_back(self, transfer: Transfer) -> Transfer:
        if self._held is None:
            return transfer
        origin = self.points[transfer.sources, self._held]
        points = np.column_stack([transfer.points, transfer.points[:, self._held] - origin])
        points[:, self._held] = origin
        return replace(transfer, points=points)

    def deposit(self, transfers: Iterable[Transfer], sources: int, factor: Power = (), whole: bool = False) -> Deposit:
        """Each weight is shared among the points around it, or else put `whole` into its cell."""
        found = Deposit([], [])
        for transfer in (transfer for transfer in transfers if len(transfer.sources)):
            targets, shares, escaped = self._neighbours(transfer, whole)
            for key, weights in escaped.items():
                if weights.any():
                    by_source = np.asarray(np.bincount(transfer.sources, weights, sources), dtype=float)
                    found.escapes.append((key, by_source, transfer.action))
            places = (targets.ravel(), np.repeat(transfer.sources, targets.shape[1]))
            for power in self.powers:
                # The start has not moved a variable that is held.
                if (gained := quotient(power, factor)) is None or transfer.points.shape[1] in gained:
                    continue
                weights = finite(transfer.weights * transfer.points[:, gained].prod(axis=1))
                if weights.any():
                    weights /= math.prod(map(math.factorial, Counter(gained).values()))
                    moves = sparse.csc_array(((shares * weights[:, None]).ravel(), places), (self.size, sources))
                    found.blocks.append(Block(power, moves, transfer.action))
        return found

    def _neighbours(self, transfer: Transfer, whole: bool) -> tuple[Indices, Reals, dict[Escape, Reals]]:
        count = len(transfer.sources)
        targets, shares = np.full((count, 1), int(transfer.stopped)), np.ones((count, 1))
        escaped: dict[Escape, Reals] = defaultdict(lambda: np.zeros(count))
        is_finite = np.isfinite(transfer.points).all(axis=1) & np.isfinite(transfer.weights)
        escaped[-1, 0] += np.nan_to_num(transfer.weights, nan=1, posinf=1) * ~is_finite
        for variable, axis in self.axes.items():
            x = np.where(is_finite, transfer.points[:, variable], axis.nodes[axis.live.start])
            is_shared = isinstance(axis, Cells) and not np.isin(x[:: 1 + count // 20], axis.nodes).all()
            entries = float(targets.size) * (2 * REACH if is_shared else 1)
            require_memory(2 * BYTES_PER_ENTRY * entries, "moving weight on the grid")
            budget().spend(25 * CALL + 100 * ENTRY * entries, "moving weight on the grid")
            placed = axis.place(x, transfer.stopped)
            indices, weights, is_lost = axis.whole(x, placed) if whole and isinstance(axis, Cells) else placed
            if self._leaks and not isinstance(axis, Cells):
                weights[(x < axis.span[0]) | (x > axis.span[1])] = 0
            targets = (targets[:, :, None] * len(axis.nodes) + indices[:, None, :]).reshape(count, -1)
            shares = (shares[:, :, None] * weights[:, None, :]).reshape(count, -1)
            # The further a jump overshoots, the more a variance misses it.
            far = ((2 * x - axis.edges[0] - axis.edges[-1]) / np.ptp(axis.edges)) ** 2
            for side, is_out in ((0, is_lost), (-1, x < axis.span[0]), (1, x > axis.span[1])):
                escaped[variable, side][is_out] += (transfer.weights * (far if side else 1))[is_out]
        return targets, shares, escaped

    @staticmethod
    def _differenced(transfer: Transfer, variable: int, axis: Cells, kind: Difference) -> Transfer:
        matrix, places = axis.difference(kind)
        rows = matrix[np.searchsorted(axis.nodes, transfer.points[:, variable])].tocoo()
        each = transfer.take(rows.row)
        each.points[:, variable] = places[rows.col]
        return replace(each, weights=each.weights * rows.data)
