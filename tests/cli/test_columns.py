"""Tables from CSV files, and the further keys of run files."""

import csv
import io
import tomllib
import tracemalloc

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
        "0,1.5\n0.5,-2\n1,300 # off; see page 3, 4 | 5",
        '0,1.5# on\n0.5,-2,"\t"\n1,300,last # of 3',
        "0 , 1.5\n0.5 , -2\n1 , 300",
        "0,\t1.5\n0.5,\t-2\n1,\t300",
        "0,0 1,5\n0,5 -2,0\n1,0 300,0",
        "0,0;1,5\n0,5;-2,0\n1,0;300,0",
        "0 1.5 from rest\n0.5\t-2\n1 300 up, then down; or | not",
        "Run 7\nt f\n0 1.5\n0.5 -2\n1 300",
        "0,1.5,from 1 to 2\n0.5,-2,from 2 to 3\n1,300,from 3 to 4",
    ],
)
def test_the_ways_to_save_two_columns(tmp_path, data):
    assert table(tmp_path, data) == cq.Table([0, 0.5, 1], [1.5, -2, 300])


NOTES = ["", "run 1 #2", "#3", "a, b; c | d", "x\ty", 'a 5" pipe', '"so"', "1,2", "see\n7,8\n\n# 9;10", "at 1 2 3", "4"]


@pytest.mark.parametrize(
    ("separator", "mark"), [(",", "."), (",", ","), (";", ","), (";", "."), ("\t", ","), ("|", ".")]
)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_notes_as_a_spreadsheet_saves_them_change_no_number(tmp_path, separator, mark, place):
    x, y = [0.5, 1.5, 2.5], [7.25, -1.5, 3]
    # At the start of a line, a hash makes a comment.
    for note in (note for note in NOTES if place or not note.startswith("#")):
        for notes in ([note] * 3, [note, "", ""], ["", "a", note]):
            rows = [["t", "f"], *([str(value).replace(".", mark) for value in row] for row in zip(x, y, strict=True))]
            for row, text in zip(rows, ["note", *notes], strict=True):
                row.insert(place, text)
            csv.writer(saved := io.StringIO(), delimiter=separator).writerows(rows)
            assert table(tmp_path, saved.getvalue(), "x = 't'\ny = 'f'") == cq.Table(x, y), saved.getvalue()


def column(folder, text, key=None):
    (folder / "data.csv").write_text(text)
    run = {"times": {"file": "data.csv"} | ({} if key is None else {"key": key}), "model": {}}
    return simulate_arguments(run | {"initial": {"quantum": [1]}}, folder, {})["times"].tolist()


@pytest.mark.parametrize(
    ("text", "key", "values"),
    [
        ("sep=,\n4,1\n5,2\n6,3 # the last", 0, [4, 5, 6]),
        ("Gain,2\nname,t\na,0.5\nb,0.7", "t", [0.5, 0.7]),
        ("run 1,0.5\nrun 2,0.7", 1, [0.5, 0.7]),
        ("Times of a run\nt\n0.5\n0.7", "t", [0.5, 0.7]),
        ('Times of a run\n""\nt\n0.5\n0.7', None, [0.5, 0.7]),
        ("Times of a run\n\nt\n[ms]\n0.5\n0.7", None, [0.5, 0.7]),
        ("4,1\n5,2\n6,3,the last one", 1, [1, 2, 3]),
        ("t\n0\n0,5\n1\n1,5", None, [0, 0.5, 1, 1.5]),
        ("t\n0,5\n1", "t", [0.5, 1]),
        ('t\n"0,5"\n1\n"1,250"', None, [0.5, 1, 1.25]),
        ('t,f\n0,"0,5"\n1,1\n2,"1,250"', "f", [0.5, 1, 1.25]),
        ("sep=;\n0,5\n1,5", 0, [0.5, 1.5]),
        ("what,t\non,1\noff,2", "t", [1, 2]),
        ("0,5;a;b;1,5\n2,5;c;d;3,5", 3, [1.5, 3.5]),
        ("shot # 1;5\nshot # 2;6", 1, [5, 6]),
        ("#,t\n1,0.5\n2,0.7", "t", [0.5, 0.7]),
        ("0\n0.5\n1\n1.5", None, [0, 0.5, 1, 1.5]),
        ("0\n1\n2\n3", None, [0, 1, 2, 3]),
        ("0,1\n1,2\n2,4\n3,7", 1, [1, 2, 4, 7]),
        ("0.0\n0.25\n0.5", None, [0, 0.25, 0.5]),
        (",t\n0,0.5\n1,0.7", "t", [0.5, 0.7]),
        ("405,780\n0.5,0.25\n0.7,0.75", "780", [0.25, 0.75]),
        ("TIME,F\n0.5,1\n0.7,2", "time", [0.5, 0.7]),
        ("Gain,2\nRate,1e6\nPoints,2\nt,f\ns,V\n0.5,1\n0.7,2", "t", [0.5, 0.7]),
        ("t,f,g\n0.5,,1\n0.7,nan,2\n0.9,3,", "t", [0.5, 0.7, 0.9]),
        ("t\tf\n0\t0.125\n1\t1.250\n2\t4", "f", [0.125, 1.25, 4]),
        ("t\tf\n0\t1.250\n1\t4", "f", [1.25, 4]),
        ("t\nµs\n\n0.5\n\n0.7\n\x1a", None, [0.5, 0.7]),
    ],
)
def test_one_column(tmp_path, text, key, values):
    assert column(tmp_path, text, key) == values


