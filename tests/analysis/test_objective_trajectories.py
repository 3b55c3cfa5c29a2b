"""reconstruct, objectivity and kramers_moyal."""

import numpy as np
import pytest
from scipy import linalg, stats

import cqtraj as cq
from support import (
    CLOUD,
    LOWER,
    ONE,
    ORIGIN,
    P0,
    P1,
    QP,
    RAISE,
    SX,
    SY,
    SZ,
    assert_within_errors,
    fidelity,
    kicked_qubit,
)

UNIFORM, NORMAL = {"u": "uniform"}, {"u": "normal"}


def with_channels(*channels):
    return kicked_qubit(channels=channels)


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (cq.models.stern_gerlach(B=1.3, m=0.7, tau=0.2), cq.State([1, 2j], CLOUD), 1),
        (cq.models.stern_gerlach(tau=0.2, tau0=0.1, friction=0.3), cq.State([1, 1], ORIGIN), 1),
        (cq.models.spin_flip(B=1.3, tau=0.2), cq.State([1, 2j], CLOUD), 1),
        (cq.models.oscillator(B=1.3, up=0.8), cq.State(np.isin(range(256), [12, 16]), ORIGIN), 0.1),
        (
            cq.models.coupled_oscillators(dim=20, kappa=0.5, up="0.2 + 0.1*cos(q)", hybrid_friction=0.2),
            cq.State(np.eye(20)[1], CLOUD),
            1,
        ),
        (kicked_qubit(), cq.State([1, 1], CLOUD), 8),
        (
            with_channels(
                cq.Jump(LOWER, 2, {"p": "0.2 + u"}, draws=UNIFORM),
                cq.Jump(SX, 1, {"p": "-u**2", "q": "sin(v)"}, draws={"u": "normal", "v": "uniform"}),
            ),
            cq.State([1, 1], CLOUD),
            3,
        ),
        (kicked_qubit(hamiltonian=[("900*(1.3 < t < 1.301)", SX)]), cq.State([1, 0], CLOUD), 4),
    ],
)
def test_the_record_fixes_the_state(model, start, end):
    kept = cq.simulate(model, start, np.linspace(0, end, 9), ntraj=4, keep=4, seed=1).trajectories
    assert any(item.record.events for item in kept)
    assert cq.objectivity(model, at={"q": 0.1, "p": 0.2}).objective
    for item in kept:
        assert fidelity(item.psi, cq.reconstruct(model, start, item.record)).min() > 1 - 1e-9


@pytest.mark.parametrize(
    "channels",
    [
        [cq.Jump(RAISE, 0.8, {"p": 0.3}), cq.Jump(SZ, "0.5 + q**2", {"p": 0.3}), cq.Jump(LOWER, 1, {"p": -0.4})],
        [cq.Jump(RAISE, 1.2, {"p": 0.3}), cq.Jump(LOWER, 0.9)],
        [cq.Jump(RAISE, 1.2, {"p": "where(q > 0, 0.3, 0)"}), cq.Jump([("cos(q)", SY), (0.5, P0)], 0.9)],
        [cq.CorrelatedJumps([RAISE, SZ], [[1, 0.3 + 0.4j], [0.3 - 0.4j, 0.5]], {"p": 0.25})],
        [cq.Jump(RAISE, 1, {"p": "0.3*u"}, draws=NORMAL), cq.Jump(LOWER, 1, {"p": "u - 0.3"}, draws=UNIFORM)],
        [cq.Jump(LOWER, 2, {"p": "where(u < 0.25, 0.3, 0)"}, draws=UNIFORM)],
    ],
    ids=["ambiguous", "unseen", "unseen in places", "rate matrix", "overlapping draws", "detector"],
)
def test_mixed_reconstructions_average_to_the_ensemble(channels):
    model, start = with_channels(*channels), cq.State([[2, 1], [1, 1]], CLOUD)
    assert not cq.objectivity(model, at={"q": -0.1, "p": 0}).objective
    result = cq.simulate(model, start, [0, 0.7, 1.5], ntraj=300, keep=300, store_rho=True, seed=1)
    states = np.array([cq.reconstruct(model, start, item.record) for item in result.trajectories])
    true = np.array([np.einsum("ti,tj->tij", item.psi, item.psi.conj()) for item in result.trajectories])
    np.testing.assert_allclose(true.mean(axis=0), result.rho, atol=1e-13)
    # A conditional mean leaves errors that average to zero, even when weighted by itself.
    for errors in (true - states, np.einsum("ntij,ntji->nt", true - states, states)):
        assert_within_errors(errors.mean(axis=0), errors.std(axis=0) / np.sqrt(300) + 1e-9, 0)
    assert np.linalg.eigvalsh(states).min() > -1e-9


