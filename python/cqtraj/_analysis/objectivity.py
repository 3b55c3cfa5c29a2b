"""Whether the classical path alone fixes the quantum state."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import _core
from .._checks import Reals
from .._model.model import Model
from .point import OperatorFunction, as_point, values_at
from .shifts import ShiftLaw


@dataclass(frozen=True, repr=False)
class Objectivity:
    """Channels are indices into `model.channels`. Those that cannot change the state are left out."""

    #: Groups that move z alike but act differently. A group of one is a channel whose own operators do.
    ambiguous: tuple[tuple[int, ...], ...]
    #: Jumps that may leave z where it is, and monitors whose record is missing or incomplete.
    unseen: tuple[int, ...]

    @property
    def objective(self) -> bool:
        return not self.ambiguous and not self.unseen

    def __bool__(self) -> bool:
        return self.objective

    def __repr__(self) -> str:
        reasons = [f"channels {list(group)} cannot be told apart" for group in self.ambiguous]
        reasons += [f"channel {index} cannot be seen in full" for index in self.unseen]
        return (
            f"<Not objective: {'; '.join(reasons)}>"
            if reasons
            else "<Objective: the classical path fixes the quantum state>"
        )


def _proportional(left: Any, right: Any) -> bool:
    a, b = (matrix / abs(matrix).max() for matrix in map(sparse.csr_array, (left, right)))
    return bool(abs(a.conj().multiply(b).sum()) ** 2 >= (1 - 1e-12) * (abs(a) ** 2).sum() * (abs(b) ** 2).sum())


def _overlap(one: ShiftLaw, other: ShiftLaw, tolerance: Reals) -> bool:
    """Whether `other` can make some of the shifts of `one`, with a probability or a density of the same kind."""
    ends = np.concatenate([one.samples.argmin(axis=0), one.samples.argmax(axis=0)])
    for shift in np.unique(np.vstack([one.samples[:16], one.samples[ends]]), axis=0):
        theirs = other.likelihood(shift, tolerance)
        mine = theirs and one.likelihood(shift, tolerance)
        if shift.any() and mine and theirs and mine.dimensions == theirs.dimensions:
            return True
    return False


def _groups(pairs: Sequence[tuple[int, int]], channels: int) -> tuple[tuple[int, ...], ...]:
    links = np.zeros((channels, channels), dtype=bool)
    for a, b in pairs:
        links[a, b] = links[b, a] = True
    labels = connected_components(links)[1] if pairs else np.zeros(channels)
    return tuple(sorted({tuple(np.flatnonzero(labels == labels[a]).tolist()) for a, _ in pairs}))


def _judge_jumps(
    model: Model, jumps: Sequence[_core.JumpChannel], time: float, z: Reals, is_firing_known: bool
) -> tuple[list[tuple[int, int]], set[int]]:
    """The pairs of channels whose jumps move z alike but act differently, and the channels that can jump unseen."""
    able = []
    for jump in jumps:
        label, operator = f"channels[{jump.source}]", OperatorFunction(model, jump.operator)(time, z)
        if (strength := values_at([jump.rate], time, z, label)[0] * abs(operator).max() ** 2) > 0:
            law = ShiftLaw(_core.ShiftFunction(jump, len(z)), jump.draws, time, z, label)
            able.append((jump.source, strength, operator, law))
    # A rate matrix of lower rank leaves modes that are only rounding.
    able = [item for item in able if item[1] > 1e-9 * max(other[1] for other in able if other[0] == item[0])]
    sizes = np.max([abs(law.samples).max(axis=0) for *_, law in able], axis=0) if able else np.zeros(len(z))
    tolerance, identity = 1e-8 * sizes + 1e-14 * abs(z) + 1e-300, sparse.eye_array(model.dim)
    unseen = {
        source
        for source, _, operator, law in able
        if (~law.samples.any(axis=1)).sum() >= min(2, len(law.samples)) and not _proportional(operator, identity)
    }
    pairs = [
        (a, b)
        for (a, _, left, one), (b, _, right, other) in itertools.combinations(able, 2)
        if not _proportional(left, right)
        and (
            (is_firing_known and not one.samples.any() and not other.samples.any())
            or (len(z) and (_overlap(one, other, tolerance) or _overlap(other, one, tolerance)))
        )
    ]
    return pairs, unseen


def _largest_entry(weights: Reals, operators: Sequence[Any]) -> float:
    total: Any = sum(weight * operator for weight, operator in zip(weights, operators, strict=True))
    return float(abs(total).max())


def _judge_monitors(model: Model, time: float, z: Reals) -> tuple[list[tuple[int, int]], set[int]]:
    """The pairs of monitors that z mixes up, and the monitors whose record is missing or incomplete."""
    monitors = model._compiled.monitors
    gains = [values_at(monitor.gain(len(z)), time, z, f"channels[{monitor.source}].gain") for monitor in monitors]
    # The projector on the combinations of the records that z does not show.
    hidden = np.eye(len(monitors)) - np.reshape(model._compiled.shown_records(time, z), (len(monitors),) * 2)
    # What acts on the state is each operator less its multiple of the identity.
    operators = [sparse.csr_array(OperatorFunction(model, monitor.operator)(time, z)) for monitor in monitors]
    operators = [operator - operator.trace() / model.dim * sparse.eye_array(model.dim) for operator in operators]
    sizes = np.array([abs(operator).max() for operator in operators])
    unseen = {
        m.source
        for m, size, gain in zip(monitors, sizes, gains, strict=True)
        if size > 0 and (m.efficiency < 1 or not gain.any())
    }
    pairs = [
        (monitors[k].source, monitors[other].source)
        for k, row in enumerate(hidden)
        if _largest_entry(row, operators) > 1e-9 * (abs(row) @ sizes)
        for other in np.flatnonzero(abs(row) > 1e-9)
        if other != k
    ]
    return pairs, unseen


def objectivity(model: Model, at: Mapping[str, float] | None = None) -> Objectivity:
    """Whether the classical path tells which operator acted and when, near a classical point that may include "t".

    The answer has `objective`, the `ambiguous` groups of channels, and the channels that are `unseen`.

    Example:
        >>> cq.objectivity(cq.models.spin_flip(omega=(1, 1)), at={"q": 0, "p": 0})  # both flips give the same kick
        <Not objective: channels [0, 1] cannot be told apart>
    """
    time, z = as_point(model, at)
    jump_pairs, unseen_jumps = _judge_jumps(model, model._compiled.jumps, time, z, False)
    for trigger in model._compiled.triggers:
        # The condition shows when a trigger fires, so only its outcomes can be mistaken for one another.
        jump_pairs += _judge_jumps(model, trigger.jumps, time, z, True)[0]
    monitor_pairs, unseen_monitors = _judge_monitors(model, time, z)
    return Objectivity(
        _groups(jump_pairs + monitor_pairs, len(model.channels)), tuple(sorted(unseen_jumps | unseen_monitors))
    )
