"""What shows only during a run ends in an error that says where and why."""

import pickle
import re

import numpy as np
import pytest

import cqtraj as cq
from support import LOWER, QP, RAISE, SX, SZ, assert_same_result

pytestmark = pytest.mark.engine


def moving(**parts):
    return cq.Model(**{"pairs": QP, "dim": 2, "classical_hamiltonian": "p**2/2"} | parts)


def failure(model, **options):
    with pytest.raises(cq.SimulationError) as caught:
        cq.simulate(model, cq.State([1, 1], {"q": 1, "p": -1}), [0, 1.5, 3], **{"ntraj": 100, "seed": 1} | options)
    assert re.match(r"trajectory \d+ failed at t = \S+, q = \S+, p = \S+: ", str(caught.value))
    return caught.value


FAULTS = {
    "channels[0].rate 'q' is negative": moving(channels=[cq.Jump(SX, "q")]),
    "channels[0].rate 'p' is negative (channels[0] is 'flip')": moving(channels=[cq.Jump(SX, "p", name="flip")]),
    "channels[0].rate '(q - 0.2)**2 - 0.01' is negative": moving(channels=[cq.Jump(SX, "(q - 0.2)**2 - 0.01")]),
    "channels[0].rate 'sqrt(q)' is not finite": moving(channels=[cq.Jump(LOWER, "sqrt(q)")]),
    "channels[0].rate '1/(p + 1)**2' is not finite": moving(channels=[cq.Jump(LOWER, "1/(p + 1)**2")]),
    "hamiltonian 'log(q)' is not finite": moving(hamiltonian=[("log(q)", SX)]),
    "hamiltonian 'max(sqrt(q), 0)' is not finite": moving(hamiltonian=[("max(sqrt(q), 0)", SZ)]),
    "channels[0].shift['p'] 'log(u - 2)' is not finite": moving(
        channels=[cq.Jump(1, 5, {"p": "log(u - 2)"}, draws={"u": "uniform"})]
    ),
    "the kick of channels[0] blows up": moving(channels=[cq.Jump(1, 5, flow={"p": "1 + p**2"}, duration=9)]),
    "channels[0].rates is not positive semidefinite": moving(
        channels=[cq.CorrelatedJumps([SX, SZ], [[1, "q - 1"], ["q - 1", 1]])]
    ),
    "hamiltonian is not Hermitian": moving(hamiltonian=[("(t > 1.2345)*(t < 1.2366)", RAISE)]),
    "reads a Table at": moving(drift={"p": "f(q)"}, functions={"f": cq.Table([0, 2], [0, 0.1])}),
    "channels[0].tau 'q' is not positive": moving(
        classical_hamiltonian=0, drift={"q": "-9*(t > 1)"}, channels=[cq.Coupling(0 * SX, "q", "q")]
    ),
}


@pytest.mark.parametrize("cause", FAULTS)
@pytest.mark.parametrize(
    "method", [cq.Adaptive(), cq.Adaptive(shortcuts=False), cq.Euler(0.0007)], ids=["shortcuts", "general", "euler"]
)
def test_the_expression_at_fault_is_named(cause, method):
    assert cause in str(failure(FAULTS[cause], method=method))


def test_the_time_and_the_point_are_those_of_the_fault():
    time, q = re.search(r"t = (\S+), q = (\S+),", str(failure(moving(channels=[cq.Jump(SX, "q")])))).groups()
    assert (float(time), float(q)) == pytest.approx((1, 0), abs=1e-5)


@pytest.mark.parametrize(
    ("cause", "model"),
    [
        ("blows up", moving(drift={"q": "3*q**2"})),
        ("blows up", moving(drift={"q": "300*q"})),
        ("blows up", moving(channels=[cq.Jump(1, 100, {"p": "9*p"})])),
        ("step size shrinks to nothing", moving(drift={"p": "-1/q**2"})),
        ("step size shrinks to nothing", moving(drift={"p": "1/(t - 1)"})),
        ("step size shrinks to nothing", moving(hamiltonian=[("1e14*q", SX), (1e14, SZ)])),
        ("jumps come without end", moving(channels=[cq.Jump(1, 1e30)])),
        ("jumps come without end", moving(channels=[cq.Jump(1, "9*p**2", {"p": -1})])),
    ],
)
def test_runaways_end(cause, model):
    assert cause in str(failure(model, ntraj=2))


def test_euler_probabilities_above_one():
    message = str(failure(moving(channels=[cq.Jump(1, "4*t")]), method=cq.Euler(0.1)))
    assert "t = 2.6," in message
    assert "add up to 1.04" in message


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("observables['x'] 'log(q)'", {"observables": {"x": "log(q)"}}),
        ("densities['x'].operator 'sqrt(q)'", {"densities": {"x": cq.Density("sqrt(q)", {"q": [0, 1]})}}),
        ("conditionals['x'].on must be positive", {"conditionals": {"x": cq.Conditional("q", on=-SX)}}),
    ],
)
def test_bad_outputs(cause, options):
    assert cause in str(failure(moving(), **options))


@pytest.mark.parametrize(
    "monitor", [cq.Monitor([("sqrt(q)", SX)]), cq.Monitor([("sqrt(q)", SZ)]), cq.Noise({"p": "sqrt(q)"})]
)
def test_a_monitor_that_is_not_finite(monitor):
    assert "'sqrt(q)' is not finite" in str(failure(moving(channels=[monitor]), method=cq.Splitting(0.1)))


def test_the_result_so_far_is_whole_and_the_same_on_any_threads():
    model, start = cq.Model(variables=["x"], drift={"x": "sqrt(3.6 - x)*1e-9"}), cq.State([1], {"x": cq.Normal(0, 1)})
    errors = []
    for threads in (1, 3):
        with pytest.raises(cq.SimulationError) as caught:
            cq.simulate(model, start, [0, 1], ntraj=10**6, seed=1, threads=threads)
        errors.append(pickle.loads(pickle.dumps(caught.value)))
    assert str(errors[0]) == str(errors[1])
    assert_same_result(errors[0].result, errors[1].result)
    index = int(re.search(r"trajectory (\d+)", str(errors[0]))[1])
    assert 0 < errors[0].result.ntraj <= index
    assert_same_result(errors[0].result, cq.simulate(model, start, [0, 1], ntraj=errors[0].result.ntraj, seed=1), 1e-12)
    with pytest.raises(cq.SimulationError, match=f"trajectory {index} "):
        cq.trajectory(model, start, [0, 1], seed=1, index=index)


def test_an_empty_result_has_no_numbers():
    result = failure(moving(channels=[cq.Jump(SX, "p")])).result
    assert (result.ntraj, result.mean, result.rho) == (0, {}, None)
    assert "0 trajectories" in repr(result)
    with pytest.raises(KeyError, match="no trajectory finished"):
        np.sum(result.mean["q"])
