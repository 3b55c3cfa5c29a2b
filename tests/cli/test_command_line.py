"""The commands, as a user types them."""

import csv
import resource
import runpy
import subprocess
import sys
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest

import cqtraj as cq
from support import CLOUD, P0, RAISE, SHORT_WINDOW, assert_same_result, full_request, kicked_qubit

NAMES = ["continuous-stern-gerlach", "coupled-oscillators", "custom", "oscillator", "spin-flip", "stern-gerlach"]


def test_there_is_an_example_for_each_built_in_model(shell):
    assert [line.split()[0] for line in shell("example").splitlines()] == NAMES
    assert {name.replace("_", "-") for name in cq.models.__all__} == set(NAMES) - {"custom"}


@pytest.mark.parametrize("name", NAMES)
def test_each_example_runs_plots_and_exports(shell, name):
    Path("run.toml").write_text(shell(f"example {name}"))
    assert "Result of 200 trajectories (seed 5)" in shell("run run.toml -o out.h5 --ntraj 2e2 --seed 5 --threads 1")
    assert "trajectories 0 to 199 of seed 5" in shell("info out.h5")
    shell("plot out.h5 -o out.png")
    assert matplotlib.image.imread("out.png").std() > 0.05
    shell("export out.h5 -o out.csv")
    np.testing.assert_array_equal(
        np.genfromtxt("out.csv", delimiter=",", names=True)["mean_p"], cq.load("out.h5").mean["p"]
    )


def test_the_output_is_a_checkpoint_that_another_run_does_not_overwrite(shell):
    shell("run run.toml -o out.h5")
    assert "2,000 trajectories" in shell("run run.toml -o out.h5 --ntraj 2000")
    before = Path("out.h5").read_bytes()
    assert "model.params['B'] (1.0 against 2.0); use --force" in shell(
        "run run.toml -o out.h5 --ntraj 2000 --set B=2", 1
    )
    assert "is a result file" in shell("export out.h5 -o out.h5", 1)
    assert Path("out.h5").read_bytes() == before
    shell("run run.toml -o out.h5 --set B=2 --force")
    assert (cq.load("out.h5").model.params["B"], cq.load("out.h5").ntraj) == (2, 1000)


def test_merge_guards_its_inputs_and_its_output(shell):
    for index in range(3):
        shell(f"run run.toml -o {index}.h5 --shard {index}/3")
    assert "trajectories 0 to 332 of seed 1\n  trajectories 666 to 999" in shell("merge 0.h5 2.h5 -o all.h5")
    assert "0.h5 cannot be merged with all.h5: the runs share trajectories 0 to 332" in shell(
        "merge all.h5 1.h5 0.h5 -o twice.h5", 1
    )
    assert "use --force" in shell("merge 0.h5 1.h5 -o all.h5", 1)
    assert "1,000 trajectories" in shell("merge all.h5 1.h5 -o all.h5")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run none.toml -o out.h5", "none.toml: No such file or directory"),
        ("run run.toml -o missing/out.h5 --ntraj 1e15", "cannot write"),
        ("run run.toml -o run.toml --force", "is the run file itself"),
        ("run run.toml -o notes.txt", "notes.txt is damaged, or is not a cqtraj result file"),
        ("run unseeded.toml -o out.h5 --shard 0/2", "--shard needs a seed"),
        ("run run.toml -o out.h5 --shard 2/2", "I from 0 to N - 1"),
        ("run run.toml -o out.h5 --set B", "NAME=VALUE"),
        ("run run.toml -o out.h5 --set friction=-1e5 --ntraj 1", "trajectory 0 failed at t = "),
        ("info notes.txt", "is damaged, or is not"),
        ("example stern", "did you mean 'stern-gerlach'"),
    ],
)
def test_a_failure_is_one_line(shell, command, message):
    Path("notes.txt").write_text("notes")
    Path("unseeded.toml").write_text(Path("run.toml").read_text().replace("seed = 1", ""))
    assert message in shell(command, 1)
    assert (Path("notes.txt").read_text(), Path("out.h5").exists()) == ("notes", False)


def test_a_full_disk_is_found_before_the_run_and_the_checkpoint_survives(shell):
    shell("run run.toml -o out.h5")
    ran = subprocess.run(
        [sys.executable, "-m", "cqtraj", "run", "run.toml", "-o", "out.h5", "--ntraj", "1e15"],
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)),
    )
    assert (ran.returncode, ran.stderr) == (
        1,
        f"cqtraj: error: cannot write {Path('out.h5').resolve()}: File too large\n",
    )
    assert cq.load("out.h5").ntraj == 1000


def test_names_stay_text_in_a_spreadsheet(shell):
    names = ["=1+1", "+a", "-a", "@a", "\t=a", 'a,"=b"', "ω$"]
    result = cq.simulate(
        kicked_qubit(),
        cq.State([1, 1], CLOUD),
        [0, 1],
        ntraj=50,
        **full_request() | {"observables": dict.fromkeys(names, P0) | {"=c": RAISE}},
    )
    result.save("out.h5")
    shell("export out.h5 -o out.csv")
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        last = list(csv.DictReader(file))[-1]
    assert all(heading[0].isalpha() for heading in last)
    spelt = [name.replace("\t", "%09") for name in names]
    assert [float(last[f"mean_{name}"]) for name in spelt] == [result.mean[name][-1] for name in names]
    assert float(last["im_mean_=c"]) == result.mean["=c"][-1].imag
    shell("export out.h5 -o u1.csv --density u1")
    assert np.loadtxt("u1.csv", delimiter=",", skiprows=1)[-1].tolist() == [
        1,
        0.5,
        1,
        0,
        2,
        result.density["u1"][1, 3, 1],
        result.density_stderr["u1"][1, 3, 1],
    ]
    shell("plot out.h5 -o out.pdf --names ω$ u1")
    assert Path("out.pdf").read_bytes().startswith(b"%PDF")


