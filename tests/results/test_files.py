"""Result files, and merging."""

import json
import pickle
import shutil

import h5py
import numpy as np
import pytest
import xarray

import cqtraj as cq
from cqtraj._cli.main import main
from support import (
    CLOUD,
    LOWER,
    P0,
    QP,
    RAISE,
    SHORT_WINDOW,
    SX,
    SZ,
    TESTS,
    assert_same_result,
    assert_same_trajectory,
    full_request,
    kicked_qubit,
    model_with_everything,
    move,
    python,
    statistics_of,
)

VERSION_1 = TESTS / "data" / "format-1.h5"
START, TIMES = cq.State([1, 1j], CLOUD), np.linspace(0, 1, 4)


def run(model=None, start=START, times=TIMES, **options):
    return cq.simulate(model or kicked_qubit(), start, times, **{"ntraj": 300, "seed": 1, **full_request(), **options})


def run_of_everything(**options):
    start = cq.State([[2, 1j], [-1j, 1]], {"q": cq.Normal(0, 0.5), "p": cq.Uniform(-1, 1), "ν": cq.Samples([0, 1])})
    method = cq.Splitting(0.1, between=cq.Adaptive(1e-8, atol={"ν": 1e-12}, max_step=0.5))
    return run(
        model_with_everything(), start, **{"method": method, "keep": 2, "first": 2**33, "seed": 2**70, **options}
    )


@pytest.mark.parametrize(
    "make",
    [
        run_of_everything,
        lambda: run_of_all_that_version_2_added(at=0, keep=2),
        lambda: run(cq.Model(pairs=QP, channels=[cq.MeanField([("q", SZ)])])),
        lambda: run(method=cq.Euler(0.01), keep=5, ntraj=1),
        lambda: run(observables={"a/b %": P0, "=1+1": RAISE, "time": SX, "trailing ": SZ, "line\nbreak": "q"}),
        lambda: cq.simulate(cq.Model(), cq.State([1]), [0], ntraj=2, keep=2),
        lambda: cq.merge([run(keep=1), run(seed=2, keep=2), run(first=1000)]),
    ],
)
@SHORT_WINDOW
def test_a_result_comes_back_whole(make, tmp_path):
    result = make()
    result.save(tmp_path / "out.h5")
    for copy in (cq.load(tmp_path / "out.h5"), pickle.loads(pickle.dumps(result))):
        assert_same_result(result, copy)
        assert (copy.model, copy.initial, copy.seed) == (result.model, result.initial, result.seed)
    with xarray.open_dataset(tmp_path / "out.h5") as data:
        np.testing.assert_array_equal(data["time"], result.times)
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def assert_shown_as_stored(result, path):
    """A later release may take other steps, so a file is held against the arrays that it shows to other readers."""
    with h5py.File(path) as file:
        for name, variable in result._variables().items():
            if name == "rhoerr" and file.attrs["format_version"] < 4:
                continue
            shown, stored = np.ravel(variable.values), np.ravel(file[name])
            shown = shown.view(float) if np.iscomplexobj(shown) else shown
            if result.sampling == "sobol" and "err_" in name:
                # Version 2 left out the error that all scrambles may share, which is 3/√320 of that of random sampling.
                assert not (shown < stored * (1 - 1e-12)).any()
                assert not (shown > stored + 0.02).any()
            else:
                np.testing.assert_allclose(shown, stored, rtol=1e-12)


def origins_in(path):
    with h5py.File(path) as file:
        return json.loads(file["run/json"][...].tobytes())["origins"]


def test_a_file_of_format_version_1_opens_and_extends():
    stored = cq.load(VERSION_1)
    assert (stored.model, stored.ranges) == (model_with_everything(), ((2**70, 2**33, 2**33 + 300),))
    # On the same noise, the two differ by the error of the method. On another, it would be √2 standard errors.
    fresh = run_of_everything()
    apart = [abs(mean - fresh.mean[name])[1:] / stored.stderr[name][1:] for name, mean in stored.mean.items()]
    assert np.sqrt(np.mean(np.square(apart))) < 0.3
    assert_shown_as_stored(stored, VERSION_1)
    assert cq.merge([stored, run_of_everything(first=2**33 + 300)]).ranges == ((2**70, 2**33, 2**33 + 600),)


