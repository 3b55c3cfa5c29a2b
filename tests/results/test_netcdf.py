"""Result files in the hands of other programs: compressed, annotated, and held to netCDF's rules."""

import shutil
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
    with pytest.raises(cq.InputError, match=r"would unpack to .*CQTRAJ_MEMORY_LIMIT_GIB"):
        cq.load(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (2**20, 2**20), "dtype": "f8", "chunks": (64, 64)}, "would unpack to 8.19e\\+03 GiB"),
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
