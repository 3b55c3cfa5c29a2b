"""The sparse generator, for those elements of ρ at those nodes that the start can reach."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._checks import Reals
from .axis import Cells
from .equation import Equation, Movement, Power, Term, Trigger
from .functions import TIME, finite, summing, with_column
from .grid import Block, Deposit, Escape, Grid, quotient
from .kick import Kick
from .limits import CALL, ENTRY, budget, require_memory
from .liouville import BYTES_PER_ENTRY, Sparse, perturbed
from .start import Start
from .transfer import Flags, Indices, Mover

#: The rows and the columns of a sparse matrix, and two factors whose products are its entries.
Entries: TypeAlias = tuple[Indices, Indices, Reals, Reals]

#: The memory for each entry of the generator, at the peak of its use.
_BYTES_IN_USE = 72


def _reachable(links: Iterable[Sparse], seeds: Indices, size: int) -> Flags:
    """The vertices that the links, each [target, source], lead to. One extra vertex leads to all the seeds."""
    entries = [sparse.coo_array(link) for link in links]
    sources = np.concatenate([*(link.col[link.data != 0] for link in entries), np.full(len(seeds), size)])
    targets = np.concatenate([*(link.row[link.data != 0] for link in entries), seeds])
    graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (size + 1, size + 1))
    reached = np.zeros(size + 1, dtype=bool)
    reached[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:-1]


def reached_elements(equation: Equation, seeds: Indices) -> Indices:
    """The elements of ρ that the model can fill, anywhere on the grid."""
    later = [outcome.action for trigger in (*equation.triggers, *equation.timed) for outcome in trigger.outcomes]
    return np.flatnonzero(_reachable([*(term.action for term in equation.terms), *later], seeds, equation.model.dim**2))


def require_room(entries: float, what: str) -> float:
    """Refuses a generator with so many entries if it would not fit. Returns the nominal seconds to build it."""
    require_memory(_BYTES_IN_USE * entries, what)
    budget().expect(seconds := 40 * ENTRY * entries, what)
    return seconds


class Generator:
    """The generator on one grid.

    It acts on [power, unknown]: the moments ∫ (n − centre)^power / power! ρ dn over the counters n.
    `node` and `element` say what each unknown is.
    """

    def __init__(self, equation: Equation, grid: Grid, mover: Mover, start: Start, centre: Reals, time: float) -> None:
        self.equation, self.grid, self._mover = equation, grid, mover
        terms = equation.terms
        self._deposits = self._moved(terms, time)
        # Terms are constant, or have a coefficient that depends on t, or a movement that has to be built for each t.
        values, constant, scaled = self._coefficients(time), [], []
        self._rebuilt = [term for term in terms if self._changes(term.movement)]
        for term, own in zip(terms, values.T, strict=True):
            if not self._changes(term.movement):
                if TIME in equation.field([term.coefficient]).reads:
                    scaled.append(term)
                else:
                    constant += self._blocks(term, self._deposits, own)
        varying = [self._blocks(term, self._deposits, np.ones(grid.size)) for term in scaled]
        rest = [block for term in self._rebuilt for block in self._blocks(term, self._deposits, np.ones(grid.size))]
        rest += [block for trigger in equation.timed for block in self._firing(trigger, time).blocks]

        resting = replace(mover.at_rest(start.sources, start.points - centre), weights=start.weights)
        # A condition that holds at the start has turned true.
        self.origin, self._centre, self._time = start, centre, time
        self._arrivals = list(mover.landed(replace(resting, armed=np.ones_like(resting.armed)), time))
        placed = grid.deposit(self._arrivals, start.states.shape[0])
        seeds = self._seeds(placed)
        blocks = [*constant, *(block for blocks in varying for block in blocks), *rest]
        self._select(blocks, [seed for _, seed in seeds])
        what = f"the generator for {self.size:,} unknowns"
        copies = [sum(quotient(power, block.power) is not None for power in grid.powers) for block in blocks]
        require_room(sum(self._count(block) * count for block, count in zip(blocks, copies, strict=True)), what)
        self.start = self._placed(seeds)
        #: The weight that the start and the triggers on t have put where the grid has no place for it.
        self.misplaced: dict[Escape, float] = defaultdict(float)
        for key, shares, action in placed.escapes:
            self.misplaced[key] += abs(shares @ (start.states @ self._trace_after(action)))

        self.trace = 1.0 * equation.space.is_population[self.element]
        self.by_power = self._assemble(constant)
        self.by_power.setdefault((), sparse.csr_array((self.size, self.size)))
        self._scaled = sparse.hstack([self._hierarchy(self._assemble(b)) for b in varying], "csr") if scaled else None
        self._factors = equation.field([term.coefficient for term in scaled])
        self.is_constant = not (scaled or self._rebuilt)
        #: Whether it is a sum of constant matrices times functions of t alone.
        self.is_separable = not self._rebuilt and self._factors.reads <= {TIME}

    def varied(self, start: Start | None = None, **changes: Any) -> "Generator":
        """On the same grid, for another start or for another `Variation` of the equation."""
        equation = self.equation.varied(**changes) if changes else self.equation
        return Generator(equation, self.grid, self._mover, start or self.origin, self._centre, self._time)

    def channel_rates(self) -> Reals:
        """About the largest rate of each of `Equation.collapses` on the grid."""
        equation, points, rates = self.equation, self.grid.points[np.unique(self.node)], []
        for index, parts in enumerate(equation.collapses):
            factors = finite(equation.field([factor for factor, _ in parts])(self._time, points))
            amplitude = (abs(factors) @ [abs(matrix).max() for _, matrix in parts]).max()
            rates.append(amplitude**2 * equation.variation.speedups.get(index, 1))
        return np.array(rates)

    @cached_property
    def _constant(self) -> Sparse:
        return self._hierarchy(self.by_power)

    def start_in_cells(self) -> Reals:
        """The start with each weight in its own cell. Unlike `start`, that has no negative weights."""
        placed = self.grid.deposit(self._arrivals, self.origin.states.shape[0], whole=True)
        return np.asarray(self._placed(self._seeds(placed))[0])

    def side_by_side(self, weights: Reals) -> tuple[Sparse, Reals]:
        """A separable generator's constant matrix beside those of its functions of t, and the norms of the latter."""
        if self._scaled is None:
            return self._constant, np.zeros(0)
        sizes = (weights @ abs(self._scaled)).reshape(-1, len(weights))
        return sparse.hstack([self._constant, self._scaled], "csr"), (sizes / weights).max(axis=1)

    def functions_at(self, times: Reals) -> Reals:
        """The functions of t in a separable generator, as [time, function]."""
        return finite(self._factors.function.along(times, np.zeros((len(times), self.equation.variables))))

    def exact_entries(self, is_perturbed: bool) -> Entries:
        """The entries of a constant generator of the weights. Entries in one place add up.

        No sum or product is rounded, so a slow rate survives beside a fast one. If `is_perturbed`, the model's own
        numbers are changed by a few times their rounding, to show what that rounding does to an answer.
        """
        exact, found = self.equation.varied(is_exact=True, is_perturbed=is_perturbed), []
        for term, values in zip(exact.terms, self._coefficients(self._time, exact).T, strict=True):
            found += [self._entries(block) for block in self._blocks(term, self._deposits, values) if not block.power]
            require_memory(100.0 * sum(len(rows) for rows, *_ in found), "the precise generator")
        rows, columns, left, right = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        is_kept = (rows >= 0) & (left != 0)
        return rows[is_kept], columns[is_kept], (perturbed(left) if is_perturbed else left)[is_kept], right[is_kept]

    def weakest_rate(self) -> float:
        """The smallest among the terms that do not move z, each taken where it is largest."""
        sizes = zip(abs(self._coefficients(self._time)[self.node]).max(axis=0), self.equation.terms, strict=True)
        rates = (size * abs(term.action).max() for size, term in sizes if size and term.movement == ())
        return min(rates, default=np.inf)

    def matrix(self, time: float) -> Sparse:
        """The generator at one time, as a matrix that acts on a flattened state."""
        total = self._constant
        if self._rebuilt:
            total = total + self._hierarchy(self._assemble(self._rebuilt_blocks(time)))
        if self._scaled is None:
            return total
        factors = np.tile(self._factors_at(time), len(self.grid.powers))
        return total + self._scaled @ sparse.vstack([sparse.diags_array(row) for row in factors])

    def product_seconds(self) -> float:
        """The nominal seconds for `rate` and a stepper's own sums, without the terms that are built again."""
        matrices = [self._constant] if self._scaled is None else [self._constant, self._scaled]
        return 2 * CALL + ENTRY * sum(1.5 * matrix.nnz + 6 * matrix.shape[1] for matrix in matrices)

    def rate(self, time: float, state: Reals) -> Reals:
        change: Reals = self._constant @ state
        if self._scaled is not None:
            change += self._scaled @ (self._factors_at(time)[:, None, :] * state.reshape(-1, self.size)).ravel()
        if self._rebuilt:
            # Assembling costs far more than one product.
            powers, slots = self.grid.powers, self._slot[self.element]
            moments, total = np.zeros((2, len(powers), self.grid.size, len(self._kept)))
            moments[:, self.node, slots] = state.reshape(len(powers), -1)
            for power, moves, action in self._rebuilt_blocks(time):
                for place, target in enumerate(powers):
                    if (source := quotient(target, power)) is not None:
                        total[place] += moves @ moments[powers.index(source)] @ action[self._kept][:, self._kept].T
            change += total[:, self.node, slots].ravel()
        return change

    def fire(self, trigger: Trigger, time: float, state: Reals) -> Reals:
        """A trigger on t acts on all that has not stopped."""
        deposit, moments = self._firing(trigger, time), state.reshape(-1, self.size)
        for key, shares, action in deposit.escapes:
            self.misplaced[key] += abs(self._flux(shares, action, moments[0]))
        stopped = moments * (self.grid.indices[0][self.node] == 1)
        return np.asarray(self._hierarchy(self._assemble(deposit.blocks)) @ state + stopped.ravel())

    def escapes(self, time: float, weights: Reals, duration: float) -> dict[Escape, float]:
        """The weight that jumps take off the grid over the duration, or in one jump of the variable if that is more."""
        values, flux = self._coefficients(time), defaultdict[Escape, float](float)
        traffic = np.zeros(self.equation.variables)
        deposits = self._deposits | self._moved(self._rebuilt, time)
        for term, rates in zip(self.equation.terms, values.T, strict=True):
            for key, shares, action in deposits[term.movement].escapes:
                flux[key] += self._flux(shares * rates, action @ term.action, weights)
            if isinstance(term.movement, Kick):
                traffic[term.movement.moved] += self._flux(rates, term.action, weights)
        # Rounding leaves some traffic even where no jump can happen.
        waits = {key: 1 / traffic[key[0]] if key[1] and traffic[key[0]] * duration > 1e-6 else 0 for key in flux}
        return {key: abs(value) * max(duration, waits[key]) for key, value in flux.items()}

    def active_kicks(self, is_filled: Flags) -> list[Kick]:
        """The jumps that can happen from these populations."""
        rates = zip(self.equation.terms, abs(self._coefficients(self._time)).T, strict=True)
        jumps = ((term.movement, self._flux(rate, abs(term.action), is_filled.astype(float))) for term, rate in rates)
        return [kick for kick, flux in jumps if flux and isinstance(kick, Kick)]

    def open_ends(self, weights: Reals) -> set[Escape]:
        """The open ends of the grid that some of the weights lie at or can jump beyond."""
        found = {key for key, flux in self.escapes(self._time, weights, 1).items() if key[1] and flux}
        for index, axis in self.grid.axes.items():
            if isinstance(axis, Cells):
                cells = self.grid.index_along(index)[self.node[weights > 0]]
                outermost = zip((-1, 1), axis.ends, (0, len(axis.nodes) - 1), strict=True)
                found |= {(index, side) for side, end, cell in outermost if end.kind == "open" and cell in cells}
        return found

    def _trace_after(self, action: Sparse) -> Reals:
        return np.asarray(self.equation.space.is_population @ action)

    def _flux(self, shares: Reals, action: Sparse, weights: Reals) -> float:
        return float((shares[self.node] * self._trace_after(action)[self.element]) @ weights)

    def _changes(self, movement: Movement) -> bool:
        by_triggers = self.equation.triggers_change and movement != ()
        return by_triggers or (isinstance(movement, Kick) and TIME in movement.field.reads)

    def _coefficients(self, time: float, equation: Equation | None = None) -> Reals:
        """As [node, term]. They are zero where the model is not defined, so weight that gets there stays, and shows."""
        equation, grid = equation or self.equation, self.grid
        values = np.zeros((grid.size, len(equation.terms)))
        sound = grid.live[~self.equation.is_faulty(time, grid.points[grid.live])]
        values[sound] = equation.coefficients(time, grid.points[sound])
        for index, axis in grid.axes.items():
            if isinstance(axis, Cells) and axis.is_fitted:
                fitted = axis.fitted_coefficients(partial(self._motion_along, index))
                for place, term in enumerate(equation.terms):
                    if not isinstance(term.movement, Kick) and (kind := dict(term.movement).get(index)):
                        values[sound, place] = fitted[kind][grid.index_along(index)[sound]]
        return values

    def _motion_along(self, index: int, places: Reals) -> tuple[Reals, Reals]:
        return self.equation.motion(index, 0, with_column(self.grid.points[:1], index, places))

    def _seeds(self, placed: Deposit) -> list[tuple[Power, Sparse]]:
        """The start's part in each moment, as [node, element]."""
        states = self.origin.states
        return [(power, sparse.coo_array(moves @ (states @ after.T))) for power, moves, after in placed.blocks]

    def _placed(self, seeds: Iterable[tuple[Power, Sparse]]) -> Reals:
        state = np.zeros((len(self.grid.powers), self.size))
        for power, seed in seeds:
            places = self._index[seed.row, self._slot[seed.col]]
            np.add.at(state[self.grid.powers.index(power)], places[seed.data != 0], seed.data[seed.data != 0])
        return state

    def _factors_at(self, time: float) -> Reals:
        return np.asarray(finite(self._factors(time, self.grid.points)).T[:, self.node])

    def _moved(self, terms: Iterable[Term], time: float) -> dict[Movement, Deposit]:
        return {key: self.grid.move(key, self._mover, time) for key in dict.fromkeys(term.movement for term in terms)}

    @staticmethod
    def _blocks(term: Term, deposits: Mapping[Movement, Deposit], coefficients: Reals) -> list[Block]:
        scale, blocks = sparse.diags_array(coefficients), deposits[term.movement].blocks
        return [Block(power, sparse.csc_array(moves @ scale), after @ term.action) for power, moves, after in blocks]

    def _rebuilt_blocks(self, time: float) -> list[Block]:
        budget().spend(50 * CALL * len(self._rebuilt), "following a jump that depends on t")
        moved = self._moved(self._rebuilt, time)
        pairs = zip(self.equation.terms, self._coefficients(time).T, strict=True)
        return [block for term, own in pairs if term.movement in moved for block in self._blocks(term, moved, own)]

    def _firing(self, trigger: Trigger, time: float) -> Deposit:
        grid, mover = self.grid, self._mover
        fired = mover.fired(mover.at_rest(grid.live, grid.points[grid.live]), trigger, time)
        return grid.deposit((part for transfer in fired for part in mover.landed(transfer, time)), grid.size)

    def _select(self, blocks: Sequence[Block], seeds: Sequence[Sparse]) -> None:
        """Chooses the unknowns that the start can reach. Conservation laws often leave few of them."""
        grid, equation = self.grid, self.equation
        nodes, elements = (np.concatenate([getattr(seed, name) for seed in seeds]) for name in ("row", "col"))
        kept = self._kept = reached_elements(equation, elements)
        self._slot = np.zeros(equation.model.dim**2, dtype=int)
        self._slot[kept] = np.arange(len(kept))
        require_memory(16.0 * grid.size * len(kept), f"{len(kept):,} elements of ρ at each of {grid.size:,} points")
        is_active = np.ones((grid.size, len(kept)), dtype=bool)
        # Where a movement changes with time, the blocks of one time do not show all that it reaches.
        is_changing = equation.triggers_change or any(TIME in kick.field.reads for kick in equation.all_kicks)
        if not is_changing and not equation.timed:
            sites = grid.sites()
            gather = summing(sites, sites.max() + 1).T
            pairs = [(gather @ abs(moves) @ gather.T, action[kept][:, kept]) for _, moves, action in blocks]
            require_memory(BYTES_PER_ENTRY * (count := sum(float(a.nnz) * b.nnz for a, b in pairs)), "the generator")
            budget().spend(30 * CALL * len(pairs) + 30 * ENTRY * count, "the generator")
            links = (sparse.kron(between, action, "coo") for between, action in pairs)
            found = _reachable(links, sites[nodes] * len(kept) + self._slot[elements], gather.shape[0] * len(kept))
            is_active = found.reshape(-1, len(kept))[sites]
            is_active &= _reachable((block.moves for block in blocks), nodes, grid.size)[:, None]
        self.node, slots = np.nonzero(is_active)
        self.element, self.size = kept[slots], len(slots)
        self._index = np.full(is_active.shape, -1, dtype=np.int32)
        self._index[self.node, slots] = np.arange(self.size)

    def _count(self, block: Block) -> float:
        """The number of entries that a block has among the unknowns."""
        inner = np.bincount(sparse.csr_array(block.action).indices, minlength=len(self._slot))
        return float(np.diff(block.moves.indptr)[self.node] @ inner[self.element].astype(float))

    def _entries(self, block: Block) -> Entries:
        """The entries of moves ⊗ action, built column by column for the unknowns alone."""
        what = f"the generator for {self.size:,} unknowns"
        budget().spend(30 * CALL + require_room(self._count(block), what), what)
        inner, slots = sparse.csc_array(block.action[self._kept][:, self._kept]), self._slot[self.element]
        block.moves.eliminate_zeros()
        inner.eliminate_zeros()
        outer = block.moves[:, self.node].tocoo()
        pairs = inner[:, slots[outer.col]].tocoo()
        return self._index[outer.row[pairs.col], pairs.row], outer.col[pairs.col], outer.data[pairs.col], pairs.data

    def _assemble(self, blocks: Iterable[Block]) -> dict[Power, Sparse]:
        matrices: dict[Power, Sparse] = {}
        for block in blocks:
            rows, columns, left, right = self._entries(block)
            part = sparse.csr_array((left * right, (rows, columns)), (self.size, self.size))
            matrices[block.power] = matrices[block.power] + part if block.power in matrices else part
        return matrices

    def _hierarchy(self, matrices: Mapping[Power, Sparse]) -> Sparse:
        """The block matrix for all the moments, in which each moment is fed by the lower ones."""
        powers, own = self.grid.powers, matrices.get((), sparse.csr_array((self.size, self.size)))
        if len(powers) == 1:
            return own
        require_memory(BYTES_PER_ENTRY * float(len(powers)) * own.nnz, f"the generator for {len(powers)} moments")
        known: dict[Power | None, Sparse] = {power: matrices.get(power) for power in powers} | {(): own, None: None}
        return sparse.block_array([[known[quotient(row, column)] for column in powers] for row in powers], format="csr")
