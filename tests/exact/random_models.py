"""Random models of many kinds with exact answers, which share no numerics with the grid solver.

Each kind is a function of a random generator. It returns the call that solves the model, and the exact values by
(attribute, name). Rates span many orders of magnitude, and barriers go up to thousands of e-folds.
"""

import math
import warnings
from functools import partial

import mpmath
import numpy as np
from scipy import integrate, linalg, special, stats

import cqtraj as cq

SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def spread(random, low, high):
    """Evenly in the logarithm."""
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.4g}")


def point(**z):
    return cq.State([1], z)


def moments(name, values, logs):
    weights = special.softmax(logs)
    mean = weights @ values
    return {("mean", name): mean, ("var", name): weights @ (values - mean) ** 2}


def hop(dim, to, source):
    return np.outer(np.eye(dim)[to], np.eye(dim)[source])


def lindbladian(hamiltonian, jumps):
    """On ρ row by row. The entries may be mpmath's numbers."""
    one = np.eye(len(hamiltonian), dtype=int)
    total = -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))
    for rate, jump in jumps:
        square = jump.conj().T @ jump
        total = total + (np.kron(jump, jump.conj()) - (np.kron(square, one) + np.kron(one, square.T)) / 2) * rate
    return total


def precise_steady_state(hamiltonian, jumps, counted=None):
    """With 90 digits: ρ, and the first two cumulants of the jump with the index `counted`."""
    with mpmath.workdps(90):
        precise, dim = np.vectorize(mpmath.mpmathify, otypes=[object]), len(hamiltonian)
        jumps = [(rate, precise(jump)) for rate, jump in jumps]
        trace, generator = np.eye(dim, dtype=int).ravel(), lindbladian(precise(hamiltonian), jumps)
        generator[0] = trace

        def solved(source):
            return np.array(list(mpmath.lu_solve(mpmath.matrix(generator.tolist()), list(source))))

        rho, cumulants = solved(1.0 * (np.arange(dim**2) == 0)), None
        if counted is not None:
            rate, jump = jumps[counted]
            gain = np.kron(jump, jump.conj()) * rate
            current = trace @ gain @ rho
            response = solved([0, *(rho * current - gain @ rho)[1:]])
            cumulants = np.array([current, current + 2 * (trace @ gain @ response)], dtype=complex).real
        return rho.astype(complex).reshape(dim, dim), cumulants


def bistable_births(random):
    """Schlögl's reactions, with the stable points low and high. Detailed balance gives the weights."""
    low = spread(random, 3, 60)
    high = low * spread(random, 4, 40)
    middle = low + (high - low) * random.uniform(0.3, 0.5)
    a, b, c = low + middle + high, low * middle + low * high + middle * high, low * middle * high
    channels = [cq.Jump(1, f"{a}*n*(n - 1) + {c}", {"n": 1}), cq.Jump(1, f"n*(n - 1)*(n - 2) + {b}*n", {"n": -1})]
    n = np.arange(int(3 * high + 200), dtype=float)
    logs = np.append(0, np.log((a * n * (n - 1) + c)[:-1] / (n * (n - 1) * (n - 2) + b * n)[1:]).cumsum())
    start = point(n=round(random.choice([low, high])))
    return partial(cq.steady_state, cq.Model(variables=["n"], channels=channels), start), moments("n", n, logs)


def tilted_wells(random):
    """Boltzmann's weights, in any units and at any offset."""
    barrier, tilt, unit = spread(random, 1, 1e5), random.uniform(-2, 2), spread(random, 1e-9, 1e6)
    skew, offset, rate = random.uniform(-0.5, 0.5), random.uniform(-3, 3), spread(random, 1e-3, 1e6)
    y = f"(x/{unit} - {offset})"
    potential = f"{barrier}*({y}**2 - 1)**2*exp({skew}*{y}/sqrt(1 + {y}**2)) + {tilt}*{y}"
    drift, noise = f"-{rate * unit**2}*diff({potential}, x)", cq.Noise({"x": unit * (2 * rate) ** 0.5})
    y = np.linspace(-4, 4, 400_001)
    logs = -barrier * (y**2 - 1) ** 2 * np.exp(skew * y / np.sqrt(1 + y**2)) - tilt * y
    model = cq.Model(variables=["x"], drift={"x": drift}, channels=[noise])
    return partial(cq.steady_state, model, point(x=unit * (offset + 1))), moments("x", unit * (y + offset), logs)