def test_a_record_from_ones_own_data():
    model = cq.Model(
        variables=["clicks"], hamiltonian=0.7 * SX, channels=[cq.Jump(LOWER, 0.6, {"clicks": 1}), cq.Jump(LOWER, 0.4)]
    )
    states = cq.reconstruct(model, cq.State([0, 1], {"clicks": 0}), cq.Record([0, 1, 2.5], {}, [(1, {"clicks": 1})]))
    generator = -0.7j * SX - P1 / 2
    unseen = np.kron(generator, ONE) + np.kron(ONE, generator.conj()) + 0.4 * np.kron(LOWER, LOWER)
    for found, start, time in [(states[1], P1, 1), (states[2], P0, 1.5)]:
        expected = (linalg.expm(unseen * time) @ start.ravel()).reshape(2, 2)
        np.testing.assert_allclose(found, expected / np.trace(expected), atol=1e-9)


@pytest.mark.parametrize(
    ("first", "second", "shift", "weights"),
    [
        (("0.3*u", NORMAL), ("u - 0.3", UNIFORM), 0.2, (stats.norm.pdf(0.2, 0, 0.3), 1)),
        (("u**2", NORMAL), ("u", {"u": "exponential"}), 0.5, (stats.chi2.pdf(0.5, 1), np.exp(-0.5))),
        (("u", NORMAL), (0.2, None), 0.2, (0, 1)),
        (("where(u < 0.25, 0.2, 1)", UNIFORM), (0.2, None), 0.2, (0.25, 1)),
    ],
)
def test_random_shifts_are_weighed_by_their_likelihood(first, second, shift, weights):
    channels = [
        cq.Jump(operator, shift={"x": written}, draws=draws)
        for operator, (written, draws) in [(P0, first), (P1, second)]
    ]
    states = cq.reconstruct(
        cq.Model(variables=["x"], channels=channels),
        cq.State([1, 1], {"x": 0}),
        cq.Record([0, 1], {"x": 0}, [(0.5, {"x": shift})]),
    )
    np.testing.assert_allclose(states[1], np.diag(weights) / sum(weights), atol=1e-6)


@pytest.mark.parametrize(
    ("z", "events", "message"),
    [
        (
            {},
            [(0.1, {"p": -0.2}), (0.3, {"p": 0.1})],
            "event 1 at t = 0.3: it moves p by 0.1, and no channel does that",
        ),
        ({}, [(0.1, {"p": -0.2}), (0.3, {"p": 0.2})], r"event 1 at t = 0.3: .* channels\[1\] cannot fire"),
        (
            {},
            [(0.1, {"q": 1, "p": 0}, {"q": 1, "p": -0.2})],
            "up to event 0, at t = 0.1, it has q = 1, but the flow gives 0",
        ),
        ({"p": [0, -0.4]}, [(0.1, {"p": -0.2})], "after event 0, at t = 1, it has p = -0.4, but the flow gives -0.2"),
        ({"q": 1}, [], "the record starts at q = 1, but the initial state has 0"),
        ({}, [(0.3, {"p": -0.2}), (0.1, {"p": -0.2})], "event 1 at t = 0.1 is out of order"),
        ({}, [(0.1, {"x": 1})], "event 0: unknown variable 'x'"),
    ],
)
def test_an_impossible_record_names_its_event(z, events, message):
    with pytest.raises(cq.InputError, match=message):
        cq.reconstruct(cq.models.stern_gerlach(tau=0.2), cq.State([1, 1], ORIGIN), cq.Record([0, 1], z, events))


def test_noisy_data_needs_a_tolerance():
    arguments = cq.models.stern_gerlach(tau=0.2), cq.State([1, 1], ORIGIN), cq.Record([0, 1], {}, [(0.1, {"p": 0.21})])
    with pytest.raises(cq.InputError, match="no channel"):
        cq.reconstruct(*arguments)
    np.testing.assert_allclose(cq.reconstruct(*arguments, atol={"p": 0.05})[1], P1)