def run_of_all_that_version_2_added(at=None, **options):
    """The run of the second stored file."""
    model = cq.Model(
        pairs=QP,
        variables=["m"],
        classical_hamiltonian=lambda q, p: (q**2 + p**2) / 2,
        hamiltonian=[("pulse(t)", RAISE), ("conj(pulse(t))", LOWER)],
        channels=[
            cq.BackReaction([("0.3*q", SZ)], {"p": 0.4}, 0.8),
            cq.Monitor(0.3 * LOWER, feedback=0.2 * SX),
            cq.Trigger("t >= 0.4", [cq.Jump(P0), cq.Jump(np.eye(2) - P0, shift={"m": 1})], name="read"),
        ],
        expectations={"spin": SZ},
        functions={"pulse": cq.Table([0, 0.5, 1], [0, 1j, 1], kind="linear")},
        dims=(2,),
    )
    request = {
        "observables": {"square": "spin**2"},
        "densities": {"state": cq.HybridState({"m": [-0.5, 0.5, 1.5]})},
        "correlations": {"g": cq.Correlation(RAISE, LOWER, at=TIMES[1])},
        "spectra": {"q": cq.Spectrum("q", [0, 2], at=at), "light": cq.Spectrum(LOWER, [-1, 1], at=at)},
    }
    start = cq.State(["cos(q)", "sin(q)"], CLOUD | {"m": 0})
    return cq.simulate(model, start, TIMES, **{"ntraj": 320, "seed": 5, "sampling": "sobol", **request, **options})


@SHORT_WINDOW
def test_a_file_of_format_version_2_opens_and_its_spectra_keep_their_meaning():
    path = VERSION_1.with_name("format-2.h5")
    stored, more = cq.load(path), run_of_all_that_version_2_added(at=0, first=320)
    assert (stored.model, stored.initial, stored.method.rtol) == (more.model, more.initial, more.method.rtol)
    assert statistics_of(stored).keys() == statistics_of(more).keys()
    assert (stored.sampling, stored.bias.keys()) == ("sobol", more.bias.keys())
    assert np.isfinite(stored.bias["p"]).all()
    assert_shown_as_stored(stored, path)
    with pytest.raises(cq.InputError, match=r"output times.*checkpoint"):
        cq.merge([stored, more])


def test_a_checkpoint_of_version_2_says_which_trajectories_took_the_earlier_steps(tmp_path):
    path = shutil.copy(VERSION_1.with_name("format-2.h5"), tmp_path / "run.h5")
    dt = cq.load(path).method.dt
    assert run_of_all_that_version_2_added(ntraj=640, checkpoint=path).ranges == ((5, 0, 640),)
    assert origins_in(path) == [{"seed": 5, "start": 0, "stop": 320, "steps": "trajectory", "dt": dt}]


def run_of_all_that_version_3_added(**options):
    """The run of the third stored file."""
    model = cq.Model(
        variables=["x", "n"],
        drift={"x": "-tanh(x)"},
        hamiltonian=[("1 + 0.2*belief", SX)],
        channels=[
            cq.Monitor(0.5 * SZ, {"x": 1}, efficiency=0.7),
            cq.Jump(LOWER, 1, {"n": 1}),
            cq.Trigger("x < -1", move(x="-1 - x")),
        ],
        estimates={"belief": SZ},
    )
    request = {"observables": {"z": SZ}, "densities": {"d": cq.Density(1, {"x": [-1, 0, 1]})}, "stationary": 8}
    start = cq.State([1, 0], {"x": 0, "n": 0})
    return cq.simulate(model, start, np.linspace(0, 16, 9), **{"ntraj": 320, "seed": 5, **request, **options})


def test_a_file_of_format_version_3_opens_and_extends_with_its_own_steps(tmp_path):
    path = shutil.copy(VERSION_1.with_name("format-3.h5"), tmp_path / "run.h5")
    stored = cq.load(path)
    assert_shown_as_stored(stored, path)
    longer = run_of_all_that_version_3_added(ntraj=640, checkpoint=path)
    assert (longer.ranges, longer.method, longer._job.schedule) == (((5, 0, 640),), stored.method, stored._job.schedule)
    assert origins_in(path) == []


