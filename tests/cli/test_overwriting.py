"""What the commands replace, and what they print of the user's names."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import cqtraj as cq
from support import CLOUD, P0, SZ, kicked_qubit

WALKER = """
times = [0, 1]
initial = { quantum = [1], classical = { x = 0 } }
model = { variables = ["x"], drift = { x = "-x**3" }, channels = [{ kind = "noise", gain = { x = 1 } }] }
"""


def refuses(shell, command, message="use --force"):
    output = Path(command.partition(" -o ")[2].split()[0])
    before = output.read_bytes()
    assert message in shell(command, 1)
    assert output.read_bytes() == before


@pytest.fixture
def small(shell):
    cq.simulate(kicked_qubit(), cq.State([1, 1], CLOUD), [0, 1], ntraj=9, seed=1, observables={"a,b": P0}).save("a.h5")


@pytest.mark.parametrize(
    "text", ["0,1\n1,2\n", "time,weight\r\n0.0,70.5\r\n", "ntraj = 5\n", "time,mean_q,var_q\n0,1,2\n", "\0\xff", '"']
)
@pytest.mark.parametrize("command", ["export a.h5 -o mine.csv", "plot a.h5 -o mine.svg", "merge a.h5 -o mine.h5"])
def test_a_file_of_the_users_stays(shell, small, command, text):
    Path(command.split()[-1]).write_bytes(text.encode("latin-1"))
    refuses(shell, command)


def test_a_table_is_replaced_until_it_is_edited(shell, small):
    table = Path("a.csv")
    table.touch()
    shell("export a.h5 -o a.csv")
    shell("export a.h5 -o a.csv")
    own = table.read_bytes()
    for edited in (own + b"checked\r\n", own.replace(b"\r\n", b",7\r\n"), own.replace(b"time", b"t/s")):
        table.write_bytes(edited)
        refuses(shell, "export a.h5 -o a.csv")
    shell("export a.h5 -o a.csv --force")
    assert table.read_bytes() == own
    refuses(shell, "export a.h5 -o a.h5 --force", "is a result file")
    table.chmod(0o444)
    refuses(shell, "export a.h5 -o a.csv --force", "write-protected")


@pytest.mark.parametrize("kind", ["png", "pdf", "svg", "eps", "jpg", "tif"])
def test_a_picture_is_replaced_until_it_is_edited(shell, small, kind):
    picture, command = Path(f"a.{kind}"), f"plot a.h5 -o a.{kind} --names q"
    shell(command)
    shell(command)
    if kind in ("png", "jpg", "tif"):
        with Image.open(picture) as image:
            image.verify()
    picture.write_bytes(picture.read_bytes() + b"\n% a note")
    refuses(shell, command)


def test_figures_keeps_a_picture_of_the_users(shell):
    Path("fig12_reconstruction.png").write_text("mine")
    assert "fig12_reconstruction.png exists" in shell("figures .", 1)
    assert sorted(map(str, Path().iterdir())) == ["fig12_reconstruction.png", "run.toml"]


def cells(start, stop, count):
    return f"grid.x = {{ start = {start}, stop = {stop}, count = {count} }}"


def density(operator, edges):
    return f"densities.P = {{ operator = {operator}, bins = {{ x = {edges} }} }}"


@pytest.mark.parametrize(
    ("coarse", "fine"),
    [
        ("rtol = 0.1", "rtol = 1e-3"),
        ("", "rtol = 1e-5"),
        (cells(-4, 4, 41), cells(-4, 4, 81)),
        (cells(-20, 20, 81), cells(-4, 4, 81)),
        (density(1, [-1, 1]), density(1, [-1, 0, 1])),
    ],
)
@pytest.mark.filterwarnings("ignore::cqtraj.AccuracyWarning")
def test_a_finer_solution_replaces_a_coarser_one_and_not_the_other_way(shell, coarse, fine):
    Path("coarse.toml").write_text(WALKER + coarse)
    Path("fine.toml").write_text(WALKER + fine)
    for name in ("coarse", "fine", "fine"):
        shell(f"solve {name}.toml -o out.h5")
    refuses(shell, "solve coarse.toml -o out.h5")
    shell("solve coarse.toml -o out.h5 --force")


def test_no_name_sends_a_control_character_to_the_terminal(shell):
    name = "a\x1b[2J\x9b\x07\r\n\u202eb"
    model = cq.Model(variables=["x"], drift={"x": "-x"}, channels=[cq.Noise({"x": 1}, name=name)], dim=2)
    arguments = model, cq.State([1, 1], {"x": 0}), np.linspace(0, 40, 9)
    wanted = {"observables": {name: SZ}, "densities": {name: cq.Density(1, {"x": [0, 1]})}}
    result = cq.simulate(*arguments, ntraj=64, seed=1, stationary=10, **wanted)
    result.save("run.h5")
    cq.solve(*arguments, rtol=0.1, **wanted).save("solved.h5")
    with pytest.raises(cq.InputError) as refusal:
        result.plot("unknown")
    printed = [shell("info run.h5"), shell("info solved.h5"), shell("merge run.h5 -o \x1b.h5"), repr(result.stationary)]
    printed += [shell("export run.h5 -o a.csv --density unknown", 1), str(refusal.value)]
    for text in printed:
        assert text.replace("\n", "").isprintable()
        assert r"a\x1b[2J\x9b\x07\r\n\u202eb" in text
