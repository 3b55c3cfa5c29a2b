"""Paths and events: the arrays of what every trajectory does."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
from scipy import stats

import cqtraj as cq
from cqtraj._cli.main import main
from support import CLOUD, LOWER, METHODS, P1, RAISE, SX, SZ, kicked_qubit, point, python

TIMES, START = np.linspace(0, 3, 13), cq.State([1, 1], CLOUD)
OBSERVABLES = {"u/1": P1, "c": RAISE, "qz": [("q", SZ)]}
ASKED = {"observables": OBSERVABLES, "paths": ["c", "p", "u/1"], "events": True}
MODELS = {
    "jumps": kicked_qubit(),
    "closed form": cq.models.spin_flip(tau=0.4),
    "noise": kicked_qubit(channels=[cq.Jump(LOWER, 1.1, {"p": -0.25}), cq.Monitor(0.4 * SX, {"p": 0.3})]),
    "trigger": kicked_qubit(channels=[cq.Jump(RAISE, 0.7, {"p": 0.4}), cq.Trigger("q > 0.7", stop=True)]),
}
COUNTER = cq.Model(variables=["n"], params={"rate": 3}, channels=[cq.Jump(1, "rate", {"n": 1})])


def run(ntraj=300, model="jumps", **options):
    return cq.simulate(MODELS[model], START, TIMES, ntraj=ntraj, **{"seed": 5} | ASKED | options)


def assert_same_records(one, other):
    assert list(one.paths) == list(other.paths) == ["p", "u/1", "c"]
    for name, values in one.paths.items():
        np.testing.assert_array_equal(values, other.paths[name], strict=True)
    for field in ("trajectory", "time", "channel"):
        np.testing.assert_array_equal(getattr(one.events, field), getattr(other.events, field), strict=True)


def assert_records_are_those_kept(result):
    kept = result.trajectories
    np.testing.assert_array_equal(result.paths["p"], [one.z["p"] for one in kept])
    for name in ("c", "u/1"):
        np.testing.assert_array_equal(result.paths[name], [one.observables[name] for one in kept], strict=True)
    events = [(row, event.time, event.channel) for row, one in enumerate(kept) for event in one.events]
    assert len(events) == len(result.events) > 100
    assert list(zip(result.events.trajectory, result.events.time, result.events.channel, strict=True)) == events


@pytest.mark.engine
@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("model", MODELS)
def test_records_are_those_of_the_kept_trajectories(model, sampling):
    result = run(333, model, keep=333, first=77, sampling=sampling, threads=2)
    assert_records_are_those_kept(result)
    assert_same_records(result, run(333, model, first=77, sampling=sampling, threads=1))
    for name, values in result.paths.items():
        np.testing.assert_allclose(values.mean(axis=0), result.mean[name], atol=1e-10)


@METHODS
def test_every_method_records(method):
    assert_records_are_those_kept(run(100, keep=100, method=method, check=False))


def test_a_kept_trajectory_has_the_observables_of_its_ket():
    kept = run(5, keep=5).trajectories[3]
    np.testing.assert_allclose(kept.observables["c"], kept.psi[:, 1].conj() * kept.psi[:, 0], atol=1e-14)
    np.testing.assert_allclose(kept.observables["qz"], kept.z["q"] * (abs(kept.psi) ** 2 @ [1, -1]), atol=1e-14)
    replayed = cq.trajectory(MODELS["jumps"], START, TIMES, seed=5, index=3, observables=OBSERVABLES)
    np.testing.assert_array_equal(replayed.observables["qz"], kept.observables["qz"], strict=True)


def test_events_follow_the_law_of_a_poisson_process():
    events = cq.simulate(COUNTER, point(n=0), [0, 2], ntraj=20_000, events=True, seed=1).events
    counts = np.bincount(events.trajectory, minlength=20_000)
    assert abs(counts.mean() - 6) < 5 * np.sqrt(6 / 20_000)
    assert abs(counts.var() - 6) < 5 * np.sqrt(78 / 20_000)
    assert stats.kstest(events.time, "uniform", (0, 2)).pvalue > 1e-6


def test_a_run_without_events_has_empty_arrays(tmp_path):
    assert run(events=False).events is None
    cq.simulate(cq.Model(variables=["x"]), point(x=1), [0, 1], ntraj=3, events=True).save(tmp_path / "none.h5")
    assert len(cq.load(tmp_path / "none.h5").events.trajectory) == 0


def test_parts_merge_in_the_order_of_their_trajectories(tmp_path):
    first, second, third = (run(100, first=first, paths=["u/1", "c", "p"]) for first in (0, 100, 200))
    cq.merge([third, first]).save(tmp_path / "gap.h5")
    assert_same_records(cq.merge([second, cq.load(tmp_path / "gap.h5")]), run())
    assert_same_records(pickle.loads(pickle.dumps(first)), run(100))
    other = run(50, seed=2)
    np.testing.assert_array_equal(cq.merge([first, other]).paths["p"], [*other.paths["p"], *first.paths["p"]])
    with pytest.raises(cq.InputError, match="differ in paths"):
        cq.merge([first, run(100, first=100, paths=["p"])])


def test_records_go_to_files_and_to_xarray(tmp_path):
    result = run(keep=300)
    result.save(tmp_path / "run.h5")
    loaded, data = cq.load(tmp_path / "run.h5"), result.to_xarray()
    assert_same_records(loaded, result)
    assert_records_are_those_kept(loaded)
    assert data["path_c"].dims == ("trajectory", "time")
    with xarray.open_dataset(tmp_path / "run.h5", engine="h5netcdf") as stored:
        for source in (data, stored):
            np.testing.assert_array_equal(source["path_p"], result.paths["p"])
            np.testing.assert_array_equal(source["event_trajectory"], result.events.trajectory)
    with pytest.raises(ValueError, match="read-only"):
        result.paths["p"][0] = 0


def test_every_way_of_running_gives_the_same_records(tmp_path):
    whole = run(2500)
    run(700, checkpoint=tmp_path / "run.h5")
    assert_same_records(run(2500, checkpoint=tmp_path / "run.h5"), whole)
    assert_same_records(cq.load(tmp_path / "run.h5"), whole)
    with ThreadPoolExecutor(2) as executor:
        assert_same_records(run(2500, executor=executor), whole)
    stopped = run(10_000, target_stderr={"p": 0.012})
    assert 1000 < stopped.ntraj < 10_000
    assert_same_records(stopped, run(stopped.ntraj))


@pytest.mark.parametrize("points", [3, 20])
def test_a_sweep_pads_its_events(points, tmp_path):
    rates, options = np.linspace(0.5, 4, points), {"ntraj": 50, "seed": 1, "paths": ["n"], "events": True}
    data = cq.sweep(COUNTER, point(n=0), [0, 1, 2], {"rate": rates}, checkpoint=tmp_path / "sweep.h5", **options)
    assert data["path_n"].dims == ("rate", "trajectory", "time")
    for rate in rates[[0, -1]]:
        alone, found = (
            cq.simulate(COUNTER.with_params(rate=rate), point(n=0), [0, 1, 2], **options),
            data.sel(rate=rate),
        )
        np.testing.assert_array_equal(found["path_n"], alone.paths["n"])
        np.testing.assert_allclose(found["event_time"].dropna("event"), alone.events.time)
        np.testing.assert_array_equal(found["event_trajectory"].dropna("event"), alone.events.trajectory)
    again = cq.sweep(COUNTER, point(n=0), [0, 1, 2], {"rate": rates}, checkpoint=tmp_path / "sweep.h5", **options)
    xarray.testing.assert_equal(again, data)


def test_a_run_file_has_all_that_an_experiment_records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text("""
        ntraj = 200
        seed = 3
        paths = ["I", "n"]
        events = true
        times = [0, 1, 2]
        [model]
        variables = ["I", "Q", "n"]
        hamiltonian = "sigma_x"
        [[model.channels]]
        kind = "heterodyne"
        operator = "sigma_minus"
        gain_i = { I = 1 }
        gain_q = { Q = 1 }
        [[model.channels]]
        kind = "jump"
        operator = "sigma_minus"
        shift = { n = 1 }
        [initial]
        quantum = [1, 0]
        classical = { I = 0, Q = 0, n = { kind = "choice", values = [10, 20], weights = [1, "1/3"] } }
        [correlations.g2]
        a = "sigma_z"
        b = "sigma_minus"
        left = "sigma_plus"
    """)
    for shard in "01":
        assert main(["run", "run.toml", "-o", f"{shard}.h5", "--shard", f"{shard}/2"]) == 0
    assert main(["merge", "1.h5", "0.h5", "-o", "all.h5"]) == 0
    assert main(["plot", "all.h5", "-o", "all.png"]) == 0
    result = cq.load("all.h5")
    counter = result.paths["n"]
    assert set(counter[:, 0]) == {10, 20}
    np.testing.assert_array_equal(counter[:100], cq.load("0.h5").paths["n"])
    np.testing.assert_array_equal(counter[:, -1] - counter[:, 0], np.bincount(result.events.trajectory, minlength=200))
    assert result.correlation["g2"][0] == pytest.approx(-1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": ["qq"]}, "paths: unknown variable or observable 'qq'"),
        ({"paths": "p"}, "paths must be a list"),
        ({"events": "yes"}, "events must be"),
        ({"ntraj": 1e8}, r"paths at 13 times of 100,000,000 trajectories need at least 29.1 GiB"),
        ({"ntraj": 3e7, "paths": ["c"], "events": False}, r"paths of 30,000,000 trajectories need at least 5.81 GiB"),
        ({"ntraj": 1e9, "paths": []}, "events of 1,000,000,000 trajectories need"),
    ],
)
def test_bad_requests_are_refused_before_they_run(options, message):
    with pytest.raises(cq.InputError, match=message) as raised:
        run(**options)
    assert getattr(raised.value, "result", None) is None


def test_events_that_are_a_little_too_many_are_refused_and_a_few_less_are_not(monkeypatch):
    monkeypatch.setenv("CQTRAJ_MEMORY_LIMIT_GIB", str(20 * 6 * 40_000 / 2**30))
    with pytest.raises(cq.InputError, match="events of 44,000 trajectories"):
        cq.simulate(COUNTER, point(n=0), [0, 2], ntraj=44_000, events=True, seed=1)
    assert cq.simulate(COUNTER, point(n=0), [0, 2], ntraj=39_000, events=True, seed=1).ntraj == 39_000


def test_a_few_long_trajectories_stop_when_their_events_reach_the_limit(monkeypatch):
    monkeypatch.setenv("CQTRAJ_MEMORY_LIMIT_GIB", "0.002")
    with pytest.raises(cq.SimulationError, match="events need more memory") as raised:
        cq.simulate(COUNTER, point(n=0), [0, 200], ntraj=1000, events=True, seed=1, threads=1)
    assert 0 < raised.value.result.ntraj == raised.value.result.events.trajectory[-1] + 1 < 1000


@pytest.mark.parametrize("options", ["{}", "{'target_stderr': {'x': 1e-9}}"])
def test_paths_take_little_more_memory_than_their_numbers(options):
    ran = python(f"""
        import resource, sys, numpy as np, cqtraj as cq
        model, start = cq.Model(variables=["x"], drift={{"x": "-x"}}), cq.State([1], {{"x": cq.Normal(0, 1)}})
        def peak(ntraj):
            result = cq.simulate(model, start, np.linspace(0, 1, 400), ntraj=ntraj, paths=["x"], seed=1, **{options})
            assert result.paths["x"].shape == (ntraj, 400)
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        before = peak(100)
        print((peak(100_000) - before) / (8 * 400 * 100_000))
    """)
    assert float(ran.stdout) < 1.5, ran.stderr


def test_the_plots_show_the_first_trajectories():
    result = run()
    lines = cq.plot.paths(result, "p", count=4).lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines], result.paths["p"][:4])
    ticks = [segment[0, 0] for lines in cq.plot.events(result, count=3).collections for segment in lines.get_segments()]
    assert sorted(ticks) == sorted(result.events.time[result.events.trajectory < 3])
    assert len(result.plot(["events", "c"])) == 3
    with pytest.raises(cq.InputError, match="events=True"):
        cq.plot.events(run(events=False))
