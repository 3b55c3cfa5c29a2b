"""Machine code gives the bits that a run has without it."""

import multiprocessing
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cqtraj as cq
from cqtraj import _core, _llvm
from exact.noisy_models import KINKED, SMOOTH, NoisyModel
from support import CLOUD, ORIGIN, QP, SX, SZ, TRAP, kicked_qubit, move, point, python

pytestmark = pytest.mark.engine
PRECISIONS = pytest.mark.parametrize("precision", ["single", "double"])
START = cq.State([0.8, 0.6], ORIGIN)


def spin_boson(name="g"):
    channels = [cq.BackReaction([(f"{name}*q", SZ)], noise={"p": 0.7})]
    parts = {"classical_hamiltonian": TRAP, "drift": {"p": "-0.2*p"}, "hamiltonian": 0.6 * SX}
    return cq.Model(pairs=QP, params={name: 0.4}, channels=channels, **parts)


def paths_of(model, precision, ntraj=1024, end=2, start=START, **options):
    method = cq.Splitting(0.02, precision=precision)
    return cq.simulate(
        model, start, [0, end], ntraj=ntraj, method=method, paths=["p"], seed=2, check=False, **options
    ).paths["p"]


@pytest.fixture
def modules():
    """The texts that LLVM is given from here on, starting without any machine code."""
    texts = []
    _core.set_compiler(None)
    _core.set_compiler(lambda text, name: texts.append(text) or _llvm.compile_function(text, name))
    yield texts
    _core.set_compiler(_llvm.compile_function)


def without_and_with_machine_code(run):
    _core.set_compiler(None)
    try:
        without = run()
    finally:
        _core.set_compiler(_llvm.compile_function)
    assert _core.compile_all_that_has_run() > 0
    return without, run()


@PRECISIONS
@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_random_models_have_the_same_bits(precision, seed):
    case, method = NoisyModel(seed), cq.Splitting(1 / 64, precision=precision)
    assert "step: compiled" in case.model.explain(case.start, case.times, method)
    # Long enough that a step in double precision is written as a program at all.
    np.testing.assert_array_equal(*without_and_with_machine_code(lambda: case.paths(method, 2048)))


@PRECISIONS
@pytest.mark.parametrize("ntraj", [1, 2])
def test_a_few_long_trajectories_have_the_same_bits(precision, ntraj):
    np.testing.assert_array_equal(*without_and_with_machine_code(lambda: paths_of(spin_boson(), precision, ntraj, 200)))


def test_taylor_steps_have_the_same_bits():
    model, start = kicked_qubit(), cq.State([1, 0], CLOUD)
    assert "step: compiled" in model.explain(start)

    def run():
        return cq.simulate(model, start, [0, 20], ntraj=4096, method=cq.Adaptive(), paths=["p"], seed=1).paths["p"]

    np.testing.assert_array_equal(*without_and_with_machine_code(run))