def wells_of_a_quantum_force(random):
    """Each level has its own parabola, and the flips obey detailed balance. The force is that of σz alone."""
    force, bias, rate = spread(random, 1, 12), random.uniform(-1, 1), spread(random, 1e-6, 1e2)
    gap = f"{2 * force}*x + {bias}"
    flips = [cq.Jump(hop(2, 0, 1), f"{rate}/(1 + exp(-({gap})))"), cq.Jump(hop(2, 1, 0), f"{rate}/(1 + exp({gap}))")]
    monitor = cq.Monitor(force / 8**0.5 * SZ, {"x": 2**0.5})
    model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[monitor, *flips])
    up = special.expit(bias)
    exact = {("mean", "x"): force * (2 * up - 1), ("var", "x"): 1 + 4 * force**2 * up * (1 - up)}
    call = partial(cq.steady_state, model, cq.State([1, 0], {"x": force}), observables={"z": SZ})
    return call, exact | {("mean", "z"): 2 * up - 1}


def wells_of_jumps(random):
    """Metropolis steps of a random length, with no drift at all."""
    barrier, tilt, step = spread(random, 1, 60), random.uniform(-1, 1), spread(random, 0.02, 0.08)
    energy = f"({barrier}*(Y**2 - 1)**2 + {tilt}*Y)"
    rise = f"{energy.replace('Y', f'(x + {step}*g)')} - {energy.replace('Y', 'x')}"
    # Glauber's rule for a fixed step is smooth, and a Gaussian step would need the draw in the rate.
    jumps = [
        cq.Jump(1, f"1/(1 + exp({rise.replace('g', str(g))}))", {"x": step * g}) for g in (-1, 1, -(2**0.5), 2**0.5)
    ]
    x = np.linspace(-4, 4, 80_001)
    exact = moments("x", x, -barrier * (x**2 - 1) ** 2 - tilt * x)
    return partial(cq.steady_state, cq.Model(variables=["x"], channels=jumps), point(x=-1)), exact


def slow_levels(random):
    """A few levels with a drive, and rates that differ by up to twenty orders of magnitude."""
    dim, charge = int(random.integers(3, 6)), random.choice([1, 1.602e-19])
    hamiltonian = np.diag(random.normal(size=dim) * spread(random, 1, 1e9))
    hamiltonian[0, 1] = hamiltonian[1, 0] = spread(random, 1e-2, 1e9)
    pairs = [*((k, (k + 1) % dim) for k in range(dim)), *(random.choice(dim, 2, replace=False) for _ in range(2))]
    jumps = [(spread(random, 1e-11, 1e9), hop(dim, *pair)) for pair in pairs]
    rho, cumulants = precise_steady_state(hamiltonian, jumps, counted=0)
    channels = [cq.Jump(jump, rate, {"n": charge} if k == 0 else None) for k, (rate, jump) in enumerate(jumps)]
    model, observable = (
        cq.Model(variables=["n"], hamiltonian=hamiltonian, channels=channels),
        random.normal(size=(dim, dim)),
    )
    call = partial(cq.steady_state, model, cq.State(np.eye(dim)[-1], {"n": 0}), observables={"o": observable})
    return call, {("mean", "o"): np.trace(observable @ rho), ("cumulants", "n"): cumulants * [charge, charge**2]}


def nearly_dark_state(random):
    """Two qubits decay together. Only slow channels of their own reach the singlet, which is no state of the basis."""
    lower = [np.kron(hop(2, 1, 0), np.eye(2)), np.kron(np.eye(2), hop(2, 1, 0))]
    together, slow = lower[0] + lower[1], spread(random, 1e-20, 1e-3)
    hamiltonian = spread(random, 0.1, 10) * (together + together.T)
    jumps = [(1, together), *((slow * spread(random, 0.2, 5), jump) for jump in (lower[0], lower[1].T))]
    model = cq.Model(hamiltonian=hamiltonian, channels=[cq.Jump(jump, rate) for rate, jump in jumps])
    singlet = np.outer([0, 1, -1, 0], [0, 1, -1, 0]) / 2
    call = partial(cq.steady_state, model, cq.State([0, 0, 0, 1]), observables={"singlet": singlet})
    return call, {("mean", "singlet"): np.trace(singlet @ precise_steady_state(hamiltonian, jumps)[0])}


