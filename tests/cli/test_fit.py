"""cqtraj fit, and the files of records that it reads."""

from pathlib import Path

import numpy as np
import pytest

import cqtraj as cq

WALKER = """
times = { start = 0, stop = 1, count = 11 }
initial = { quantum = [1], classical = { x = 0 } }
[model]
variables = ["x"]
params = { v = 1, s = 1 }
drift = { x = "v" }
channels = [{ kind = "noise", gain = { x = "s" } }]
"""
COUNTER = """
times = [0, 4]
initial = { quantum = [1], classical = { n = 0 } }
[model]
variables = ["n"]
params = { rate = 1 }
channels = [{ kind = "jump", operator = 1, rate = "rate", shift = { n = 1 } }]
"""
TIMES = np.linspace(0, 1, 11)
X = np.pad(np.random.default_rng(1).normal(0.2, 0.3, (6, 10)).cumsum(axis=1), [(0, 0), (1, 0)])
ROWS = [(k, t, x) for k, path in enumerate(X.tolist()) for t, x in zip(TIMES.tolist(), path, strict=True)]


def saved():
    return np.loadtxt("fit.csv", delimiter=",", skiprows=1, usecols=(1, 2), ndmin=2)


def write(name, header, rows):
    Path(name).write_text("\n".join([header, *rows]))


FILES = {
    "plain.csv": lambda name: write(name, "t,x", (f"{t},{x}" for _, t, x in ROWS)),
    "sorted.csv": lambda name: write(
        name, "Time,record,x", (f"{t},{k},{x}" for k, t, x in sorted(ROWS, key=lambda r: r[1]))
    ),
    "german.csv": lambda name: write(name, "Messung 3\n\nt;x", (f"{t};{x}".replace(".", ",") for _, t, x in ROWS)),
    "numpy.txt": lambda name: np.savetxt(name, ROWS, header="record t x"),
    "untimed.csv": lambda name: write(name, "record,x", (f"{k},{x}" for k, _, x in ROWS)),
    "arrays.npz": lambda name: np.savez(name, t=TIMES, x=X),
    "array.npy": lambda name: np.save(name, X),
}


@pytest.mark.parametrize("name", FILES)
def test_every_kind_of_file_gives_the_mean_and_the_spread_of_its_steps(shell, name):
    Path("run.toml").write_text(WALKER)
    FILES[name](name)
    assert "Fit to 6 records" in shell(f"fit run.toml {name} --params v s=0: -o fit.csv")
    spread = np.diff(X).std() / 0.1**0.5
    np.testing.assert_allclose(saved(), [[X[:, -1].mean(), spread / 6**0.5], [spread, spread / 120**0.5]], rtol=2e-3)


def test_events_in_a_table_and_a_plot(shell):
    Path("run.toml").write_text(COUNTER)
    write("a.csv", "record,t,n,event", ["1,0,0,0", "1,0.4,1,1", "1,2,1,1", "1,5,2,0", "2,0,0,0", "2,5,0,0"])
    for _ in range(2):
        shell("fit run.toml a.csv --params rate -o fit.csv --plot fit.png")
    np.testing.assert_allclose(saved(), [[0.2, 2**0.5 / 10]], rtol=2e-3)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_records_from_result_files(shell):
    Path("run.toml").write_text("keep = 30" + COUNTER)
    shell("run run.toml --ntraj 30 --seed 1 -o a.h5")
    shell("fit run.toml a.h5 --params rate --set rate=3 -o fit.csv")
    assert saved()[0, 0] == pytest.approx(cq.load("a.h5").mean["n"][-1] / 4, rel=1e-3)
    Path("run.toml").write_text('paths = ["x"]' + WALKER)
    shell("run run.toml --ntraj 30 --seed 1 -o b.h5")
    shell("fit run.toml b.h5 --params v -o fit.csv")
    assert saved()[0, 0] == pytest.approx(cq.load("b.h5").mean["x"][-1], abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plain.csv --params w -o fit.csv", "unknown parameter 'w'"),
        ("plain.csv --params v=1 -o fit.csv", "NAME=LOW:HIGH"),
        ("plain.csv --params v -o plain.csv --force", "one of the inputs"),
        ("plain.csv --params v -o other.csv", "use --force"),
        ("other.csv --params v -o fit.csv", "none of the model's variables"),
        ("other.npz --params v -o fit.csv", "cannot read other.npz"),
    ],
)
def test_mistakes(shell, arguments, message):
    Path("run.toml").write_text(WALKER)
    FILES["plain.csv"]("plain.csv")
    for name in ("other.csv", "other.npz"):
        write(name, "t,volts", ["0,1.5", "1,2.5"])
    assert message in shell(f"fit run.toml {arguments}", 1)
