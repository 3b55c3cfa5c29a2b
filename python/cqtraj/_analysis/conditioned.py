"""How z, and the quantum state conditioned on it, move while no jump is seen.

That is a linear equation with no jumps in it, so the engine solves it as one trajectory of a derived model.
"""

from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Complexes, Reals
from .._errors import InputError, SimulationError
from .._model.job import memory_limit
from .._model.matrix import Matrix, as_matrix
from .._model.methods import Adaptive
from .._model.model import Model
from .point import OperatorFunction
from .shifts import ShiftLaw, even_draws

_ACCURACY = Adaptive(1e-10)


def _product(*factors: _core.Expr) -> _core.Expr:
    return reduce(lambda a, b: _core.apply("*", [a, b]), factors)


class JumpFunction:
    """One jump channel, at each point."""

    def __init__(self, model: Model, channel: _core.JumpChannel) -> None:
        self.channel, self.label = channel, f"channels[{channel.source}]"
        self.operator = OperatorFunction(model, channel.operator)
        self.rate = _core.Function([channel.rate], len(model.names))
        self._shift = _core.ShiftFunction(channel, len(model.names))

    def law(self, time: float, z: Reals) -> ShiftLaw:
        return ShiftLaw(self._shift, self.channel.draws, time, z, self.label)

    def chance_to_stay(self, time: float, z: Reals) -> float:
        """The probability of draws that leave z where it is."""
        law = self.law(time, z)
        if (~law.samples.any(axis=1)).sum() < 2:
            return 0.0
        return float((~law.shifts(even_draws(law.laws, 16)).any(axis=1)).mean())


class Followed(NamedTuple):
    """At each of some times."""

    path: Reals
    states: Complexes  #: normalised
    traces: Reals  #: before that; 1 unless they were asked for
    firings: list[
        tuple[float, int]
    ]  #: the time and the channel, where a trigger's condition turns true after the start


class Conditioned:
    """A state is a ket, or a density matrix. The engine gets the latter as a vector, row after row.

    The engine normalises its vector. So for the trace, that has one more entry, which stands still.
    """

    def __init__(self, model: Model, with_traces: bool = False) -> None:
        core = model._compiled
        self._model, self._extra = model, int(with_traces)
        self.jumps = [JumpFunction(model, channel) for channel in core.jumps]
        hidden = [
            jump
            for jump in self.jumps
            if not jump.channel.always_moves and (with_traces or not jump.operator.is_trivial)
        ]
        self._hidden = [jump for jump in hidden if not jump.channel.draws]
        self._hidden_by_chance = [jump for jump in hidden if jump.channel.draws]
        self._generator: list[tuple[_core.Expr, Any]] = []
        for factor, parts in ((-1j, core.hamiltonian), (-0.5, core.decay)):
            operator = OperatorFunction(model, parts)
            self._generator += [
                (e, factor * matrix) for e, matrix in zip(operator.expressions, operator.matrices, strict=True)
            ]
        self._for_matrices: dict[tuple[float, ...], _core.Model] = {}

    def follow(self, times: Reals, z: Reals, state: Complexes) -> Followed:
        """From z and the state at the first of the times."""
        chances = tuple(jump.chance_to_stay(times[0], z) for jump in self._hidden_by_chance)
        if state.ndim == 1 and (self._hidden or any(chances)):
            state = np.outer(state, state.conj())
        derived = self._for_kets if state.ndim == 1 else self._for_matrix(chances)
        kept = self._run(derived, times, z, np.append(state, [1] * self._extra))
        path, vectors = kept.z.reshape(len(times), len(z)), kept.psi.reshape(len(times), -1)
        for jump, chance in zip(self._hidden_by_chance, chances, strict=True):
            if any(jump.chance_to_stay(time, point) != chance for time, point in zip(times[1:], path[1:], strict=True)):
                raise InputError(
                    f"{jump.label} draws a shift of zero with a chance that varies, which reconstruct cannot follow; "
                    "write its seen and unseen jumps as two channels"
                )
        with np.errstate(all="ignore"):
            states = (vectors[:, :-1] / vectors[:, -1:] if self._extra else vectors).reshape(len(times), *state.shape)
            sizes = np.linalg.norm(states, axis=1) if state.ndim == 1 else np.trace(states, axis1=1, axis2=2)
            states = states / sizes.reshape(-1, *[1] * state.ndim)
        traces = abs(sizes) ** (3 - state.ndim) if self._extra else np.ones(len(times))
        firings = zip(kept.event_times.tolist(), kept.event_channels.tolist(), strict=True)
        return Followed(path, states, traces, [firing for firing in firings if firing[0] > times[0]])

    def _derived(self, terms: list[tuple[_core.Expr, Any]], dim: int) -> _core.Model:
        def padded(matrix: Any) -> _core.Matrix:
            entries = as_matrix(matrix, "the equation for the conditioned state")
            return Matrix((dim + self._extra,) * 2, entries.rows, entries.columns, entries.values)._compile()

        return self._model._compiled.with_generator(
            [_core.Term(e, padded(matrix)) for e, matrix in terms], dim + self._extra
        )

    @cached_property
    def _for_kets(self) -> _core.Model:
        return self._derived(self._generator, self._model.dim)

    def _for_matrix(self, chances: tuple[float, ...]) -> _core.Model:
        if chances not in self._for_matrices:
            dim = self._model.dim
            if dim**2 > _core.MAX_DIMENSION:
                raise InputError(
                    f"the conditioned state is mixed, with {dim**2} entries; the limit is {_core.MAX_DIMENSION}"
                )
            one = sparse.eye_array(dim)
            terms = [(e, sparse.kron(matrix, one) + sparse.kron(one, matrix.conj())) for e, matrix in self._generator]
            stays = [jump.channel.stays for jump in self._hidden] + [_core.Expr(chance) for chance in chances]
            for jump, stay in zip(self._hidden + self._hidden_by_chance, stays, strict=True):
                parts = list(zip(jump.operator.expressions, jump.operator.matrices, strict=True))
                terms += [
                    (_product(jump.channel.rate, stay, a, b), sparse.kron(left, right.conj()))
                    for a, left in parts
                    for b, right in parts
                ]
            self._for_matrices[chances] = self._derived(terms, dim**2)
        return self._for_matrices[chances]

    def _run(self, derived: _core.Model, times: Reals, z: Reals, vector: Complexes) -> _core.Trajectory:
        start = _core.QuantumState(as_matrix(vector, "the conditioned state")._compile())
        request = _core.Request(False, 0, 1, memory_limit(), False, False)
        run = _core.Run(
            _core.Simulation(derived, start, z.tolist(), times, request, _ACCURACY._compile(self._model.names), None),
            0,
            0,
            1,
            1,
        )
        while not run.wait(0.05):
            pass
        try:
            run.rethrow()
        except SimulationError as error:
            raise InputError(f"the model cannot follow this record: it {error._failure}") from None
        return run.snapshot().trajectories[0]