def rare_gene(random):
    """The telegraph model of Peccoud and Ycart."""
    on, off, making = spread(random, 1e-12, 1), spread(random, 1e-3, 10), spread(random, 2, 2000)
    switches = [cq.Jump(hop(2, 1, 0), on), cq.Jump(hop(2, 0, 1), off)]
    channels = [*switches, cq.Jump(hop(2, 1, 1), making, {"m": 1}), cq.Jump(1, "m", {"m": -1})]
    mean = making * on / (on + off)
    exact = {("mean", "m"): mean, ("var", "m"): mean * (1 + making * off / (on + off) / (1 + on + off))}
    return partial(cq.steady_state, cq.Model(variables=["m"], channels=channels), cq.State([1, 0], {"m": 0})), exact


def shot_noise(random):
    """Campbell's theorem, for kicks that are awkward functions of a draw."""
    power = random.uniform(0.05, 0.15)
    shift, law, first, second = [
        ("-log(u)", "uniform", 1, 2),
        ("-log(1 - u)", "uniform", 1, 2),
        ("sqrt(-2*log(u))", "uniform", (math.pi / 2) ** 0.5, 2),
        (f"u**-{power}", "uniform", 1 / (1 - power), 1 / (1 - 2 * power)),
        ("sqrt(u)", "uniform", 2 / 3, 1 / 2),
        ("sqrt(u)", "exponential", math.pi**0.5 / 2, 1),
        ("abs(u - 0.3)", "uniform", 0.29, 0.37 / 3),
        ("abs(u)", "normal", (2 / math.pi) ** 0.5, 1),
        ("exp(u/2)", "normal", math.exp(1 / 8), math.exp(1 / 2)),
    ][random.integers(9)]
    rate, noise, times = spread(random, 0.3, 10), spread(random, 0.3, 2), np.linspace(0, 2, 5)
    channels = [cq.Noise({"x": noise}), cq.Jump(1, rate, {"x": shift}, draws={"u": law})]
    model, mean, var = (
        cq.Model(variables=["x"], drift={"x": "-x"}, channels=channels),
        rate * first,
        (rate * second + noise**2) / 2,
    )
    if random.random() < 0.5:
        return partial(cq.steady_state, model, point(x=0)), {("mean", "x"): mean, ("var", "x"): var}
    exact = {("mean", "x"): -mean * np.expm1(-times), ("var", "x"): -var * np.expm1(-2 * times)}
    return partial(cq.solve, model, point(x=0), times), exact


def current_over_barriers(random):
    """Stratonovich's formula for a tilted periodic potential."""
    tilt, diffusion = random.uniform(0.1, 1.5), spread(random, 0.02, 1)
    wraps = [
        cq.Trigger("x >= 2*pi", cq.Jump(1, shift={"x": "-2*pi", "turns": 1})),
        cq.Trigger("x < 0", cq.Jump(1, shift={"x": "2*pi", "turns": -1})),
    ]
    channels = [cq.Noise({"x": (2 * diffusion) ** 0.5}), *wraps]
    model = cq.Model(variables=["x", "turns"], drift={"x": f"{tilt} - sin(x)"}, channels=channels)

    def integrand(y):
        return np.exp(-tilt * y / diffusion) * special.i0(2 * np.sin(y / 2) / diffusion)

    integral = integrate.quad(integrand, 0, 2 * np.pi, epsabs=0, epsrel=1e-12)[0]
    current = -diffusion * np.expm1(-2 * np.pi * tilt / diffusion) / (2 * np.pi * integral)
    return partial(cq.steady_state, model, point(x=1, turns=0)), {("cumulants", "turns"): np.array([current])}


def escape_over_time(random):
    """A chain of two wells at times up to that of Kramers, from its exponential with 60 digits."""
    count, barrier = 9, spread(random, 2, 45)
    energies = barrier * np.sin(np.pi * np.arange(count) / (count - 1)) ** 2 + random.normal(size=count) / 2
    up, down = np.append(np.exp(-np.diff(energies) / 2), 0), np.append(0, np.exp(np.diff(energies) / 2))
    tables = {
        name: cq.Table(np.arange(count), rates, kind="linear", outside="hold")
        for name, rates in (("f", up), ("g", down))
    }
    model = cq.Model(
        variables=["n"], functions=tables, channels=[cq.Jump(1, "f(n)", {"n": 1}), cq.Jump(1, "g(n)", {"n": -1})]
    )
    gap = float(f"{math.exp(0.9 * barrier):.3g}")
    with mpmath.workdps(60):
        generator = mpmath.matrix((np.diag(up[:-1], -1) + np.diag(down[1:], 1)).tolist())
        generator -= mpmath.diag([mpmath.mpf(a) + b for a, b in zip(up, down, strict=True)])
        step = mpmath.expm(generator * gap)
        laws = np.array([list((step**k)[:, 0]) for k in range(4)], dtype=float)
    exact = {("mean", "n"): laws @ np.arange(count), ("marginal", "n"): lambda _: laws}
    return partial(cq.solve, model, point(n=0), gap * np.arange(4)), exact


