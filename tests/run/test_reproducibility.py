"""A trajectory depends on its model, state, times, method, seed and index, and on nothing else."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import cqtraj as cq
from support import (
    CLOUD,
    LOWER,
    ORIGIN,
    P0,
    QP,
    RAISE,
    SX,
    SZ,
    annihilation,
    assert_same_result,
    assert_same_trajectory,
    full_request,
    kicked_qubit,
    python,
)

pytestmark = pytest.mark.engine

TIMES = np.linspace(0, 2, 21)
START = cq.State([1, 1], CLOUD)
A = annihilation(14)
RUNS = {
    "general": (kicked_qubit(), START, None),
    "euler": (kicked_qubit(), START, cq.Euler(0.02)),
    "diagonal": (cq.models.spin_flip(tau=0.3), START, None),
    "few levels": (
        cq.models.coupled_oscillators(hybrid_friction="0.1 + q**2", up="0.2 + 0.1*sin(q)"),
        cq.State(np.diag(np.arange(48) < 3), CLOUD),
        None,
    ),
    "series": (
        cq.Model(pairs=QP, hamiltonian=A + A.T, channels=[cq.Jump(A, 1, {"p": 1})]),
        cq.State(np.eye(14)[0], CLOUD),
        None,
    ),
    "stiff": (cq.Model(pairs=QP, hamiltonian=100 * SX, channels=[cq.Jump(LOWER, 1e4, {"p": 1})]), START, None),
    "edges and flows": (
        kicked_qubit(channels=[cq.Jump(SX, "2*(q > 0.1)", flow={"q": "p", "p": "-sin(q)"}, duration=1)]),
        START,
        None,
    ),
    "stored steps": (
        cq.Model(
            pairs=QP, drift={"q": "p"}, hamiltonian=SX, channels=[cq.Monitor(SZ, {"p": 1}), cq.Jump(LOWER, 2, {"p": 1})]
        ),
        START,
        cq.Splitting(0.02),
    ),
    "monitors": (
        kicked_qubit(
            channels=[cq.Monitor([("3*cos(q)", SX)], {"q": 0.3}, 0.6), cq.Monitor(SZ, {"p": 1}), cq.Jump(RAISE)]
        ),
        START,
        cq.Splitting(0.05),
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_threads_neighbours_and_requests_change_nothing(name):
    model, start, method = RUNS[name]
    request = full_request() if model.dim == 2 else {"observables": {"n": np.diag(range(model.dim))}}
    one, *others = (
        cq.simulate(model, start, TIMES, ntraj=2500, keep=150, method=method, seed=5, threads=threads, **request)
        for threads in (1, 2, 3)
    )
    for other in others:
        assert_same_result(one, other)
    assert any(item.events for item in one.trajectories)
    for index in (0, 37, 149):
        assert_same_trajectory(
            one.trajectories[index], cq.trajectory(model, start, TIMES, seed=5, index=index, method=method)
        )
    shifted = cq.simulate(model, start, TIMES, ntraj=70, keep=70, first=13, method=method, seed=5)
    for pair in zip(shifted.trajectories, one.trajectories[13:], strict=False):
        assert_same_trajectory(*pair)
    unkept = cq.simulate(model, start, TIMES, ntraj=2500, method=method, seed=5, **request)
    np.testing.assert_array_equal(unkept.var["q"], one.var["q"])


def first_positions(**options):
    return [
        item.z["q"][0] for item in cq.simulate(kicked_qubit(), START, [0], ntraj=300, keep=300, **options).trajectories
    ]


def test_neighbouring_seeds_and_distant_indices_share_nothing():
    runs = [{"seed": seed} for seed in (0, 1, 2, 2**32, 2**64, 2**64 + 1)] + [
        {"seed": 1, "first": first} for first in (2**32, 2**33, 2**62)
    ]
    assert len({value for options in runs for value in first_positions(**options)}) == 300 * len(runs)


def test_indices_above_32_bits_replay():
    result = cq.simulate(kicked_qubit(), START, TIMES, ntraj=10, keep=10, first=2**32 - 5, seed=3)
    assert result.ranges == ((3, 2**32 - 5, 2**32 + 5),)
    assert_same_trajectory(result.trajectories[7], cq.trajectory(kicked_qubit(), START, TIMES, seed=3, index=2**32 + 2))


@pytest.mark.parametrize("seed", [None, np.random.SeedSequence(7).spawn(2)[1], 2**100, np.int64(4)])
def test_the_recorded_seed_repeats_the_run(seed):
    first = cq.simulate(kicked_qubit(), START, TIMES, ntraj=50, keep=2, seed=seed)
    assert_same_result(first, cq.simulate(kicked_qubit(), START, TIMES, ntraj=50, keep=2, seed=first.seed))
    assert (cq.simulate(kicked_qubit(), START, TIMES, ntraj=1, seed=seed).seed == first.seed) == (seed is not None)


def a_run(model):
    return cq.simulate(model, START, TIMES, ntraj=20_000, keep=3, observables={"u0": P0}, seed=9, threads=2)


def test_nothing_carries_over_between_calls():
    before = a_run(kicked_qubit())
    with pytest.raises(cq.SimulationError):
        a_run(kicked_qubit(drift={"q": "log(q)"}))
    a_run(kicked_qubit().with_params(g=3))
    assert_same_result(before, a_run(kicked_qubit()))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["threads", "fork", "spawn"])
def test_workers_run_after_the_parent_has(kind):
    model = kicked_qubit()
    expected = a_run(model)
    with (
        ThreadPoolExecutor(2)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context(kind)) as pool
    ):
        for result in pool.map(a_run, [model, model], timeout=100):
            assert_same_result(expected, result)


def test_models_are_immutable_values():
    model = kicked_qubit()
    assert (
        pickle.loads(pickle.dumps(model))
        == model
        == model.with_params(g=2).with_params(g=0.8)
        != model.with_params(g=2)
    )
    assert len({model, kicked_qubit()}) == 1
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.dim = 3
    with pytest.raises(TypeError):
        model.params["g"] = 1
    doubled = cq.models.stern_gerlach().with_params(B=2)
    assert_same_result(
        *(
            cq.simulate(m, cq.State([1, 0], ORIGIN), [0, 0.1], ntraj=50, seed=1)
            for m in (doubled, cq.models.stern_gerlach(B=2))
        )
    )


@pytest.mark.parametrize("name", [*cq.build_info()["instruction_sets"], "sse9"])
def test_the_environment_chooses_the_instruction_set(name):
    ran = python("import cqtraj; print(cqtraj.build_info()['instruction_set'])", env=os.environ | {"CQTRAJ_ISA": name})
    assert "CQTRAJ_ISA is 'sse9', but" in ran.stderr if name == "sse9" else ran.stdout.strip() == name


def test_a_processor_that_lacks_what_was_built_is_told_the_setting():
    ran = python("""
        import sys, types
        sys.modules["cqtraj._cpu"] = types.SimpleNamespace(instruction_sets=list)
        try:
            import cqtraj
        except ImportError as error:
            print(error, [name for name in sys.modules if name.endswith("._core")])
    """)
    assert "which this processor lacks" in ran.stdout
    assert ran.stdout.endswith("-C cmake.define.CQTRAJ_ISA=all SOURCE []\n")


def test_importing_and_running_load_no_heavy_library():
    code = """
        import sys, cqtraj as cq
        cq.simulate(cq.models.stern_gerlach(), cq.State([1, 1], {"q": 0, "p": 0}), [0, 1], ntraj=10)
        print(sorted({"scipy", "matplotlib", "h5py", "tqdm", "xarray", "sympy", "qutip"} & set(sys.modules)))
    """
    assert python(code).stdout == "[]\n"
