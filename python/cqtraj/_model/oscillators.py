"""Recognises truncated oscillators in a model's matrices, and finds the levels at which they are cut off.

Matrices from `np.kron` do not say what their subsystems are, so the recognition reads only the entries. In a tensor
product, the level k of one factor adds k × stride to the index. An oscillator shows in entries that grow as √k along
such a stride, and then end. The entries of a spin fall again towards the top, and those of a lattice do not grow.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._checks import Reals
from .._errors import InputError
from .matrix import Matrix

_Indices: TypeAlias = NDArray[np.int64]

#: A shorter ladder, such as a transmon, may be meant as it is.
FEWEST_LEVELS = 6
#: The most that the top levels may hold. Beyond it, means are wrong by several percent.
MOST_AT_TOP = 0.01
#: Of a or a†. The outermost band of a polynomial in x and p is a pure power, and this reaches a quartic potential.
_HIGHEST_POWER = 4
#: So many entries in a row must follow a law. That three ratios agree by chance is too unlikely to matter.
_EVIDENCE = 4
#: For powers of a. It lets in a matrix that was typed with three decimals.
_LOOSE = 1e-3
#: For a displacement, which the rotation of a spin j resembles to about 1/4j.
_TIGHT = 1e-7
#: The search starts from a few entries of each of the fullest bands, which bounds its cost for any matrix.
_BANDS, _STARTS_PER_BAND = 1024, 8


class Oscillator(NamedTuple):
    stride: int
    size: int

    def level_of(self, index: Any) -> Any:
        return index // self.stride % self.size


class _Magnitudes:
    """Looks up the moduli of a square matrix's entries. Beyond its edge, they are zero."""

    def __init__(self, matrix: Matrix) -> None:
        self.dim, self.values = matrix.shape[0], abs(matrix.values)
        self.rows, self.columns = matrix.rows.astype(np.int64), matrix.columns.astype(np.int64)
        self._keys = self.rows * self.dim + self.columns

    def at(self, rows: _Indices, columns: _Indices) -> Reals:
        keys = rows * self.dim + columns
        places = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        return np.where((self._keys[places] == keys) & (columns >= 0) & (columns < self.dim), self.values[places], 0)

    def along(self, rows: Any, columns: Any, strides: Any, count: int) -> Reals:
        """So many entries down the band, a stride apart, along a last axis."""
        steps = strides * np.arange(count)
        return self.at(rows + steps, columns + steps)

    def starts(self) -> tuple[_Indices, _Indices]:
        """The entries that may be the foot of a ladder: the first few of each band that differ from the one before."""
        offsets = self.columns - self.rows + self.dim
        counts = np.bincount(offsets, minlength=self.dim + 1)
        counts[self.dim] = 0
        least = max(_EVIDENCE, np.sort(counts)[-_BANDS:][0])
        chosen = np.flatnonzero(np.isin(offsets, np.flatnonzero(counts >= least)[:_BANDS]))
        chosen = chosen[offsets[chosen].argsort(kind="stable")]
        chosen = chosen[(np.diff(offsets[chosen], prepend=0) != 0) | (np.diff(self.values[chosen], prepend=0) != 0)]
        chosen = chosen[np.arange(len(chosen)) - offsets[chosen].searchsorted(offsets[chosen]) < _STARTS_PER_BAND]
        return self.rows[chosen], self.columns[chosen]


def _is_constant(values: Reals, tolerance: float) -> NDArray[np.bool_]:
    """And positive, along the last axis."""
    return np.asarray(np.ptp(values, axis=-1) < tolerance * values.min(axis=-1))


def _ladder(power: int, count: int) -> Reals:
    """⟨k|a^power|k + power⟩, for k from 0 on."""
    return np.asarray(np.sqrt(np.prod(np.arange(float(count))[:, None] + np.arange(1, power + 1), axis=1)))


def _is_displacement(entries: Reals, power: int) -> NDArray[np.bool_]:
    """Whether the entries ⟨0|M|power × k⟩, for k from 1 on, are ηᵏ/√(power × k)!, as in exp(iηx) or cos(ηx)."""
    scaled = entries * np.sqrt([float(math.factorial(power * k)) for k in range(1, _EVIDENCE + 1)])
    with np.errstate(all="ignore"):
        return _is_constant(scaled[..., 1:] / scaled[..., :-1], _TIGHT)


def _is_power_of(mode: Oscillator, power: int, offset: int, entries: _Magnitudes) -> bool:
    """Whether all the entries of a band that raise the mode by `power`, which may be negative, lie on whole ladders.

    One ladder is not enough, since a wrong stride can climb an oscillator while it walks through another subsystem.
    """
    in_band = np.flatnonzero(entries.columns - entries.rows == offset)
    in_band = in_band[mode.level_of(entries.rows[in_band]) - mode.level_of(entries.columns[in_band]) == power]
    rows, rungs = entries.rows[in_band], _ladder(abs(power), mode.size - abs(power))
    rung = mode.level_of(rows) - max(power, 0)
    feet = np.unique(rows - rung * mode.stride)[:, None]
    return len(feet) * len(rungs) == len(rows) and bool(
        _is_constant(entries.along(feet, feet + offset, mode.stride, len(rungs)) / rungs, _LOOSE).all()
    )