def relaxing_gaussian(random):
    """An Ornstein–Uhlenbeck process under a periodic force, with the probability of each cell."""
    noise, start, force, frequency = (
        spread(random, 0.05, 2),
        random.uniform(-3, 3),
        random.choice([0, 1]),
        spread(random, 0.5, 5),
    )
    t = np.linspace(0, spread(random, 0.5, 20), int(random.integers(2, 12)))
    model = cq.Model(variables=["x"], drift={"x": f"{force}*cos({frequency}*t) - x"}, channels=[cq.Noise({"x": noise})])
    mean = start * np.exp(-t) + force * ((np.exp(1j * frequency * t) - np.exp(-t)) / (1 + 1j * frequency)).real
    var = -(noise**2) * np.expm1(-2 * t) / 2

    def cells(solution):
        return np.diff(special.ndtr((solution.grid["x"] - mean[:, None]) / np.sqrt(var + 1e-300)[:, None]))

    return partial(cq.solve, model, point(x=start), t), {
        ("mean", "x"): mean,
        ("var", "x"): var,
        ("marginal", "x"): cells,
    }


def first_passage(random):
    speed, noise, t = random.uniform(-1, 2), spread(random, 0.3, 2), np.linspace(0, spread(random, 0.3, 5), 6)
    channels = [cq.Noise({"x": noise}), cq.Trigger("x >= 1", stop=True)]
    ahead, behind = (special.ndtr((side * speed * t[1:] - 1) / noise / np.sqrt(t[1:])) for side in (1, -1))
    call = partial(cq.solve, cq.Model(variables=["x"], drift={"x": speed}, channels=channels), point(x=0), t)
    return partial(call, observables={"P": "x >= 1"}), {
        ("mean", "P"): [0, *(ahead + np.exp(2 * speed / noise**2) * behind)]
    }


def driven_levels(random):
    """A drive that turns with a diagonal operator is constant in the frame that turns with it."""
    dim, frequency, t = int(random.integers(2, 9)), spread(random, 0.3, 100), np.linspace(0, spread(random, 1, 30), 7)
    lower, number = np.diag(random.uniform(0.3, 1.5, dim - 1), 1), np.diag(np.arange(dim, dtype=float))
    static, decay = frequency * number + np.diag(random.normal(size=dim)), spread(random, 1e-3, 1e3)
    drive = [(f"cos({frequency}*t)", lower + lower.T), (f"sin({frequency}*t)", 1j * (lower - lower.T))]
    model = cq.Model(hamiltonian=[(1, static), *drive], channels=[cq.Jump(lower, decay)])
    generator = lindbladian(static - frequency * number + lower + lower.T, [(decay, lower)])
    exact = [number.ravel() @ linalg.expm(time * generator)[:, 0].real for time in t]
    return partial(cq.solve, model, cq.State(np.eye(dim)[0]), t, observables={"n": number}), {("mean", "n"): exact}


def conversions(random):
    """Each of the molecules turns from a into b and back on its own, so that the numbers are binomial."""
    total, forth, back = int(spread(random, 5, 2000)), spread(random, 1e-3, 1e3), spread(random, 1e-3, 1e3)
    channels = [cq.Jump(1, f"{forth}*a", {"a": -1, "b": 1}), cq.Jump(1, f"{back}*b", {"a": 1, "b": -1})]
    t = np.linspace(0, spread(random, 0.1, 1e4) / (forth + back), 5)
    share = -forth / (forth + back) * np.expm1(-(forth + back) * t)
    exact = {
        ("mean", "b"): total * share,
        ("var", "a"): total * share * (1 - share),
        ("marginal", "b"): lambda solution: stats.binom.pmf(solution.points["b"], total, share[:, None]),
    }
    return partial(cq.solve, cq.Model(variables=["a", "b"], channels=channels), point(a=total, b=0), t), exact