@pytest.mark.parametrize(
    ("channels", "ambiguous", "unseen"),
    [
        ([cq.Jump(RAISE, 1, {"p": 1}), cq.Jump(LOWER, 1, {"q": 1})], (), ()),
        ([cq.Jump(RAISE, 1, {"p": 1}), cq.Jump(SZ), cq.Jump(LOWER, 1, {"p": "2*q"})], ((0, 2),), (1,)),
        ([cq.Jump(RAISE, 1, {"p": 1}), cq.Jump(2j * RAISE, 1, {"p": 1}), cq.Jump(1), cq.Jump(SX, 0)], (), ()),
        ([cq.Jump(RAISE, 1, {"p": "q - 0.5"})], (), (0,)),
        ([cq.Jump(RAISE, 1, {"p": "u"}, draws=NORMAL), cq.Jump(LOWER, 1, {"p": 1})], (), ()),
        (
            [cq.Jump(RAISE, 1, {"p": "u"}, draws=UNIFORM), cq.Jump(LOWER, 1, {"p": "u + 0.99"}, draws=UNIFORM)],
            ((0, 1),),
            (),
        ),
        ([cq.CorrelatedJumps([SX, SZ], np.eye(2), {"p": 1})], ((0,),), ()),
        ([cq.CorrelatedJumps([SX, SZ], [[1, "q"], ["q", "q**2"]], {"p": 1})], (), ()),
        ([cq.Monitor(SZ, {"p": 1e-20}), cq.Monitor(SX, {"q": 1, "p": 1e-20}), cq.Jump(RAISE, 1, {"p": 1})], (), ()),
        ([cq.Monitor(SZ, {"p": 1}, 0.9), cq.Monitor(SX)], (), (0, 1)),
        ([cq.Monitor(SZ, {"p": 1}), cq.Noise({"q": 1}), cq.Noise({"p": 1})], ((0, 2),), ()),
        ([cq.Monitor(SZ, {"p": 1}), cq.Monitor(2 * SZ, {"p": 2})], (), ()),
        ([cq.Diffusion([SZ], ["p"], 2, 1, 0.25)], (), ()),
        ([cq.Diffusion([SZ], ["p"], 2, 1, 0.3)], (), (0,)),
    ],
)
def test_objectivity(channels, ambiguous, unseen):
    report = cq.objectivity(with_channels(*channels), at={"q": 0.5, "p": 0})
    assert (report.ambiguous, report.unseen, report.objective) == (ambiguous, unseen, not ambiguous and not unseen)


def test_a_model_without_variables_is_not_objective():
    assert (
        repr(cq.objectivity(cq.Model(channels=[cq.Jump(LOWER), cq.Jump(SZ)])))
        == "<Not objective: channel 0 cannot be seen in full; channel 1 cannot be seen in full>"
    )


@pytest.mark.parametrize("tau", [1e-3, 0.4])
def test_the_stern_gerlach_trade_off(tau):
    d0, d1, d2 = cq.kramers_moyal(cq.models.stern_gerlach(B=1.3, tau=tau), at={"q": 0.2, "p": 1})[0]
    assert (d0, *d1, d2[1, 1]) == pytest.approx((1 / tau, 0, -1.3, 1.3**2 * tau / 2))
    np.testing.assert_allclose(2 * d2 * d0, np.outer(d1, d1), atol=1e-11)


def test_kramers_moyal_of_every_kind_of_channel():
    rates = np.array([[1, 0.3j], [-0.3j, 0.5]])
    channels = [
        cq.Jump(SX, "2*t", {"q": "u + e", "p": "q*x"}, draws={"u": "uniform", "e": "exponential", "x": "normal"}),
        cq.Jump(SX, 1, {"p": "u < 0.3"}, draws=UNIFORM),
        cq.CorrelatedJumps([SX, SZ], rates, {"p": 2}),
        cq.Monitor(SZ, {"p": "4*q"}, 0.25),
        cq.Noise({"q": 3}),
        cq.Diffusion([SZ], ["p"], 2, "q", 0.3),
    ]
    at = {"q": 0.5, "p": 0, "t": 1.5}
    smooth, stepped, correlated, monitor, noise, diffusion = cq.kramers_moyal(cq.Model(pairs=QP, channels=channels), at)
    np.testing.assert_allclose(
        [smooth.D0, *smooth.D1, *smooth.D2.ravel()], [3, 4.5, 0, 1.5 * (1 / 3 + 1 + 2), 0, 0, 1.5 * 0.25], atol=1e-10
    )
    assert (stepped.D1[1], stepped.D2[1, 1]) == pytest.approx((0.3, 0.15), abs=1e-4)
    np.testing.assert_allclose(
        [correlated.D0, correlated.D1[..., 1], correlated.D2[..., 1, 1]], [rates, 2 * rates, 2 * rates]
    )
    assert (monitor.D0, monitor.D1[1], monitor.D2[1, 1], noise.D0, noise.D1[0], noise.D2[0, 0]) == (1, 1, 2, 0, 0, 4.5)
    assert [part.tolist() for part in diffusion] == [[[2]], [[0], [0.5]], [[0, 0], [0, 0.3]]]


@pytest.mark.parametrize("tool", [cq.objectivity, cq.kramers_moyal])
def test_the_point_is_checked(tool):
    with pytest.raises(cq.InputError, match="missing a value for 'p'"):
        tool(kicked_qubit(), at={"q": 0})
    with pytest.raises(cq.InputError, match="rate 'q' is negative"):
        tool(with_channels(cq.Jump(SX, "q")), at={"q": -1, "p": 0})


@pytest.mark.parametrize(("shift", "law"), [("tan(pi*(u - 0.5))", "uniform"), ("1000*(u > 12)", "exponential")])
def test_moments_that_do_not_converge_are_refused(shift, law):
    with pytest.raises(cq.InputError, match="do not converge"):
        cq.kramers_moyal(with_channels(cq.Jump(SX, 1, {"p": shift}, draws={"u": law})), at=ORIGIN)
