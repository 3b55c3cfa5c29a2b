"""Result files in the hands of other programs: compressed, annotated, and held to netCDF's rules."""

import shutil
import tracemalloc
import unicodedata

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray

import cqtraj as cq
from cqtraj._cli.main import main
from cqtraj._results import netcdf
from support import CLOUD, P0, P1, SX, TESTS, assert_same_result, full_request, kicked_qubit

VERSION_1 = TESTS / "data" / "format-1.h5"
#: The same letter composed and not, an ohm sign, a mark that would join the prefix or an escape, and long names.
NAMES = ["\u00e9", "e\u0301", "\u2126", "\u03a9", "/\u0307", "量" * 199 + "a", "量" * 199 + "b", "%" * 200]


def run(**options):
    options = {"ntraj": 50, "seed": 1, "keep": 2, **full_request(), **options}
    return cq.simulate(kicked_qubit(), cq.State([1, 1j], CLOUD), [0, 0.5, 1], **options)


def run_with_odd_names(**options):
    return run(
        observables={name: (1 + index) * SX for index, name in enumerate(NAMES)},
        densities={name: cq.Density(P0, {"q": np.linspace(-1, 1, 2 + index)}) for index, name in enumerate(NAMES)},
        conditionals={name: cq.Conditional("q", on=P1) for name in NAMES},
        **options,
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def compress(path, **filters):
    """Stores every variable again, in place."""
    with h5py.File(path, "r+") as file, h5py.File(path.with_suffix(".new"), "w") as copy:
        copy.attrs.update(file.attrs)

        def store(name, item):
            if isinstance(item, h5py.Dataset):
                stored = copy.create_dataset(name, data=item[...], **(filters if item.size else {}))
                stored.attrs.update({key: item.attrs[key] for key in ("NAME", "cqtraj_name") if key in item.attrs})

        file.visititems(store)
    path.with_suffix(".new").replace(path)


def mostly_empty(**options):
    return run(densities={"u": cq.Density(1, dict.fromkeys("qp", np.linspace(-9, 9, 200)))}, **options)


@pytest.mark.parametrize("filters", [{"compression": 9, "shuffle": True}, {"compression": "lzf", "fletcher32": True}])
def test_a_compressed_file_opens_and_extends(filters, path):
    result = mostly_empty(checkpoint=path)
    compress(path, **filters)
    assert path.stat().st_size < result.density["u"].nbytes
    assert_same_result(cq.load(path), result)
    assert_same_result(mostly_empty(ntraj=80, checkpoint=path), mostly_empty(ntraj=80), 1e-12)


def test_the_memory_limit_bounds_what_a_file_unpacks_to(path, monkeypatch):
    result = mostly_empty(checkpoint=path)
    # Room for any one array, but not for all.
    monkeypatch.setenv("CQTRAJ_MEMORY_LIMIT_GIB", str(2 * result.density["u"].nbytes / 2**30))
    assert cq.load(path).ntraj == 50
    compress(path, compression="gzip")
    with pytest.raises(cq.InputError, match=r"once unpacked, would need .*CQTRAJ_MEMORY_LIMIT_GIB"):
        cq.load(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (2**20, 2**20), "dtype": "f8", "chunks": (64, 64)}, "once unpacked, would need 8.19e\\+03 GiB"),
        ({"shape": (1,), "dtype": h5py.string_dtype()}, "not stored as cqtraj stores it"),
        ({"shape": (9,), "dtype": "f8", "compression": 32015, "allow_unknown_filter": True}, "filter 32015"),
    ],
)
def test_variables_that_are_not_read(options, message, path):
    run().save(path)
    with h5py.File(path, "r+") as file:
        file.create_dataset("extra", **options)
    with pytest.raises(cq.InputError, match=message):
        cq.load(path)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_names_keep_to_the_rules_of_netcdf(sampling, path):
    result = run_with_odd_names(checkpoint=path, sampling=sampling)
    assert_same_result(cq.load(path), result)
    with h5py.File(path) as file:
        names = []
        file.visit(lambda place: names.append(place.rpartition("/")[2]))
    assert [name for name in names if len(name.encode()) > 255 or not unicodedata.is_normalized("NFC", name)] == []
    assert {"mean_\u00e9", "mean_\u03a9", "mean_q"} <= set(names)