@pytest.mark.parametrize("text", ["4,1\n5,2\n6,3", "4,1\n5,2\n6", "4\n5,2\n6,3", "4,1 on\n5,2 off"])
def test_a_comma_that_could_be_either_is_refused(tmp_path, text):
    with pytest.raises(cq.InputError, match="commas could be decimal ones or separators"):
        column(tmp_path, text, 0)


@pytest.mark.parametrize(
    ("text", "key", "line"),
    [
        pytest.param("0\n0.25\n4.0", None, 1, id="pandas"),
        pytest.param("0\n7\n3\n5", None, 1, id="pandas, whole numbers"),
        pytest.param("0,1\n0.5,2.0\n0.7,4.0", 1, 1, id="pandas, two columns"),
        pytest.param(",0\n0,0.5\n1,0.7", 1, 1, id="pandas, with its index"),
        pytest.param("delay,780\n0,0.5\n1,0.7", 1, 1, id="a number as a name"),
        pytest.param("t,f\nGain,2\n0,0.5\n1,0.7", "f", 2, id="setting"),
        pytest.param("2\n0,0.5\n1,0.7", 1, 1, id="count"),
        pytest.param("n;f\n1;0,5\n2;0,7\nMittel;0,6\nMin;0,5\nMax;0,7", "f", 4, id="labels among numbers"),
        pytest.param("n,f\n1,0.5\n2,0.7\n,0.6", "f", 4, id="no index"),
        pytest.param("a,1\nb,2\nc,4\nd,7\n\n平均,3.5\nσ,2.646", 1, 6, id="labelled statistics"),
        pytest.param("q\n0.1\n0.2\n0.4\n0.7\n1.4", None, 6, id="a bare sum"),
        pytest.param("q\n1,5\n2,25", 0, 2, id="decimal commas"),
        pytest.param("1,50\n2,05", 0, 1, id="decimal commas and no name"),
        *((f"q\n{gap}\n1.5\n2.5", None, 2) for gap in ("#N/A", "#VALUE!", '""', "NA", "nan", "null", "-", "ca. 3")),
        *((f"q\n1.5\n{gap}\n2.5", "q", 3) for gap in ("#N/A", '""', "nan", "broken")),
        *((f"{name}\nbroken\n1.5\n2.5", key, 2) for name in ("q", "time of flight") for key in (None, 0, name)),
        pytest.param('year,n\n2020,"1,234"\n2021,"2,500"', "n", 2, id="thousands beside a long whole number"),
        pytest.param("Points,3\na,1.5\nb,2.5\nc,3.5", 1, 1, id="a setting above labelled rows"),
        ("t,f\nNaN,NaN\n0,1\n1,2", "f", 2),
    ],
)
def test_no_header_setting_or_summary_becomes_a_value_and_no_gap_is_closed(tmp_path, text, key, line):
    with pytest.raises(cq.InputError, match=rf"line {line}\b"):
        column(tmp_path, text, key)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", "."), (" ", ",")])
