"""Tables from CSV files, and the further keys of run files."""

import tomllib

import numpy as np
import pytest

import cqtraj as cq
from cqtraj._cli.run_file import simulate_arguments


def read(folder, text):
    return simulate_arguments(tomllib.loads(f"times = [0, 0.5, 1]\ninitial.quantum = [1]\n{text}"), folder, {})


def table(folder, data, keys=""):
    (folder / "pulse.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read(folder, f"[model.functions.f]\nfile = 'pulse.csv'\n{keys}")["model"].functions["f"]


@pytest.mark.parametrize(
    "data",
    [
        "0,1.5\n0.5,-2\n1,3e2",
        "t, f\r\n0, 1.5\r\n0.5, -2\r\n1, 300\r\n\r\n",
        "\ufeffPulse 7, of 2024\n\nt;f;\n0;1,5;\n0,5;−2;\n;;\n1;3,0E+2;",
        'sep=;\n"t";"f"\n"0";"1.5"\n"0.5";"-2"\n"1";"300"',
        't,f\n0,"1,5"\n"0,5",-2\n1,300',
        "# t f\n  0   1.5\n  .5  -2.  # a dip\n  1   3D2\n# the end",
        "0 1,5\n0,5 -2\n1 300,0",
        "t\tµ\r0\t1.5\r0.5\t-2\r1\t300".encode("utf-16"),
        "t,°C\ns,K\n0,1.5\n0.5,-2\n1,300".encode("cp1252"),
    ],
)
def test_the_ways_to_save_two_columns(tmp_path, data):
    assert table(tmp_path, data) == cq.Table([0, 0.5, 1], [1.5, -2, 300])


def test_columns_by_name_or_number(tmp_path):
    data = "note,time,drive\na,0,1+2j\nb,1,(3-4j)\nc,2,5i"
    expected = cq.Table([0, 1, 2], [1 + 2j, 3 - 4j, 5j], kind="linear")
    assert table(tmp_path, data, "x = 'time'\ny = 2\nkind = 'linear'") == expected
    apart = "[model.functions.f]\nx = { file = 'pulse.csv', key = 1 }\n"
    apart += "y = { file = 'pulse.csv', key = 'drive' }\nkind = 'linear'"
    assert read(tmp_path, apart)["model"].functions["f"] == expected


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ("0,1,2\n1,2,3", "", "has 3 columns; say which"),
        ("t,f\n0,1\n1,2", "x = 't'\ny = 'F'", "unknown column 'F'; did you mean 'f'"),
        ("0,1\n1,2", "x = 't'\ny = 'f'", "has no header"),
        ("t,f\n0,n/a\n1,2\n2,3", "", "line 2: 'n/a' is not a finite number"),
        ("t,f\nn/a,0\n1,2\n2,3", "", "line 2: 'n/a' is not a finite number"),
        ("t,f\n0,1\n1,(2)", "", r"line 3: '\(2\)' is not a finite number"),
        ("t,f\n0,1\n#DIV/0!,2\n2,3", "", "line 3: '#DIV/0!' is not a finite number"),
        ("t,f\n0,1\n1,nan", "", "line 3: 'nan' is not a finite"),
        ("t,f\n0,\n1,2\n2,3", "", "line 2 has 1"),
        ("t,f\n,0\n1,2\n2,3", "", "line 2: '' is not a finite number"),
        ("0,1\n1\n2,3", "", "line 2: there are 1 values"),
        ("0;1,234\n1;2", "", "could be a decimal one or group thousands"),
        ("0;1.234\n1;2,5", "", "has a point, but '2,5' has a comma"),
        ("t,f", "", "no row of numbers"),
        ("", "", "no row of numbers"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, data, keys, message):
    with pytest.raises(cq.InputError, match=message):
        table(tmp_path, data, keys)


def test_a_run_file_has_all_that_python_has(tmp_path):
    text = """
    times = [0, 0.5, 1]
    sampling = "sobol"
    check = false
    initial = { quantum = ["cos(q)", "sin(q)", 0, 0, 0, 0], classical = { q = 0.3, p = 0 } }
    densities.s = { kind = "hybrid-state", bins = { q = [-9, 9] } }
    correlations.c = { a = "q", b = "p", at = 0.5 }
    spectra.s = { value = "z", frequencies = { start = 0, stop = 2, count = 3 } }
    observables.warm = "thermal(3, 1/2) & identity(2)"
    [model]
    pairs = [["q", "p"]]
    expectations = { z = "identity(3) & sigma_z" }
    channels = [
      { kind = "back-reaction", h = [["q", "spin_x(1) & sigma_z"]], noise = { p = 1 } },
      { kind = "mean-field", h = [["p", "identity(3) & sigma_x"]] },
      { kind = "monitor", operator = "destroy(3) & identity(2)", feedback = "position(3) & identity(2)" },
      { kind = "trigger", when = "t >= 0.2", jumps = { operator = "identity(3) & sigma_x" }, stop = true },
    ]
    """
    ops, one = cq.ops, cq.ops.identity(3)
    channels = [
        cq.BackReaction([("q", ops.spin_x(1) & ops.sigma_z)], {"p": 1}),
        cq.MeanField([("p", one & ops.sigma_x)]),
        cq.Monitor(ops.destroy(3) & np.eye(2), feedback=ops.position(3) & np.eye(2)),
        cq.Trigger("t >= 0.2", cq.Jump(one & ops.sigma_x), stop=True),
    ]
    arguments = simulate_arguments(tomllib.loads(text), tmp_path, {})
    assert arguments["model"] == cq.Model(pairs=[("q", "p")], expectations={"z": one & ops.sigma_z}, channels=channels)
    result = cq.simulate(**arguments, ntraj=64, seed=1)
    assert (result.model.dims, result.density["s"].shape, result.spectrum["s"].shape) == ((3, 2), (3, 1, 6, 6), (3,))
    assert result.correlation["c"][1] == result.correlation["c"][2] != 0


def test_full_width_digits_are_numbers(tmp_path):
    assert table(tmp_path, "t,f\n０,１．５\n1,2", "").y.tolist() == [1.5, 2]
