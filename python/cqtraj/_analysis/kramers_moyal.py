"""Decoherence, back-reaction and diffusion coefficients."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._checks import Reals
from .._errors import InputError
from .._model.channel_base import Channel, Coefficients
from .._model.channels import LAWS, CorrelatedJumps, Trigger
from .._model.continuous import BackReaction, Diffusion, Heterodyne, MeanField, Monitor, Noise
from .._model.expression import compile_expression
from .._model.model import Model
from .._solve.quadrature import gauss_rule, joint
from .point import as_point, values_at
from .shifts import ShiftLaw, even_draws


class KramersMoyal(NamedTuple):
    """The coefficients of one channel. Classical axes follow `model.names`.

    For a channel with one operator, D0 is a number, D1 is [variable] and D2 is [variable, variable].
    CorrelatedJumps has two leading axes over its operators on all three. Diffusion has the shapes that it was
    given, with every variable included. BackReaction has those of a Diffusion whose operators are its monitors', in
    the order of the variables. A Trigger has no rate, and its coefficients are zero.
    """

    D0: Any
    D1: NDArray[Any]
    D2: NDArray[Any]


def _raw_moments(shifts: Reals, weights: Reals) -> tuple[Reals, Reals]:
    return weights @ shifts, np.einsum("s,si,sj->ij", weights, shifts, shifts)


def _shift_moments(law: ShiftLaw) -> tuple[Reals, Reals]:
    """E[Δ] and E[ΔΔᵀ]: by Gauss rules where the shift is smooth in its draws, and else by quasi-random samples."""
    if not law.laws:
        return _raw_moments(law.samples, np.ones(1))
    fewer, sampled = (
        _raw_moments(law.checked_shifts(even_draws(law.laws, n)), np.full(2**n, 0.5**n)) for n in (15, 17)
    )
    scale = np.sqrt(np.diag(sampled[1])) + 1e-150

    def distance(one: tuple[Reals, Reals], other: tuple[Reals, Reals]) -> float:
        return float(
            np.max(
                np.r_[abs(one[0] - other[0]) / scale, (abs(one[1] - other[1]) / np.outer(scale, scale)).ravel()],
                initial=0,
            )
        )

    order = min(40, int(2 ** (17 / len(law.laws))))
    if order >= 3:
        rules = [joint([gauss_rule(LAWS[each], n) for each in law.laws]) for n in (order - 1, order)]
        coarse, fine = (_raw_moments(law.shifts(draws), weights) for draws, weights in rules)
        if distance(coarse, fine) <= 1e-7 and distance(fine, sampled) <= min(0.5, 1e-3 + 3 * distance(fewer, sampled)):
            return fine
    if distance(fewer, sampled) > 1e-2:
        raise InputError(
            f"the moments of the shift of {law.label} do not converge: it has heavy tails, or rare large values"
        )
    return sampled


def _matrix_at(model: Model, matrix: Coefficients, time: float, z: Reals, label: str) -> NDArray[Any]:
    entries = [compile_expression(entry, model._scope, label) for row in matrix for entry in row]
    real, imaginary = (
        values_at(parts, time, z, label) for parts in (entries, [_core.apply("imag", [e]) for e in entries])
    )
    return (real + 1j * imaginary if imaginary.any() else real).reshape(len(matrix), -1 if matrix else 0)


def _of_channel(model: Model, source: int, channel: Channel, time: float, z: Reals) -> KramersMoyal:
    label, size = f"channels[{source}]", len(z)
    if isinstance(channel, Diffusion):
        d0, d1, d2 = (_matrix_at(model, matrix, time, z, label) for matrix in (channel.D0, channel.D1, channel.D2))
        embedding = np.eye(size)[:, [model.names.index(name) for name in channel.variables]]
        return KramersMoyal(d0, embedding @ d1.reshape(-1, len(d0)), embedding @ d2 @ embedding.T)
    if isinstance(channel, Trigger | MeanField):
        return KramersMoyal(0.0, np.zeros(size), np.zeros((size, size)))
    if isinstance(channel, BackReaction | Heterodyne | Monitor | Noise):
        own = [monitor for monitor in model._compiled.monitors if monitor.source == source]
        label += ".noise" if isinstance(channel, BackReaction) else ".gain"
        gains = np.array([values_at(monitor.gain(size), time, z, label) for monitor in own]).reshape(len(own), size)
        d0 = np.array([float(bool(monitor.operator) and not isinstance(channel, Noise)) for monitor in own])
        d1, d2 = gains.T * d0 * np.sqrt([monitor.efficiency for monitor in own]), gains.T @ gains / 2
        has_one_operator = isinstance(channel, Monitor | Noise)
        return KramersMoyal(float(d0[0]), d1[:, 0], d2) if has_one_operator else KramersMoyal(np.diag(d0), d1, d2)
    modes = [jump for jump in model._compiled.jumps if jump.source == source]
    rate = (
        _matrix_at(model, channel.rates, time, z, label)
        if isinstance(channel, CorrelatedJumps)
        else float(values_at([modes[0].rate], time, z, label)[0])
    )
    first, second = np.zeros(size), np.zeros((size, size))
    if modes and np.any(rate):
        first, second = _shift_moments(ShiftLaw(_core.ShiftFunction(modes[0], size), modes[0].draws, time, z, label))
    return KramersMoyal(rate, np.multiply.outer(rate, first), np.multiply.outer(rate, second) / 2)


def kramers_moyal(model: Model, at: Mapping[str, float] | None = None) -> list[KramersMoyal]:
    """D0 = W, D1 = W E[Δ] and D2 = W E[ΔΔᵀ]/2 of each channel, at a classical point that may include "t".

    A monitor has D0 = 1, D1 = √η G and D2 = GGᵀ/2. For every channel, 2 D2 D0 − D1 D1ᵀ is positive semidefinite.

    For one operator, D0 is a number, D1 is [variable] and D2 is [variable, variable].

    Example:
        >>> model = cq.Model(variables=["x"], channels=[cq.Jump(1, rate=4, shift={"x": 0.5})])
        >>> cq.kramers_moyal(model, at={"x": 0})
        [KramersMoyal(D0=4.0, D1=array([2.]), D2=array([[0.5]]))]
    """
    time, z = as_point(model, at)
    return [_of_channel(model, source, channel, time, z) for source, channel in enumerate(model.channels)]
