"""Result files that have been through the tools of netCDF and HDF5. `make test-netcdf` runs this."""

import subprocess

import h5py
import pytest

import cqtraj as cq
from results.test_netcdf import VERSION_1, mostly_empty, run_with_odd_names
from support import assert_same_result


@pytest.mark.parametrize("tool", ["nccopy", "nccopy -d 9 -s", "h5repack -f GZIP=5"])
@pytest.mark.parametrize("make", [mostly_empty, run_with_odd_names, lambda: None], ids=["large", "names", "version 1"])
def test_a_copy_opens(tool, make, tmp_path):
    original = VERSION_1
    if result := make():
        result.save(original := tmp_path / "out.h5")
    subprocess.run([*tool.split(), original, tmp_path / "copy.h5"], check=True)
    assert_same_result(cq.load(tmp_path / "copy.h5"), cq.load(original))


def test_an_archived_run_extends_and_netcdf_still_reads_its_attributes(tmp_path):
    original, copy = tmp_path / "out.h5", tmp_path / "copy.h5"
    mostly_empty(checkpoint=original)
    with h5py.File(original, "r+") as file:
        file["time"].attrs["units"] = "fortnights"
    subprocess.run(["nccopy", "-d", "5", original, copy], check=True)
    assert_same_result(mostly_empty(ntraj=80, checkpoint=copy), mostly_empty(ntraj=80), 1e-12)
    header = subprocess.check_output(["ncdump", "-h", copy], text=True)
    assert 'time:units = "fortnights"' in header
    assert ":ntraj = 80ULL" in header
