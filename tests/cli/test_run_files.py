"""What a run file means, in every form that an editor may save it."""

import datetime
import math
import tomllib
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import cqtraj as cq
from cqtraj._cli.run_file import simulate_arguments
from cqtraj._cli.text import parse_toml
from cqtraj._run.simulate import make_order
from support import ONE, P1, RAISE, SX, SY, SZ, annihilation, model_with_everything

EVERYTHING = """
# Größen: a comment that is not ASCII.
ntraj = "1e3"
times = { start = 0, stop = "pi/pi", count = 4e0 }
[model]
pairs = [["q", "p"]]
variables = ["ν"]
params = { lambda = 0.5, "Ω" = "0.3 + 0.1j" }
classical_hamiltonian = "p**2/2 + V(q)"
drift = { p = "-0.1*p" }
hamiltonian = [["Ω", "sigma_minus"], ["conj(Ω)", [[0, 1], [0, 0]]], ["q", "sigma_z"]]
functions.V = { x = { start = -9, stop = 9, count = 3 }, y = [9, 0, 9], outside = "hold" }
observables.spin = "sigma_z"
channels = [
  { kind = "jump", operator = "sigma_plus", rate = "lambda", shift = { p = "u", "ν" = 1 }, draws.u = "normal" },
  { kind = "Jump", operator = 1, rate = 0.5, flow = { p = "-p" }, duration = 0.1 },
  { kind = "coupling", operator = "projector(2, 0)", h = "q", tau = 0.7 },
  { kind = "CorrelatedJumps", operators = ["sigma_minus", "sigma_z"], rates = [
    [1, "0.2j"], ["-0.2j", 0.5]], shift = { q = 0.1 } },
  { kind = "monitor", operator = [[0, 0.3], [0.3, 0]], gain = { p = 0.2 }, efficiency = 0.5 },
  { kind = "noise", gain = { q = 0.1 } },
  { kind = "diffusion", operators = ["sigma_z"], variables = ["p"], D0 = 0.2, D1 = 0.1, D2 = 0.3 },
]
[initial]
quantum = [[2, "1j"], ["-1j", 1]]
classical.q = { kind = "normal", mean = 0, std = 0.5 }
classical.p = { kind = "uniform", low = -1, high = 1 }
classical."ν" = { kind = "samples", values = [0, 1] }
[method]
kind = "splitting"
dt = 0.1
between = { rtol = 1e-8 }
"""
MINIMAL = "ntraj = 1\ntimes = [0, 1]\n[initial]\nquantum = [1, 0]\n[model]\n"


def read(data, folder=Path(), **changes):
    return simulate_arguments(parse_toml(data if isinstance(data, bytes) else data.encode()), folder, changes)


def order(data):
    return make_order(**read(data))


def test_a_run_file_can_say_all_that_a_model_can():
    arguments = read(EVERYTHING)
    written = cq.simulate(**arguments, seed=1)
    direct = cq.simulate(
        model_with_everything(),
        written.initial,
        np.linspace(0, 1, 4),
        ntraj=1000,
        observables={"spin": SZ},
        method=written.method,
        seed=1,
    )
    assert written.initial == cq.State(
        [[2, 1j], [-1j, 1]], {"q": cq.Normal(0, 0.5), "p": cq.Uniform(-1, 1), "ν": cq.Samples([0, 1])}
    )
    assert written.method == cq.Splitting(0.1, between=cq.Adaptive(1e-8))
    np.testing.assert_array_equal(list(written.mean.values()), list(direct.mean.values()))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    assert order(EVERYTHING.replace("\n", newline).encode(encoding)).job == order(EVERYTHING).job