def test_names_as_version_1_stored_them_are_read(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "stored_name", lambda name: name)
        patch.setattr(netcdf, "FORMAT_VERSION", 1)
        result = run_with_odd_names(checkpoint=path)
    with h5py.File(path, "r+") as file:
        file["mean_e\u0301"].attrs["units"] = "mV"
    assert_same_result(cq.load(path), result)
    run_with_odd_names(ntraj=60, checkpoint=path)
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert [item.attrs["cqtraj_name"] for item in data.values() if "units" in item.attrs] == ["mean_e\u0301"]


NOTES = {
    "/": {"sample": "Probe Nr. 7, gekühlt", "fixed": np.bytes_("text"), "nothing": h5py.Empty("f4")},
    "time": {"units": "µs"},
    "mean_q": {"valid_range": np.array([-1, 1], dtype="f4"), "_private": np.int8(3)},
    "sums": {"calibration": np.arange(20_000.0), "authors": ["A", "B"]},
    "trajectories/z": {"checked": True},
}


def annotate(path):
    with h5py.File(path, "r+") as file:
        for place, notes in NOTES.items():
            file[place].attrs.update(notes)


def notes_of(path):
    with h5py.File(path) as file:
        return {
            (place, name): (repr(file[place].attrs[name]), file[place].attrs.get_id(name).dtype)
            for place, notes in NOTES.items()
            for name in notes
            if name in file[place].attrs
        }


def merge_into(path):
    run(first=50, ntraj=30).save(path.with_name("more.h5"))
    assert main(["merge", str(path), str(path.with_name("more.h5")), "-o", str(path)]) == 0


@pytest.mark.parametrize("extend", [lambda path: run(ntraj=80, checkpoint=path), merge_into])
def test_a_users_attributes_stay_when_a_run_grows(extend, path):
    run(checkpoint=path)
    annotate(path)
    before = notes_of(path)
    with h5py.File(path):
        extend(path)
    assert len(before) == 9
    assert notes_of(path) == before
    with h5netcdf.File(path) as file:
        assert (file.attrs["ntraj"], cq.load(path).ntraj, file["mean_q"].dimensions) == (80, 80, ("time",))


def test_a_users_attributes_stay_when_a_file_of_version_1_grows(path):
    shutil.copyfile(VERSION_1, path)
    with h5py.File(path, "r+") as file:
        file.attrs["sample"] = 7
    cq.load(path).save(path)
    with h5py.File(path) as file:
        assert (file.attrs["sample"], file.attrs["format_version"]) == (7, netcdf.FORMAT_VERSION)


@pytest.mark.parametrize("other", [{"seed": 2}, {"store_rho": False}])
def test_another_run_inherits_no_attributes(other, path):
    run(checkpoint=path)
    annotate(path)
    run(**other).save(path)
    assert notes_of(path) == {}


def add_groups(path):
    """A netCDF group that uses the file's time, and plain HDF5 with every kind of link and reference."""
    with h5netcdf.File(path, "a") as file:
        file.dimensions["detector"] = 2
        lab = file.create_group("lab")
        lab.dimensions["shot"] = 4
        lab.create_variable("shot", ("shot",), data=np.arange(4))
        lab.create_variable("counts", ("time", "shot", "detector"), data=np.ones((3, 4, 2))).attrs["units"] = "Hz"
    with h5py.File(path, "r+") as file:
        raw = file.create_dataset("run/notes/raw", data=np.arange(9.0), compression="gzip")
        raw.attrs.update({"of": file["mean_q"].ref, "part": raw.regionref[2:5], "CLASS": "IMAGE"})
        file.create_dataset("run/notes/index", data=[raw.ref, file["time"].ref], dtype=h5py.ref_dtype)
        file.attrs["best"], file["run/notes/loop"] = raw.ref, file["run/notes"]
        file.create_dataset("run/notes/who", data=["A", "Bé"], dtype=h5py.string_dtype(), fillvalue="nobody")
        file["shortcut"], file["elsewhere"] = h5py.SoftLink("/lab/counts"), h5py.ExternalLink("absent.h5", "/data")


