"""Random small models, with every kind of channel: trajectories against the master equation on a grid.

The two share no numerics. `CQTRAJ_RANDOM_MODELS=0:500 pytest tests/solve -k two_solvers` runs the seeds from 0 to 499,
and `CQTRAJ_RANDOM_NTRAJ=1e6` looks closer.
"""

import os

import numpy as np
import pytest

import cqtraj as cq
from exact.noisy_models import RandomParts

SEEDS = range(*map(int, os.environ.get("CQTRAJ_RANDOM_MODELS", "0:4").split(":")))
NTRAJ = float(os.environ.get("CQTRAJ_RANDOM_NTRAJ", "1e4"))


class RandomModel(RandomParts):
    """It has x, a counter n, and perhaps a momentum p for x or a variable s that is 0 or 1."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.has_pair = seed % 4 == 3
        self.dim = 2 if self.has_pair else self.pick(1, 2, 2)
        self.has_switch = not self.has_pair and self.pick(False, False, True)
        self.pushed = "p" if self.has_pair else "x"
        kinds = [self.shift, self.flow, self.draw, self.correlated, self.monitor, self.diffusion, self.gate]
        # The kinds take turns, so that four seeds cover them all.
        chosen = [kinds[2 * seed % len(kinds)], kinds[(2 * seed + 1 + seed // len(kinds)) % len(kinds)]]
        if self.has_pair:
            chosen[1:] = [self.coupling, self.back_reaction]
        channels = [kind() for kind in chosen] + [cq.Noise({self.pushed: self.pick(0.6, "0.6 + 0.2*sin(x)")})]
        channels += [cq.Jump(self.matrix(), self.rate(), {"s": "1 - 2*s"})] * self.has_switch
        walls = [] if self.has_pair else self.pick(list, self.stop, self.mirror, self.reset)()
        self.model = cq.Model(
            pairs=[("x", "p")] * self.has_pair,
            variables=["x"] * (not self.has_pair) + ["s"] * self.has_switch + ["n"],
            classical_hamiltonian=f"p**2/2 + x**2/2 + {self.number(0, 0.3)}*cos(x)" if self.has_pair else 0,
            drift={self.pushed: f"-{self.number(0.2, 1)}*{self.pushed} + {self.number(0, 0.5)}*{self.function()}"},
            hamiltonian=[(1, self.hermitian()), (self.function(), self.hermitian())],
            channels=[*channels, *walls],
        )
        sharp, spread = self.number(-0.3, 0.3), [cq.Normal(0, 0.4)] * self.has_pair
        x = self.pick(*spread or [sharp, cq.Normal(0, 0.15), cq.Uniform(-0.4, 0.3), cq.Samples([-0.2, 0.1, 0.4])])
        classical = {name: {"x": x, "p": x}.get(name, 0) for name in self.model.names}
        root = self.matrix()
        self.start = cq.State(self.pick(root[0], root @ root.conj().T), classical)
        self.times = np.linspace(0, self.number(0.9, 1.2), 4)
        self.observables = {
            "a": self.matrix(),
            "xa": [("x", self.hermitian())],
            "xx": "x**2",
            "xn": "x*n",
        }

    def number(self, low, high):
        return round(self.random.uniform(low, high), 2)

    def function(self):
        """Between -1 and 1."""
        steps = ["(x > 0.25)", "(t > 0.55)", "cos(3*t)"] * (not self.has_pair)
        return self.pick("sin(x)", "tanh(2*x)", "exp(-x**2)", *steps, *["s"] * self.has_switch)

    def rate(self):
        return self.pick(self.number(0.5, 2), f"1 + 0.8*{self.function()}")

    def operator(self):
        return self.pick(self.matrix(), [(0.7, self.matrix()), (f"0.5j*{self.function()}", self.matrix())])

    def shift(self):
        return cq.Jump(self.operator(), self.rate(), {self.pushed: self.pick(0.3, "-0.5*x", "0.4*cos(x)"), "n": 1})

    def flow(self):
        return cq.Jump(
            self.operator(), self.rate(), flow={self.pushed: f"0.5 - sin({self.pushed})", "n": "x"}, duration=0.6
        )

    def draw(self):
        law = self.pick("uniform", "normal", "exponential")
        return cq.Jump(self.operator(), self.rate(), {self.pushed: "0.3*u", "n": "u"}, draws={"u": law})

    def correlated(self):
        beside = self.pick(0.4j, f"0.5*{self.function()}")
        rates = [[1, beside], [f"conj({beside})", 0.6]]
        return cq.CorrelatedJumps([self.matrix(), self.matrix()], rates, {self.pushed: -0.3, "n": -1})

    def monitor(self):
        gain, feedback = {self.pushed: self.number(0.2, 0.6), "n": 1}, self.pick(None, 0.5 * self.hermitian())
        return cq.Monitor(self.operator(), gain, self.pick(1, 0.5), feedback=feedback)

    def diffusion(self):
        return cq.Diffusion([self.matrix()], [self.pushed], D0=1, D1=self.pick(0.3, 0.2 + 0.2j), D2=0.1)

    def gate(self):
        basis = np.linalg.eigh(self.hermitian())[1].T
        jumps = [
            cq.Jump(np.outer(ket, ket.conj()), shift={self.pushed: 0.2 * k, "n": k}) for k, ket in enumerate(basis)
        ]
        return cq.Trigger(f"t >= {self.number(0.1, 0.9) + 0.001}", jumps)

    def coupling(self):
        return cq.Coupling(self.matrix(), self.pick("x", "0.5*x*p", "sin(x)"), tau=0.5)

    def back_reaction(self):
        return cq.BackReaction([(self.pick("x", "sin(x)"), self.hermitian())], {"p": 0.5}, self.pick(1, 0.6))

    def stop(self):
        return [cq.Trigger(self.pick("x >= 0.9", "abs(x) > 1.1"), stop=True)]

    def mirror(self):
        return [cq.Trigger("x < -0.7", cq.Jump(1, shift={"x": self.pick("-2*(x + 0.7)", "-0.7 - x")}))]

    def reset(self):
        return [cq.Trigger("x > 1", cq.Jump(np.linalg.qr(self.matrix())[0], shift={"x": "-x", "n": 1}))]


@pytest.mark.parametrize("seed", SEEDS)
def test_trajectories_agree_with_the_grid(seed):
    drawn = RandomModel(seed)
    arguments = (drawn.model, drawn.start, drawn.times)
    solved = cq.solve(*arguments, observables=drawn.observables, rtol=min(0.02, 3 / NTRAJ**0.5))
    spreads = {name: cq.Conditional(name, on=1) for name in drawn.model.names}
    sampled = cq.simulate(*arguments, observables=drawn.observables, conditionals=spreads, ntraj=NTRAJ, seed=seed)
    for name in drawn.model.names:
        found = sampled.conditional[name]
        allowed = 5 * found.var_stderr + solved.var_error[name] + 2e-3 * solved.var[name] + 1e-12
        assert (abs(found.var - solved.var[name]) <= allowed).all(), (name, solved.var[name], found.var)
    for name, mean in solved.mean.items():
        # The step under noise may leave a bias of 10⁻³ of the spread, also where all trajectories agree.
        allowed = 5 * sampled.stderr[name] + solved.error[name] + 1e-3 * np.sqrt(solved.var[name]) + 1e-12
        assert (abs(sampled.mean[name] - mean) <= allowed).all(), (name, mean, sampled.mean[name], drawn.model.channels)