def particle_in_a_bath(random):
    """Two continuous variables, with Boltzmann's weights over a barrier that a grid of two can resolve."""
    barrier, tilt, friction = spread(random, 0.3, 8), random.uniform(-1, 1), spread(random, 0.7, 3)
    model = cq.Model(
        pairs=[("q", "p")],
        classical_hamiltonian=f"p**2/2 + {barrier}*(q**2/4 - 1)**2 + {tilt}*q/2",
        drift={"p": f"-{friction}*p"},
        channels=[cq.Noise({"p": (2 * friction) ** 0.5})],
    )
    q = np.linspace(-10, 10, 20_001)
    exact = moments("q", q, -barrier * (q**2 / 4 - 1) ** 2 - tilt * q / 2) | {("var", "p"): 1}
    return partial(cq.steady_state, model, point(q=2, p=0)), exact


def radius(random):
    """The distance from the middle of a trap in any number of dimensions, which follows a χ law."""
    dimensions, unit, rate = random.uniform(2, 12), spread(random, 1e-9, 1e3), spread(random, 1e-3, 1e6)
    drift, noise = f"{rate}*({(dimensions - 1) * unit**2}/x - x)", cq.Noise({"x": unit * (2 * rate) ** 0.5})
    model, law = cq.Model(variables=["x"], drift={"x": drift}, channels=[noise]), stats.chi(dimensions, scale=unit)
    exact = {("mean", "x"): law.mean(), ("var", "x"): law.var()}
    return partial(cq.steady_state, model, point(x=unit * spread(random, 0.1, 20))), exact


def ring_down(random):
    """A particle without noise passes over a barrier many times before one well catches it."""
    friction, start = spread(random, 3e-3, 0.5), random.uniform(1.5, 2.5)
    model = cq.Model(
        pairs=[("q", "p")], classical_hamiltonian="p**2/2 + q**4/4 - q**2/2", drift={"p": f"-{friction}*p"}
    )

    def motion(_, y):
        return y[1], y[0] - y[0] ** 3 - friction * y[1]

    end = integrate.solve_ivp(motion, [0, 20 + 5 / friction], [start, 0], "DOP853", rtol=1e-11, atol=1e-11).y[0, -1]
    return partial(cq.steady_state, model, point(q=start, p=0)), {("mean", "q"): np.sign(end)}


def weakly_coupled_spin(random):
    """Only a weak coupling to a thermal qubit damps it."""
    one, gaps = np.eye(2), random.uniform(0.3, 3, 2)
    hamiltonian = (
        gaps[0] * np.kron(SZ, one) + gaps[1] * np.kron(one, SZ) + spread(random, 1e-11, 1e-4) * np.kron(SX, SX)
    )
    jumps = [(spread(random, 0.1, 3), np.kron(hop(2, k, 1 - k), one)) for k in (0, 1)]
    model, o = cq.Model(hamiltonian=hamiltonian, channels=[cq.Jump(b, a) for a, b in jumps]), np.kron(one, SZ + SX)
    call = partial(cq.steady_state, model, cq.State(random.normal(size=4)), observables={"o": o})
    return call, {("mean", "o"): np.trace(o @ precise_steady_state(hamiltonian, jumps)[0])}


def slow_rates_in_a_mixed_basis(random):
    """A fast qubit biases a slow system. The exact answer is found in the basis of products, where no digit is lost."""
    dim, slow = int(random.integers(2, 4)), spread(random, 1e-24, 1e-6)
    one, coupling = np.eye(dim), np.diag(random.normal(size=dim)) * random.choice([0, 1])
    hamiltonian = spread(random, 0.3, 5) * np.kron(SX, one) + np.kron(SZ, coupling)
    jumps = [(1, np.kron(hop(2, 1, 0), one))]
    for k in range(dim):
        rate = slow * spread(random, 0.1, 10)
        jumps.append((rate, np.kron(np.diag(random.uniform(0.3, 1, 2)), hop(dim, k, k - 1))))
    o, turn = random.normal(size=(2 * dim,) * 2), stats.unitary_group.rvs(2 * dim, random_state=random)

    def turned(matrix):
        return turn @ matrix @ turn.conj().T

    model = cq.Model(hamiltonian=turned(hamiltonian), channels=[cq.Jump(turned(jump), rate) for rate, jump in jumps])
    call = partial(cq.steady_state, model, cq.State(random.normal(size=2 * dim)), observables={"o": turned(o)})
    return call, {("mean", "o"): np.trace(o @ precise_steady_state(hamiltonian, jumps)[0])}