@pytest.mark.parametrize("fault", ["#REF!", "nan", "1e999", "2.5,5", "1_0", '"7', "7 8"])
def test_a_fault_far_down_a_long_file_is_found(tmp_path, separator, mark, fault):
    lines = [f"{k}{mark}5{separator}{k % 7}" for k in range(1000)]
    assert column(tmp_path, "\n".join(lines), 0) == [k + 0.5 for k in range(1000)]
    lines[900] = f"{fault}{separator}1"
    with pytest.raises(cq.InputError, match="line 901"):
        column(tmp_path, "\n".join(lines), 0)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("up;down\n0,5;1\n1;-2", [[0.5, 1], [1, -2]]),
        (",up,down\nup,1,0-2i\ndown,0+2i,0", [[1, -2j], [2j, 0]]),
        (" (1.0e+00+0.0e+00j)  (0.0e+00-2.0e+00j)\n (0.0e+00+2.0e+00j)  (0.0e+00+0.0e+00j)", [[1, -2j], [2j, 0]]),
    ],
)
def test_a_matrix(tmp_path, text, matrix):
    (tmp_path / "H.csv").write_text(text)
    assert read(tmp_path, "model.hamiltonian.file = 'H.csv'")["model"] == cq.Model(hamiltonian=matrix)


def test_memory_stays_below_ten_times_the_file(tmp_path):
    text = "t,f\n" + "".join(f"{k},{k % 10}\n" for k in range(60_000))
    tracemalloc.start()
    try:
        assert table(tmp_path, text).y.sum() == 270_000
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10 * len(text)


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
        ("0,1,2\n1,2,3", "", "has 3 columns of numbers; say which"),
        ("t,f\n0,1\n1,2", "x = 't'\ny = 'F'", "unknown column 'F'; did you mean 'f'"),
        ("0,1\n1,2", "x = 't'\ny = 'f'", "has no header"),
        ("t,f\n0,n/a\n1,2\n2,3", "", "line 2: 'n/a' is not a finite number"),
        ("t,f\nn/a,0\n1,2\n2,3", "", "line 2: 'n/a' is not a finite number"),
        ("t,f\n0,1\n1,(2)", "", r"line 3: '\(2\)' is not a finite number"),
        ("t,f\n0,1\n#DIV/0!,2\n2,3", "", "line 3: '#DIV/0!' is not a finite number"),
        ("t,f\n0,1\n1,nan", "", "line 3: 'nan' is not a finite"),
        ("t,f\n0,\n1,2\n2,3", "", "line 2: '' is not a finite number"),
        ("t,f\n,0\n1,2\n2,3", "", "line 2: '' is not a finite number"),
        ("0,1\n1\n2,3", "", "line 2 has 1 values, but most have 2"),
        ("t,note,f\n0,a,1\n1,b, c,2\n2,d,3", "x = 't'\ny = 'f'", "line 3 has 4 values"),
        ('0,1,a\n1,2,"b\n2,3,c', "", "line 2 opens a quote that is not closed"),
        ('0,1,a\n1,2,"\n2,3,"\n3,4,b', "", "line 2 opens a quote that is not closed"),
        ('t f\n"1" 0 5\n"2" 1 6', "x = 't'\ny = 'f'", "no header as wide as its rows"),
        ("0,1\n1,1e999", "", "line 2: '1e999' is not a finite number"),
        ("0;900\n1;2.500", "", "line 2: the '.' in '2.500' could be a decimal one or group thousands"),
        ("a,1,5\nb,2,6\nTotal,3,11", "x = 1\ny = 2", "line 3 is the total of the rows above it"),
        ("0,5;1.234\n1;2", "", "two decimal marks .*'1.234'.*'0,5'"),
        ("0;1,234\n1;2", "", "could be a decimal one or group thousands"),
        ("0;1.234\n1;2,5", "", "two decimal marks .*line 2: the ',' in '2,5'"),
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
    observables.warm = "thermal(3, 1/20) & identity(2)"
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
