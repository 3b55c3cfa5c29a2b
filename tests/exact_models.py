"""Twelve models, and the exact means that data/exact_means.json holds for them."""

import json
from pathlib import Path

import numpy as np

import cqtraj as cq
from support import CLOUD, LOWER, ONE, ORIGIN, QP, RAISE, SX, SY, SZ, TRAP, annihilation

EXACT = json.loads((Path(__file__).parent / "data" / "exact_means.json").read_text())


def particle(energy, *channels, **parts):
    return cq.Model(pairs=QP, classical_hamiltonian=energy, channels=channels, **parts)


def cavity():
    field, atom = np.kron(annihilation(20), ONE), np.kron(np.eye(20), LOWER)
    half = field.T @ atom + field
    model = cq.Model(hamiltonian=field.T @ field / 2 + half + half.T, channels=[cq.Jump(field), cq.Jump(atom, 0.2)])
    return model, {"n": field.T @ field, "a": field, "excited": atom.T @ atom}


#: Each has a model, a ket, the classical start, and the last time.
CASES = {
    "stern_gerlach": (cq.models.stern_gerlach(), [1, 1], ORIGIN, 0.1),
    "spin_flip": (cq.models.spin_flip(), [1, 0], ORIGIN, 0.1),
    "stochastic_drift": (cq.models.stern_gerlach(B=1.3, m=0.7, tau=0.2, tau0=0.15), [1, 0], ORIGIN, 0.9),
    "curved_kicks": (
        particle("p**2/2", cq.Coupling(RAISE, TRAP, 0.5), cq.Coupling(LOWER, "q*(1 + 0.4*p)", 0.8)),
        [1, 2],
        {"q": 1, "p": -0.5},
        3,
    ),
    "oscillator": (cq.models.oscillator(), np.isin(range(256), [12, 16]), ORIGIN, 0.5),
    "hybrid_friction": (
        cq.models.coupled_oscillators(friction=0.1, hybrid_friction=0.3),
        np.eye(48)[4],
        {"q": 1, "p": 0},
        6,
    ),
    "correlated": (
        particle(
            TRAP,
            cq.CorrelatedJumps([RAISE, SZ], [[1, 0.3 + 0.4j], [0.3 - 0.4j, 0.5]], {"p": 0.25}),
            hamiltonian=0.6 * SX,
        ),
        [1, 1j],
        ORIGIN,
        3,
    ),
    "anharmonic": (
        particle(
            TRAP + " + q^4/20",
            cq.Jump(RAISE, "1 + cos(q)/2", {"p": -0.3}),
            cq.Jump(LOWER, 0.4, {"p": 0.3}),
            hamiltonian=[["q", 0.75], [0.75, "-q"]],
        ),
        [1, 0],
        CLOUD,
        4,
    ),
    "recoil": (
        particle(
            TRAP,
            cq.Jump(LOWER, 1.2, {"p": "1.2*u - 0.6"}, draws={"u": "uniform"}),
            cq.Jump([["0.4j", 0], ["0.7*cos(q)", "-0.4j"]], shift={"p": "0.2 + 0.15*x"}, draws={"x": "normal"}),
            hamiltonian=[("0.8*cos(q - t)", SX), ("0.8*sin(q - t)", SY), ("0.3*p", SZ)],
        ),
        [1, 0],
        CLOUD,
        3,
    ),
    "cavity": (cavity()[0], np.eye(40)[0], {}, 10),
    "short_pulse": (
        cq.Model(hamiltonian=[("50*pi*(7.3 < t < 7.31)", SX)], channels=[cq.Jump(LOWER, 0.2)]),
        [1, 0],
        {},
        10,
    ),
    "monitored": (
        particle(TRAP, cq.Monitor(0.6 * SZ, {"p": -0.5}), hamiltonian=[("0.6*q", SZ), (0.5, SX)]),
        [1, 1],
        CLOUD,
        3,
    ),
}