def at_random(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_jumps(seed):
    """A diagonal H_eff or not, on a ket that is held whole or as its few occupied levels."""
    rng = np.random.default_rng(seed)
    levels = at_random(rng, 2, 3, 40)
    lower, number = np.diag(np.sqrt(np.arange(1, levels) / levels), 1), np.diag(np.arange(levels) / levels)
    mixing = [0.7 * (lower + lower.T)] if levels < 40 and rng.random() < 0.4 else []
    shifts = [{"p": 0.1, "n": 0.1}, {"p": "-p/2"}, {"p": "0.2*sin(q) + 0.1*u"}]
    channels = [
        cq.Jump(op, at_random(rng, 4, "3 + cos(q)", "3 + p**2"), at_random(rng, *shifts), draws={"u": "normal"})
        for op in (lower, lower.T, number)
    ]
    reset = [cq.Trigger("n >= 0.3", move(n="-n"))] if rng.random() < 0.5 else []
    model = cq.Model(
        pairs=QP,
        variables=["n"],
        classical_hamiltonian=at_random(rng, "p**2/2", TRAP, "p**2/2 + q**4/4"),
        hamiltonian=[("q", number), *mixing],
        channels=channels + reset,
        truncated=False,
    )
    return model, cq.State(np.isin(np.arange(levels), (0, levels // 2)), {"q": 0.3, "p": 0, "n": 0})


@settings(max_examples=12)
@given(st.integers(0, 2**32))
def test_random_jumps_and_closed_forms_have_the_same_bits(seed):
    model, start = random_jumps(seed)
    assert "jump: compiled" in model.explain(start)

    def run():
        result = cq.simulate(model, start, [0, 4], ntraj=8192, method=cq.Adaptive(1e-5), paths=["p", "n"], seed=1)
        return np.stack([result.paths["p"], result.paths["n"]])

    np.testing.assert_array_equal(*without_and_with_machine_code(run))


@pytest.mark.parametrize("force", ["1/x - x", "3*exp(-400*(x - 1.5)**2) - x", "tanh(50*(1.2 - x)) + sin(9*x)"])
def test_the_bounds_of_narrow_features_have_the_same_bits(force):
    model = cq.Model(variables=["x"], drift={"x": force}, channels=[cq.Noise({"x": 0.5})])

    def run():
        method = cq.Splitting(0.05, precision="double")
        return cq.simulate(model, point(x=1), [0, 1], ntraj=4096, method=method, paths=["x"], seed=1).paths["x"]

    np.testing.assert_array_equal(*without_and_with_machine_code(run))


def test_long_formulas_have_the_same_bits():
    force = " + ".join(f"0.1*{term}" for term in (*SMOOTH[:-1], *KINKED[:-1], "sin(x)/x"))
    model = cq.Model(variables=["x"], drift={"x": force}, channels=[cq.Jump(1, f"3 + {force}", {"x": -0.1})])

    def run():
        return cq.simulate(model, point(x=0), [0, 5], ntraj=4096, method=cq.Adaptive(1e-4), paths=["x"], seed=1).paths[
            "x"
        ]

    np.testing.assert_array_equal(*without_and_with_machine_code(run))


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_a_trajectory_in_single_precision_does_not_depend_on_its_neighbours(seed):
    case, method = NoisyModel(seed), cq.Splitting(1 / 16, precision="single")
    together = case.paths(method, 100)
    np.testing.assert_array_equal(case.paths(method, 45, first=7), together[:, 7:52])
    np.testing.assert_array_equal(case.paths(method, 1, first=70), together[:, 70:71])


def test_other_parameters_and_starts_use_the_same_machine_code(modules):
    model = spin_boson()
    paths_of(model, "single")
    assert _core.compile_all_that_has_run() == len(modules) > 0
    paths_of(model.with_params(g=0.37), "single", start=cq.State([1, 2j], {"q": 3, "p": -1}))
    assert _core.compile_all_that_has_run() == 0


def test_a_sweep_gives_a_program_the_values_of_each_point():
    model, method, values = spin_boson(), cq.Splitting(0.02, precision="single"), [0.2, 0.3, 0.5, 0.7, 1.0]
    swept = cq.sweep(model, START, [0, 2], {"g": values}, ntraj=256, method=method, seed=2, check=False)
    alone = [paths_of(model.with_params(g=g), "single", 256)[:, -1].mean() for g in values]
    np.testing.assert_allclose(swept["mean_p"][:, -1], alone, atol=1e-5)


def test_a_short_run_compiles_nothing_and_a_long_one_does(modules):
    paths_of(spin_boson(), "single", 100)
    assert not modules
    paths_of(spin_boson(), "single", 300_000)
    assert modules


def test_one_trajectory_has_scalar_code(modules):
    paths_of(spin_boson(), "double", 1, 200)
    _core.compile_all_that_has_run()
    assert any("<1 x double>" in text for text in modules)


def test_no_name_or_number_of_the_model_reaches_llvm(modules):
    paths_of(spin_boson("unmistakable").with_params(unmistakable=0.123456), "double")
    _core.compile_all_that_has_run()
    assert modules
    assert not any(re.search(r"unmistakable|\d\.\d|0x", text) for text in modules)


@PRECISIONS
def test_threads_and_forked_processes_share_the_compiler(precision, modules):
    expected = paths_of(spin_boson(), precision, 100_000, threads=1)
    _core.set_compiler(None)
    _core.set_compiler(_llvm.compile_function)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda _: paths_of(spin_boson(), precision, 100_000, threads=2), range(2)):
            np.testing.assert_array_equal(found, expected)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply(paths_of, (spin_boson(), precision, 100_000)), expected)


@pytest.mark.parametrize(
    "sabotage",
    ["sys.modules['llvmlite'] = None", "import llvmlite.binding as b; b.check_jit_execution = lambda: open('/')"],
    ids=["missing", "forbidden"],
)
def test_a_run_goes_on_without_llvm(sabotage):
    code = f"""
        import sys
        {sabotage}
        import cqtraj as cq
        model = cq.Model(variables=["x"], drift={{"x": "-x**3"}}, channels=[cq.Noise({{"x": 1}})])
        start, method = cq.State([1], {{"x": 0}}), cq.Splitting(0.01, precision="single")
        result = cq.simulate(model, start, [0, 1], ntraj=10_000, method=method, seed=1)
        assert cq._core.compile_all_that_has_run() == 0
        assert "LLVM is not available" in model.explain()
        print(result.var["x"][-1].hex())
    """
    model = cq.Model(variables=["x"], drift={"x": "-x**3"}, channels=[cq.Noise({"x": 1})])
    here = cq.simulate(model, point(x=0), [0, 1], ntraj=10_000, method=cq.Splitting(0.01, precision="single"), seed=1)
    assert float.fromhex(python(code).stdout) == here.var["x"][-1]


def test_explain_says_why_a_step_is_not_compiled():
    large = cq.Model(variables=["y"], channels=[cq.Monitor(np.diag(np.arange(13.0)), {"y": 1})])
    assert "not compiled, because the ket has more than 12 levels" in large.explain()
    assert "not compiled, because `between`" in spin_boson().explain(method=cq.Splitting(between=cq.Adaptive()))
