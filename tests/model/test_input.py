"""Bad input is refused before anything runs, with a message that names the argument and the cause."""

import numpy as np
import pytest
import qutip
from scipy import sparse

import cqtraj as cq
from support import LOWER, ORIGIN, P0, QP, RAISE, SX, SZ, kicked_qubit


def model(**parts):
    return cq.Model(**{"pairs": QP} | parts)


def channel(kind, *arguments, **keywords):
    return model(channels=[cq.Jump(SX), kind(*arguments, **keywords)])


def run(initial=None, times=(0, 1), **options):
    return cq.simulate(kicked_qubit(), initial or cq.State([1, 0], ORIGIN), times, **{"ntraj": 10**15} | options)


MISTAKES = [
    (
        lambda: model(hamiltonian=np.eye(3), channels=[cq.Jump(SX)]),
        r"channels\[0\].operator has shape \(2, 2\), but the model's dimension is 3",
    ),
    (lambda: model(hamiltonian=[("q", SZ), (1, np.eye(3))]), r"hamiltonian\[1\] has shape \(3, 3\)"),
    (lambda: model(hamiltonian=SX, dim=3), "dimension is 3"),
    (lambda: model(hamiltonian=np.ones((2, 3))), r"hamiltonian must be a square matrix, but has shape \(2, 3\)"),
    (lambda: model(hamiltonian=[1, 0]), r"hamiltonian must be a square matrix, but has shape \(2,\)"),
    (lambda: model(hamiltonian=[[1, 0], [0]]), "hamiltonian must be an array of numbers with rows of one length"),
    (lambda: model(hamiltonian=np.ones((2, 2, 2))), "hamiltonian must be a matrix"),
    (lambda: model(hamiltonian=[("q", SZ), 3]), "hamiltonian must be a list of"),
    (lambda: model(hamiltonian=RAISE), "hamiltonian is not Hermitian"),
    (lambda: model(hamiltonian=1e12 * SZ + RAISE), "hamiltonian is not Hermitian"),
    (lambda: model(hamiltonian=1e-30 * RAISE), "hamiltonian is not Hermitian"),
    (lambda: model(hamiltonian=[("exp(1j*q)", RAISE), ("exp(1j*q)", LOWER)]), "hamiltonian is not Hermitian"),
    (lambda: model(hamiltonian=[("q", RAISE), ("abs(q)", LOWER)]), "hamiltonian is not Hermitian"),
    (lambda: model(hamiltonian="1j*t"), "hamiltonian is not Hermitian"),
    (lambda: model(hamiltonian=[[0, np.nan], [0, 0]]), r"hamiltonian is not finite: entry \(0, 1\)"),
    (lambda: model(hamiltonian=qutip.spre(qutip.sigmax())), "hamiltonian is a superoperator"),
    (
        lambda: model(params={"mass": 1}, classical_hamiltonian="p**2/mas"),
        "classical_hamiltonian.*unknown name 'mas'; did you mean 'mass'",
    ),
    (lambda: model(params={"m": 0}, classical_hamiltonian="p**2/m"), "classical_hamiltonian.* is not finite"),
    (lambda: model(params={"m": np.nan}), r"params\['m'\] is not finite"),
    (lambda: model(params={"m": "1"}), r"params\['m'\] must be a number"),
    (lambda: model(params={"q": 1}), "'q' is declared twice"),
    (lambda: model(params={"t": 1}), "'t' is the time"),
    (lambda: model(variables=["a b"]), "'a b' cannot be a name"),
    (lambda: model(variables="n"), "variables must be a list"),
    (lambda: model(pairs=("qq", "pp")), r"pairs\[0\] must be two names"),
    (lambda: model(classical_hamiltonian="1j*q"), "classical_hamiltonian.* must be real"),
    (lambda: model(classical_hamiltonian="p**2 + where(q > 0.3, 2, 0)"), "classical_hamiltonian.* has a step"),
    (lambda: model(drift={"P": 1}), "drift: unknown variable 'P'; did you mean 'p'"),
    (lambda: model(channels=[SX]), r"channels\[0\] must be a channel"),
    (lambda: model(channels=cq.Jump(SX)), "channels must be a list"),
    (lambda: model(dim=0), "dim is 0"),
    (lambda: model(dim=2, truncated=[2]), "truncated names level 2"),
    (lambda: model(functions={"f": np.cos}), r"functions\['f'\] must be a Table"),
    (lambda: kicked_qubit().with_params(G=1), "unknown parameter 'G'; did you mean 'g'"),
    (lambda: channel(cq.Jump, SX, -1), r"channels\[1\].rate is negative"),
    (lambda: channel(cq.Jump, SX, -1, name="flip"), r"is negative \(channels\[1\] is 'flip'\)"),
    (lambda: model(hamiltonian=np.ma.masked_equal(SZ, 1)), "hamiltonian has masked entries"),
    (
        lambda: model(hamiltonian=qutip.qeye([2, 3]), channels=[cq.Jump(qutip.qeye([3, 2]))]),
        r"hamiltonian has the Qobj dims \[2, 3\], but channels\[0\].operator has \[3, 2\]",
    ),
    (
        lambda: cq.simulate(cq.Model(hamiltonian=qutip.qeye([2, 3])), cq.State(qutip.basis([3, 2])), [0], ntraj=1),
        r"initial.quantum has \[3, 2\]",
    ),
    (lambda: model(hamiltonian=qutip.QobjEvo([qutip.sigmax(), lambda t: t])), "only QuTiP can evaluate"),
    (
        lambda: model(hamiltonian=[qutip.sigmaz(), [qutip.sigmax(), np.ones(5)]]),
        r"hamiltonian\[1\] depends on time.*Table",
    ),
    (lambda: channel(cq.Jump, SX, 1j), r"channels\[1\].rate must be real"),
    (lambda: channel(cq.Jump, SX, np.inf), "rate is not finite"),
    (lambda: channel(cq.Jump, 1e200 * SX), "the total jump rate is not finite"),
    (lambda: channel(cq.Jump, SX, shift={"x": 1}), r"channels\[1\].shift: unknown variable 'x'"),
    (lambda: channel(cq.Jump, SX, shift={"p": 1}, flow={"q": 1}, duration=1), "both a shift and a flow"),
    (lambda: channel(cq.Jump, SX, flow={"q": 1}), "flow and duration go together"),
    (lambda: channel(cq.Jump, SX, draws={"u": "gauss"}), "unknown distribution 'gauss'"),
    (lambda: channel(cq.Jump, SX, draws={"q": "normal"}), "'q' is declared twice"),
    (lambda: channel(cq.Jump, SX, "u", draws={"u": "uniform"}), r"rate 'u': unknown name 'u'"),
    (lambda: channel(cq.Coupling, SX, "q", 0), r"channels\[1\].tau is not positive"),
    (lambda: cq.Model(channels=[cq.Coupling(SX, 1, 1)]), "needs a pair"),
    (
        lambda: channel(cq.CorrelatedJumps, [SX, SZ], [[1, 2], [2, 1]]),
        "rates is not positive semidefinite: it has the eigenvalue -1",
    ),
    (lambda: channel(cq.CorrelatedJumps, [SX, SZ], [[1, 0.5j], [0.5j, 1]]), "rates is not Hermitian"),
    (lambda: channel(cq.CorrelatedJumps, [SX, SZ], [[1, "q"], ["p", 1]]), "rates is not Hermitian"),
    (lambda: channel(cq.CorrelatedJumps, [SX, SZ], [[1]]), r"rates must have shape \(2, 2\)"),
    (lambda: channel(cq.Monitor, SX, efficiency=1.1), "efficiency must be a constant from 0 to 1"),
    (lambda: channel(cq.Monitor, SX, {"p": 1j}), r"gain\['p'\] must be real"),
    (lambda: cq.State([0, 0]), "the quantum state is zero"),
    (lambda: cq.State([1, np.nan]), "the quantum state is not finite"),
    (lambda: cq.State([]), "the quantum state must be a matrix or a vector"),
    (lambda: cq.State(np.ones((2, 3))), "ket or a square density matrix"),
    (lambda: cq.State(SZ), "not positive semidefinite"),
    (lambda: cq.State(SX), "not positive semidefinite"),
    (lambda: cq.State(P0 + RAISE), "density matrix is not Hermitian"),
    (lambda: cq.State(qutip.basis(2, 0).dag()), "Qobj of type 'bra'"),
    (lambda: cq.State([1], {"q": np.nan}), r"classical\['q'\] is not finite"),
    (lambda: cq.State([1], {"q": [1, 2]}), r"write Samples\(values\)"),
    (
        lambda: cq.State([1], {"q": cq.Samples([1, 2]), "p": cq.Samples([1])}),
        "'p' has 1 Samples, but an earlier variable has 2",
    ),
    (lambda: cq.Normal(0, -1), "std of a Normal must not be negative"),
    (lambda: cq.Uniform(2, 1), "low = 2 above high = 1"),
    (lambda: cq.Samples([]), "at least one value"),
    (lambda: cq.Table([0, 2, 1], [0, 0, 0]), "x must increase"),
    (lambda: cq.Table([0, 1], [0]), "x has 2 points, but y has 1"),
    (lambda: cq.Euler(0), "dt must be positive"),
    (lambda: cq.Adaptive(0), "rtol must be from"),
    (lambda: run(cq.State([1, 0], {"q": 0})), "missing a value for 'p'"),
    (lambda: run(cq.State([1, 0], ORIGIN | {"x": 0})), "initial state: unknown variable 'x'"),
    (lambda: run(cq.State([1, 0, 0], ORIGIN)), "initial state has dimension 3, but the model's dimension is 2"),
    (lambda: run([1, 0]), "initial must be a State"),
    (lambda: run(times=[0, 2, 1]), r"times must be in strictly increasing order, but times\[2\] = 1"),
    (lambda: run(times=[0, 0]), "strictly increasing"),
    (lambda: run(times=[0, np.nan]), r"times\[1\] is not finite"),
    (lambda: run(times=[]), "times is empty"),
    (lambda: run(times=3), "times must be a sequence"),
    (lambda: run(ntraj=0), "ntraj is 0"),
    (lambda: run(ntraj=2.5), "ntraj must be a whole number"),
    (lambda: run(ntraj=True), "ntraj must be a whole number"),
    (lambda: run(seed=-1), "seed must be a non-negative integer"),
    (lambda: run(seed=np.random.default_rng(1)), "seed must be"),
    (lambda: run(first=-1), "first is -1"),
    (lambda: run(threads=0), "threads is 0"),
    (lambda: run(timeout=0), "timeout must be positive"),
    (lambda: run(method="euler"), "method must be Adaptive"),
    (lambda: run(method=cq.Euler(1e-20)), "makes 1e.20 steps"),
    (lambda: run(method=cq.Adaptive(atol={"x": 1})), "atol: unknown variable 'x'"),
    (lambda: run(observables={"q": P0}), "has the name of a classical variable"),
    (lambda: run(observables=[P0]), "observables must be a dict"),
    (lambda: run(observables={"n": np.eye(3)}), r"observables\['n'\] has shape \(3, 3\)"),
    (lambda: run(target_stderr={"u": 1}), "target_stderr: unknown observable 'u'"),
    (lambda: run(densities={"d": cq.Density(1, {"q": [1, 0]})}), r"densities\['d'\].bins\['q'\] must increase"),
    (lambda: run(densities={"d": cq.Density(1, {"x": 10})}), r"densities\['d'\].bins: unknown variable 'x'"),
    (lambda: run(densities={"d": cq.Density(1, {})}), "needs at least one variable"),
    (lambda: run(conditionals={"c": cq.Conditional("q", level=2)}), r"conditionals\['c'\].level is 2"),
    (lambda: run(conditionals={"c": cq.Conditional("q", on=RAISE)}), "must be Hermitian and positive"),
    (lambda: run(executor=4), "executor must be"),
    (lambda: run(comm=4), "comm must be"),
    (
        lambda: cq.simulate(channel(cq.Monitor, SX), cq.State([1, 0], ORIGIN), [0, 1], ntraj=1, method=cq.Adaptive()),
        "method must be Splitting",
    ),
    (lambda: cq.trajectory(kicked_qubit(), cq.State([1, 0], ORIGIN), [0, 1], seed=None), "a replay needs the seed"),
    # Past the limits, with the size named.
    (lambda: model(dim=10**9), "dim is 1000000000, but must be from 1 to 4194304"),
    (
        lambda: model(hamiltonian=sparse.coo_array((10**9, 10**9))),
        r"shape \(1000000000, 1000000000\); the limit on the dimension is 4194304",
    ),
    (
        lambda: model(
            channels=[
                cq.Jump(sparse.coo_array((np.ones(10**5), (np.zeros(10**5, int), np.arange(10**5))), (10**5, 10**5)))
            ]
        ),
        "1e.10 entries",
    ),
    (lambda: model(variables=[f"x{i}" for i in range(5000)]), "at most 4096 classical variables"),
    (lambda: run(keep=10**9), r"keep = 1000000000 .* needs [\d.]+ GiB of memory; the limit is 4 GiB"),
    (
        lambda: run(densities={"d": cq.Density(1, dict.fromkeys("qp", np.arange(10**5 + 1)))}),
        r"densities\['d'\] with 1e.10 bins at 2 times needs [\d.]+ GiB",
    ),
    (
        lambda: cq.simulate(cq.Model(dim=10**5), cq.State(np.eye(1, 10**5)), [0, 1], ntraj=1, store_rho=True),
        r"store_rho with dimension 100000 .* needs 447\S* GiB",
    ),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_refused(mistake, message):
    with pytest.raises(cq.InputError, match=message):
        mistake()


def test_the_memory_limit_can_be_changed(monkeypatch):
    monkeypatch.setenv("CQTRAJ_MEMORY_LIMIT_GIB", "0.001")
    with pytest.raises(cq.InputError, match=r"the limit is 0.001 GiB \(set by CQTRAJ_MEMORY_LIMIT_GIB\)"):
        run(keep=10**4)
    with pytest.raises(cq.SimulationError, match="events of the kept trajectories need more"):
        cq.simulate(cq.Model(channels=[cq.Jump(1, 1e6)]), cq.State([1]), [0, 1], ntraj=1, keep=1)


@pytest.mark.parametrize(
    "hamiltonian",
    [
        [("exp(1j*(q - t))", RAISE), ("exp(1j*(t - q))", LOWER)],
        [("sin(2*q)", RAISE), ("2*sin(q)*cos(q)", LOWER)],
        [("q + 1j*p", RAISE), ("q", LOWER), ("-1j*p", LOWER)],
        [("1 + q", RAISE), ("q", LOWER), LOWER],
    ],
)
def test_a_hamiltonian_need_only_be_hermitian_as_a_whole(hamiltonian):
    driven = model(classical_hamiltonian="p**2/2 + min(q, 0)**2 + abs(q)", hamiltonian=hamiltonian)
    assert abs(cq.trajectory(driven, cq.State([1, 0], {"q": 0.3, "p": 1}), [0, 1], seed=1).psi[1, 1]) > 0.1


@pytest.mark.parametrize("kind", ["expectations", "estimates"])
@pytest.mark.parametrize("entry", ["1 + sz", lambda sz: 1 + sz], ids=["text", "function"])
def test_a_starting_ket_cannot_use_an_expectation_value(kind, entry):
    monitor = cq.Monitor(cq.ops.sigma_z, {"x": 1})
    model = cq.Model(variables=["x"], channels=[monitor], **{kind: {"sz": cq.ops.sigma_z}})
    with pytest.raises(cq.InputError, match="uses 'sz', which is an expectation value in that very state"):
        cq.simulate(model, cq.State([entry, 1], {"x": 0}), [0, 1], ntraj=2, seed=1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cq.Spectrum("q", [1], at=True),
        lambda: cq.Correlation("q", "q", at=np.True_),
        lambda: cq.Euler(True),
        lambda: cq.Adaptive(max_step=True),
        lambda: cq.simulate(cq.Model(), cq.State([1]), [0], ntraj=1, timeout=True),
    ],
)
def test_true_is_no_time(make):
    with pytest.raises(cq.InputError, match="must be a number, but is True"):
        make()


def test_a_state_says_where_it_takes_no_expression():
    with pytest.raises(cq.InputError, match="only if it is a ket"):
        cq.State([["a", 0], [0, 1]])
    with pytest.raises(cq.InputError, match="must be a plain number or a distribution"):
        cq.State([1], {"q": "a"})
