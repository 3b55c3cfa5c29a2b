"""How z, and the quantum state conditioned on it, move while no jump is seen.

That is a linear equation with no jumps in it, so the engine solves it as one trajectory of a derived model.
"""

from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from .. import _core
from .._checks import Complexes, Reals
from .._errors import InputError, SimulationError
from .._model.job import memory_limit
from .._model.matrix import as_matrix
from .._model.methods import Adaptive
from .._model.model import Model
from .point import OperatorFunction
from .shifts import ShiftLaw, even_draws

_ACCURACY = Adaptive(1e-10)


def _product(*factors: _core.Expr) -> _core.Expr:
    return reduce(lambda a, b: _core.apply("*", [a, b]), factors)


def _term(coefficient: _core.Expr, matrix: Any) -> _core.Term:
    return _core.Term(coefficient, as_matrix(matrix, "the equation for the conditioned state")._compile())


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


class Conditioned:
    """A state is a ket, or a density matrix. The engine gets the latter as a vector, row after row."""

    def __init__(self, model: Model) -> None:
        core = model._compiled
        self._model = model
        self.jumps = [JumpFunction(model, channel) for channel in core.jumps]
        hidden = [jump for jump in self.jumps if not jump.channel.always_moves and not jump.operator.is_trivial]
        self._hidden = [jump for jump in hidden if not jump.channel.draws]
        self._hidden_by_chance = [jump for jump in hidden if jump.channel.draws]
        self._generator: list[tuple[_core.Expr, Any]] = []
        for factor, parts in ((-1j, core.hamiltonian), (-0.5, core.decay)):
            operator = OperatorFunction(model, parts)
            self._generator += [
                (e, factor * matrix) for e, matrix in zip(operator.expressions, operator.matrices, strict=True)
            ]
        self._for_matrices: dict[tuple[float, ...], _core.Model] = {}

    def follow(self, times: Reals, z: Reals, state: Complexes) -> tuple[Reals, Complexes]:
        """z and the normalised state at each of the times, from those at the first."""
        chances = tuple(jump.chance_to_stay(times[0], z) for jump in self._hidden_by_chance)
        if state.ndim == 1 and (self._hidden or any(chances)):
            state = np.outer(state, state.conj())
        path, vectors = self._run(
            self._for_kets if state.ndim == 1 else self._for_matrix(chances), times, z, state.ravel()
        )
        for jump, chance in zip(self._hidden_by_chance, chances, strict=True):
            if any(jump.chance_to_stay(time, point) != chance for time, point in zip(times[1:], path[1:], strict=True)):
                raise InputError(
                    f"{jump.label} draws a shift of zero with a chance that varies, which reconstruct cannot follow; "
                    "write its seen and unseen jumps as two channels"
                )
        states = vectors.reshape(len(times), *state.shape)
        return path, states if state.ndim == 1 else states / np.trace(states, axis1=1, axis2=2)[:, None, None]

    @cached_property
    def _for_kets(self) -> _core.Model:
        return self._model._compiled.with_generator(
            [_term(e, matrix) for e, matrix in self._generator], self._model.dim
        )

    def _for_matrix(self, chances: tuple[float, ...]) -> _core.Model:
        if chances not in self._for_matrices:
            dim = self._model.dim
            if dim**2 > _core.MAX_DIMENSION:
                raise InputError(
                    f"the conditioned state is mixed, with {dim**2} entries; the limit is {_core.MAX_DIMENSION}"
                )
            one = sparse.eye_array(dim)
            terms = [
                _term(e, sparse.kron(matrix, one) + sparse.kron(one, matrix.conj())) for e, matrix in self._generator
            ]
            stays = [jump.channel.stays for jump in self._hidden] + [_core.Expr(chance) for chance in chances]
            for jump, stay in zip(self._hidden + self._hidden_by_chance, stays, strict=True):
                parts = list(zip(jump.operator.expressions, jump.operator.matrices, strict=True))
                terms += [
                    _term(_product(jump.channel.rate, stay, a, b), sparse.kron(left, right.conj()))
                    for a, left in parts
                    for b, right in parts
                ]
            self._for_matrices[chances] = self._model._compiled.with_generator(terms, dim**2)
        return self._for_matrices[chances]

    def _run(self, derived: _core.Model, times: Reals, z: Reals, vector: Complexes) -> tuple[Reals, Complexes]:
        start = _core.QuantumState(as_matrix(vector, "the conditioned state")._compile())
        request = _core.Request(False, 0, 1, memory_limit(), False)
        run = _core.Run(
            _core.Simulation(derived, start, z.tolist(), times, request, _ACCURACY._compile(self._model.names)),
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
        kept = run.snapshot().trajectories[0]
        return kept.z.reshape(len(times), len(z)), kept.psi.reshape(len(times), -1)