def exported_headings(shell, names):
    cq.simulate(kicked_qubit(), cq.State([1, 1], CLOUD), [0], ntraj=5, observables=dict.fromkeys(names, P0)).save(
        "a.h5"
    )
    shell("export a.h5 -o a.csv")
    return Path("a.csv").read_text("utf-8-sig").splitlines()[0]


def test_headings_are_the_names_in_the_file(shell):
    headings = next(csv.reader([exported_headings(shell, ["a/b", "50%", "a; b", "e\u0301", "ω" * 200, "a\nb "])]))
    with h5py.File("a.h5") as file:
        assert sorted(headings) == sorted(name for name in file if getattr(file[name], "shape", ()) == (1,))


@pytest.mark.parametrize("separator", ",;\t")
def test_no_separator_makes_a_formula_of_a_heading(shell, separator):
    line = exported_headings(shell, ["a;=1", "b; +1", 'c;"@d"', "d;;-1", "e\t=1", "f,=1", "g;＝1", "a%3B=1"])
    assert len(set(line.split(","))) > 8 * 3
    assert not [cell for cell in next(csv.reader([line], delimiter=separator)) if cell.strip(' "')[:1] in [*"=+-@＝"]]


def test_a_tilde_is_a_home_only_where_there_is_one(shell, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    shell("run ~/run.toml -o ~first.h5 --ntraj 10")
    shell("merge ~first.h5 -o ./~")
    assert cq.load(Path.cwd() / "~").ntraj == 10
    assert "is the run file itself" in shell("run run.toml -o ~/run.toml --force", 1)


def test_a_failure_that_nobody_foresaw_is_one_line(shell, monkeypatch):
    monkeypatch.setattr("cqtraj._cli.commands.load", lambda name: {}[name])
    assert shell("info a.h5", 1) == "cqtraj: error: KeyError: 'a.h5'\n"


def test_merging_handles_each_kept_trajectory_once(shell, monkeypatch):
    start, names, handled = cq.State([1, 1], CLOUD), [f"{seed}.h5" for seed in range(8, 0, -1)], []
    parts = [cq.simulate(kicked_qubit(), start, [0, 1], ntraj=4, keep=4, seed=int(name[0])) for name in names]
    for name, part in zip(names, parts, strict=True):
        part.save(name)

    def counting(results):
        handled.extend(len(result.trajectories) + len(result.ranges) for result in results)
        return cq.merge(results)

    monkeypatch.setattr("cqtraj._cli.commands.merge", counting)
    shell(f"merge {' '.join(names)} -o all.h5")
    assert_same_result(cq.load("all.h5"), cq.merge(parts), 1e-12)
    assert sum(handled) == 8 * (4 + 1)


def test_figures(shell):
    Path("figures").mkdir()
    Path("figures/fig03_stern_gerlach_energy.py").write_text("edited")
    shell("figures figures --ntraj 300")
    pictures = sorted(Path("figures").glob("*.png"))
    assert len(pictures) == len(list(Path("figures").glob("*.py"))) == 12
    assert all(matplotlib.image.imread(picture).std() > 0.05 for picture in pictures)
    assert Path("figures/fig03_stern_gerlach_energy.py").read_text() == "edited"
    runpy.run_path("figures/fig12_reconstruction.py", run_name="__main__")
    assert Path("fig12_reconstruction.png").exists()


@SHORT_WINDOW
def test_spectra_and_hybrid_states_are_exported(shell):
    request = {
        "densities": {"state": cq.HybridState({"p": [-9, 0, 9]})},
        "spectra": {"S": cq.Spectrum("q", [0, 2], at=0)},
    }
    result = cq.simulate(kicked_qubit(), cq.State([1, 1], CLOUD), np.linspace(0, 1, 5), ntraj=50, seed=1, **request)
    result.save("out.h5")
    shell("export out.h5 -o S.csv --spectrum S")
    expected = [[0, 2], result.spectrum["S"], result.spectrum_stderr["S"]]
    np.testing.assert_array_equal(np.loadtxt("S.csv", delimiter=",", skiprows=1).T, expected)
    shell("export out.h5 -o state.csv --density state")
    row = np.genfromtxt("state.csv", delimiter=",", names=True)[-2]
    assert [row[key] for key in ("time", "from_p", "row", "column")] == [1, 0, 1, 0]
    assert row["re_weight"] + 1j * row["im_weight"] == result.density["state"][-1, 1, 1, 0]


def test_a_stored_run_resumes_with_its_stored_step(shell):
    text = shell("example continuous-stern-gerlach").partition("[method]")[0]
    Path("run.toml").write_text(f'{text}\n[method]\nkind = "splitting"\ndt = 0.0001\n')
    shell("run run.toml -o out.h5 --ntraj 100")
    Path("run.toml").write_text(text)
    shell("run run.toml -o out.h5 --ntraj 200")
    assert (cq.load("out.h5").ntraj, cq.load("out.h5").method) == (200, cq.Splitting(0.0001))