def assert_has_groups(path):
    with h5py.File(path, "r+") as file:
        raw = file[file.attrs["best"]]
        assert (raw.name, raw.compression, raw.attrs["CLASS"]) == ("/run/notes/raw", "gzip", "IMAGE")
        assert (file[raw.attrs["of"]].name, raw[raw.attrs["part"]].tolist()) == ("/mean_q", [2, 3, 4])
        assert [file[reference].name for reference in file["run/notes/index"]] == ["/run/notes/raw", "/time"]
        assert (file["shortcut"].shape, file.get("elsewhere", getlink=True).filename) == ((3, 4, 2), "absent.h5")
        assert file["run/notes/loop/who"].asstr()[...].tolist() == ["A", "Bé"]
        del file["elsewhere"], file["shortcut"], file["run/notes/loop"]
    with xarray.open_dataset(path, group="lab", engine="h5netcdf") as lab:
        assert (lab["counts"].dims, lab["counts"].attrs) == (("time", "shot", "detector"), {"units": "Hz"})
        assert (lab["counts"].sum(), lab["shot"].values.tolist()) == (24, [0, 1, 2, 3])


@pytest.mark.parametrize("extend", [lambda path: run(ntraj=80, checkpoint=path), merge_into])
def test_a_users_groups_stay_when_a_run_grows(extend, path):
    run(checkpoint=path)
    add_groups(path)
    extend(path)
    assert run(ntraj=90, checkpoint=path).ntraj == cq.load(path).ntraj == 90
    assert_has_groups(path)


def test_a_users_additions_stay_when_the_same_problem_is_solved_again(path):
    model = cq.Model(variables=["q"], params={"k": 1}, drift={"q": "-k*q"}, channels=[cq.Noise({"q": 1})])
    arguments = cq.State([1], {"q": 0}), [0, 0.5, 1]
    cq.solve(model, *arguments, rtol=0.1).save(path)
    add_groups(path)
    cq.solve(model, *arguments, rtol=0.01).save(path)
    assert cq.load(path).rtol == 0.01
    assert_has_groups(path)
    cq.solve(model.with_params(k=2), *arguments, rtol=0.1).save(path)
    with h5py.File(path) as file:
        assert "lab" not in file


def test_a_file_is_left_alone_if_an_addition_cannot_be_copied(path):
    run(checkpoint=path)
    with h5py.File(path, "r+") as file:
        file.attrs["dangling"] = file.create_group("gone").ref
        del file["gone"]
    before = path.read_bytes()
    with pytest.raises(cq.InputError, match="is left as it is") as refusal:
        run(ntraj=80, checkpoint=path)
    assert (path.read_bytes(), refusal.value.result.ntraj) == (before, 80)


@pytest.mark.parametrize("is_hdf5", [False, True])
def test_a_foreign_file_is_refused_without_being_read(is_hdf5, path):
    if is_hdf5:
        with h5py.File(path, "w") as file:
            file.create_dataset("frames", (2**26,), "u1")[-1] = 1
    else:
        with path.open("wb") as file:
            file.truncate(2**26)
    tracemalloc.start()
    try:
        for read in (lambda: cq.load(path), lambda: run(checkpoint=path)):
            with pytest.raises(cq.InputError, match="not a cqtraj result file"):
                read()
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 10
    finally:
        tracemalloc.stop()