def _search(matrix: Matrix, known: set[Oscillator]) -> None:
    """Adds to `known`. Tries each start with each stride that divides the dimension, at first on a few entries."""
    entries, dim = _Magnitudes(matrix), matrix.shape[0]
    divisors = np.flatnonzero(dim % np.arange(1, dim // FEWEST_LEVELS + 1) == 0) + 1
    strides = divisors[:, None]
    # A start may also be the second rung, if the first equals an entry of another term just before it.
    feet = (start - np.multiply.outer([0, 1], strides) for start in entries.starts())
    rows, columns, strides = (array.reshape(-1, 1) for array in np.broadcast_arrays(*feet, strides))
    # Most candidates end here, for lack of entries.
    is_full = entries.along(rows, columns, strides, _EVIDENCE).all(axis=1)
    rows, columns, strides = rows[is_full], columns[is_full], strides[is_full]
    along_band = entries.along(rows, columns, strides, _EVIDENCE)
    for power in range(1, _HIGHEST_POWER + 1) if len(rows) else ():
        is_power = _is_constant(along_band / _ladder(power, _EVIDENCE), _LOOSE)
        is_displacement = _is_displacement(entries.at(rows, columns + power * strides * np.arange(_EVIDENCE)), power)
        for index in np.flatnonzero(is_power | is_displacement):
            row, column, stride = rows[index, 0], columns[index, 0], int(strides[index, 0])
            band = entries.along(row, column, stride, dim // stride + 1)
            mode = Oscillator(stride, int((band == 0).argmax()) + power)
            rise = int(mode.level_of(row) - mode.level_of(column))
            if (
                mode not in known
                and mode.size >= FEWEST_LEVELS
                and dim % (stride * mode.size) == 0
                and {mode.level_of(row), mode.level_of(column)} == {0, power}
                and (is_displacement[index] or _is_power_of(mode, rise, column - row, entries))
            ):
                known.add(mode)


def oscillators_in(matrices: Iterable[Matrix]) -> tuple[Oscillator, ...]:
    """In the order of the tensor product."""
    found: set[Oscillator] = set()
    for matrix in matrices:
        moving = abs(matrix.values[matrix.rows != matrix.columns])
        # That spares the search for the many terms of a lattice or of a chain of spins.
        if matrix.shape[0] >= FEWEST_LEVELS and len(moving) >= _EVIDENCE and moving.min() < moving.max():
            _search(matrix, found)
    # Factors of a product nest. A stride that does not has only followed an inner oscillator across another subsystem.
    nested: list[Oscillator] = []
    for mode in sorted(found):
        if not nested or mode.stride % (nested[0].stride * nested[0].size) == 0:
            nested.insert(0, mode)
    return tuple(nested)


def _joins_far_levels(matrix: Matrix, mode: Oscillator) -> bool:
    """As strongly as near ones, as a random matrix or a large displacement does."""
    apart, strength = abs(mode.level_of(matrix.rows) - mode.level_of(matrix.columns)), abs(matrix.values)
    return bool(strength[2 * apart > mode.size].max(initial=0) > 0.5 * strength[apart > 0].max(initial=0))


def levels_at_cut(oscillators: Sequence[Oscillator], operators: Iterable[Matrix]) -> tuple[int, ...]:
    """The levels from which an operator would lead out of the space, had it not been cut off.

    Population at the top does no harm where nothing can raise it, as in a cavity that only decays.
    """
    found: list[NDArray[Any]] = [np.zeros(0, dtype=int)]
    for matrix in operators if oscillators else ():
        tops_reached = np.zeros(len(matrix.values), dtype=np.int8)
        for mode in oscillators:
            if _joins_far_levels(matrix, mode):
                # A unitary gate folds back from the top what it would have taken beyond.
                norms = np.bincount(matrix.columns, abs(matrix.values) ** 2, matrix.shape[0]).astype(float)
                if _is_constant(norms, _TIGHT):
                    found.append(np.flatnonzero(mode.level_of(np.arange(matrix.shape[0])) >= mode.size - 2))
                    continue
                # A matrix that follows no law of an oscillator has no continuation beyond the top to be cut off.
                if mode not in oscillators_in([matrix]):
                    continue
            rise = np.where(
                mode.level_of(matrix.rows) == mode.size - 1, mode.size - 1 - mode.level_of(matrix.columns), 0
            )
            strength = abs(matrix.values) * ((rise > 0) & (2 * rise <= mode.size))
            # An entry that is ten times weaker than the strongest carries a hundredth of the population.
            raises = strength > 0.1 * strength.max(initial=0)
            # It takes a level just to the top, so it would take the next few beyond.
            for step in range(1, rise[raises].max(initial=0) + 1):
                found.append(matrix.columns[raises & (rise >= step)] + step * mode.stride)
            tops_reached += raises
        # Where two modes are raised together, as in two-mode squeezing, no entry is left at the top of both.
        found.append(matrix.rows[tops_reached > 1])
    return tuple(sorted(set(np.concatenate(found).tolist())))


def levels_at_cut_of_motion(oscillators: Sequence[Oscillator], operators: Sequence[Matrix]) -> tuple[int, ...]:
    """The same for the operators of a model. A channel L acts through L†L too, which may raise where L does not.

    The jump a² − α² is such a case. L†L leads out of the space from the levels that L takes to those at the cut of L†.
    """
    found: set[int] = set()
    for matrix in operators if oscillators else ():
        if not (levels := levels_at_cut(oscillators, [matrix])):
            at_cut_of_adjoint = levels_at_cut(oscillators, [matrix._transposed()])
            levels = tuple(matrix.columns[np.isin(matrix.rows, at_cut_of_adjoint)].tolist())
        found.update(levels)
    return tuple(sorted(found))


def advice(sizes: Iterable[int]) -> str:
    """How to enlarge a space whose truncated subsystems have these sizes."""
    return (
        f"build the operators and the state with more than {' and '.join(map(str, sizes))} levels, and double that "
        "until the top stays empty. If the ladder is meant to end there, give the Model truncated=False"
    )


def _populations(state: Matrix) -> Reals:
    is_ket, sizes = state.shape[1] == 1, abs(state.values / abs(state.values).max())
    weights = sizes**2 if is_ket else sizes * (state.rows == state.columns)
    return np.bincount(state.rows, weights / weights.sum(), state.shape[0]).astype(float)


def _levels_spoilt_in(matrix: Matrix, mode: Oscillator) -> _Indices:
    """Where a diagonal leaves the polynomial that it follows lower down, as that of a a† or x⁴ does at the top."""
    on_diagonal = matrix.rows == matrix.columns
    diagonal = np.bincount(matrix.rows[on_diagonal], matrix.values[on_diagonal].real, matrix.shape[0])
    ladders = diagonal.reshape(-1, mode.size, mode.stride)
    spread = np.ptp(ladders[:, :-2], axis=1, keepdims=True)
    # Up to the fourth power of a and a†, the polynomial is quadratic, and the cut spoils two levels at most.
    breaks = abs(np.diff(ladders, 3, axis=1)) > 1e-6 * spread
    is_spoilt = np.zeros(ladders.shape, dtype=bool)
    is_spoilt[:, -2:] = breaks[:, -2:] & ~breaks[:, :-2].any(axis=1, keepdims=True) & (spread > 0)
    return np.flatnonzero(is_spoilt)


def check_products_fit(
    oscillators: Sequence[Oscillator], watched: Sequence[int], acting: Sequence[Matrix], state: Matrix, matrix: Matrix
) -> None:
    """Refuses a product such as a a†, which is wrong at the top, if the state can get there and no run would notice.

    `acting` has the model's matrices, which lead the state from level to level.
    """
    for mode in oscillators:
        if not (spoilt := _levels_spoilt_in(matrix, mode)).size:
            continue
        # So little population changes no mean by more than the error bars of a large run.
        is_reached, count = _populations(state) > MOST_AT_TOP**2, 0
        while count < (count := int(is_reached.sum())):
            for one in acting:
                is_reached[one.rows[is_reached[one.columns]]] = True
        if is_reached[spoilt].any() and not is_reached[list(watched)].any():
            raise InputError(
                "a product such as a a† is wrong at the top of a truncated oscillator, which this state reaches; "
                f"write it in normal order, such as a†a + 1, or {advice([mode.size])}"
            )


def check_state_fits(oscillators: Sequence[Oscillator], state: Matrix) -> None:
    """Refuses a state that is spread over a ladder up to its end, such as a coherent one that has been cut off.

    A Fock state at the top loses nothing by the cut, and neither does a fixed number of quanta in several modes.
    """
    populations = _populations(state)
    for mode in oscillators:
        ladders = populations.reshape(-1, mode.size, mode.stride)
        # A squeezed state or a cat fills every other level, which may leave the very last one empty.
        is_filled = ladders > 1e-20
        at_top = np.where(is_filled[:, -1], ladders[:, -1], ladders[:, -2])
        if (held := at_top[is_filled.sum(axis=1) >= mode.size // 2].sum()) > MOST_AT_TOP:
            raise InputError(
                f"the initial state does not fit its truncated oscillator, whose top level holds {held:.2g} of it; "
                + advice([mode.size])
            )