def run_of_all_that_version_4_added(**options):
    """The run of the fourth stored file."""
    model = cq.Model(
        variables=["i", "j", "n", "s"],
        params={"g": 0.8},
        drift={"i": "-i", "j": "-j"},
        hamiltonian=[("g*(1 + s/10)", SX)],
        channels=[cq.Heterodyne(0.6 * LOWER, {"i": 1}, {"j": 1}), cq.Jump(1, 0.5, {"n": 1})],
    )
    request = {
        "observables": {"z": SZ},
        "correlations": {"g2": cq.Correlation(RAISE @ LOWER, LOWER, at=1, left=RAISE)},
        "paths": ["i", "z"],
        "events": True,
        "store_rho": True,
        "gradient": ["g"],
        "keep": 1,
    }
    start = cq.State([1, 0], {"i": 0, "j": 0, "n": 0, "s": cq.Choice([-1, 1])})
    return cq.simulate(model, start, np.linspace(0, 2, 5), **{"ntraj": 96, "seed": 5, **request, **options})


def test_a_file_of_format_version_4_opens_replays_and_extends(tmp_path):
    path = shutil.copy(VERSION_1.with_name("format-4.h5"), tmp_path / "run.h5")
    stored = cq.load(path)
    assert_shown_as_stored(stored, path)
    assert (stored.method.precision, stored.paths["z"].shape, stored.gradient["g"]["z"].shape) == (
        "single",
        (96, 5),
        (5,),
    )
    replayed = cq.trajectory(stored.model, stored.initial, stored.times, seed=5, index=7, method=stored.method)
    np.testing.assert_allclose(replayed.z["i"], stored.paths["i"][7], atol=1e-4)
    longer = run_of_all_that_version_4_added(ntraj=128, checkpoint=path)
    np.testing.assert_array_equal(longer.paths["i"][:96], stored.paths["i"])
    np.testing.assert_array_equal(longer.events.time[: len(stored.events.time)], stored.events.time)
    assert (longer.ntraj, origins_in(path)) == (128, [])


def test_a_file_of_format_version_1_is_saved_again_in_the_current_format(tmp_path):
    stored = cq.load(VERSION_1)
    stored.save(tmp_path / "again.h5")
    with h5py.File(VERSION_1) as old, h5py.File(tmp_path / "again.h5") as new:
        assert (old.attrs["format_version"], new.attrs["format_version"]) == (1, 4)
    assert_same_result(cq.load(tmp_path / "again.h5"), stored)
    assert (stored.bias, stored.sampling) == ({}, "random")


def test_files_open_without_the_package(tmp_path):
    result = run()
    result.save(tmp_path / "out.h5")
    code = """
        import json, sys, h5py, xarray
        data, file = xarray.open_dataset(sys.argv[1]), h5py.File(sys.argv[1])
        job = json.loads(file["run/json"][...].tobytes())["job"]["fields"]
        print(json.dumps([
            data["mean_q"].values.tolist(), file["mean_c"][-1].tolist(), data["density_u1"].dims,
            int(data.attrs["ntraj"]), int(data.attrs["format_version"]),
            job["model"]["fields"]["classical_hamiltonian"], "cqtraj" in sys.modules,
        ]))
    """
    last = result.mean["c"][-1]
    expected = [
        result.mean["q"].tolist(),
        [last.real, last.imag],
        ["time", "bin_u1.q", "bin_u1.p"],
        300,
        4,
        result.model.classical_hamiltonian,
        False,
    ]
    assert json.loads(python(code, tmp_path / "out.h5").stdout) == expected


def test_to_xarray():
    result = run()
    data = result.to_xarray()
    assert data["mean_c"].sel(time=1).item() == result.mean["c"][-1]
    assert (
        data["density_u1"].sel({"time": 1, "bin_u1.q": -0.75, "bin_u1.p": 1}).item() == result.density["u1"][-1, 0, 1]
    )
    np.testing.assert_array_equal(
        [data["cond_varerr_q1"], data["stderr_p"]], [result.conditional["q1"].var_stderr, result.stderr["p"]]
    )


def test_damage_is_noticed_or_harmless(tmp_path):
    data, original, path, refused = VERSION_1.read_bytes(), cq.load(VERSION_1), tmp_path / "damaged.h5", 0
    for place in np.random.default_rng(1).integers(len(data), size=60):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert_same_result(cq.load(path), original)
            except cq.InputError:
                refused += 1
    assert refused > 70


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 5), "format version 5, which is newer.*upgrade"),
        (lambda file: file.attrs.pop("format"), "is not a cqtraj result file"),
        (lambda file: file["sums/moments_q"].write_direct(np.zeros((4, 1, 3))), "do not match their checksum"),
    ],
)
def test_files_that_are_refused(change, message, tmp_path):
    run().save(tmp_path / "out.h5")
    with h5py.File(tmp_path / "out.h5", "r+") as file:
        change(file)
    with pytest.raises(cq.InputError, match=message):
        cq.load(tmp_path / "out.h5")


