"""The sparse generator, for those elements of ρ at those nodes that the start can reach."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._checks import Reals
from .equation import Equation, Movement, Power, Trigger
from .functions import TIME, Field, reads
from .grid import Block, Deposit, Escape, Grid, quotient
from .kick import Kick
from .limits import require_memory
from .liouville import BYTES_PER_ENTRY, Sparse
from .start import Start
from .transfer import Flags, Indices, Mover


def _reachable(links: Iterable[Sparse], seeds: Indices, size: int) -> Flags:
    """Each link is [target, source]. A further vertex leads to all the seeds."""
    entries = [sparse.coo_array(link) for link in links]
    sources = np.concatenate([*(link.col[link.data != 0] for link in entries), np.full(len(seeds), size)])
    targets = np.concatenate([*(link.row[link.data != 0] for link in entries), seeds])
    graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (size + 1, size + 1))
    reached = np.zeros(size + 1, dtype=bool)
    reached[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached[:-1]


class Generator:
    """A state is [power, unknown]: the moments ∫ (n − centre)^power / power! ρ dn over the counters n.

    `node` and `element` say what each unknown is.
    """

    def __init__(self, equation: Equation, grid: Grid, mover: Mover, start: Start, centre: Reals, time: float) -> None:
        self.equation, self.grid, self._mover = equation, grid, mover
        terms = equation.terms
        moved = {movement: grid.move(movement, mover, time) for movement in dict.fromkeys(t.movement for t in terms)}
        self._deposits = [moved[term.movement] for term in terms]
        self._rebuilt = [index for index, term in enumerate(terms) if self._changes(term.movement)]
        others = [index for index in range(len(terms)) if index not in self._rebuilt]
        scaled = [index for index in others if TIME in reads([terms[index].coefficient])]
        values = self._coefficients(time)
        constant = [b for k in others if k not in scaled for b in self._blocks(k, self._deposits[k], values[:, k])]
        varying = [self._blocks(index, self._deposits[index], np.ones(grid.size)) for index in scaled]
        rest = [b for k in self._rebuilt for b in self._blocks(k, self._deposits[k], np.ones(grid.size))]
        rest += [block for trigger in equation.timed for block in self._firing(trigger, time).blocks]

        origin = replace(mover.at_rest(start.sources, start.points - centre), weights=start.weights)
        # A condition that holds at the start has turned true.
        placed = grid.deposit(
            mover.landed(replace(origin, armed=np.ones_like(origin.armed)), time), start.states.shape[0]
        )
        seeds = [(power, sparse.coo_array(moves @ (start.states @ action.T))) for power, moves, action in placed.blocks]
        self._select(
            [*constant, *(block for blocks in varying for block in blocks), *rest], [seed for _, seed in seeds]
        )
        self.start = np.zeros((len(grid.powers), self.size))
        for power, seed in seeds:
            places = self._index[seed.row, self._slot[seed.col]]
            np.add.at(self.start[grid.powers.index(power)], places[seed.data != 0], seed.data[seed.data != 0])
        #: The weight that the start and the triggers on t have put where the grid has no place for it.
        self.misplaced: dict[Escape, float] = defaultdict(float)
        for key, shares, action in placed.escapes:
            self.misplaced[key] += abs(shares @ (start.states @ self._trace_after(action)))

        self.trace = 1.0 * equation.space.is_population[self.element]
        self.by_power = self._assemble(constant)
        self._constant = self._hierarchy(self.by_power)
        self._scaled = sparse.hstack([self._hierarchy(self._assemble(b)) for b in varying], "csr") if scaled else None
        self._factors = Field([terms[index].coefficient for index in scaled], equation.variables)
        self.is_constant = not (scaled or self._rebuilt)

    def matrix(self, time: float) -> Sparse:
        """That acts on a flattened state."""
        total = self._constant
        if self._rebuilt:
            total = total + self._hierarchy(self._assemble(self._rebuilt_blocks(time)))
        if self._scaled is None:
            return total
        factors = np.tile(self._factors_at(time), len(self.grid.powers))
        return total + self._scaled @ sparse.vstack([sparse.diags_array(row) for row in factors])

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
        """What jumps take off the grid in so long a time, or else its share among all that move the variable."""
        values, flux, traffic = (
            self._coefficients(time),
            defaultdict[Escape, float](float),
            np.zeros(len(self.grid.points.T)),
        )
        for index, (term, deposit) in enumerate(zip(self.equation.terms, self._deposits, strict=True)):
            if index in self._rebuilt:
                deposit = self.grid.move(term.movement, self._mover, time)
            for key, shares, action in deposit.escapes:
                flux[key] += self._flux(shares * values[:, index], action @ term.action, weights)
            if isinstance(term.movement, Kick):
                traffic[term.movement.moved] += self._flux(values[:, index], term.action, weights)
        # Rounding leaves some traffic even where no jump can happen.
        waits = {key: 1 / traffic[key[0]] if key[1] and traffic[key[0]] * duration > 1e-6 else 0 for key in flux}
        return {key: abs(value) * max(duration, waits[key]) for key, value in flux.items()}

    def _trace_after(self, action: Sparse) -> Reals:
        return np.asarray(self.equation.space.is_population @ action)

    def _flux(self, shares: Reals, action: Sparse, weights: Reals) -> float:
        return float((shares[self.node] * self._trace_after(action)[self.element]) @ weights)

    def _changes(self, movement: Movement) -> bool:
        by_triggers = self.equation.triggers_change and movement != ()
        return by_triggers or (isinstance(movement, Kick) and TIME in movement.field.reads)

    def _coefficients(self, time: float) -> Reals:
        """Weight stays where the model is not defined, and so shows if any gets there."""
        live, values = self.grid.live, np.zeros((self.grid.size, len(self.equation.terms)))
        sound = live[~self.equation.is_faulty(time, self.grid.points[live])]
        values[sound] = self.equation.coefficients(time, self.grid.points[sound])
        return values

    def _factors_at(self, time: float) -> Reals:
        values = self._factors(time, self.grid.points).T
        return np.asarray(np.where(np.isfinite(values), values, 0)[:, self.node])

    def _blocks(self, index: int, deposit: Deposit, values: Reals) -> list[Block]:
        own, scale = self.equation.terms[index].action, sparse.diags_array(values)
        return [Block(power, sparse.csc_array(moves @ scale), after @ own) for power, moves, after in deposit.blocks]

    def _rebuilt_blocks(self, time: float) -> list[Block]:
        values, terms = self._coefficients(time), self.equation.terms
        moved = {
            key: self.grid.move(key, self._mover, time)
            for key in dict.fromkeys(terms[k].movement for k in self._rebuilt)
        }
        return [block for k in self._rebuilt for block in self._blocks(k, moved[terms[k].movement], values[:, k])]

    def _firing(self, trigger: Trigger, time: float) -> Deposit:
        grid, mover = self.grid, self._mover
        fired = mover.fired(mover.at_rest(grid.live, grid.points[grid.live]), trigger, time)
        return grid.deposit((part for transfer in fired for part in mover.landed(transfer, time)), grid.size)

    def _select(self, blocks: Sequence[Block], seeds: Sequence[Sparse]) -> None:
        """Conservation laws often leave few unknowns, as when a momentum counts the quanta of an oscillator."""
        grid, equation = self.grid, self.equation
        nodes, elements = (np.concatenate([getattr(seed, name) for seed in seeds]) for name in ("row", "col"))
        later = [outcome.action for trigger in (*equation.triggers, *equation.timed) for outcome in trigger.outcomes]
        actions = [*(term.action for term in equation.terms), *later]
        kept = self._kept = np.flatnonzero(_reachable(actions, elements, equation.model.dim**2))
        self._slot = np.zeros(equation.model.dim**2, dtype=int)
        self._slot[kept] = np.arange(len(kept))
        require_memory(16.0 * grid.size * len(kept), f"{len(kept):,} elements of ρ at each of {grid.size:,} points")
        is_active = np.ones((grid.size, len(kept)), dtype=bool)
        # Where a movement changes with time, the blocks of one time do not show all that it reaches.
        if (
            not any(TIME in kick.field.reads for kick in equation.all_kicks)
            and not equation.triggers_change
            and not equation.timed
        ):
            sites = grid.sites()
            gather = sparse.csr_array((np.ones(grid.size), (sites, np.arange(grid.size))))
            pairs = [(gather @ abs(moves) @ gather.T, action[kept][:, kept]) for _, moves, action in blocks]
            require_memory(BYTES_PER_ENTRY * sum(float(a.nnz) * b.nnz for a, b in pairs), "the generator")
            links = (sparse.kron(between, action, "coo") for between, action in pairs)
            found = _reachable(links, sites[nodes] * len(kept) + self._slot[elements], gather.shape[0] * len(kept))
            is_active = (
                found.reshape(-1, len(kept))[sites] & _reachable((b.moves for b in blocks), nodes, grid.size)[:, None]
            )
        self.node, slots = np.nonzero(is_active)
        self.element, self.size = kept[slots], len(slots)
        self._index = np.full(is_active.shape, -1, dtype=np.int32)
        self._index[self.node, slots] = np.arange(self.size)

    def _assemble(self, blocks: Iterable[Block]) -> dict[Power, Sparse]:
        """Σ moves ⊗ action, built column by column for the unknowns alone."""
        matrices: dict[Power, Sparse] = {}
        for power, moves, action in blocks:
            inner, slots = sparse.csc_array(action[self._kept][:, self._kept]), self._slot[self.element]
            moves.eliminate_zeros()
            inner.eliminate_zeros()
            counts = np.diff(moves.indptr)[self.node] * np.diff(inner.indptr)[slots].astype(float)
            entries = counts.sum() + sum(matrix.nnz for matrix in matrices.values())
            require_memory(BYTES_PER_ENTRY * entries, f"the generator for {self.size:,} unknowns")
            outer = moves[:, self.node].tocoo()
            pairs = inner[:, slots[outer.col]].tocoo()
            rows = self._index[outer.row[pairs.col], pairs.row]
            values = outer.data[pairs.col] * pairs.data
            part = sparse.csr_array((values, (rows, outer.col[pairs.col])), (self.size, self.size))
            matrices[power] = matrices[power] + part if power in matrices else part
        return matrices

    def _hierarchy(self, matrices: Mapping[Power, Sparse]) -> Sparse:
        """Each moment is fed by the lower ones."""
        powers, own = self.grid.powers, matrices.get((), sparse.csr_array((self.size, self.size)))
        require_memory(BYTES_PER_ENTRY * float(len(powers)) * own.nnz, f"the generator for {len(powers)} moments")
        known: dict[Power | None, Sparse] = {power: matrices.get(power) for power in powers} | {(): own, None: None}
        return sparse.csr_array(
            sparse.block_array([[known[quotient(row, column)] for column in powers] for row in powers])
        )