def epidemic(random):
    """The final size of Kermack and McKendrick, which lies on a line of fixed points."""
    total, ratio, rate = spread(random, 1, 1e8), spread(random, 0.5, 8), spread(random, 1e-6, 1e3)
    infected, infections = spread(random, 1e-6, 0.3), f"{ratio * rate / total}*s*i"
    drift = {"s": f"-{infections}", "i": f"{infections} - {rate}*i", "r": f"{rate}*i"}
    start = point(s=total * (1 - infected), i=total * infected, r=0)
    left = -special.lambertw(-ratio * (1 - infected) * math.exp(-ratio)).real / ratio
    call = partial(cq.steady_state, cq.Model(variables=list(drift), drift=drift), start, observables={"o": "r"})
    return call, {("mean", "s"): total * left, ("mean", "o"): total * (1 - left)}


def slopes_of_levels(random):
    """The derivatives of a matrix exponential by a drive and by a rate."""
    dim, t = int(random.integers(2, 6)), np.linspace(0, spread(random, 0.3, 30), 4)
    static, drive, o = ((x := random.normal(size=(dim, dim))) + x.T for _ in range(3))
    params = {
        "a": random.choice([0, 1]) * spread(random, 1e-3, 30),
        "g": random.choice([0, 1, 1]) * spread(random, 1e-4, 1e3),
    }
    lower, terms = np.eye(dim, k=1), [(1, static), ("a", drive)]
    model = cq.Model(params=params, hamiltonian=terms, channels=[cq.Jump(lower, "g")])
    generator = lindbladian(static + params["a"] * drive, [(params["g"], lower)])
    exact = {
        ("gradient", (name, "o")): [
            o.ravel() @ linalg.expm_frechet(time * generator, time * part)[1][:, 0] for time in t
        ]
        for name, part in (("a", lindbladian(drive, [])), ("g", lindbladian(0 * drive, [(1, lower)])))
    }
    return partial(cq.solve, model, cq.State(np.eye(dim)[0]), t, observables={"o": o}, gradient=["a", "g"]), exact


def slopes_between_mirrors(random):
    """The barometric law in a box, by the force and by the place of a wall."""
    force, top = random.choice([-1, 1]) * spread(random, 0.3, 5), spread(random, 0.5, 4)
    walls = [
        cq.Trigger("x < 0", cq.Jump(1, shift={"x": "-2*x"})),
        cq.Trigger("x > b", cq.Jump(1, shift={"x": "2*(b - x)"})),
    ]
    channels, params = [cq.Noise({"x": 2**0.5}), *walls], {"f": force, "b": top}
    model, s = cq.Model(variables=["x"], params=params, drift={"x": "f"}, channels=channels), force * top
    # The mean is b/(1 − exp(−fb)) − 1/f.
    square = (2 * math.sinh(s / 2)) ** 2
    exact = {
        ("gradient", ("f", "x")): 1 / force**2 - top**2 / square,
        ("gradient", ("b", "x")): -1 / math.expm1(-s) - s / square,
    }
    return partial(cq.steady_state, model, point(x=top / 3), gradient=["f", "b"]), exact


KINDS = [
    bistable_births,
    tilted_wells,
    wells_of_a_quantum_force,
    wells_of_jumps,
    slow_levels,
    nearly_dark_state,
    rare_gene,
    shot_noise,
    current_over_barriers,
    escape_over_time,
    relaxing_gaussian,
    first_passage,
    driven_levels,
    conversions,
    particle_in_a_bath,
    radius,
    ring_down,
    weakly_coupled_spin,
    slopes_of_levels,
    slopes_between_mirrors,
    slow_rates_in_a_mixed_basis,
    epidemic,
]


def worst_miss(kind, seed):
    """The largest true error over the stated one, among a model's exact values, and whether the solver warned."""
    call, exact = kind(np.random.default_rng([seed, KINDS.index(kind)]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cq.AccuracyWarning)
        solution = call()
    worst = 0.0
    for (attribute, name), values in exact.items():
        truth = np.asarray(values(solution) if callable(values) else values)
        tables = (getattr(solution, key) for key in (attribute, f"{attribute}_error".removeprefix("mean_")))
        found, error = (table[name[0]][name[1]] if attribute == "gradient" else table[name] for table in tables)
        if attribute == "cumulants":
            found, error = found[: len(truth)], error[: len(truth)]
        # The exact values are themselves rounded.
        misses = abs(found - truth) / (error + 1e-13 * abs(truth) + 1e-300)
        worst = max(worst, np.nan_to_num(misses, nan=np.inf).max())
    return worst, any(issubclass(item.category, cq.AccuracyWarning) for item in caught)