def test_merging_pools_exactly():
    parts = [run(first=first, ntraj=stop - first, keep=stop - first) for first, stop in [(700, 1000), (0, 1), (1, 700)]]
    merged = cq.merge(iter(parts))
    assert_same_result(merged, run(ntraj=1000, keep=1000), 1e-12)
    assert_same_result(merged, cq.merge(parts[::-1]))


def test_merging_runs_of_different_seeds():
    one, other = run(keep=1), run(seed=2, ntraj=100, keep=1)
    merged = cq.merge([one, other])
    assert (merged.seed, merged.ranges) == (None, ((1, 0, 300), (2, 0, 100)))
    np.testing.assert_allclose(merged.mean["q"], 0.75 * one.mean["q"] + 0.25 * other.mean["q"])
    assert_same_trajectory(merged.trajectories[1], other.trajectories[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"first": 299}, "share trajectories 299 to 299 of seed 1"),
        ({"model": kicked_qubit().with_params(g=2)}, r"model.params\['g'\] \(0.8 against 2.0\)"),
        ({"model": kicked_qubit(hamiltonian=[("g*q", SZ), (0.6, -SX)])}, r"model.hamiltonian\[1\]"),
        ({"start": cq.State([1, 0], CLOUD)}, "initial.quantum"),
        ({"start": cq.State([1, 1j], CLOUD | {"q": 0})}, r"initial.classical\['q'\]"),
        ({"times": TIMES * 2}, "differ in times"),
        ({"method": cq.Adaptive(1e-6)}, r"method.rtol \(1e-07 against 1e-06\)"),
        ({"method": cq.Euler(0.01)}, "differ in method"),
        ({"observables": {"u0": P0}}, r"observables\['c'\] \(only one has it\)"),
        ({"store_rho": False}, "store_rho"),
    ],
)
def test_merging_says_what_differs(change, message):
    with pytest.raises(cq.InputError, match=message):
        cq.merge([run(), run(**{"first": 300} | change)])


def test_parts_with_different_steps_keep_a_note_of_each_when_merged(tmp_path):
    model = cq.Model(variables=["x"], hamiltonian=SX, channels=[cq.Monitor(0.5 * SZ, {"x": 1})])
    paths = [tmp_path / f"{seed}.h5" for seed in range(3)]
    for seed, dt in enumerate([0.05, 0.02, 0.05]):
        options = {"ntraj": 32, "seed": seed, "method": cq.Splitting(dt, rtol=1e-3), "check": False}
        cq.simulate(model, cq.State([1, 0], {"x": 0}), [0, 1], **options).save(paths[seed])
    cq.merge(map(cq.load, paths)).save(tmp_path / "called.h5")
    assert main(["merge", *map(str, paths[::-1]), "-o", str(tmp_path / "typed.h5")]) == 0
    for name in ["called.h5", "typed.h5"]:
        assert origins_in(tmp_path / name) == [
            {"seed": 1, "start": 0, "stop": 32, "steps": "pilot", "dt": 0.02, "is_single": True}
        ]


def test_a_resumed_run_reads_its_checkpoint_once(tmp_path, monkeypatch):
    from cqtraj._results import file

    def run(ntraj):
        start = cq.State([1, 0], {"q": 0, "p": 0})
        return cq.simulate(cq.models.spin_flip(), start, [0, 0.1], ntraj=ntraj, seed=1, checkpoint=tmp_path / "run.h5")

    first, reads, read_arrays = run(100), [], file.read_arrays
    monkeypatch.setattr(file, "read_arrays", lambda path: reads.append(path) or read_arrays(path))
    np.testing.assert_array_equal(run(100).mean["q"], first.mean["q"])
    assert len(reads) == 1


def test_the_printed_variance_of_an_operator_says_which_it_is():
    result = cq.simulate(cq.Model(dim=2), cq.State([1, 1]), [0], ntraj=10, observables={"z": cq.ops.sigma_z}, seed=1)
    assert "(variance 0 between trajectories)" in repr(result)
