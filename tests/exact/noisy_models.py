"""Random small models under noise, with every part that a compiled step can have. They have no exact answers."""

import numpy as np

import cqtraj as cq

#: All are between -1.6 and 1.6, and between them they use every operation.
SMOOTH = (
    "sin(2*x)",
    "cos(x - 3*t)",
    "tan(0.5*sin(x))",
    "exp(-x**2)",
    "tanh(x)",
    "atan(x)",
    "erf(x)",
    "log(1 + cos(x)**2)",
    "expm1(0.5*sin(x))",
    "sinh(cos(x))/cosh(sin(x))",
    "asinh(sin(x))",
    "(1 + x**2)**-0.3",
    "1/sqrt(1 + x**2)",
    "table(sin(x))",
)
KINKED = ("abs(sin(x))", "max(cos(x), 0.5)", "where(t > 0.4, 1, 0.3)", "floor(3*t)/3")


class RandomParts:
    """Draws the parts of a model with `dim` levels from the generator `random`. A subclass sets both."""

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def matrix(self):
        matrix = self.random.normal(size=(self.dim, self.dim, 2)) @ [1, 1j]
        return matrix / np.linalg.norm(matrix, 2)

    def hermitian(self):
        matrix = self.matrix()
        return (matrix + matrix.conj().T) / 2


class NoisyModel(RandomParts):
    def __init__(self, seed, has_events=True):
        """Without events, the path is a smooth function of the noise."""
        self.random = np.random.default_rng(seed)
        self.dim = self.pick(1, 2, 2, 3, 4)
        self.functions = SMOOTH + KINKED * has_events
        has_pair = self.pick(True, False)
        self.pushed = "p" if has_pair else "x"
        channels = [self.pick(*self.noises())() for _ in range(self.pick(1, 2))]
        channels += self.pick(*self.events(has_pair))() if has_events else []
        self.model = cq.Model(
            pairs=[("x", "p")] * has_pair,
            variables=["x"] * (not has_pair) + ["n"],
            classical_hamiltonian="(p**2 + x**2)/2" if has_pair else 0,
            functions={"table": cq.Table(np.linspace(-1, 1, 7), np.linspace(-1, 1, 7) ** 2)},
            drift={self.pushed: f"-0.5*{self.pushed} + 0.4*{self.function()}"},
            hamiltonian=[(self.pick(1, 15), self.hermitian()), (self.function(), self.hermitian())],
            channels=[*channels, cq.Noise({self.pushed: 0.5})],
        )
        classical = dict.fromkeys(self.model.names, 0) | {"x": cq.Uniform(-0.3, 0.3)}
        self.start = cq.State(self.matrix()[0], classical)
        self.times = np.linspace(0, 1, 5)
        self.observables = {"a": self.hermitian()}

    def paths(self, method, ntraj, **options):
        """[quantity, trajectory, time]."""
        names, options = [*self.model.names, "a"], {"seed": 1, "threads": 1, "check": False} | options
        result = cq.simulate(
            self.model,
            self.start,
            self.times,
            ntraj=ntraj,
            method=method,
            observables=self.observables,
            paths=names,
            **options,
        )
        return np.array([result.paths[name] for name in names])

    def function(self):
        return self.pick(*self.functions)

    def noises(self):
        gain, smooth = {self.pushed: 0.4}, f"(1 + 0.3*{self.pick(*SMOOTH)})"
        return (
            lambda: cq.Monitor(self.hermitian(), gain),
            lambda: cq.Monitor(np.diag(self.matrix()[0]), gain, efficiency=0.7),
            lambda: cq.Monitor(0.7 * self.matrix(), gain),
            lambda: cq.Monitor([(f"0.6*{smooth}", self.hermitian())], gain),
            lambda: cq.Noise({self.pushed: f"0.4*{smooth}"}),
        )

    def events(self, has_pair):
        mirror = {"p": "-2*p", "x": "1.2 - 2*x"} if has_pair else {"x": "1.2 - 2*x"}
        return (
            list,
            lambda: [cq.Jump(self.matrix(), f"2 + {self.function()}", {self.pushed: 0.2, "n": 1})],
            lambda: [cq.Jump(1, 2, {"n": 1})],
            lambda: [cq.Trigger("x > 0.6", cq.Jump(1, shift=mirror))],
            lambda: [cq.Trigger("x > 0.6", stop=True)],
            lambda: [cq.Trigger("x > 0.6", cq.Jump(1, shift={"x": -0.6, "n": 1}))],
        )