def test_a_legacy_encoding_matters_only_outside_comments():
    assert read(("# Größen\n" + MINIMAL + "dim = 2").encode("cp1252"))["model"].dim == 2
    with pytest.raises(cq.InputError, match=r"line 6 .* save the file as UTF-8"):
        read((MINIMAL + 'variables = ["µ"]').encode("cp1252"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"sigma_y"', SY),
        ('[[0, "-1j"], ["1j", 0]]', SY),
        ('"create(3) @ destroy(3) & sigma_x"', np.kron(np.diag([0, 1, 2]), SX)),
        ('"sigma_z ⊗ identity(2) ⊗ number(2)"', np.kron(np.kron(SZ, ONE), P1)),
        ('[["2", "transition(2, 1, 0)"], "sigma_x"]', 2 * RAISE + SX),
        ('{ file = "dense.npy" }', SY),
        ('{ file = "several.npz", key = "a" }', annihilation(3)),
        ('{ file = "sparse.npz" }', annihilation(4)),
    ],
)
def test_matrices(text, expected, tmp_path):
    np.save(tmp_path / "dense.npy", SY)
    np.savez(tmp_path / "several.npz", a=annihilation(3), b=SX)
    sparse.save_npz(tmp_path / "sparse.npz", sparse.csr_array(annihilation(4)))
    terms = read(MINIMAL + f"[observables]\nm = {text}", tmp_path)["observables"]["m"]
    ket = np.arange(1, len(expected) + 1) * np.exp(1j * np.arange(len(expected)))
    found = cq.simulate(cq.Model(dim=len(ket)), cq.State(ket), [0], ntraj=1, observables={"m": terms}).mean["m"][0]
    assert found == pytest.approx(ket.conj() @ expected @ ket / np.vdot(ket, ket))


def test_a_declared_name_is_not_taken_for_a_matrix():
    assert read(MINIMAL + 'dim = 2\nparams = { number = 2, sigma = 1 }\nhamiltonian = "number*sigma"')[
        "model"
    ].hamiltonian == (("number*sigma", None),)


def test_a_pickled_array_is_not_loaded(tmp_path):
    class Touches:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.save(tmp_path / "objects.npy", np.array([Touches()]), allow_pickle=True)
    with pytest.raises(cq.InputError, match="it holds Python objects"):
        read(MINIMAL + 'hamiltonian = { file = "objects.npy" }', tmp_path)
    assert not (tmp_path / "ran").exists()


def test_set_changes_parameters_and_keywords():
    text = (resources.files("cqtraj._cli") / "examples" / "stern-gerlach.toml").read_text()
    assert read(text, tau0=0.5, omega1="-2*pi")["model"] == cq.models.stern_gerlach(tau0=0.5, omega=(1, -2 * np.pi))
    assert read(EVERYTHING, **{"lambda": 2})["model"].params["lambda"] == 2
    with pytest.raises(cq.InputError, match="--set: unknown parameter 'taux'; did you mean 'tau'"):
        read(text, taux=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ntrag = 1\n" + MINIMAL, "unknown key 'ntrag'; did you mean 'ntraj'"),
        (MINIMAL + 'hamiltonain = "sigma_x"', "model: unknown key 'hamiltonain'; did you mean 'hamiltonian'"),
        (MINIMAL + "seed = 1", "belongs at the top of the file"),
        (MINIMAL + 'hamiltonian = "sigmax"', "unknown matrix 'sigmax'; did you mean 'sigma_x'"),
        (MINIMAL + 'hamiltonian = "2*sigma_x"', "write sums and coefficients as terms"),
        (MINIMAL + 'hamiltonian = "number(999999999)"', "must be from 1 to 4194304"),
        (
            MINIMAL + 'hamiltonian = "' + "&".join(["sigma_z"] * 3 + ["identity(1000000)"]) + '"',
            "dimension 8000000 or more",
        ),
        (MINIMAL + 'hamiltonian = { file = "none.npy" }', "cannot read none.npy: No such file"),
        (MINIMAL + "hamiltonian = “sigma_x”", 'line 6.*write " for “'),
        (MINIMAL + 'builtin = "stern-gerlak"', "did you mean 'stern-gerlach'"),
        (MINIMAL + 'builtin = "oscillator"\ntau0 = 1', "did you mean 'tau'"),
        (MINIMAL + 'builtin = "coupled-oscillators"\nparams = 1', "params must be a dict"),
        (
            MINIMAL + 'channels = [{ kind = "jump", operator = 1, rates = 1 }]',
            r"model.channels\[0\]: unknown key 'rates'; did you mean 'rate'",
        ),
        (MINIMAL + 'channels = [{ kind = "coupling", operator = 1 }]', "the key 'h' is missing"),
        (MINIMAL + "channels = [{ operator = 1 }]", "must be a table with a 'kind'"),
        (MINIMAL.replace("ntraj = 1", "ntraj = 1.5") + "dim = 2", "ntraj must be a whole number"),
        (MINIMAL.replace("[0, 1]", "{ start = 0, stop = 1, count = 1e12 }"), "times.count is 1000000000000"),
        ("x = " + "[" * 5000, "nests too deeply"),
        ("", "the key 'model' is missing"),
    ],
    ids=lambda item: item[-30:],
)
def test_mistakes(text, message):
    with pytest.raises(cq.InputError, match=message):
        order(text)


