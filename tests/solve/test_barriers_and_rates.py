"""Steady states behind high barriers and slow rates, and limits that do not exist."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import cqtraj as cq
from exact.random_models import KINDS, particle_in_a_bath, precise_steady_state, worst_miss
from support import LOWER, RAISE, SX, SZ, annihilation, assert_covered, point

ONE = np.eye(2)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j])[0]


def along_x(*channels, drift=0, **parts):
    return cq.Model(variables=["x"], drift={"x": drift}, channels=channels, **parts)


def noise(gain):
    return cq.Noise({"x": gain})


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind is not particle_in_a_bath], ids=lambda x: x.__name__)
def test_the_error_covers_the_truth(kind):
    """bench/solver_errors.py does this for hundreds of models."""
    for seed in (0, 1):
        miss, has_warned = worst_miss(kind, seed)
        assert miss <= 1
        assert not has_warned


@pytest.mark.parametrize(("gain", "grid"), [(0.1, None), (1e-4, None), (0.1, {"x": np.linspace(-2, 2, 201)})])
def test_both_wells_fill_at_any_barrier(gain, grid):
    """The wells are alike, and the tilt gives the left one e times the weight."""
    model, x = along_x(noise(gain), drift=f"x - x**3 - {gain**2 / 4}"), np.linspace(-2, 2, 400_001)
    exact = special.softmax(-((x**2 - 1) ** 2) / (2 * gain**2) - x / 2) @ x
    steady = cq.steady_state(model, point(x=1), grid)
    assert_covered(steady.mean["x"], steady.error["x"], exact, 1e-4)


def test_a_grid_that_leaves_out_a_well_is_refused():
    with pytest.raises(cq.InputError, match=r"does not cover the wells.*solve at finite times"):
        cq.steady_state(along_x(noise(0.1), drift="x - x**3"), point(x=1), {"x": np.linspace(0, 2, 101)})


def test_a_switch_of_two_genes_ends_up_both_ways():
    makings = [cq.Jump(1, "30/(1 + (b/3)**2)", {"a": 1}), cq.Jump(1, "30/(1 + (a/3)**2)", {"b": 1})]
    model = cq.Model(variables=["a", "b"], channels=[*makings, cq.Jump(1, "a", {"a": -1}), cq.Jump(1, "b", {"b": -1})])
    steady = cq.steady_state(model, point(a=30, b=0), observables={"lead": "a - b"})
    assert_covered(steady.mean["lead"], steady.error["lead"], 0, 1e-5)


def test_a_high_barrier_between_two_continuous_variables_is_refused():
    """Neither variable shows the second well while the other stays near the first."""
    along, across = "(x + y)/2 - (x + y)**3/8", "3*(x - y)"
    channels = [noise(0.1), cq.Noise({"y": 0.1})]
    drift = {"x": f"{along} - {across}", "y": f"{along} + {across}"}
    with pytest.raises(cq.InputError, match=r"barrier.*solve at finite times"):
        cq.steady_state(cq.Model(variables=["x", "y"], drift=drift, channels=channels), point(x=1, y=1))


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (along_x(cq.Jump(1, "2*x", {"x": 1}), cq.Jump(1, "x + x**2/200", {"x": -1})), 0),
        (along_x(noise("0.2*sqrt(x)"), drift="x*(1 - x)"), 0),
        (along_x(noise("0.3*x"), drift="x*(1 - x)"), 1 - 0.3**2 / 2),
        (along_x(noise("sqrt(x*(4 - x))"), drift="x*(4 - x)/2"), 4 * np.expm1(-1) / np.expm1(-4)),
        (along_x(noise("sqrt(x*(4 - x))"), cq.Trigger("x > 4.1", stop=True), drift="2 - x"), 2),
        (along_x(noise(1), cq.Trigger("x >= 25", stop=True), drift="-x"), 25),
    ],
    ids=["extinction", "extinction by noise", "no extinction", "fixation", "a stop beyond the end", "a far stop"],
)
def test_what_absorbs_takes_all_the_weight_in_the_end(model, exact):
    steady = cq.steady_state(model, point(x=1))
    assert_covered(steady.mean["x"], steady.error["x"] + 1e-12, exact, 3e-4)


@pytest.mark.parametrize(("push", "is_trapped"), [(0.1, True), (0.6, False)])
def test_a_bounded_force_crosses_only_a_barrier_that_it_can_climb(push, is_trapped):
    model = cq.Model(
        variables=["x", "s"], drift={"x": f"x - x**3 + {push}*s"}, channels=[cq.Jump(1, 15, {"s": "-2*s"})]
    )
    steady = cq.steady_state(model, point(x=1, s=1), observables={"right": "x > 0"})
    assert_covered(steady.mean["right"], steady.error["right"], 1 if is_trapped else 0.5, 1e-4)


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
@pytest.mark.parametrize("flips", [0, 1])
def test_a_stop_just_beyond_the_reach_of_a_drift_takes_nothing(gap, flips):
    channels = [cq.Jump(1, flips, {"s": "-2*s"}), cq.Trigger(f"x > {1 + gap}", stop=True)]
    model = cq.Model(variables=["x", "s"], drift={"x": "s - x"}, channels=channels)
    steady = cq.steady_state(model, point(x=0, s=1))
    assert_covered(steady.mean["x"], steady.error["x"], 0 if flips else 1, 1e-4)


def test_two_ends_share_the_weight_to_all_digits():
    steady = cq.steady_state(along_x(cq.Jump(LOWER, 1, {"x": 1})), cq.State([1, 1], {"x": 0}), observables={"o": "x"})
    assert_covered(steady.mean["o"], steady.error["o"], 0.5, 1e-12)


def test_weight_gathers_where_the_noise_fades():
    """The density is exp(∫ drift/diffusion) / diffusion."""
    diffusion, x = "exp(-60*exp(-(x - 11)**2))", np.linspace(-20, 20, 40_001)
    steady = cq.steady_state(along_x(noise(f"sqrt(2*{diffusion})"), drift=f"-x*{diffusion}"), point(x=0))
    assert_covered(
        steady.mean["x"], steady.error["x"], special.softmax(60 * np.exp(-((x - 11) ** 2)) - x**2 / 2) @ x, 1e-3
    )


def test_a_damped_particle_comes_to_rest_in_its_own_well():
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2 + (q**2 - 1)**2", drift={"p": "-p"})
    steady = cq.steady_state(model, point(q=1.2, p=0))
    assert_covered(steady.mean["q"], steady.error["q"], 1, 1e-4)


def test_a_count_that_ends_has_its_whole_tail():
    model = along_x(cq.Jump(np.diag([1, 0]), 9, {"x": 1}), cq.Jump([[0, 0], [1, 0]]))
    steady = cq.steady_state(model, cq.State([1, 0], {"x": 0}), observables={"count": "x"})
    assert_covered(steady.var["x"], steady.var_error["x"], 90, 1e-3)


def test_a_cat_qubit_forgets_its_sign():
    a, start = annihilation(45), 12 ** (np.arange(45) / 2) / np.sqrt(special.factorial(np.arange(45)))
    model = cq.Model(channels=[cq.Jump(a @ a - 12 * np.eye(45)), cq.Jump(a, 0.01)])
    steady = cq.steady_state(model, cq.State(start), observables={"a": a})
    assert_covered(steady.mean["a"], steady.error["a"], 0, 1e-6)


def test_a_cat_that_tunnels_below_the_rounding_is_refused_and_one_without_loss_stays():
    def settled(photons, levels, loss):
        a, start = annihilation(levels), stats.poisson.pmf(np.arange(levels), photons) ** 0.5
        model = cq.Model(channels=[cq.Jump(a @ a - photons * np.eye(levels)), cq.Jump(a, loss)])
        return cq.steady_state(model, cq.State(start), observables={"a": a})

    with pytest.raises(cq.InputError, match="neither dark nor kept by a symmetry"):
        settled(38, 140, 0.01)
    steady = settled(4, 50, 0)
    assert_covered(steady.mean["a"], steady.error["a"], 2, 1e-6)


def lossless_cat(levels, has_spectator=False):
    """A Kerr cat beside a driven qubit if it `has_spectator`. The coherent state with ⟨a⟩ = 2 is dark."""
    a, start = annihilation(levels), stats.poisson.pmf(np.arange(levels), 4) ** 0.5
    if not has_spectator:
        return cq.Model(channels=[cq.Jump(a @ a - 4 * np.eye(levels))]), cq.State(start), a
    a, one = np.kron(a, ONE), np.eye(levels)
    pair = a @ a - 4 * np.eye(2 * levels)
    hamiltonian = pair.T @ pair + 2j * (pair.T - pair) + np.kron(one, SX)
    channels = [cq.Jump(a @ a), cq.Jump(np.kron(one, LOWER))]
    return cq.Model(hamiltonian=hamiltonian, channels=channels), cq.State(np.kron(start, [1, 0])), a


@pytest.mark.parametrize(("levels", "has_spectator"), [(14, False), (24, False), (40, False), (18, True)])
def test_a_leak_through_the_top_of_an_oscillator_is_no_relaxation(levels, has_spectator):
    with pytest.raises(cq.InputError, match=f"leak through it decides.*more than {levels} levels"):
        cq.steady_state(*lossless_cat(levels, has_spectator)[:2])


def test_such_a_leak_matters_only_after_a_long_time_and_if_the_start_feels_it():
    model, start, a = lossless_cat(24)
    assert cq.solve(model, start, [0, 100], observables={"a": a}).mean["a"][-1] == pytest.approx(2, abs=1e-6)
    with pytest.warns(cq.AccuracyWarning, match="leak through it changes ρ"):
        cq.solve(model, start, [0, 1e6])
    with pytest.raises(cq.InputError, match="leak through it decides"):
        cq.solve(model, start, [0, 1e12])
    even = cq.steady_state(model, cq.State(np.eye(24)[0]), observables={"n": a.T @ a})
    assert even.mean["n"] == pytest.approx(4 * np.tanh(4), abs=1e-6)


def test_a_jump_that_only_lowers_can_fill_the_top_of_an_oscillator():
    """The term a†² in L†L raises. A small start does not show that the space is too small."""
    a = annihilation(8)
    with pytest.raises(cq.SimulationError, match="top levels of a truncated oscillator"):
        cq.solve(cq.Model(channels=[cq.Jump(a @ a - 6 * np.eye(8))]), cq.State(np.eye(8)[0]), [0, 1])


def test_a_symmetry_of_many_levels_keeps_its_sectors():
    """Five spins decay together. Of one excitation, only the symmetric fifth can."""
    lower = sum(np.kron(np.kron(np.eye(2**k), LOWER), np.eye(2 ** (4 - k))) for k in range(5))
    model = cq.Model(channels=[cq.Jump(lower), cq.Jump(lower.T, 0.3)])
    steady = cq.steady_state(model, cq.State(np.eye(32)[1]), observables={"ground": np.diag(np.eye(32)[0])})
    assert_covered(steady.mean["ground"], steady.error["ground"], 0.2 / (0.3 ** np.arange(6)).sum(), 1e-6)


@pytest.mark.parametrize("coupling", [1e-7, 1e-10])
def test_damping_through_a_weak_coupling_is_damping(coupling):
    hamiltonian = np.kron(SZ, ONE) / 2 + 0.7 * np.kron(ONE, SZ) + coupling * np.kron(SX, SX)
    jumps = [(1, np.kron(LOWER, ONE)), (0.3, np.kron(RAISE, ONE))]
    model, o = cq.Model(hamiltonian=hamiltonian, channels=[cq.Jump(b, a) for a, b in jumps]), np.kron(ONE, SZ + SX)
    steady = cq.steady_state(model, cq.State([1, 1, 0, 0]), observables={"o": o})
    exact = np.trace(o @ precise_steady_state(hamiltonian, jumps)[0])
    assert_covered(steady.mean["o"], steady.error["o"], exact, 1e-6)


@pytest.mark.parametrize("start", [1.9, 2.2])
def test_a_weakly_damped_particle_ends_in_the_well_that_its_path_leads_to(start):
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2 + (q**2 - 1)**2/4", drift={"p": "-p/20"})
    path = integrate.solve_ivp(lambda _, y: [y[1], y[0] - y[0] ** 3 - y[1] / 20], [0, 150], [start, 0], rtol=1e-9)
    steady = cq.steady_state(model, point(q=start, p=0))
    assert_covered(steady.mean["q"], steady.error["q"], np.sign(path.y[0, -1]), 1e-9)


@pytest.mark.parametrize(
    ("drift", "start", "exact"),
    [
        ({"x": "-2*x*y", "y": "2*x*y - y"}, [0.99, 0.01], -special.lambertw(-1.98 * np.exp(-2)).real / 2),
        ({"x": "y", "y": "-y - y**3"}, [0, 1], np.pi / 4),
        ({"x": "(1 - x*x - y*y)*(x - y)", "y": "(1 - x*x - y*y)*(x + y)"}, [0.3, 0], np.cos(np.log(0.3))),
        ({"x": "p**2/10", "q": "p", "p": "-q - p/10"}, [0, 0, 1], 0.5),
        ({"x": "u", "y": "v", "u": "y - x + v - u", "v": "x - y + u - v"}, [1, -1, 1, -1], 0),
    ],
    ids=["an epidemic", "drag", "a ring of fixed points", "heat", "two bodies"],
)
def test_a_flow_ends_on_a_line_of_fixed_points(drift, start, exact):
    model = cq.Model(variables=list(drift), drift=drift)
    steady = cq.steady_state(model, point(**dict(zip(drift, start, strict=True))), observables={"end": "x"})
    assert_covered(steady.mean["end"], steady.error["end"], exact, 1e-7)


@pytest.mark.parametrize("channels", [[], [cq.Trigger("x > 5", stop=True)]])
@pytest.mark.parametrize("drift", [{"x": "-1e-20*x - x*y", "y": "-y"}, {"x": "1e-14*(1.02 - x**3)", "y": "x/2 - y"}])
def test_a_very_slow_drift_is_not_taken_for_rest(drift, channels):
    model = cq.Model(variables=["x", "y"], drift=drift, channels=channels)
    with pytest.raises(cq.InputError, match="solve at finite times"):
        cq.steady_state(model, point(x=1, y=1), timeout=3)


@pytest.mark.parametrize(("stop", "exact"), [(True, 1), (False, -1)])
def test_a_trigger_on_the_way_to_rest(stop, exact):
    """The particle cannot reach the stop, but it does reach the trigger that puts it into the other well."""
    trigger = cq.Trigger("q > 5", stop=True) if stop else cq.Trigger("q > 0.8", cq.Jump(1, shift={"q": -1.8}))
    model = cq.Model(variables=["q", "p"], drift={"q": "p", "p": "q - q**3 - 2*p"}, channels=[trigger])
    steady = cq.steady_state(model, point(q=0.5, p=0))
    assert_covered(steady.mean["q"], steady.error["q"], exact, 1e-9)


def test_a_force_with_a_step_is_not_taken_for_a_linear_one():
    model = cq.Model(pairs=[("q", "p")], classical_hamiltonian="p**2/2 + (abs(q) - 1)**2/2", drift={"p": "-p/5"})
    path = integrate.solve_ivp(lambda _, y: [y[1], np.sign(y[0]) - y[0] - y[1] / 5], [0, 60], [2.6, 0], rtol=1e-9)
    steady = cq.steady_state(model, point(q=2.6, p=0))
    assert path.y[0, -1] < 0
    assert_covered(steady.mean["q"], steady.error["q"], -1, 1e-9)


def test_a_qubit_beside_an_oscillator_that_rings_down():
    def settled(*channels, **parts):
        flow = {"pairs": [("q", "p")], "classical_hamiltonian": "p**2/2 + (q - 0.3)**2/2", "channels": channels}
        start = cq.State([1, 0], {"q": cq.Normal(1, 0.1), "p": 0})
        return cq.steady_state(cq.Model(**flow, **parts), start, observables={"up": RAISE @ LOWER}, rtol=0.03)

    steady = settled(cq.Jump(LOWER), drift={"p": "-1e-5*p"}, hamiltonian=[("q", SX)])
    assert_covered(steady.mean["up"], steady.error["up"], 0.36 / 1.72, 1e-6)
    # This drive ends with the motion, and has turned the qubit by the angle 2(q − 0.3) at the start.
    steady = settled(drift={"p": "-2*p"}, hamiltonian=[("p", SX)])
    assert_covered(steady.mean["up"], steady.error["up"], (1 - np.cos(1.4) * np.exp(-0.02)) / 2, 0.02)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_radius_does_not_pass_the_pole_of_its_drift(dimensions):
    model, law = along_x(noise(2**0.5), drift=f"{dimensions - 1}/x - x"), stats.chi(dimensions)
    steady = cq.steady_state(model, point(x=1))
    assert_covered(steady.mean["x"], steady.error["x"], law.mean(), 1e-4)
    solution = cq.solve(model, point(x=1), [0, 1], observables={"square": "x**2"})
    exact = dimensions + (1 - dimensions) * np.exp([0, -2])
    assert_covered(solution.mean["square"], solution.error["square"], exact, 1e-3)


def beside_a_fast_qubit(ket, flips=0, precession=0, turn=None):
    """The second qubit flips one way at the rate `flips`, and back three times as often."""
    turn = np.eye(4) if turn is None else turn

    def turned(first, second):
        return turn @ np.kron(first, second) @ turn.conj().T

    channels = [cq.Jump(turned(LOWER, ONE)), cq.Jump(turned(ONE, LOWER), flips), cq.Jump(turned(ONE, RAISE), 3 * flips)]
    model = cq.Model(hamiltonian=5 * turned(SX, ONE) + precession * turned(ONE, SX), channels=channels)
    observables = {"z": turned(ONE, SZ), "x": turned(ONE, SX)}
    return cq.steady_state(model, cq.State(turn @ np.kron([1, 0], ket)), observables=observables)


@pytest.mark.parametrize(
    ("flips", "turn"), [(1e-22, None), (1e-7, TURN), (1e-12, TURN), (1e-25, TURN), (0, None), (0, TURN)]
)
def test_a_slow_rate_counts_and_a_conserved_quantity_stays(flips, turn):
    steady = beside_a_fast_qubit([1, 1], flips, turn=turn)
    for name, exact in {"z": -0.5, "x": 0}.items() if flips else {"z": 0, "x": 1}.items():
        assert_covered(steady.mean[name], steady.error[name], exact, 1e-6)


def test_three_time_scales_in_a_mixed_basis():
    turn = stats.unitary_group.rvs(8, random_state=0)
    x, lower, z = (
        [turn @ np.asarray(cq.ops.on_site(op, k, 3)) @ turn.conj().T for k in range(3)] for op in (SX, LOWER, SZ)
    )
    channels = [cq.Jump(op, rate) for op, rate in zip(lower, (1, 1e-12, 1e-24), strict=True)]
    model = cq.Model(hamiltonian=x[0], channels=[*channels, cq.Jump(x[1], 1e-12), cq.Jump(x[2], 2e-24)])
    steady = cq.steady_state(model, cq.State(np.eye(8)[0]), observables={"second": z[1], "third": z[2]})
    sign = (LOWER @ SZ @ RAISE).trace()
    for name, exact in {"second": -sign / 3, "third": -sign / 5}.items():
        assert_covered(steady.mean[name], steady.error[name], exact, 1e-6)


@pytest.mark.parametrize("jumps", [[SZ], [LOWER], [LOWER, RAISE]])
def test_a_narrow_line_is_damped(jumps):
    model = cq.Model(hamiltonian=2e15 * SZ, channels=[cq.Jump(jump, 1e-4) for jump in jumps])
    steady = cq.steady_state(model, cq.State([1, 1]), observables={"x": SX})
    assert_covered(steady.mean["x"], steady.error["x"], 0, 1e-9)


@pytest.mark.parametrize(("precession", "turn"), [(1, TURN), (1e-9, None), (1e-16, None)])
def test_a_precession_is_refused_only_if_the_start_takes_part(precession, turn):
    with pytest.raises(cq.InputError, match="oscillates for ever"):
        beside_a_fast_qubit([1, 0], precession=precession, turn=turn)
    steady = beside_a_fast_qubit([1, 1], precession=precession, turn=turn)
    assert_covered(steady.mean["x"], steady.error["x"], 1, 1e-6)


WRAP = cq.Trigger("x > 2", cq.Jump(1, shift={"x": -2}))
CAVITY = np.kron(annihilation(30), ONE)


@pytest.mark.parametrize(
    ("model", "ket", "words"),
    [
        (
            cq.Model(hamiltonian=CAVITY + CAVITY.T + np.kron(np.eye(30), SX), channels=[cq.Jump(CAVITY)]),
            np.eye(60)[0],
            "oscillates",
        ),
        (
            cq.Model(hamiltonian=np.diag([0, 1, 5]), channels=[cq.Jump(np.outer([1, 1, 0], [0, 0, 1]))]),
            [0, 0, 1],
            "oscillates",
        ),
        (along_x(noise(1), drift="-x", hamiltonian=SX), [1, 0], "oscillates"),
        (along_x(drift="-x", hamiltonian=[("1 + x", SZ)]), [1, 1], "oscillates"),
        (along_x(cq.Jump(SX, 1, {"x": "-2*x"}), hamiltonian=[("x", SZ)]), [1, 1], "oscillates"),
        (along_x(cq.Jump(LOWER), WRAP, drift=1), [1, 0], "keeps moving"),
        (along_x(cq.Jump(LOWER, 1, {"x": 0.1}), WRAP, drift=1), [1, 1], "keeps moving"),
        (along_x(drift="exp(-x)"), [1], "drifts away"),
        (along_x(noise(0.1), drift="x**2/10 - x"), [1], "spreads"),
        (along_x(noise(0.2), drift="-sin(x)"), [1], "spreads"),
        (along_x(noise(1), drift="-60*x*exp(-x**2/4)"), [1], "spreads"),
        (along_x(cq.Jump(1, "2*x", {"x": 1}), cq.Jump(1, "x", {"x": -1})), [1], "spreads"),
    ],
)
def test_a_limit_that_does_not_exist_is_refused(model, ket, words):
    with pytest.raises(cq.InputError, match=f"no steady state.*{words}"):
        cq.steady_state(model, cq.State(ket, dict.fromkeys(model.names, 1)))


def test_cumulants_over_a_barrier():
    """A counter that runs faster in one well has the noise of a telegraph, and a clock has none."""
    channels = [noise(0.12), cq.Jump(1, "1 + (x > 0)", {"n": 1})]
    model = cq.Model(variables=["x", "n", "clock"], drift={"x": "x - x**3", "clock": 1}, channels=channels)
    steady = cq.steady_state(model, point(x=1, n=0, clock=0))
    assert_covered(steady.cumulants["clock"], steady.cumulants_error["clock"], [1, 0, 0, 0], 1e-4)
    exact = np.array([1.5, 1 / (4 * kramers_rate(0.12))])
    assert_covered(steady.cumulants["n"][:2] / exact, steady.cumulants_error["n"][:2] / exact, 1, 1e-4)


def kramers_rate(gain):
    """From one well of the drift x − x³ to the other, as the flux over the weight."""
    folds = [lambda x, sign=sign: np.exp(sign * (x**2 - 1) ** 2 / (2 * gain**2)) for sign in (1, -1)]
    return (
        gain**2 / 2 / (integrate.quad(folds[0], -1, 1, points=[0])[0] * integrate.quad(folds[1], 0, 3, points=[1])[0])
    )


@pytest.mark.parametrize(("gain", "ramp"), [(0.18, ""), (0.13, ""), (0.18, " + 1e-18*t")])
def test_an_escape_over_the_time_of_kramers(gain, ramp):
    """That time is about 10⁷ or 10¹³."""
    times = np.linspace(0, 1 / kramers_rate(gain), 5)
    solution = cq.solve(along_x(noise(gain), drift="x - x**3" + ramp), point(x=1), times, observables={"left": "x < 0"})
    exact = -np.expm1(-2 * kramers_rate(gain) * times) / 2
    # The formula neglects the time within a well, which is 10⁻⁶ of the whole.
    assert_covered(solution.mean["left"], solution.error["left"] + 1e-6, exact, 1e-4)


def test_a_limit_at_a_double_root_of_the_drift_is_not_said_to_be_absent():
    with pytest.raises(cq.InputError, match=r"cannot be found.*no stable point"):
        cq.steady_state(along_x(drift="x**2"), cq.State([1], {"x": -1}))