EXAMPLES = [
    item.read_text("utf-8") for item in sorted((resources.files("cqtraj._cli") / "examples").iterdir(), key=str)
]
WORDS = st.sampled_from(
    [
        "q",
        "p",
        "t",
        "kind",
        "file",
        "key",
        "sigma_x",
        "number(3)",
        "jump",
        "normal",
        "euler",
        "1j",
        "1/0",
        "start",
        "builtin",
    ]
) | st.text(max_size=4)
VALUES = st.recursive(
    st.sampled_from([0, 1, 2, -1, 0.5, True, 1e300, 10**30, float("nan"), float("inf")]) | WORDS | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


def is_accepted(table):
    """Any failure but an InputError with a message of one line is passed on."""
    try:
        # No pilot runs, which a valid but huge parameter could make long.
        arguments = simulate_arguments(table, Path(), {}) | {"densities": None, "method": cq.Splitting(0.1)}
        # The command line takes a missing ntraj from its option, and says if the times are missing.
        return make_order(**{"ntraj": 1, "times": [0]} | arguments).ntraj >= 1
    except cq.InputError as error:
        message = error.args[0]
    assert message
    assert "\n" not in message
    return False


@given(st.sampled_from([EVERYTHING, *EXAMPLES]), st.data())
def test_any_value_anywhere_is_accepted_or_clearly_refused(text, data):
    table = parse_toml(text.encode())
    assert is_accepted(table)
    parent, key = data.draw(st.sampled_from(list(places(table))))
    parent[key] = value = data.draw(VALUES)
    # No key takes a date, or a number that is not finite.
    is_nonsense = isinstance(value, datetime.date) or (isinstance(value, float) and not math.isfinite(value))
    assert not (is_accepted(table) and is_nonsense and not any(parent is item for item in passed_over(table)))


def passed_over(table):
    """`is_accepted` replaces the densities, and so does not check their bins."""
    return [parent for parent, _ in places(table.get("densities", {}))]


@given(st.integers(0, len(EVERYTHING)), st.integers(0, 20), st.binary(max_size=4))
def test_any_bytes_are_accepted_or_clearly_refused(place, removed, inserted):
    data = EVERYTHING.encode()
    changed = data[:place] + inserted + data[place + removed :]
    try:
        expected = tomllib.loads(changed.decode())
    except ValueError:
        expected = None
    try:
        table = parse_toml(changed)
    except cq.InputError:
        assert expected is None or "\ufffd" in repr(expected)
    else:
        assert expected is None or repr(table) == repr(expected)
        assert is_accepted(table) or table != tomllib.loads(EVERYTHING)
    # In a comment, no bytes but a line end or a control character matter.
    comment = bytes(byte for byte in inserted if byte >= 0x20 and byte != 0x7F)
    assert read(data.replace(b"# ", b"# " + comment, 1))["model"] == read(data)["model"]
